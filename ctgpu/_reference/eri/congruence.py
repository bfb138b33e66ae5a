"""`Cᵀ M C` for many symmetric matrices `M` over the basis functions, through the point group.

The orbitals of an irrep have the same coefficient, up to a sign, on all the functions of an orbit.
So a sparse matrix first sums `M` over orbits, and what remains are small dense blocks. The matrices
run along the last axis, so that nothing is transposed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ctgpu._arrays import Index, Real
from ctgpu._reference.symmetry import BasisSymmetry

_ABSENT = 1e-9
"""A coefficient that symmetry forbids is below this, or the symmetry would not be in use."""
_RUN = 16


class Adapted:
    """Orbitals, which are ordered by irrep, over sums of basis functions."""

    def __init__(self, orbitals: Real, irreps: Index, symmetry: BasisSymmetry) -> None:
        self.irreps, self.starts = irreps, np.searchsorted(irreps, np.arange(9))
        leaders = symmetry.permutations.min(axis=0)
        self.coefficients: list[Real] = []
        """By irrep, the orbitals (rows) over the sums."""
        self.sums = np.empty((8, len(orbitals)), dtype=np.intp)
        """By irrep, the sum that each basis function is in."""
        self.signs = np.empty(self.sums.shape)
        """Its sign there, which is zero if it is in none."""
        for h in range(8):
            c = orbitals[:, irreps == h]
            present = np.abs(c[leaders]).max(axis=1, initial=0) > _ABSENT
            kept = np.unique(leaders[present])
            self.coefficients.append(c[kept].T.copy())
            self.sums[h] = np.searchsorted(kept, leaders)
            self.signs[h] = present * np.sign((c * c[leaders]).sum(axis=1))


def _triangle_runs(n: int) -> list[slice]:
    """The rows of a triangle in runs, long enough for BLAS, whose rectangles cover little else."""
    count = max(1, n // _RUN)
    return [slice(k * n // count, (k + 1) * n // count) for k in range(count)]


class _Sector(NamedTuple):
    """One pair of irreps: its place among the sums, and its rectangles of results."""

    place: slice
    left: Real
    rectangles: list[tuple[slice, Real, slice]]
    """Some rows of `left`, the orbitals that they are paired with, and the place of the results."""


class Congruence:
    """From the elements `(mu, nu)` of a matrix to its elements `(p, q)` over the orbitals.

    Each given element stands for its transpose too, and counts `weights` times.
    """

    def __init__(
        self, adapted: Adapted, mu: Index, nu: Index, weights: Real, p: Index, q: Index
    ) -> None:
        first, second = np.concatenate([mu, nu]), np.concatenate([nu, mu])
        weights = np.tile(weights / (1 + (mu == nu)), 2)
        p, q = np.maximum(p, q), np.minimum(p, q)
        self._sectors: list[_Sector] = []
        self._wanted, self._size = np.empty(len(p), dtype=np.intp), 0
        entries, n_sums = [], 0
        sectors = 8 * adapted.irreps[p] + adapted.irreps[q]
        for sector in np.flatnonzero(np.bincount(sectors)).tolist():
            here, (g, h) = np.flatnonzero(sectors == sector), divmod(sector, 8)
            i, j = p[here] - adapted.starts[g], q[here] - adapted.starts[h]
            # The first step is the quicker, the fewer its orbitals.
            if np.count_nonzero(np.bincount(i)) > np.count_nonzero(np.bincount(j)):
                g, h, i, j = h, g, j, i
            used = np.bincount(i) > 0
            left, right = adapted.coefficients[g][np.flatnonzero(used)], adapted.coefficients[h]
            signs = adapted.signs[g][first] * adapted.signs[h][second]
            at = np.flatnonzero(signs)
            sums = adapted.sums[g][first[at]] * right.shape[1] + adapted.sums[h][second[at]]
            entries.append((weights[at] * signs[at], n_sums + sums, at % len(mu)))
            place = slice(n_sums, n_sums + left.shape[1] * right.shape[1])
            rectangles = self._rectangles(here, np.cumsum(used)[i] - 1, j, right)
            self._sectors.append(_Sector(place, left, rectangles))
            n_sums = place.stop
        values, sums, elements = map(np.concatenate, zip(*entries, strict=True))
        self._summing = csr_array((values, (sums, elements)), shape=(n_sums, len(mu)))

    def _rectangles(
        self, here: Index, i: Index, j: Index, right: Real
    ) -> list[tuple[slice, Real, slice]]:
        """Cover the results `here`, which pair row `i` of the left side with row `j` of `right`."""
        rectangles = []
        for run in _triangle_runs(int(i.max()) + 1):
            inside = (i >= run.start) & (i < run.stop)
            rows, columns = i[inside] - run.start, j[inside]
            low, high = int(columns.min()), int(columns.max()) + 1
            self._wanted[here[inside]] = self._size + rows * (high - low) + columns - low
            place = slice(self._size, self._size + (run.stop - run.start) * (high - low))
            rectangles.append((run, right[low:high], place))
            self._size = place.stop
        return rectangles

    def __call__(self, matrices: Real) -> Real:
        """The results `[pq, k]` for the elements `[mu nu, k]`."""
        count = matrices.shape[1]
        summed, results = self._summing @ matrices, np.empty((self._size, count))
        for place, left, rectangles in self._sectors:
            half = left @ summed[place].reshape(left.shape[1], -1)
            half = half.reshape(len(left), -1, count)
            for run, right, into in rectangles:
                np.matmul(right, half[run], out=results[into].reshape(-1, len(right), count))
        return results.take(self._wanted, axis=0)
