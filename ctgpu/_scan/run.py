"""Running a scan, point by point."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from typing import Any, Unpack

import numpy as np
from pyscf import gto

from ctgpu._arrays import Real
from ctgpu._backends.team import Team
from ctgpu._carry.imprint import likeness
from ctgpu._carry.placement import centred
from ctgpu._carry.rebuild import Carry, as_states, reference_at
from ctgpu._driver import pipeline, ranks
from ctgpu._driver.room import require_room
from ctgpu._errors import ConvergenceError, CTWarning, InputError, is_integer, warn
from ctgpu._files.locks import claimed
from ctgpu._files.text import PathLike
from ctgpu._molecule.cas import require_ci_memory
from ctgpu._molecule.description import basis_name, describe, reference_name
from ctgpu._molecule.mole import expected_irrep
from ctgpu._molecule.partition import (
    check_against,
    core_size,
    file_changes_irrep,
    forget_irrep,
    irrep_names,
)
from ctgpu._molecule.recipe import Irreps, Recipe
from ctgpu._options import Keywords, Options
from ctgpu._reference.eri.fine_fit import is_rule
from ctgpu._reference.sharing import require_same
from ctgpu._scan import store
from ctgpu._scan.constants import reduced_mass
from ctgpu._scan.curve import Curve, Point
from ctgpu._scan.geometry import Route, lay_out, require_molecule
from ctgpu._scan.identity import identity_of, mark_of


def scan(
    mol: gto.Mole,
    geometries: Any = None,
    *,
    bond: tuple[int, int] | None = None,
    distances: Sequence[float] | Real | None = None,
    cas: tuple[int, int] | None = None,
    active: Sequence[int] | None = None,
    active_irreps: Irreps | None = None,
    core_irreps: Irreps | None = None,
    avas: Sequence[str] | None = None,
    avas_threshold: float = 0.2,
    auto_cas: bool = False,
    auto_cas_threshold: float = Recipe.auto_cas_threshold,
    max_active: int = Recipe.max_active,
    state_symmetry: str | None = None,
    states: int | str = 1,
    casscf: bool = True,
    x2c: bool = False,
    **options: Unpack[Keywords],
) -> Curve:
    """Compute an L-CTSD curve, carrying the orbitals from each point to the next.

    >>> curve = ctgpu.scan(mol, distances=np.arange(0.9, 2.0, 0.05), cas=(6, 6), frozen=2)
    >>> curve.plot("n2.png")

    A point that fails, or at which the reference changes character, gives a `CTWarning`, and the
    scan goes on. The active space is chosen at the first point, so start near equilibrium.

    Args:
        mol: Gives the atoms, basis, charge, spin and use of symmetry. It is not changed.
        geometries: An XYZ file of several frames, or an array `[point, atom, axis]` in ångström.
        bond: Two atoms, counting from 0, whose distance is the coordinate. A diatomic needs none.
        distances: Lengths for that bond in ångström, in place of `geometries`.
        cas: Active electrons, then active orbitals. With no active space, the reference is SCF.
        active: The active orbitals among the SCF's, counting from 0.
        active_irreps: The number of active orbitals in each irrep, such as `{"A1": 2, "B2": 2}`.
        core_irreps: Likewise for the doubly occupied orbitals, frozen ones included.
        avas: Labels of atomic orbitals, such as `["N 2p"]`, that choose the active space.
        avas_threshold: The least weight on those for an orbital to be active, if `cas` is not set.
        auto_cas: Choose the active space from the MP2 natural occupations of the most correlated
            of the first, middle and last points, and hold it along the curve.
        auto_cas_threshold: How far from 0 or 2 an occupation must be for that.
        max_active: The most orbitals that it may take.
        state_symmetry: The irrep of the state. The default is that of the SCF determinant.
        states: The number of states of that spin and irrep, averaged with equal weights; or
            multiplicities and irreps with their counts, such as `"1A1:2,3B1:1"`.
        casscf: `False` keeps the SCF orbitals, for a CASCI.
        x2c: Use the spin-free X2C Hamiltonian.
        **options: Those of `solve`. `density_fit` also applies to the reference, and a `root` is
            followed by its character. `checkpoint` is saved after each point; the same call then
            resumes, and retries any failed point.
    """
    own = dict(locals())
    with ranks.checked_together(options.get("comm")):
        parsed = Options.parse(options)
        chosen = {x.name: own[x.name] for x in fields(Recipe) if x.name in own}
        chosen["density_fit"] = parsed.density_fit
        if is_rule(parsed.density_fit):  # the reference's usual fit is too coarse for the solve
            chosen["density_fit"], parsed = True, replace(parsed, density_fit="fine")
        recipe = Recipe(**chosen)
        require_molecule(mol)
        require_room(mol, 8 if mol.symmetry else 1, recipe.n_active, parsed)
        planned = Scan(lay_out(mol, geometries, bond, distances), recipe, parsed, _Warner())
    return planned.run()


class Listener:
    """Told of a scan's progress. This one does nothing."""

    def resumed(self, n_done: int) -> None: ...

    def stage(self, index: int, name: str) -> None: ...

    def step(self, step: Any) -> None: ...

    def unsaved(self, error: Exception) -> None: ...

    def finished(self, index: int, point: Point, so_far: Curve) -> None: ...


