"""The L-CTSD energy and its gradient as functions of the geometry.

The gradient is analytic where `_gradient` covers the case, and otherwise by central differences.
"""

from __future__ import annotations

import copy
import hashlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto

from ctgpu._arrays import Real
from ctgpu._backends.team import Team
from ctgpu._carry.site import Site
from ctgpu._carry.transport import transport
from ctgpu._driver import pipeline, ranks
from ctgpu._driver.each import is_each
from ctgpu._driver.shelf import Shelf
from ctgpu._equations.amplitudes import Snapshot
from ctgpu._errors import ConvergenceError, CTWarning, InputError, is_integer, warn
from ctgpu._gradient.analytic import derivatives
from ctgpu._gradient.coverage import UncoveredError, obstacle
from ctgpu._options import Options
from ctgpu._result import Result
from ctgpu._structure.displacements import internal_motions, point_group, respected

GRADIENT_STEP = 0.003
"""In bohr, along a unit vector of all the coordinates."""
_FOR_ENERGIES, _FOR_GRADIENTS = 1e-7, 1e-6
"""The most that `conv_tol` may be in a difference. The first gives energies to about 1e-9 Eh."""
_ALIKE_NEARBY = 0.95
"""The least overlap of orbitals and states across a displacement."""


def why_differences(reference: Any, options: Options, forced: bool) -> str:
    """A clause to follow "because", or nothing if the gradient is analytic."""
    return "they were asked for" if forced else obstacle(reference, options)


def site_options(site: Site, options: Options) -> Options:
    """With the frozen orbitals and the root where they now stand."""
    if site.frozen is not None:
        options = replace(options, frozen=site.frozen.tolist())
    return options if site.root is None else replace(options, root=site.root)


class Ledger:
    """What displaced geometries gave. A subclass may show progress, or keep it on disk."""

    def __init__(self) -> None:
        self.energies: dict[str, float] = {}
        self.slopes: dict[str, list[float]] = {}
        """The gradient, and then the dipole."""

    def progress(self, done: int, total: int) -> None:
        """Called before each round of displacements, and after the last."""

    def gave_up(self, surface: Surface) -> None:
        """Called when a surface turns from analytic gradients to differences."""
        warn(f"Derivatives are by differences of energies, because {surface.obstacle}.")


