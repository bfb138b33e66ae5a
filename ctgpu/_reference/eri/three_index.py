"""Work on the factors of a density fit, a few fitting functions at a time and on all threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pyscf import lib

from ctgpu._arrays import Index, Real, pair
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


class FirstIndex:
    """From packed symmetric matrices `M[Q]` to `(left.T @ M[Q])[Q, k, μ]`."""

    def __init__(self, left: Real) -> None:
        self.left = np.ascontiguousarray(left.T)
        self.square: Index = pair(np.arange(len(left))[:, None], np.arange(len(left)))

    def __call__(self, packed: Real) -> Real:
        half, matrix = np.empty((len(packed), *self.left.shape)), np.empty(self.square.shape)
        for row, out in zip(packed, half, strict=True):
            np.matmul(self.left, row.take(self.square, out=matrix, mode="clip"), out=out)
        return half


def fitted_field(with_df: Any, orbitals: Real, density: Real) -> Real:
    """`J - K / 2` for a density given in a few orbitals."""
    n, first = len(orbitals), FirstIndex(orbitals)
    weighted = (orbitals @ density).T.ravel()

    def work(start: int, packed: Real) -> Real:
        half = first(packed)
        coulomb = half.reshape(len(half), -1) @ weighted @ packed
        return coulomb[first.square] - (density / 2 @ half).reshape(-1, n).T @ half.reshape(-1, n)

    return sum(in_tasks(with_df, n, work), np.zeros((n, n)))


def transformed_factors(with_df: Any, c: Real, n_fitting: int, p: Index, q: Index) -> Real:
    """`B[Q, p, q]` for some pairs of the orbitals `c`."""
    # If every pair has one of a few orbitals, those are transformed first.
    uses = np.bincount(np.concatenate([p, q]), minlength=c.shape[1])
    p, q = np.where(uses[p] >= uses[q], (p, q), (q, p))
    heads, rows = np.unique(p, return_inverse=True)
    first, wanted = FirstIndex(c[:, heads]), rows * c.shape[1] + q
    # Rows stay zero for fitting functions that PySCF drops as linearly dependent.
    factors = np.zeros((n_fitting, len(p)))

    def work(start: int, packed: Real) -> None:
        both = (first(packed).reshape(-1, len(c)) @ c).reshape(len(packed), -1)
        both.take(wanted, axis=1, out=factors[start : start + len(packed)], mode="clip")

    list(in_tasks(with_df, len(c), work))
    return factors