class _Warner(Listener):
    def unsaved(self, error: Exception) -> None:
        warn(f"{error}. What was saved before is intact, and the scan goes on.")

    def finished(self, index: int, point: Point, so_far: Curve) -> None:
        for text in (*point.warnings, *([point.error] if point.error else [])):
            message = f"Point {index} of the scan, at {point.coordinate:g}: {text}"
            warn(message)


class Scan:
    """One curve. With several MPI ranks all run it, and only the first uses the checkpoint."""

    def __init__(
        self,
        route: Route,
        recipe: Recipe,
        options: Options,
        listener: Listener,
        afresh: bool = False,
    ) -> None:
        """`afresh` replaces the checkpoint without reading it."""
        mol = route.molecules[0]
        check_against(mol, recipe)
        require_room(mol, len(irrep_names(mol)), recipe.n_active, options)
        if recipe.cas is not None:
            n_core = core_size(mol, recipe.cas, mol.nao)
            alpha, beta = mol.nelec
            require_ci_memory(recipe.cas[1], (alpha - n_core, beta - n_core), recipe.states)
        self._route, self._recipe, self._listener = route, recipe.along(route.molecules), listener
        self._options, self._afresh = replace(options, checkpoint=None), afresh
        self._checkpoint: PathLike | None = options.checkpoint
        identity = identity_of(route.molecules, route.bond, recipe, options)
        self._mark_without_irrep = mark_of(identity)
        if recipe.state_symmetry is None and (irrep := expected_irrep(mol)):
            identity["irrep"] = irrep  # unlike a structure, a scan has no fingerprint of its state
        self._progress = store.Progress(identity, frame=centred(mol, mol.atom_coords()).tolist())
        self.saved = True
        """Whether the checkpoint, if there is one, holds every point so far."""

    @property
    def mark(self) -> str:
        return mark_of(self._progress.identity)

    def owns(self, mark: str, has_checkpoint: bool) -> bool:
        """Whether a table is this scan's, though its mark may lack the irrep of the geometry."""
        return mark == self.mark or (
            mark == self._mark_without_irrep
            and (has_checkpoint or not file_changes_irrep(self._route.molecules[0], self._recipe))
        )

    def run(self) -> Curve:
        """Compute every point that the checkpoint does not already hold."""
        with ranks.joined(self._options.comm) as team, ExitStack() as stack:
            identity, path = self._progress.identity, team.share(self._checkpoint)
            require_same(team, identity)
            if path is not None:
                team.on_first(lambda: stack.enter_context(claimed(path)))
                if not self._afresh:
                    self._progress = team.on_first(lambda: self._resumed(path))
                    if "irrep" in identity and "irrep" not in self._progress.identity:
                        forget_irrep(self._route.molecules, self._recipe, path, "start afresh")
            progress, count = self._progress, len(self._route.molecules)
            pending = [index for index in range(count) if not progress.is_done(index)]
            self._listener.resumed(count - len(pending))
            for index in pending:
                point, carry = team.share(self._point(index, team))
                progress.points[index] = point
                if carry is not None:
                    electrons = self._route.molecules[0].nelectron - 2 * carry.n_core
                    progress.cas = int(electrons), carry.orbitals.shape[1] - carry.n_core
                    if index + 1 < count and not progress.is_done(index + 1):
                        progress.starts[index + 1] = carry
                if progress.is_done(index):
                    progress.starts.pop(index, None)
                if path is not None:
                    team.on_first(lambda: self._save(path))
                self._listener.finished(index, point, self._curve())
        return self._curve()

    def _resumed(self, path: PathLike) -> store.Progress:
        """The saved progress, unless its orbitals may have drifted from point to point."""
        mol = self._route.molecules[0]
        progress = store.load(
            path, self._progress, lambda ci, n: as_states(ci, mol, self._recipe, n)
        )
        frozen, occupied = progress.identity["frozen"], mol.nelec[0]
        virtuals = isinstance(frozen, list) and any(is_integer(x) and x >= occupied for x in frozen)
        if progress.held or not (virtuals or (self._recipe.avas and not self._recipe.casscf)):
            return replace(progress, held=True)
        warn(
            f"{path} is from a ctgpu that did not hold frozen virtual or AVAS orbitals along a "
            "curve, so its points are computed again"
        )
        return self._progress

    def _save(self, path: PathLike) -> None:
        try:
            store.save(path, self._progress)
        except (InputError, OSError) as error:
            if self.saved:
                self._listener.unsaved(error)
            self.saved = False
        else:
            self.saved = True

    def _curve(self) -> Curve:
        mol, points, recipe = self._route.molecules[0], self._progress.points, self._recipe
        method = reference_name(recipe, mol.spin, recipe.cas or self._progress.cas)
        facts = describe(mol, recipe) | {"method": method, "states": recipe.states}
        name = str(facts["formula"]) + (f" ({mol.charge:+d})" if mol.charge else "")
        label = self._options.label
        title = f"{name}: {label} on {method}, {basis_name(facts)}"
        ordered = tuple(points[index] for index in sorted(points))
        return Curve(ordered, self._route.bond, reduced_mass(mol), title, label, facts, self.mark)

    def _point(self, index: int, team: Team) -> tuple[Point, Carry | None]:
        mol, before = self._route.molecules[index], self._progress.starts.get(index)
        point, carry = Point(float(self._route.coordinates[index])), before
        began = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CTWarning)
            try:
                self._listener.stage(index, "reference")
                with team.together():
                    reference, carry = self._reference(mol, before)
                carry, overlap = _followed(before, carry, self._options.root)
                e_ref = _reference_energy(reference, carry.root)
                point = replace(point, e_ref=e_ref, overlap=overlap)
                options = self._options
                if carry.root is not None:
                    options = replace(options, root=carry.root)
                self._listener.stage(index, self._options.label)
                result = pipeline.run(reference, options, self._listener.step)
                states = tuple(map(float, result.e_states)) if len(result.e_states) > 1 else ()
                point = replace(point, e_tot=float(result.e_tot), e_states=states)
            except ConvergenceError as error:
                point = replace(point, error=str(error), e_states=_surviving(error.result))
            except (InputError, np.linalg.LinAlgError) as error:
                # Once a point has worked, the options are sound and the fault is this point's.
                if team.size > 1 or not any(map(self._progress.is_done, range(index))):
                    raise
                point = replace(point, error=str(error))
        notes = tuple(str(x.message) for x in caught if issubclass(x.category, CTWarning))
        return replace(point, seconds=time.perf_counter() - began, warnings=notes), carry

    def _reference(self, mol: gto.Mole, before: Carry | None) -> tuple[Any, Carry]:
        try:
            return reference_at(mol, self._recipe, before, self._options.frozen)
        except InputError:
            raise
        except (ArithmeticError, AssertionError, RuntimeError, ValueError) as error:
            raise ConvergenceError(f"PySCF failed on the reference: {error!r}") from error


def _surviving(result: Any) -> tuple[Any, ...]:
    """The energies of those states whose own solve converged, and `None` for the others."""
    if result is None or not result._details.solves:
        return ()
    return tuple(energy if np.isfinite(energy) else None for energy in result.e_states)


def _reference_energy(reference: Any, root: Any) -> float:
    states = getattr(reference, "e_states", ())
    return float(states[root] if is_integer(root) and root < len(states) else reference.e_tot)


def _followed(before: Carry | None, after: Carry, root: Any) -> tuple[Carry, float | None]:
    """`after` with the root that is followed, and its overlap with the point before."""
    root = int(root) if is_integer(root) else None
    if before is None:
        return replace(after, root=root), None
    root = root if before.root is None else before.root
    found = likeness(replace(before, root=root), after)
    if change := found.change():
        warn(
            f"the reference changes character: {change} the previous point's, so the curve may "
            "jump or kink here; take smaller steps, enlarge the active space, or average over more "
            "`states`"
        )
    if reordering := found.reordering(root):
        warn(reordering)
    return replace(after, root=found.root), min(found.orbitals, found.state, 1.0)
