"""What a density of the exact two-electron integrals adds to the derivatives."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyscf import ao2mo, lib
from pyscf.ao2mo.outcore import balance_partition

from ctgpu._arrays import Index, Real, pair
from ctgpu._engine.layout import Layout
from ctgpu._reference.eri.repulsion import Direct, Stored
from ctgpu._theory.orbitals import Orbitals

_BATCHES = 8
"""The density is taken to the basis in so many parts. Each reads all of it."""
_SMALL = 1 << 21
"""Elements that are not worth dividing."""


class Separable(NamedTuple):
    """Terms of the Lagrangian that are products of two symmetric matrices over the basis."""

    coulomb: tuple[Real, Real]
    """`Σ_k left[k,μ,ν] right[k,λ,σ] (μν|λσ)`."""
    exchange: list[tuple[Real, Real]]
    """For each pair, `-left[μ,λ] right[ν,σ] (μν|λσ) / 2`."""


def pair_orbitals(orbitals: Orbitals, shape: Layout, columns: bool) -> list[tuple[Index, Index]]:
    """For each irrep, the two orbitals of each row, or column, of a layout."""
    side = shape.columns if columns else shape.rows
    first, second = (space.positions(orbitals.all) for space in side.spaces)
    return [(first[x // len(second)], second[x % len(second)]) for x in side.elements]


class ExactDensity:
    """`Γ` in `Σ Γ[p,q,r,s] (pq|rs)`, over some orbitals and with eight-fold symmetry."""

    def __init__(
        self, mol: Any, repulsion: Stored | Direct, coefficients: Real, orbitals: Orbitals | None
    ) -> None:
        self.mol, self.repulsion, self.coefficients = mol, repulsion, coefficients
        self.orbitals = orbitals
        pairs = coefficients.shape[1] * (coefficients.shape[1] + 1) // 2
        self.packed = np.zeros(pairs * (pairs + 1) // 2)

    def add(self, shape: Layout, bar: Real) -> None:
        """Add the derivative by the integrals `(rows|columns)` of a layout."""
        assert self.orbitals is not None
        sides = (pair_orbitals(self.orbitals, shape, columns) for columns in (False, True))
        for matrix, (p, q), (r, s) in zip(shape.matrices(bar), *sides, strict=True):
            rows, columns = pair(p, q)[:, None], pair(r, s)
            step = max(_SMALL // 16 // max(len(columns), 1), 1)
            for at in (slice(k, k + step) for k in range(0, len(rows), step)):
                values = matrix[at] * ((1 + (p == q))[at, None] / 8) * (1 + (r == s))
                values[rows[at] == columns] *= 2
                np.add.at(self.packed, pair(rows[at], columns).ravel(), values.ravel())

    def _rows(self, edges: list[int]) -> Iterator[tuple[int, Real]]:
        """For the functions `μ` between each two edges, `Γ[μ, ν, λ >= σ]`, with `λ > σ` doubled."""
        c = self.coefficients.T
        n, weights = c.shape[1], _pair_weights(c.shape[1])
        most = max(n // _BATCHES, _SMALL // (n * len(weights)))
        start, stop, batch = 0, 0, np.zeros((0, n, len(weights)))
        for k, (first, last) in enumerate(pairwise(edges)):
            if last > stop:
                start, stop = first, max(x for x in edges if x <= max(first + most, last))
                del batch
                if self.packed.size:
                    batch = ao2mo.incore.general(self.packed, (c[:, start:stop], c, c, c))
                    if len(batch) != (stop - start) * n:  # one batch of all is packed twice
                        batch = lib.unpack_tril(batch, axis=0)
                    batch = batch.reshape(stop - start, n, -1)
                    batch *= weights
                else:
                    batch = np.zeros((stop - start, n, len(weights)))
            yield k, batch[first - start : last - start]

    def _shell_groups(self) -> list[tuple[int, int, int]]:
        """Runs of shells on one atom, each with its atom, whose integrals are made together."""
        n, starts = self.mol.nao, self.mol.ao_loc
        most = max(2 * _SMALL // n**3, int(np.diff(starts).max()))
        return [
            (atom, first, last)
            for atom, (low, high, _, _) in enumerate(self.mol.aoslice_by_atom())
            if high > low
            for first, last, _ in balance_partition(starts, most, low, high)
        ]

    def orbital_derivative(self) -> Real:
        """`X[ν,μ]`, with which the terms change by `tr(δCᵀ X S C)` when the orbitals do."""
        n = len(self.coefficients)
        found = np.zeros((n, n))
        if isinstance(self.repulsion, Stored):
            for k, rows in self._rows(list(range(n + 1))):
                integrals = [lib.unpack_row(self.repulsion.eri, int(x)) for x in pair(k, np.r_[:n])]
                found += np.array(integrals) @ rows[0].T
            return 4 * found
        for _, rows, integrals in self._with_integrals("int2e"):
            for row, block in zip(rows, integrals, strict=True):
                found += block @ row.T
        return 4 * found

    def _with_integrals(self, name: str) -> Iterator[tuple[tuple[int, int], Real, Real]]:
        """The atom and first function of each group of shells, its `_rows` and its integrals."""
        mol, groups = self.mol, self._shell_groups()
        edges = [0, *(int(mol.ao_loc[last]) for _, _, last in groups)]
        for k, rows in self._rows(edges):
            atom, first, last = groups[k]
            shells = (first, last, *(0, mol.nbas) * 3)
            yield (atom, edges[k]), rows, mol.intor(name, aosym="s2kl", shls_slice=shells)

    def forces(self, separable: Separable | None) -> Real:
        """The derivative of the integrals by the nuclei, times this density and the `separable`."""
        gradient, n = np.zeros((self.mol.natm, 3)), self.mol.nao
        lower, weights = np.tril_indices(n), _pair_weights(n)
        sides: list[tuple[Real, Real]] = []
        if separable is not None:
            left = np.concatenate(separable.coulomb)
            right = lib.pack_tril(np.concatenate(separable.coulomb[::-1])) * weights / 2
            sides = [
                (a[:, first], b[:, second] * weights / 8)
                for x, y in separable.exchange
                for a, b in ((x, y), (y, x))
                for first, second in (lower, lower[::-1])
            ]
        for (atom, start), rows, integrals in self._with_integrals("int2e_ip1"):
            for k, row in enumerate(rows):
                if separable is not None:
                    row += left[:, start + k].T @ right
                for a, b in sides:
                    row -= a[start + k] * b
            gradient[atom] -= 4 * integrals.reshape(3, -1) @ rows.ravel()
        return gradient


def _pair_weights(n: int) -> Real:
    return 2.0 - np.equal(*np.tril_indices(n))
