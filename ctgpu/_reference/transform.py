"""The four-index transformation, in two halves that each use the point group.

Where the operations only permute basis functions and change their signs, a symmetry-allowed
integral gets the same contribution from every basis pair of an orbit. So the first half visits
one pair of each orbit, and the second forms only the allowed blocks.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from pyscf import lib
from threadpoolctl import ThreadpoolController

from ctgpu._reference.problem import Index, Real
from ctgpu._reference.repulsion import Direct, Stored

_BATCH = 1 << 18
"""Elements of the matrices that one task unpacks."""
_SMALL = 1 << 20
"""Elements below which neither threads nor several passes pay."""


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _run(work: Callable[[Any], None], tasks: Sequence[Any], threaded: bool) -> None:
    """Run small tasks side by side: their gathers, unlike BLAS, would not use several cores."""
    threads = min(lib.num_threads(), len(tasks)) if threaded else 1
    if threads < 2:
        for task in tasks:
            work(task)
        return
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, tasks))


class Transformation:
    """From basis pairs to pairs of `orbitals`, which are ordered by their `irreps`.

    `permutations` has one row for each operation of a group that holds exactly: the image of each
    basis function. The identity alone will do.
    """

    def __init__(
        self, repulsion: Stored | Direct, orbitals: Real, irreps: Index, permutations: Index
    ) -> None:
        self.repulsion, self.orbitals, self.irreps = repulsion, orbitals, irreps
        n = len(orbitals)
        mu, nu = np.tril_indices(n)
        self.square = np.asarray(lib.square_mat_in_trilu_indices(n), dtype=np.intp)
        images = self.square[permutations[:, mu], permutations[:, nu]]
        self.pairs, orbit = np.unique(images.max(axis=0), return_counts=True)
        mu, nu = mu[self.pairs], nu[self.pairs]
        self.weights = orbit / (1 + (mu == nu))
        self.heads, row = np.unique(mu, return_inverse=True)
        self.places = row * n + nu
        bounds = np.searchsorted(irreps, np.arange(9))
        self.ranges = [slice(*pair) for pair in pairwise(bounds)]
        self.width = int(np.clip(_BATCH // n**2, 8, 256))

    def __call__(self, p: Index, q: Index) -> Real:
        """`(p[k] q[k]|rs)` at `[k, pair r >= s]`. Elements that symmetry forbids are zero."""
        m = self.orbitals.shape[1]
        out = np.zeros((len(p), m * (m + 1) // 2))
        # Many more basis functions than orbitals would make one half-transformed array too large.
        step = max(3 * out.size // 2, 8 * _SMALL) // len(self.pairs)
        for start in range(0, len(p), max(step, 1)):
            part = slice(start, start + max(step, 1))
            products = self.irreps[p[part]] ^ self.irreps[q[part]]
            order = np.argsort(products, kind="stable")
            half = self._first_half(p[part][order], q[part][order])
            self._second_half(half, products[order], out[part], order)
            del half
        return out

    def _first_half(self, p: Index, q: Index) -> Real:
        """`(μν|pq)` for the chosen basis pairs, times their weights."""
        n = len(self.orbitals)
        (few, i), (many, j) = sorted(
            (np.unique(each, return_inverse=True) for each in (p, q)), key=lambda x: len(x[0])
        )
        right = np.ascontiguousarray(self.orbitals[:, few])
        left = np.ascontiguousarray(self.orbitals[:, many].T)
        wanted = j * len(few) + i
        square = self.square.ravel()
        half = np.empty((len(self.pairs), len(p)))

        def work(rows: Index) -> None:
            panel = self.repulsion.panel(self.pairs[rows])
            panel *= self.weights[rows, None]
            size = len(panel)
            matrices = panel.take(square, axis=1, mode="wrap").reshape(-1, n)
            both = left @ (matrices @ right).reshape(size, n, -1)
            half[rows] = both.reshape(size, -1).take(wanted, axis=1, mode="wrap")

        # PySCF's integral code has threads of its own.
        threaded = isinstance(self.repulsion, Stored) and len(self.pairs) * n * n > _SMALL
        _run(work, self.repulsion.batches(self.pairs, self.width), threaded)
        return half

    def _second_half(self, half: Real, products: Index, out: Real, rows: Index) -> None:
        n, m = self.orbitals.shape
        everything = np.ascontiguousarray(self.orbitals.T)
        heads = np.ascontiguousarray(everything[:, self.heads])
        r, s = np.tril_indices(m)
        bounds = np.searchsorted(products, np.arange(9))
        allowed = [np.flatnonzero(self.irreps[r] ^ self.irreps[s] == x) for x in range(8)]
        indices = [((r * m + s)[k], (s * m + r)[k]) for k in allowed]
        groups = np.array_split(np.arange(len(self.heads)), min(4, len(self.heads)))

        def work(task: tuple[int, slice]) -> None:
            product, columns = task
            size = columns.stop - columns.start
            skeleton = np.zeros((len(self.heads), n, size))
            skeleton.reshape(-1, size)[self.places] = half[:, columns]
            one = np.empty((len(self.heads), m, size))
            for group in groups:  # only ν <= μ is filled
                some, reach = slice(group[0], group[-1] + 1), self.heads[group[-1]] + 1
                np.matmul(everything[:, :reach], skeleton[some, :reach], out=one[some])
            one, two = one.reshape(len(one), -1), np.empty((m, m * size))
            for irrep, first in enumerate(self.ranges):
                second = self.ranges[irrep ^ product]
                block = slice(second.start * size, second.stop * size)
                np.matmul(heads[first], one[:, block], out=two[first, block])
            two = two.reshape(m * m, size)
            lower, upper = indices[product]
            values = two.take(lower, axis=0)
            values += two.take(upper, axis=0)
            if len(lower) == len(r):
                out[rows[columns]] = values.T
            else:
                out[rows[columns, None], allowed[product]] = values.T

        tasks = [
            (product, slice(start, min(start + 2 * self.width, stop)))
            for product, (first, stop) in enumerate(pairwise(bounds))
            for start in range(first, stop, 2 * self.width)
        ]
        _run(work, tasks, half.size > _SMALL)
