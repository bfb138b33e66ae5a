"""`ctgpu scan`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from ctgpu._cli import inputs, request
from ctgpu._cli.guard import NOT_CONVERGED, OK
from ctgpu._cli.preview import Spaces
from ctgpu._cli.request import Given
from ctgpu._cli.structure_job import resumable
from ctgpu._cli.terminal import Terminal
from ctgpu._driver.ranks import checked_together
from ctgpu._errors import InputError
from ctgpu._files.basis_sets import no_eval
from ctgpu._files.xyz import read_xyz
from ctgpu._molecule.state import in_angstrom
from ctgpu._options import Options
from ctgpu._scan.curve import Curve, Point, table_mark
from ctgpu._scan.geometry import Route, lay_out
from ctgpu._scan.run import Listener, Scan


@no_eval()
def run_scan(given: Given, terminal: Terminal, comm: Any) -> int:
    """Compute a curve, print it, and write its table and its plot."""
    path = given["file"]
    options, recipe = request.options(given, comm), request.recipe(given, casscf=True)
    unpacked = path.with_suffix("") if path.suffix in (".gz", ".bz2", ".xz") else path
    stem = str(given.get("output", f"{unpacked.stem}-scan")).removesuffix(".csv")
    table, plot = Path(f"{stem}.csv"), given.get("plot", Path(f"{stem}.png"))
    checkpoint = given.get("checkpoint", Path(f"{stem}.h5"))
    terminal.knows(table, plot, checkpoint)
    route = _route(path, given, options)
    from ctgpu._files.pictures import picture_format  # slow to import, so after the refusals

    picture_format(plot)
    count = len(route.molecules)
    if given.get("dry_run"):
        terminal.status("Running the SCF of the first point")
        first = inputs.Fresh(route.molecules[0], recipe.along(route.molecules))
        text, data = Spaces(first.start, recipe, options).dry_run()
        listed = " ".join(f"{x:g}" for x in route.coordinates)
        where = f"{route.bond} = {listed} Å" if route.bond else "one for each frame"
        data["coordinates"] = route.coordinates
        terminal.result(f"{count} points: {where}\nAt the first:\n\n{text}", data)
        return OK

    with request.outputs(given, [table, plot, checkpoint], comm), resumable(checkpoint, given):
        request.check_backend(given)
        listener = _Listener(terminal, route, table, checkpoint)
        scan = Scan(
            route, recipe, replace(options, checkpoint=checkpoint), listener, "overwrite" in given
        )
        with checked_together(comm):
            if terminal.speaks and "overwrite" not in given:
                _require_own(table, scan, checkpoint)
        curve = scan.run()
        has_table = terminal.attempt(lambda: curve.to_csv(table))
        has_plot = terminal.attempt(lambda: curve.plot(plot))
        written = [str(table)] * has_table + [str(plot)] * has_plot
        notes = [f"Wrote {' and '.join(written)}"] if written else []
        again = "Run the command again" + " without --overwrite" * ("overwrite" in given)
        if not curve.converged:
            notes.append(f"{again} to retry the failed points from {checkpoint}")
        elif terminal.unwritten and scan.saved:
            notes.append(f"{again} to write the rest from {checkpoint}")
        elif "checkpoint" not in given and not terminal.unwritten:
            terminal.attempt(lambda: checkpoint.unlink(missing_ok=True))
    files = {"csv": str(table) if has_table else None, "plot": str(plot) if has_plot else None}
    text = f"{terminal.spelt(curve.summary())}\n\n{'. '.join(notes)}"
    terminal.result(text.rstrip(), curve._as_dict() | files)
    return OK if curve.converged else NOT_CONVERGED


def _require_own(table: Path, scan: Scan, checkpoint: Path) -> None:
    """Refuse to replace another scan's table. One with no mark is known by its checkpoint."""
    found = table_mark(table) if table.exists() else None
    resumes = checkpoint.exists()
    if found is not None and not (scan.owns(found, resumes) if found else resumes):
        raise InputError(
            f"{table} holds the results of another scan; choose another name with --output, or "
            "replace them with --overwrite"
        )


def _route(path: Path, given: Given, options: Options) -> Route:
    if (kind := inputs.kind_of(path)) != inputs.XYZ:
        raise InputError(f"a scan needs an XYZ file, and {path} is {kind}")
    frames = read_xyz(path)
    count, distances = len(frames.coordinates), given.get("distances")
    if count == 1 and distances is None:
        raise InputError(f"{path} has one frame, so the scan needs `distances`, such as 1:2:0.1")
    if count > 1 and distances is not None:
        raise InputError(f"`distances` needs one geometry to stretch, and {path} has {count}")
    bond = None
    if "bond" in given:
        if not {atom - 1 for atom in given["bond"]} <= set(frames.places):
            raise InputError(f"`bond` must name two different atoms of {path}, and no dummy atom")
        bond = [frames.places.index(atom - 1) for atom in given["bond"]]
    geometries = in_angstrom(frames, given.get("unit"))
    mol = request.first_molecule(frames, geometries[0], given, options)
    return lay_out(mol, geometries if count > 1 else None, bond, distances)


class _Listener(Listener):
    """Shows each point, and keeps the table on disk up to date."""

    def __init__(self, terminal: Terminal, route: Route, table: Path, checkpoint: Path) -> None:
        self._terminal, self._route, self._table = terminal, route, table
        self._checkpoint = checkpoint
        self._done, self._where = 0, ""
        self._told: set[str] = set()

    def unsaved(self, error: Exception) -> None:
        if str(error) not in self._told:
            self._told.add(str(error))
            self._terminal.warn(f"{error}. The scan goes on, and will try again")

    def resumed(self, n_done: int) -> None:
        self._done = n_done
        if n_done:
            self._terminal.line(f"Resuming from {self._checkpoint}, with {n_done} points done")

    def stage(self, index: int, name: str) -> None:
        self._where = f"point {index + 1}/{len(self._route.molecules)}"
        if self._route.bond is not None:
            self._where += f", {self._route.coordinates[index]:.4f} Å"
        self._status(name)

    def step(self, step: Any) -> None:
        self._status(f"step {step.index}, residual {step.residual:.1e}")

    def finished(self, index: int, point: Point, so_far: Curve) -> None:
        self._done += 1
        for text in point.warnings:
            self._terminal.warn(f"{self._where}: {text}")
        if point.error:
            self._terminal.warn(f"{self._where} failed: {point.error}")
        else:
            self._terminal.line(f"{self._where}: E = {point.e_tot:.8f} in {point.seconds:.1f} s")
        try:
            if self._terminal.speaks:
                so_far.to_csv(self._table)
        except (InputError, OSError) as error:
            self.unsaved(error)

    def _status(self, text: str) -> None:
        self._terminal.status(f"{self._where}: {text}", self._done, len(self._route.molecules))
