"""Work on the factors of a density fit, a few fitting functions at a time and on all threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyscf import lib

from ctgpu._arrays import Index, Real
from ctgpu._reference.eri.tasks import side_by_side

_TASK = 1 << 20
"""Elements of the matrices that one task unpacks, one after the other."""
_FEWEST = 8
_READ = 1 << 24
"""Elements that are asked of PySCF at a time, which may have to read them from disk."""


def in_tasks(with_df: Any, n: int, work: Callable[[int, Real], Any]) -> Iterator[Any]:
    """The results of `work`, in order. It takes the number of a first row, and some rows."""
    width, start = max(_TASK // n**2, _FEWEST), 0
    for block in with_df.loop(max(2 * _READ // n**2, width * lib.num_threads())):
        tasks = [(start + k, block[k : k + width]) for k in range(0, len(block), width)]
        yield from side_by_side(lambda task: work(*task), tasks, threaded=True)
        start += len(block)


def fitted_field(with_df: Any, orbitals: Real, density: Real) -> Real:
    """`J - K / 2` for a density given in a few orbitals."""
    n, left = len(orbitals), np.ascontiguousarray(orbitals.T)
    square, weighted = lib.square_mat_in_trilu_indices(n), (density @ left).ravel()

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


def transformed_factors(with_df: Any, c: Real, n_fitting: int, p: Index, q: Index) -> Real:
    """`B[Q, p, q]` for some pairs of the orbitals `c`."""
    n, m = c.shape
    # If every pair has one of a few orbitals, those are transformed first.
    uses = np.bincount(np.concatenate([p, q]), minlength=m)
    p, q = np.where(uses[p] >= uses[q], (p, q), (q, p))
    heads, columns = np.unique(p, return_inverse=True)
    first, second = (np.ascontiguousarray(x.T) for x in (c[:, heads], c))
    square, wanted = lib.square_mat_in_trilu_indices(n), q * len(heads) + columns
    # Rows stay zero for fitting functions that PySCF drops as linearly dependent.
    factors = np.zeros((n_fitting, len(p)))

    def work(start: int, packed: Real) -> None:
        matrix, half, both = np.empty((n, n)), np.empty((len(heads), n)), np.empty((m, len(heads)))
        for row, out in zip(packed, factors[start:], strict=False):
            np.matmul(first, row.take(square, out=matrix, mode="clip"), out=half)
            np.matmul(second, half.T, out=both).take(wanted, out=out, mode="clip")

    list(in_tasks(with_df, n, work))
    return factors
