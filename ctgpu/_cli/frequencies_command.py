"""`ctgpu frequencies`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ctgpu._carry.site import unlike
from ctgpu._cli import harmonic, request
from ctgpu._cli.guard import OK
from ctgpu._cli.harmonic import HarmonicRequest
from ctgpu._cli.request import Given
from ctgpu._cli.structure_job import StructureJob, replaceable, resumable
from ctgpu._cli.terminal import Terminal
from ctgpu._files.basis_sets import no_eval
from ctgpu._molecule.mole import masses_of
from ctgpu._structure import report
from ctgpu._structure.force_field import HESSIAN_FILE, ForceField, is_hessian_file

_OF_A_STORED_HESSIAN = (*harmonic.FLAGS, "file", "output", "json", "quiet", "overwrite")


@no_eval()
def run_frequencies(given: Given, terminal: Terminal, comm: Any) -> int:
    """Print the frequencies and the thermochemistry, and write the Hessian and the modes."""
    path = given["file"]
    stem = str(given.get("output", f"{path.name.partition('.')[0]}-freq")).removesuffix(".hessian")
    stored, modes = Path(f"{stem}.hessian"), Path(f"{stem}.molden")
    terminal.knows(stored, modes, f"{stem}.json")
    if path.is_file() and is_hessian_file(path):
        unused = [x for x in given if x not in _OF_A_STORED_HESSIAN]
        request.refuse(given, unused, "a stored Hessian")
        with request.outputs(given, [modes], comm):
            harmonic.require_no_orbitals(modes, given, comm)
            field = ForceField.load(path)
            analysis = HarmonicRequest(given, field.symbols, field.masses.tolist(), field.identity)
            return _tell(terminal, field, *analysis.run(field, modes, terminal, None))
    checkpoint = given.get("checkpoint", Path(f"{stem}.json"))
    with request.outputs(given, [stored, modes, checkpoint], comm), resumable(checkpoint, given):
        harmonic.require_no_orbitals(modes, given, comm)
        job = StructureJob(given, terminal, comm)
        analysis = HarmonicRequest(given, job.mol.elements, masses_of(job.mol), job.identity)
        if given.get("dry_run"):
            text, data = job.spaces.dry_run()
            data["solves_for_frequencies"] = job.effort.hessian
            terminal.result(f"{job.effort.hessian_line()}\nFor each solve:\n\n{text}", data)
            return OK
        field, written = _force_field(job, given, terminal, stored, checkpoint)
        data, more = analysis.run(field, modes, terminal, None)
        data["reference"] = job.spaces.as_dict()
        return _tell(terminal, field, data, written + more, f"{job.spaces.text()}\n\n")


def _force_field(
    job: StructureJob, given: Given, terminal: Terminal, stored: Path, checkpoint: Path
) -> tuple[ForceField, list[Path]]:
    """The one that this calculation has stored, or a new one with its file."""

    def load() -> ForceField | None:
        if given.get("overwrite") or not stored.exists():
            return None
        with replaceable():
            field = ForceField.load(stored)
            HESSIAN_FILE.require_own(stored, field.identity, job.identity)
        return field

    field = job.on_first(load)
    journal = job.journal(checkpoint, {"task": "frequencies"})
    journal.stage = "frequencies"
    surface = job.surface(journal)
    if field is not None:
        with replaceable():
            if difference := unlike(field.reference, surface.site.fingerprint()):
                raise HESSIAN_FILE.foreign(stored, difference)
        terminal.line(f"Using the Hessian in {stored}")
        return field, []
    job.recount(surface)
    terminal.line(job.effort.hessian_line())
    new = ForceField.of(surface, job.identity)
    saved = terminal.attempt(lambda: new.save(stored))
    if saved and "checkpoint" not in given:
        terminal.attempt(lambda: checkpoint.unlink(missing_ok=True))
    return new, [stored] * saved


def _tell(
    terminal: Terminal, field: ForceField, data: dict[str, Any], files: list[Path], head: str = ""
) -> int:
    data = report.frequencies_dict(field) | data | {"files": [str(x) for x in files]}
    wrote = f"Wrote {' and '.join(data['files'])}\n\n" * bool(files)
    terminal.result(f"{head}{wrote}{report.frequencies_text(data)}", data)
    return OK