class Surface:
    """Stands at one geometry, the centre, and takes its reference along when it moves.

    With a communicator every call is collective. All ranks share the solve at the centre, and each
    takes its own part of the displacements.
    """

    obstacle: str
    """Why derivatives are by differences of energies, or nothing."""

    def __init__(
        self,
        reference: Any,
        options: Options,
        precise: bool,
        differences: bool = False,
        ledger: Ledger | None = None,
    ) -> None:
        """`precise` is for a surface that is to be differentiated, if need be by `differences`."""
        self._take(reference, options, precise, differences)
        self._ledger = ledger
        self.ledger = ledger or Ledger()
        with ranks.checked_together(options.comm):
            self.site = Site.of(reference, options.frozen, options.root)
        self._latest: tuple[gto.Mole, Snapshot] | None = None

    def _take(self, reference: Any, options: Options, precise: bool, differences: bool) -> None:
        if precise and is_each(options):
            raise InputError('A gradient belongs to one state. Give its `root`, not "each".')
        self.options = replace(options, checkpoint=None)
        self._precise, self._forced = precise, differences
        self.obstacle = why_differences(reference, options, differences) if precise else ""
        self._shelf = Shelf()
        self._result: Result | None = None
        self._slope: Real | None = None

    def with_options(self, options: Options, precise: bool, differences: bool) -> Surface:
        """At the same centre. Frozen orbitals and a root that are not changed stay followed."""
        before, same_way = self.options, (precise, differences) == (self._precise, self._forced)
        if repr(replace(options, checkpoint=None)) == repr(before) and (
            same_way or (not precise and self._result is not None)
        ):
            return self
        other = copy.copy(self)
        other._take(self.site.reference, options, precise, differences)
        other.ledger, other._ledger = Ledger(), None
        root: Any = self.site.root
        if options.root != before.root:
            root, other._latest = (options.root if is_integer(options.root) else None), None
        other.site = replace(self.site, root=root)
        if repr(options.frozen) != repr(before.frozen):
            with ranks.checked_together(options.comm):
                other.site = Site.of(self.site.reference, options.frozen, root)
        return other

    def move(self, coordinates: Real) -> None:
        """Go to coordinates in bohr, with a warning if the reference changes on the way."""
        if np.abs(coordinates - self.site.mol.atom_coords()).max() < 1e-12:
            return
        with ranks.joined(self.options.comm) as team:
            coordinates = team.share(coordinates)
            with team.together():
                site = self.site.moved(coordinates)
                if change := site.likeness.change():
                    warn(
                        f"The reference changes character: {change} the previous geometry's, so "
                        "the energy may jump here. Take smaller steps, enlarge the active space, "
                        "or average over more states."
                    )
                if reordering := site.likeness.reordering(self.site.root):
                    warn(reordering)
        self.site, self._result, self._slope = site, None, None
        self.ledger = self._ledger or Ledger()

    def solve(self) -> Result:
        """The result at the centre. An analytic gradient is computed with it."""
        if self._result is not None:
            return self._result
        result, refused = None, ""
        if self._precise and not self.obstacle:
            try:
                result, self._slope = self._differentiate(self.site, self.options, None)
            except UncoveredError as error:
                refused = self.obstacle = error.reason
        if result is None:
            options = _tightened(self.options, _FOR_ENERGIES) if self._precise else self.options
            result = self._run(pipeline.run, self.site, options, None)
        self._result = result
        if not result._details.solves:
            self._latest = self.site.mol, result._details.solution.amplitudes
        if refused:
            self.ledger.gave_up(self)
        return result

    def energy(self) -> float:
        """The energy at the centre, to the last digit the same on every rank."""
        energy = self.solve().e_tot
        with ranks.joined(self.options.comm) as team:
            return team.share(energy)

    def slope(self) -> Real | None:
        """The analytic gradient at the centre and then the dipole, if there is one."""
        self.solve()
        with ranks.joined(self.options.comm) as team:
            return team.share(self._slope)

    def symmetry(self) -> list[Real]:
        """The operations that both the nuclei and the solved state have."""
        mol, result = self.site.mol, self.solve()
        with ranks.joined(self.options.comm) as team:
            return team.on_first(lambda: respected(mol, point_group(mol), result))

    def gradient(self, step: float = GRADIENT_STEP) -> Real:
        """`[atom, axis]` in Eh/bohr. Only totally symmetric vibrations can carry a force."""
        mol = self.site.mol
        if (slope := self.slope()) is not None:
            return slope[:-3].reshape(-1, 3).copy()
        if mol.natm == 1:
            return np.zeros((1, 3))
        operations = self.symmetry()
        with ranks.joined(self.options.comm) as team:
            motions = team.on_first(lambda: internal_motions(mol, operations))
        forward, backward = self.energies(step * np.concatenate([motions, -motions])).reshape(2, -1)
        return np.tensordot((forward - backward) / (2 * step), motions, 1)

    def energies(self, displacements: Real) -> Real:
        """The energy at the centre plus each of `[displacement, atom, axis]`, in bohr."""
        options = _tightened(self.options, _FOR_ENERGIES)

        def energy(site: Site, team: Team) -> float:
            return self._run(pipeline.run, site, _alone(options), team).e_tot

        return np.array(self._sample(displacements, self.ledger.energies, energy))

    def rises(self, displacements: Real) -> Real:
        """Those energies less the centre's, which is kept too, so that a restart repeats them."""
        key = _key(self.site.mol.atom_coords())
        centre = self.ledger.energies.setdefault(key, self.energy())
        return self.energies(displacements) - centre

    def slopes(self, displacements: Real) -> Real | None:
        """The `slope` at each. If one has none, the surface turns to differences of energies."""
        if self.slope() is None:
            return None
        options = _tightened(self.options, _FOR_GRADIENTS)

        def slope(site: Site, team: Team) -> list[float] | str:
            try:
                return self._differentiate(site, _alone(options), team)[1].tolist()
            except UncoveredError as error:
                return error.reason

        found = self._sample(displacements, self.ledger.slopes, slope)
        if not isinstance(found, str):
            return np.array(found)
        self.obstacle, self._result, self._slope = found, None, None
        self.ledger.gave_up(self)
        return None

    def _sample(
        self, displacements: Real, known: dict[str, Any], evaluate: Callable[[Site, Team], Any]
    ) -> list[Any] | str:
        """What `evaluate` gives at each, by way of `known`. Any text that it gives ends this."""
        self.solve()
        with ranks.joined(self.options.comm) as team:
            geometries = team.share(self.site.mol.atom_coords() + displacements)
            keys = [_key(geometry) for geometry in geometries]
            pending = team.share([k for k, key in enumerate(keys) if key not in known])
            for start in range(0, len(pending), team.size):
                self.ledger.progress(len(keys) - len(pending) + start, len(keys))
                with team.together(), warnings.catch_warnings():
                    warnings.simplefilter("ignore", CTWarning)  # they would repeat the centre's
                    mine = pending[start : start + team.size][team.rank :][:1]
                    found = {keys[k]: evaluate(self._displaced(geometries[k]), team) for k in mine}
                found = {key: x for part in team.gather(found) for key, x in part.items()}
                if reasons := [x for x in found.values() if isinstance(x, str)]:
                    return reasons[0]
                known.update(found)
            self.ledger.progress(len(keys), len(keys))
        return [known[key] for key in keys]

    def _displaced(self, coordinates: Real) -> Site:
        site = self.site.moved(coordinates)
        if change := site.likeness.change(_ALIKE_NEARBY):
            raise ConvergenceError(
                f"The reference changes character within a displacement: {change} the centre's, so "
                "the difference is no derivative. If another state lies close by or below, put it "
                "in the average and choose a `root`. If only symmetry holds the active orbitals in "
                "place, choose an active space that is stable without it."
            )
        return site

    def _differentiate(
        self, site: Site, options: Options, among: Team | None
    ) -> tuple[Result, Real]:
        found = self._run(derivatives, site, options, among)
        return found.result, np.append(found.gradient, found.dipole)

    def _run(
        self, work: Callable[..., Any], site: Site, options: Options, among: Team | None
    ) -> Any:
        guess = None
        if self._latest is not None:
            mol, amplitudes = self._latest
            guess = replace(amplitudes, orbitals=transport(mol, site.mol) @ amplitudes.orbitals)
        options = site_options(site, options)
        return work(site.reference, options, guess=guess, among=among, shelf=self._shelf)


def _tightened(options: Options, most: float) -> Options:
    return replace(options, conv_tol=min(options.conv_tol, most))


def _alone(options: Options) -> Options:
    return replace(options, comm=None, verbose=0)


def _key(coordinates: Real) -> str:
    return hashlib.sha256(np.rint(coordinates * 1e8).astype("<i8").tobytes()).hexdigest()[:24]
