"""Active-space wavefunctions: CI vectors, or the densities of some other solver.

Densities have their upper indices first: `D2[p,q,r,s] = <E^{pq}_{rs}>`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._arrays import Index, Real
from ctgpu._backends.base import Array, Backend
from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._reference.checks import largest
from ctgpu._reference.ci.densities import densities, rotate
from ctgpu._reference.ci.strings import determinant_irreps, transform_ci
from ctgpu._reference.symmetry import TOLERANCE, is_diagonal, parity, relabel, subgroup


@dataclass(frozen=True, eq=False)
class State:
    """A normalised CI matrix over PySCF's alpha and beta strings."""

    ci: Real
    n_electrons: tuple[int, int]

    def sector(self, orbsym: Index) -> tuple[Index, int]:
        """The orbitals' irreps and the state's, in the largest subgroup in which it has one."""
        if not orbsym.any():
            return orbsym, 0
        irreps = determinant_irreps(orbsym, self.n_electrons)
        weights = np.bincount(irreps.ravel(), self.ci.ravel() ** 2, minlength=8)
        main = int(weights.argmax())
        others = np.arange(8) ^ main
        generators = subgroup(
            range(1 << int(orbsym.max()).bit_length()),
            lambda g: bool(weights @ parity(others, g) < TOLERANCE**2),
        )
        return relabel(orbsym, generators), int(relabel(np.array([main]), generators)[0])

    def densities(self, backend: Backend, orbsym: Index, ranks: tuple[int, ...]) -> list[Array]:
        n = len(orbsym)
        if not sum(self.n_electrons):
            return [backend.xp.zeros((n,) * (2 * rank)) for rank in ranks]
        orbsym, _ = self.sector(orbsym)
        return list(densities(backend, self.ci, n, self.n_electrons, orbsym, ranks))

    def image(self, operation: Real) -> Real:
        """The CI matrix after a point-group operation."""
        if not is_diagonal(operation):
            return transform_ci(self.ci, operation, self.n_electrons)
        odd = determinant_irreps((operation.diagonal() < 0).astype(np.intp), self.n_electrons)
        return np.where(odd, -self.ci, self.ci)


@dataclass(frozen=True, eq=False)
class CIStates:
    """One CI vector, or several whose densities are averaged."""

    states: tuple[State, ...]
    weights: tuple[float, ...] = (1.0,)
    has_dm3 = True

    @classmethod
    def determinant(cls, n_electrons: tuple[int, int]) -> CIStates:
        return cls((State(np.ones((1, 1)), n_electrons),))

    @property
    def n_electrons(self) -> tuple[int, int]:
        return self.states[0].n_electrons

    def dm12(self, orbsym: Index, backend: Backend | None = None) -> tuple[Real, Real]:
        """The 1- and 2-RDMs on the host, built by `backend` if there is one."""
        backend = backend if backend and len(orbsym) else NumpyBackend()
        dm1, dm2 = map(backend.download, self._average(backend, orbsym, (1, 2)))
        return dm1, dm2

    def dm3(self, backend: Backend, orbsym: Index) -> Array:
        return self._average(backend, orbsym, (3,))[0]

    def _average(self, backend: Backend, orbsym: Index, ranks: tuple[int, ...]) -> list[Array]:
        totals: list[Array] = []
        for state, weight in zip(self.states, self.weights, strict=True):
            if weight == 0:
                continue
            parts = state.densities(backend, orbsym, ranks)
            for k, part in enumerate(parts):
                if weight != 1:
                    part *= weight
                if totals:
                    part += totals[k]
            totals = parts
        return totals

    def is_invariant(self, operation: Real) -> bool:
        """Whether the operation leaves the mixture `sum w |state><state|` as it is."""
        change = 0.0
        for ket, w in zip(self.states, self.weights, strict=True):
            image = ket.image(operation)
            norm = np.vdot(image, image)
            for bra, v in zip(self.states, self.weights, strict=True):
                if bra.n_electrons == ket.n_electrons:
                    before, after = np.vdot(bra.ci, ket.ci), np.vdot(bra.ci, image)
                    change += w * v * (before**2 - after**2 / norm)
        return change < TOLERANCE**2


@dataclass(frozen=True, eq=False)
class GivenDensities:
    """A wavefunction known only by its checked densities, which are held in PySCF's order."""

    rdm1: Real
    rdm2: Real
    rdm3: Callable[[], Real] | None
    n_electrons: tuple[int, int]
    weights: tuple[float, ...] = (1.0,)

    @classmethod
    def average(cls, parts: Sequence[GivenDensities], weights: tuple[float, ...]) -> GivenDensities:
        if len(parts) == 1:
            return parts[0]

        def mean(read: Callable[[Any], Real]) -> Any:
            return sum(w * read(part) for part, w in zip(parts, weights, strict=True) if w)

        complete = all(part.rdm3 is not None for part in parts)
        return cls(
            mean(lambda part: part.rdm1),
            mean(lambda part: part.rdm2),
            (lambda: mean(lambda part: part.rdm3())) if complete else None,
            parts[0].n_electrons,
            weights,
        )

    @property
    def has_dm3(self) -> bool:
        return self.rdm3 is not None or sum(self.n_electrons) < 3

    def dm12(self, orbsym: Index, backend: Backend | None = None) -> tuple[Real, Real]:
        dm2 = self.rdm2.transpose(0, 2, 1, 3)
        dm2 = dm2 + dm2.transpose(1, 0, 3, 2)
        dm2 = np.ascontiguousarray(dm2 + dm2.transpose(2, 3, 0, 1)) / 4
        return (self.rdm1 + self.rdm1.T) / 2, dm2

    def dm3(self, backend: Backend, orbsym: Index) -> Array:
        if self.rdm3 is None or sum(self.n_electrons) < 3:
            return backend.xp.zeros((len(orbsym),) * 6)
        return backend.upload(self.rdm3().transpose(0, 2, 4, 1, 3, 5).copy())

    def is_invariant(self, operation: Real) -> bool:
        backend = NumpyBackend()
        return all(
            largest(rotate(backend, density, operation) - density) < 2 * TOLERANCE
            for density in self.dm12(np.zeros(len(operation), dtype=np.intp))
        )


Wavefunction = CIStates | GivenDensities
