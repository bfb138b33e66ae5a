"""Work on the factors of a density fit, a few fitting functions at a time and on all threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyscf import lib
from scipy.sparse import csr_array

from ctgpu._arrays import Index, Real, pair
from ctgpu._reference.eri.congruence import Adapted
from ctgpu._reference.eri.tasks import side_by_side
from ctgpu._reference.problem import Pairs
from ctgpu._reference.symmetry import BasisSymmetry

_TASK = 1 << 20
"""Elements of the matrices that one task unpacks, one after the other."""
_FEWEST = 8
_READ = 1 << 24
"""Elements that are asked of PySCF at a time, which may have to read them from disk."""
_SPARSE, _CALL = 10, 1e5
"""In multiplications of a dense product: what one of a sparse product takes, and starting one."""


def in_tasks(with_df: Any, n: int, work: Callable[[int, Real], Any]) -> Iterator[Any]:
    """The results of `work`, in order. It takes the number of a first row, and some rows."""
    width, start = max(_TASK // n**2, _FEWEST), 0
    for block in with_df.loop(max(2 * _READ // n**2, width * lib.num_threads())):
        tasks = [(start + k, block[k : k + width]) for k in range(0, len(block), width)]
        yield from side_by_side(lambda task: work(*task), tasks, threaded=True)
        start += len(block)


def _square(n: int) -> Index:
    """Where each element of a symmetric matrix is packed."""
    return pair(np.arange(n)[:, None], np.arange(n))


def fitted_field(with_df: Any, orbitals: Real, density: Real) -> Real:
    """`J - K / 2` for a density given in a few orbitals."""
    n, left = len(orbitals), np.ascontiguousarray(orbitals.T)
    square, weighted = _square(n), (density @ left).ravel()

    def work(start: int, packed: Real) -> tuple[Real, Real]:
        half, matrix = np.empty((len(packed), *left.shape)), np.empty((n, n))
        for row, out in zip(packed, half, strict=True):
            np.matmul(left, row.take(square, out=matrix, mode="clip"), out=out)
        np.matmul((density @ half).reshape(-1, n).T, half.reshape(-1, n), out=matrix)
        return half.reshape(len(half), -1) @ weighted @ packed, matrix

    coulomb, exchange = np.zeros(n * (n + 1) // 2), np.zeros((n, n))
    for j, k in in_tasks(with_df, n, work):
        coulomb += j
        exchange += k
    return coulomb[square] - exchange / 2


class OneIndex:
    """`out = orbitals.T @ M`. Where it is quicker, the rows of `M` are first summed over orbits."""

    def __init__(self, orbitals: Real, irreps: Index, symmetry: BasisSymmetry, width: int) -> None:
        """The orbitals are ordered by their `irreps`, and `M` has `width` columns."""
        adapted = Adapted(orbitals, irreps, symmetry)
        ends = np.cumsum([0, *(c.shape[1] for c in adapted.coefficients)])
        h, mu = np.nonzero(adapted.signs)
        self._blocks = [
            (c, slice(*ends[g : g + 2]), slice(*adapted.starts[g : g + 2]))
            for g, c in enumerate(adapted.coefficients)
            if c.size
        ]
        self._summing = None
        cost = _SPARSE * len(mu) + sum(c.size + _CALL / width for c, _, _ in self._blocks)
        if cost < orbitals.size:
            entries = adapted.signs[h, mu], (ends[h] + adapted.sums[h, mu], mu)
            self._summing = csr_array(entries, shape=(ends[-1], len(orbitals)))
        else:
            self._blocks = [(np.ascontiguousarray(orbitals.T), slice(None), slice(None))]

    def __call__(self, matrix: Real, out: Real) -> Real:
        summed = matrix if self._summing is None else self._summing @ matrix
        for c, sums, rows in self._blocks:
            np.matmul(c, summed[sums], out=out[rows])
        return out


def transformed_factors(
    with_df: Any, c: Real, irreps: Index, symmetry: BasisSymmetry, n_fitting: int, pairs: Pairs
) -> Real:
    """`B[Q, p, q]` for some pairs of the orbitals `c`, which are ordered by their `irreps`."""
    (n, m), (p, q) = c.shape, pairs
    # If every pair has one of a few orbitals, those are transformed first.
    uses = np.bincount(np.concatenate([p, q]), minlength=m)
    p, q = np.where(uses[p] >= uses[q], (p, q), (q, p))
    heads, columns = np.unique(p, return_inverse=True)
    first = OneIndex(c[:, heads], irreps[heads], symmetry, n)
    second = OneIndex(c, irreps, symmetry, len(heads))
    square, wanted = _square(n), q * len(heads) + columns
    # Rows stay zero for fitting functions that PySCF drops as linearly dependent.
    factors = np.zeros((n_fitting, len(p)))

    def work(start: int, packed: Real) -> None:
        matrix, half, both = np.empty((n, n)), np.empty((len(heads), n)), np.empty((m, len(heads)))
        for row, out in zip(packed, factors[start:], strict=False):
            first(row.take(square, out=matrix, mode="clip"), half)
            second(half.T, both).take(wanted, out=out, mode="clip")

    list(in_tasks(with_df, n, work))
    return factors
