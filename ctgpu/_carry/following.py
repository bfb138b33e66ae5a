"""CI solvers that keep their states when a displacement lowers the symmetry.

States of two irreps may then share one, and other states may lie below them in it. A solver that
takes the lowest roots would find a state twice, or find another.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.mcscf.addons import StateAverageFCISolver, StateSpecificFCISolver
from scipy.optimize import linear_sum_assignment

from ctgpu._arrays import Real
from ctgpu._reference.ci.wavefunction import State

_MOST_ROOTS_BETWEEN = 30


class _Pool:
    """All the wanted states of one spin and irrep, found together so that they are orthogonal."""

    def __init__(self, solver: Any) -> None:
        self.solver = lib.view(solver, _without(type(solver), StateAverageFCISolver))
        self.solver.__class__ = _without(type(self.solver), StateSpecificFCISolver)
        self.targets: list[Real] = []
        self.places: list[int] = []
        """The root that each target is."""
        self._roots: list[Real] = []
        self._latest: tuple[Any, list[float]] = None, []

    def solve(self, h1: Real, *problem: Any, **settings: Any) -> list[tuple[float, Real]]:
        """The energy and vector of the root most like each target."""
        if self._latest[0] is not h1:  # the solvers of a mixture ask in turn
            self._latest = h1, self._find((h1, *problem), settings)
        return [(self._latest[1][k], self._roots[k]) for k in self.places]

    def _find(self, problem: tuple[Any, ...], settings: dict[str, Any]) -> list[float]:
        """Add roots until no root that is left can be more like a target than the best so far."""
        targets = np.array([x.ravel() for x in self.targets])
        guess = self._roots or self.targets
        for _ in range(_MOST_ROOTS_BETWEEN):
            energies, found = self.solver.kernel(*problem, ci0=guess, nroots=len(guess), **settings)
            roots = np.reshape(found, (len(guess), -1))
            overlap = targets @ roots.T
            rows, places = linear_sum_assignment(overlap**2, maximize=True)
            rests = targets - overlap @ roots
            missing = (rests**2).sum(axis=1)
            self._roots, self.places = list(roots.reshape(-1, *guess[0].shape)), places.tolist()
            doubt = missing - np.maximum(overlap[rows, places] ** 2, 1e-6)
            if doubt.max() < 0:
                break
            worst = doubt.argmax()
            guess = [*self._roots, rests[worst].reshape(guess[0].shape) / missing[worst] ** 0.5]
        return np.ravel(energies).tolist()


class Follower:
    """Mixed into a PySCF solver, it takes that solver's states from a pool."""

    __name_mixin__ = "Following"
    _pool: _Pool
    _share: slice

    def kernel(self, h1: Real, h2: Real, norb: int, nelec: Any, ci0: Any = None, **kw: Any) -> Any:
        kw.pop("nroots", None)
        settings = {"orbsym": getattr(self, "orbsym", None), **kw}
        found = self._pool.solve(h1, h2, norb, nelec, **settings)[self._share]
        energies, vectors = np.array([x[0] for x in found]), [x[1] for x in found]
        self.converged = bool(np.all(self._pool.solver.converged))
        if isinstance(self, StateAverageFCISolver):
            self.e_states = energies
            return energies @ self.weights, vectors
        return (energies, vectors) if len(found) > 1 else (energies[0], vectors[0])

    approx_kernel = kernel


def count_states(solver: Any) -> int:
    """How many states a solver gives."""
    return 1 if isinstance(solver, StateSpecificFCISolver) else int(solver.nroots)


def follow(solvers: Sequence[Any], states: Sequence[State], lowered: bool) -> None:
    """Make copies of solvers keep their `states`, if the lowest roots may be others.

    That is so if the symmetry has just been `lowered`, or if it was so at the last geometry.
    """
    needed = lowered or any(
        isinstance(x, Follower) and x._pool.places[x._share] != list(range(count_states(x)))
        for x in solvers
    )
    pools: dict[Any, _Pool] = {}
    first = 0
    for solver in solvers:
        solver.__class__ = _without(type(solver), Follower)
        own = states[first : first + count_states(solver)]
        first += len(own)
        if needed:
            pool = _Pool(solver)
            settings = (getattr(solver, name, None) for name in ("wfnsym", "ss_value"))
            pool = pools.setdefault((type(pool.solver), own[0].n_electrons, *settings), pool)
            solver._pool = pool
            solver._share = slice(len(pool.targets), len(pool.targets) + len(own))
            pool.targets += [state.ci for state in own]
            lib.set_class(solver, (Follower, type(solver)))


def _without(cls: type, mixin: type) -> Any:
    return lib.drop_class(cls, mixin) if issubclass(cls, mixin) else cls
