"""What `ctgpu optimize` and `ctgpu frequencies` share: the input, the surface and the restart."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyscf import mcscf

from ctgpu._cli import inputs, request
from ctgpu._cli.preview import Spaces
from ctgpu._cli.request import Given
from ctgpu._cli.terminal import Terminal
from ctgpu._driver import ranks
from ctgpu._driver.each import is_each
from ctgpu._errors import InputError
from ctgpu._molecule.partition import forget_irrep
from ctgpu._scan.identity import identity_of
from ctgpu._structure.displacements import point_group
from ctgpu._structure.effort import Effort
from ctgpu._structure.journal import Journal
from ctgpu._structure.surface import Surface, why_differences


class ShownJournal(Journal):
    """Shows each displacement as it saves it."""

    def __init__(self, path: Path, identity: dict[str, Any], terminal: Terminal) -> None:
        super().__init__(path, identity, terminal.speaks)
        self._terminal, self.stage = terminal, "step 0"

    def progress(self, done: int, total: int) -> None:
        super().progress(done, total)
        if done < total:
            self._terminal.status(f"{self.stage}: displacement {done + 1}/{total}")

    def gave_up(self, surface: Surface) -> None:
        effort = Effort.of(surface)
        line = effort.hessian_line() if self.stage == "frequencies" else effort.gradient_line()
        self._terminal.warn(line)


class StructureJob:
    """One state of a molecule whose atoms are to move. Making one runs no more than the SCF."""

    def __init__(self, given: Given, terminal: Terminal, comm: Any) -> None:
        self._given, self._terminal = given, terminal
        self._differences = bool(given.get("differences"))
        path, self.options = given["file"], request.options(given, comm)
        several = self.options.root is None and request.recipe(given, True).states > 1
        if is_each(self.options) or several:
            raise InputError(
                "a structure belongs to one state; choose it with `root`, counting from 0"
            )
        if (kind := inputs.kind_of(path)) == inputs.FCIDUMP:
            raise InputError(f"a structure needs atoms, and {path} is {kind}")
        request.check_backend(given)
        terminal.status(f"Reading {path}" + " and running the SCF" * (kind == inputs.XYZ))
        source = inputs.load(path, kind, {"casscf": True} | given, self.options)
        self._take(source, kind)
        self.mol = source.start.mf.mol
        self.spaces.frozen()
        if self.mol.natm < 2 or not self.mol.atom_charges().all():
            raise InputError("a structure needs two or more atoms, and no ghost among them")
        self.identity = identity_of([self.mol], None, source.recipe, self.options)
        obstacle = why_differences(self._like_reference(), self.options, self._differences)
        self.effort = Effort.at(self.mol, point_group(self.mol), obstacle)

    def _take(self, source: inputs.Input, kind: str) -> None:
        self._source = source
        self.spaces = Spaces(source.start, source.recipe, self.options, kind != inputs.XYZ)

    def _like_reference(self) -> Any:
        """An object of the reference's kind that has not been run."""
        start, recipe = self._source.start, self._source.recipe
        if not recipe.has_active_space:
            return start.mf
        optimised = recipe.casscf and start.n_active < start.orbitals.shape[1]
        return (mcscf.CASSCF if optimised else mcscf.CASCI)(
            start.mf, start.n_active, start.n_electrons
        )

    def on_first(self, work: Any) -> Any:
        """What the first MPI rank returns or raises, on all of them."""
        with ranks.joined(self.options.comm) as team:
            return team.on_first(work)

    def journal(self, path: Path, task: dict[str, Any]) -> ShownJournal:
        """With what the same job has saved, unless it is to start afresh."""
        journal = ShownJournal(path, self.identity | task, self._terminal)
        if not self._given.get("overwrite"):
            with replaceable():
                journal.take(self.on_first(journal.read))
        recipe = self._source.recipe
        if not journal.reads_irrep and forget_irrep([self.mol], recipe, path, "add --overwrite"):
            self._take(inputs.Fresh(self.mol, recipe), inputs.XYZ)
        return journal

    def surface(self, journal: Journal) -> Surface:
        """Converge the reference, and see that the journal is of it."""
        self._terminal.status(f"Solving the {self.spaces.method}")
        reference = self._source.converge()
        self.spaces = self.spaces.solved(self._source.start, reference)
        surface = Surface(reference, self.options, True, self._differences, journal)
        with replaceable():
            journal.bind(surface)
        if journal.visits or journal.energies or journal.slopes:
            steps = f": {len(journal.visits)} steps done" * bool(journal.visits)
            self._terminal.line(f"Resuming from {journal.path}{steps}")
        return surface

    def recount(self, surface: Surface) -> bool:
        """Count the solves again, for the state that was found, and say if that changes them."""
        expected, self.effort = self.effort, Effort.of(surface)
        return self.effort != expected


@contextmanager
def replaceable() -> Iterator[None]:
    """Add the flags to the advice of a refusal of a stored file."""
    try:
        yield
    except InputError as error:
        raise InputError(
            f"{error} Or choose another name with --output, or replace it with --overwrite"
        ) from None


@contextmanager
def resumable(checkpoint: Path, given: Given) -> Iterator[None]:
    """Have Ctrl-C say how to resume."""
    try:
        with request.resumable(checkpoint):
            yield
    except KeyboardInterrupt as stop:
        if given.get("overwrite") and str(stop):
            raise KeyboardInterrupt(f"{stop}, but without --overwrite") from None
        raise
