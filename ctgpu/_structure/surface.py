"""The L-CTSD energy as a function of the geometry, and its derivatives by central differences."""

from __future__ import annotations

import copy
import hashlib
import warnings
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
from ctgpu._options import Options
from ctgpu._result import Result
from ctgpu._structure.displacements import internal_motions, point_group, respected

GRADIENT_STEP = 0.003
"""In bohr, along a unit vector of all the coordinates."""
_TOLERANCE = 1e-7
"""The most that `conv_tol` may be in a difference. It gives energies to about 1e-9 Eh."""
_ALIKE_NEARBY = 0.95
"""The least overlap of orbitals and states across a displacement."""


class Ledger:
    """The energies of displaced geometries. A subclass may show progress, or keep them on disk."""

    def __init__(self) -> None:
        self.energies: dict[str, float] = {}

    def progress(self, done: int, total: int) -> None:
        """Called before each round of displacements, and after the last."""


class Surface:
    """Stands at one geometry, the centre, and takes its reference along when it moves.

    With a communicator every call is collective. All ranks share the solve at the centre, and each
    takes its own part of the displacements.
    """

    def __init__(
        self, reference: Any, options: Options, precise: bool, ledger: Ledger | None = None
    ) -> None:
        """`precise` is for a surface that is to be differentiated."""
        self._take(options, precise)
        self._ledger = ledger
        self.ledger = ledger or Ledger()
        with ranks.checked_together(options.comm):
            self.site = Site.of(reference, options.frozen, options.root)
        self._latest: tuple[gto.Mole, Snapshot] | None = None

    def _take(self, options: Options, precise: bool) -> None:
        if precise and is_each(options):
            raise InputError('A gradient belongs to one state. Give its `root`, not "each".')
        tolerance = min(options.conv_tol, _TOLERANCE) if precise else options.conv_tol
        self.options = replace(options, checkpoint=None, conv_tol=tolerance)
        self._asked, self._precise = options, precise
        self._shelf = Shelf()
        self._result: Result | None = None

    def with_options(self, options: Options, precise: bool) -> Surface:
        """At the same centre. Frozen orbitals and a root that are not changed stay followed."""
        before = self._asked
        if repr(options) == repr(before) and self._precise >= precise:
            return self
        other = copy.copy(self)
        other._take(options, precise)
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
        self.site, self._result = site, None
        self.ledger = self._ledger or Ledger()

    def solve(self) -> Result:
        """The result at the centre."""
        if self._result is None:
            self._result = self._solve(self.site, self.options, None)
            if not self._result._details.solves:
                self._latest = self.site.mol, self._result._details.solution.amplitudes
        return self._result

    def energy(self) -> float:
        """The energy at the centre, to the last digit the same on every rank."""
        energy = self.solve().e_tot
        with ranks.joined(self.options.comm) as team:
            return team.share(energy)

    def symmetry(self) -> list[Real]:
        """The operations that both the nuclei and the solved state have."""
        mol, result = self.site.mol, self.solve()
        with ranks.joined(self.options.comm) as team:
            return team.on_first(lambda: respected(mol, point_group(mol), result))

    def gradient(self, step: float = GRADIENT_STEP) -> Real:
        """`[atom, axis]` in Eh/bohr. Only totally symmetric vibrations can carry a force."""
        mol = self.site.mol
        if mol.natm == 1:
            return np.zeros((1, 3))
        operations = self.symmetry()
        with ranks.joined(self.options.comm) as team:
            motions = team.on_first(lambda: internal_motions(mol, operations))
        forward, backward = self.energies(step * np.concatenate([motions, -motions])).reshape(2, -1)
        return np.tensordot((forward - backward) / (2 * step), motions, 1)

    def energies(self, displacements: Real) -> Real:
        """The energy at the centre plus each of `[displacement, atom, axis]`, in bohr."""
        self.solve()
        known = self.ledger.energies
        with ranks.joined(self.options.comm) as team:
            geometries = team.share(self.site.mol.atom_coords() + displacements)
            keys = [_key(geometry) for geometry in geometries]
            pending = team.share([k for k, key in enumerate(keys) if key not in known])
            for start in range(0, len(pending), team.size):
                self.ledger.progress(len(keys) - len(pending) + start, len(keys))
                with team.together():
                    mine = pending[start : start + team.size][team.rank :][:1]
                    found = {keys[k]: self._displaced(geometries[k], team) for k in mine}
                for part in team.gather(found):
                    known.update(part)
            self.ledger.progress(len(keys), len(keys))
        return np.array([known[key] for key in keys])

    def _displaced(self, coordinates: Real, team: Team) -> float:
        site = self.site.moved(coordinates)
        if change := site.likeness.change(_ALIKE_NEARBY):
            raise ConvergenceError(
                f"The reference changes character within a displacement: {change} the centre's, so "
                "the difference is no derivative. If another state lies close by or below, put it "
                "in the average and choose a `root`. If only symmetry holds the active orbitals in "
                "place, choose an active space that is stable without it."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CTWarning)  # they would repeat those of the centre
            return self._solve(site, replace(self.options, comm=None, verbose=0), team).e_tot

    def _solve(self, site: Site, options: Options, among: Team | None) -> Result:
        guess = None
        if self._latest is not None:
            mol, amplitudes = self._latest
            guess = replace(amplitudes, orbitals=transport(mol, site.mol) @ amplitudes.orbitals)
        if site.frozen is not None:
            options = replace(options, frozen=site.frozen.tolist())
        if site.root is not None:
            options = replace(options, root=site.root)
        return pipeline.run(site.reference, options, guess=guess, among=among, shelf=self._shelf)


def _key(coordinates: Real) -> str:
    return hashlib.sha256(np.rint(coordinates * 1e8).astype("<i8").tobytes()).hexdigest()[:24]
