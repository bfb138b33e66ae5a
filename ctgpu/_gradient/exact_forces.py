"""What a density of the exact two-electron integrals adds to the derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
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

    def _rows(self, spans: list[slice]) -> Iterator[Real]:
        """For each rising span of functions `μ`, `Γ[μ, ν, λ >= σ]`, with `λ > σ` doubled."""
        c = self.coefficients.T
        n, weights = c.shape[1], _pair_weights(c.shape[1])
        most = max(n // _BATCHES, _SMALL // (n * len(weights)))
        start, stop, batch = 0, 0, np.zeros(0)
        for span in spans:
            if span.stop > stop:
                start, limit = span.start, max(span.start + most, span.stop)
                stop = max(x.stop for x in spans if x.stop <= limit)
                del batch
                batch = ao2mo.incore.general(self.packed, (c[:, start:stop], c, c, c))
                if len(batch) != (stop - start) * n:  # a batch of all is packed on both sides
                    batch = lib.unpack_tril(batch, axis=0)
                batch = batch.reshape(stop - start, n, -1)
                batch *= weights
            yield batch[span.start - start : span.stop - start]

    def _blocks(self, name: str, atoms: Iterable[int]) -> Iterator[_Shells]:
        """Integrals whose first function is on one of some atoms, each with its part of `Γ`."""
        mol, n, starts = self.mol, self.mol.nao, self.mol.ao_loc
        pairs, widest = n * (n + 1) // 2, int(np.diff(starts).max())
        groups = [
            (atom, first, last)
            for atom in atoms
            for first, last, _ in balance_partition(
                starts, max(_SMALL // (n * pairs), widest), *mol.aoslice_by_atom()[atom, :2]
            )
        ]
        spans = [slice(starts[first], starts[last]) for _, first, last in groups]
        whole = self._rows(spans)
        for (atom, first, last), mu in zip(groups, spans, strict=True):
            rows, count = next(whole) if self.packed.size else None, mu.stop - mu.start
            for low, high, _ in balance_partition(starts, max(_SMALL // (count * pairs), widest)):
                nu, shells = slice(starts[low], starts[high]), (first, last, low, high)
                part = np.zeros((count, nu.stop - nu.start, pairs)) if rows is None else rows[:, nu]
                integrals = mol.intor(name, aosym="s2kl", shls_slice=shells + (0, mol.nbas) * 2)
                yield _Shells(atom, mu, nu, integrals, np.array(part), rows)

    def orbital_derivative(self) -> Real:
        """`X[ν,μ]`, with which the terms change by `tr(δCᵀ X S C)` when the orbitals do."""
        n = len(self.coefficients)
        found = np.zeros((n, n))
        if isinstance(self.repulsion, Stored):
            for k, (row,) in enumerate(self._rows([slice(k, k + 1) for k in range(n)])):
                at = pair(np.full(n, k), np.arange(n)).tolist()
                found += np.array([lib.unpack_row(self.repulsion.eri, x) for x in at]) @ row.T
        else:
            for block in self._blocks("int2e", range(self.mol.natm)):
                assert block.rows is not None
                for integrals, row in zip(block.integrals, block.rows, strict=True):
                    found[block.second] += integrals @ row.T
        return 4 * found

    def forces(self, separable: Separable | None, permutations: Index) -> Real:
        """The derivative of the integrals by the nuclei, times this density and the `separable`.

        Of atoms that the symmetry's `permutations` of the basis exchange, one is computed.
        """
        mol, n = self.mol, self.mol.nao
        lower, weights = np.tril_indices(n), _pair_weights(n)
        if separable is not None:
            left = np.concatenate(separable.coulomb)
            right = lib.pack_tril(np.concatenate(separable.coulomb[::-1])) * weights / 2
            sides = [
                (a[:, first], b[:, second] * weights / 8)
                for x, y in separable.exchange
                for a, b in ((x, y), (y, x))
                for first, second in (lower, lower[::-1])
            ]
        images, gradient = _atom_images(mol, permutations), np.zeros((mol.natm, 3))
        unique = np.flatnonzero(images.min(axis=0) == np.arange(mol.natm))
        for atom, first, second, integrals, part, _ in self._blocks("int2e_ip1", unique):
            for mu, row in enumerate(part if separable else (), first.start):
                row += left[:, mu, second].T @ right
                for a, b in sides:
                    row -= a[mu] * b[second]
            gradient[atom] -= 4 * integrals.reshape(3, -1) @ part.ravel()
        found, x = gradient[unique], mol.atom_coords() - mol.atom_coords().mean(axis=0)
        for image in images:  # no force points out of the plane or line of a molecule
            gradient[image[unique]] = found @ np.linalg.lstsq(x, x[image], rcond=1e-6)[0]
        gradient[unique] = found
        return gradient


class _Shells(NamedTuple):
    atom: int
    first: slice
    second: slice
    integrals: Real
    """`[..., μ, ν, λ >= σ]`, for the `first` and `second` functions."""
    part: Real
    """A copy of the same elements of `Γ`."""
    rows: Real | None
    """Those for every `ν`, unless `Γ` is empty."""


def _atom_images(mol: Any, permutations: Index) -> Index:
    """For each permutation of the basis, that of the atoms. A bare nucleus hides them."""
    *_, starts, stops = mol.aoslice_by_atom().T
    owners = np.repeat(np.arange(mol.natm), stops - starts)
    if (starts == stops).any():
        return np.arange(mol.natm)[None]
    return owners[permutations[:, starts]]


def _pair_weights(n: int) -> Real:
    return 2.0 - np.equal(*np.tril_indices(n))
