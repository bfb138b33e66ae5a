"""`ctgpu optimize`."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ctgpu._cli import harmonic, request
from ctgpu._cli.guard import NOT_CONVERGED, OK
from ctgpu._cli.harmonic import HarmonicRequest
from ctgpu._cli.request import Given
from ctgpu._cli.structure_job import StructureJob, resumable
from ctgpu._cli.terminal import Terminal
from ctgpu._errors import ConvergenceError, InputError
from ctgpu._files.basis_sets import no_eval
from ctgpu._files.text import first_bytes
from ctgpu._molecule.mole import masses_of, save_geometry, set_masses, with_symmetry
from ctgpu._scan.identity import identity_of, mark_of
from ctgpu._structure import report
from ctgpu._structure.constraints import Constraints
from ctgpu._structure.force_field import ForceField
from ctgpu._structure.geometric_library import require_geometric
from ctgpu._structure.journal import Visit
from ctgpu._structure.optimiser import Goal, optimise
from ctgpu._structure.surface import Surface

_SAME_ENERGY = 2e-6


@no_eval()
def run_optimize(given: Given, terminal: Terminal, comm: Any) -> int:
    """Find a stationary point, print it, and write its geometry, its Hessian and its modes."""
    require_geometric()
    if not given.get("frequencies"):
        request.refuse(
            given,
            [x for x in harmonic.FLAGS if x != "isotope"],
            "a structure without --frequencies",
        )
    stem = given.get("output", f"{given['file'].name.partition('.')[0]}-opt")
    files = {
        suffix: Path(f"{str(stem).removesuffix('.xyz')}.{suffix}")
        for suffix in ("xyz", "json", *("hessian", "molden") * bool(given.get("frequencies")))
    }
    files["json"] = given.get("checkpoint", files["json"])
    terminal.knows(*files.values())
    with request.outputs(given, [*files.values()], comm), resumable(files["json"], given):
        if "molden" in files:
            harmonic.require_no_orbitals(files["molden"], given, comm)
        optimisation = _Optimisation(StructureJob(given, terminal, comm), given, terminal, files)
        return optimisation.dry_run() if given.get("dry_run") else optimisation.run()


class _Optimisation:
    """The steps, the frequencies and the files of one command."""

    def __init__(
        self, job: StructureJob, given: Given, terminal: Terminal, files: dict[str, Path]
    ) -> None:
        self._job, self._given, self._terminal, self._files = job, given, terminal, files
        path = given.get("constraints")
        held = None if path is None else Constraints.read(path, job.mol)
        self._goal = Goal(bool(given.get("transition_state")), held)
        self._analysis = HarmonicRequest(given, job.mol.elements, masses_of(job.mol), job.identity)
        self._mark = f"ctgpu={mark_of(job.identity | self._goal.stored())}"
        self._visits: list[Visit] = []

    def dry_run(self) -> int:
        text, data = self._job.spaces.dry_run()
        self._terminal.result(
            f"{self._cost_line()}\nFor each solve:\n\n{text}", data | self._cost()
        )
        return OK

    def run(self) -> int:
        job, terminal, most = self._job, self._terminal, self._given["max_cycles"]
        terminal.line(self._cost_line())
        job.on_first(self._require_own_geometry)
        job.on_first(self._require_own_hessian)
        self._journal = job.journal(self._files["json"], self._goal.stored())
        surface = job.surface(self._journal)
        first = surface.energy()
        job.on_first(lambda: self._require_own_geometry(first))
        if job.recount(surface):
            terminal.line(f"That changes for the state that was found. {self._cost_line()}")
        failure = None
        if not optimise(
            surface, self._goal, self._journal, most, lambda *x: self._step(surface, *x)
        ):
            failure = (
                f"no {self._goal.name} within {most} steps; run again with a larger --max-cycles"
                + ", and without --overwrite" * bool(self._given.get("overwrite"))
            )
        converged = failure is None
        written = [self._files["xyz"]] * terminal.attempt(lambda: self._write(surface, converged))
        data = report.as_dict(job.options.label, self._molecule(surface), self._visits, converged)
        data |= {"goal": self._goal.name, "constraints": self._goal.stored().get("constraints")}
        if converged and "hessian" in self._files:
            try:
                more, files = self._frequencies(surface)
                data, written = data | more, written + files
            except ConvergenceError as error:
                failure = terminal.spelt(f"the structure stands, but has no frequencies. {error}")
        if surface.obstacle != job.effort.obstacle:  # it has turned to differences on the way
            job.recount(surface)
        data |= self._cost() | {"reference": job.spaces.as_dict(), "files": [*map(str, written)]}
        wrote = f"Wrote {', '.join(data['files'])}\n\n" * bool(written)
        if failure is not None:
            data["error"] = {"kind": "convergence", "message": failure}
        terminal.result(f"{job.spaces.text()}\n\n{wrote}{report.as_text(data)}", data)
        if failure is not None:
            terminal.error(failure)
        return OK if failure is None else NOT_CONVERGED

    def _cost(self) -> dict[str, Any]:
        effort = self._job.effort
        return {
            "analytic": not effort.obstacle,
            "solves_per_step": effort.gradient,
            "solves_for_frequencies": effort.hessian if "hessian" in self._files else None,
        }

    def _cost_line(self) -> str:
        effort = self._job.effort
        parts = [effort.gradient_line()]
        if self._goal.transition_state:
            parts.append(
                f"The search starts with {effort.symmetric_hessian} more, for the curvature."
            )
        return " ".join(parts + [effort.hessian_line()] * ("hessian" in self._files))

    def _require_own_geometry(self, first_energy: float | None = None) -> None:
        """The geometry of another optimisation, or of another reference, goes only if asked."""
        xyz = self._files["xyz"]
        if self._given.get("overwrite") or not xyz.exists():
            return
        head = first_bytes(xyz, 500).decode(errors="replace")
        stated = re.search(r"e_first=(-?\d+\.\d+)", head)
        other = stated and first_energy and abs(float(stated[1]) - first_energy) > _SAME_ENERGY
        if other or self._mark not in head:
            raise InputError(
                f"{xyz} is not from this optimisation; choose another name with --output, or "
                "replace it with --overwrite"
            )

    def _require_own_hessian(self) -> None:
        """One that has neither a geometry nor a restart file beside it is another job's."""
        found = {suffix for suffix, path in self._files.items() if path.exists()}
        if found & {"hessian", "xyz", "json"} == {"hessian"} and not self._given.get("overwrite"):
            raise InputError(
                f"{self._files['hessian']} is not from this optimisation; choose another name with "
                "--output, or replace it with --overwrite"
            )

    def _step(self, surface: Surface, index: int, visit: Visit) -> None:
        self._visits.append(visit)
        force = np.linalg.norm(visit.gradient, axis=1).max()
        self._terminal.line(f"step {index:2d}  E = {visit.energy:.8f}  largest force {force:.1e}")
        self._journal.stage = f"step {index + 1}"
        with suppress(InputError, OSError):  # the last write will tell
            if self._terminal.speaks:
                self._write(surface, converged=False)

    def _frequencies(self, surface: Surface) -> tuple[dict[str, Any], list[Path]]:
        job, stored = self._job, self._files["hessian"]
        self._journal.stage = "frequencies"
        identity = identity_of([surface.site.mol], None, job.spaces.recipe, job.options)
        field = replace(ForceField.of(surface, identity), masses=self._analysis.masses)
        saved = [stored] * self._terminal.attempt(lambda: field.save(stored))
        expected = int(self._goal.transition_state)
        data, modes = self._analysis.run(field, self._files["molden"], self._terminal, expected)
        return data, saved + modes

    def _molecule(self, surface: Surface) -> Any:
        mol = surface.site.mol.copy()
        set_masses(mol, self._analysis.masses.tolist())
        return mol

    def _write(self, surface: Surface, converged: bool) -> None:
        """With the charge, spin and irrep of the state in the comment, for `ctgpu run`."""
        site, mol = surface.site, self._molecule(surface)
        irrep, found = site.irrep, with_symmetry(mol, bool(mol.symmetry))
        if irrep is not None and not (
            found.groupname == mol.groupname
            and np.allclose(np.abs(found._symm_axes @ mol._symm_axes.T), np.eye(3), atol=1e-3)
        ):
            irrep = None  # a reader would find other axes, on which the name means another irrep
        remark = (
            f"e_tot={self._visits[-1].energy:.10f} converged={'T' if converged else 'F'} "
            f"{self._mark} e_first={self._visits[0].energy:.8f}"
        )
        save_geometry(self._files["xyz"], mol, site.spin, irrep, remark)
