"""Integral transformations on a GPU. The host only makes batches over the basis functions.

Nothing waits for the device between one upload and the next, so the host makes a batch while the
device transforms the one before. Like `four_index`, the first half visits one basis pair of each
orbit of the point group.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from pyscf import lib

from ctgpu._arrays import Index, Real, pair
from ctgpu._backends.base import Array, Backend
from ctgpu._files import host_memory
from ctgpu._reference.eri.four_index import orbits
from ctgpu._reference.eri.repulsion import Direct, Fitted, Stored
from ctgpu._reference.symmetry import BasisSymmetry

_BATCH = 1 << 21
"""Elements of the matrices that are unpacked at a time."""
_COPIES = 6
"""A bound on the temporaries of a batch, in units of its unpacked matrices."""
_MOST_PASSES = 64
_HOST_SPARE = 0.25
"""The share of the host's free memory that kept integrals leave, however many ranks keep some."""


def batch_memory(n_basis: int) -> int:
    """The bytes that the temporaries of a full batch take."""
    return 8 * _COPIES * max(min(_BATCH, n_basis**4), n_basis**2)


def exact_memory(n_basis: int, n_orbitals: int) -> list[int]:
    """Amounts of room in bytes: from enough for one pass over the integrals, down to the least."""
    sources, results = (n * (n + 1) // 2 for n in (n_basis, n_orbitals))
    ample = 8 * sources * results + 4 * sources**2 + batch_memory(n_basis)
    least = 4 * 8 * _COPIES * n_basis**2
    return [max(ample >> k, least) for k in range(_MOST_PASSES.bit_length())]


class _TwoIndex:
    """From packed symmetric matrices to the `wanted` elements of `left.T @ matrix @ right`."""

    def __init__(
        self, backend: Backend, square: Array, left: Real, right: Real, wanted: Index
    ) -> None:
        """`square[μ, ν]` is the packed position of each element."""
        self.backend, self.square = backend, square
        self.left, self.right, self.wanted = map(backend.upload, (left, right, wanted))

    def __call__(self, packed: Array) -> Array:
        contract = self.backend.contract
        one = contract("kmn,mp->kpn", packed.take(self.square, axis=1), self.left)
        two = contract("kpn,nq->kpq", one, self.right)
        return two.reshape(len(packed), -1).take(self.wanted, axis=1)


def _for_pairs(backend: Backend, square: Array, orbitals: Real, p: Index, q: Index) -> _TwoIndex:
    """To the elements `(p[k], q[k])`. The first quarter is the costly one, and takes the `p`."""
    (heads, i), (tails, j) = (np.unique(each, return_inverse=True) for each in (p, q))
    return _TwoIndex(backend, square, orbitals[:, heads], orbitals[:, tails], i * len(tails) + j)


def fitted_factors(
    backend: Backend,
    fitted: Fitted,
    orbitals: Real,
    n_fitting: int,
    pairs: tuple[Index, Index] | None = None,
) -> Array:
    """`Integrals.factors`, on the device: for all pairs of orbitals, or for some."""
    n, m = orbitals.shape
    p, q = np.tril_indices(m) if pairs is None else pairs
    # If every pair has one of a few orbitals, those come first.
    uses = np.bincount(np.concatenate([p, q]), minlength=m)
    p, q = np.where(uses[p] >= uses[q], (p, q), (q, p))
    square = backend.upload(lib.square_mat_in_trilu_indices(n))
    transform = _for_pairs(backend, square, orbitals, p, q)
    # Rows stay zero for fitting functions that PySCF drops as linearly dependent.
    factors, start = backend.xp.zeros((n_fitting, len(p))), 0
    for block in fitted.with_df.loop(max(1, _BATCH // n**2)):
        factors[start : start + len(block)] = transform(backend.upload(block))
        start += len(block)
    return factors


class Halves:
    """Holds `(pq|μν)` for up to `capacity` pairs of orbitals, within `room` bytes in all."""

    def __init__(
        self,
        backend: Backend,
        repulsion: Stored | Direct,
        orbitals: Real,
        symmetry: BasisSymmetry,
        room: int,
    ) -> None:
        self.backend, self.repulsion, self.orbitals = backend, repulsion, orbitals
        n = len(orbitals)
        temporaries = min(batch_memory(n), room // 2)
        self._step = max(1, temporaries // (8 * _COPIES * n**2))
        self._pairs, sizes = orbits(symmetry)
        self._whole = (
            isinstance(repulsion, Stored) and 2 * repulsion.eri.nbytes < room - temporaries
        )
        """Whether stored integrals go to the device as they are, which costs the host nothing."""
        if isinstance(repulsion, Stored) and self._whole:
            room -= repulsion.eri.nbytes
        self.capacity = max(1, (room - temporaries) // (8 * (len(self._pairs) + 1)))
        self._batches = repulsion.batches(self._pairs, self._step)
        order = np.concatenate(self._batches)
        # Columns are in the order of the batches. The last is zero, for the pairs left out.
        columns = np.full(n * (n + 1) // 2, len(order))
        columns[self._pairs[order]] = np.arange(len(order))
        square = lib.square_mat_in_trilu_indices(n)
        self._square, self._skeleton = map(backend.upload, (square, columns[square]))
        self._weights = backend.upload(sizes[order, None].astype(np.float64))
        self._half: Array = None
        self._kept: list[Real] = []
        """The first panels, which wait on the host for the later passes."""
        self._spare = _HOST_SPARE * host_memory.available()

    def _panels(self, again: bool) -> Iterator[Array]:
        """`(μν|λσ)` for a few of the chosen pairs at a time, and all `λ >= σ`.

        If they will be needed `again`, those that PySCF computes are kept while the host has room.
        """
        backend, step, n = self.backend, self._step, len(self.orbitals)
        if isinstance(self.repulsion, Stored) and self._whole:
            eri, rows = backend.upload(self.repulsion.eri), backend.upload(self._pairs[:, None])
            columns = backend.xp.arange(n * (n + 1) // 2)
            for start in range(0, len(rows), step):
                yield eri.take(pair(rows[start : start + step], columns))
            return
        again = again and isinstance(self.repulsion, Direct)
        for k, batch in enumerate(self._batches):
            kept = k < len(self._kept)
            panel = self._kept[k] if kept else self.repulsion.panel(self._pairs[batch])
            if again and k == len(self._kept) and host_memory.available() > self._spare:
                self._kept.append(panel)
            for start in range(0, len(panel), step):
                yield backend.upload(panel[start : start + step])

    def start(self, p: Index, q: Index) -> None:
        """Hold the rows `(p[k] q[k]|` in place of the others: one pass over the integrals."""
        transform = _for_pairs(self.backend, self._square, self.orbitals, p, q)
        self._half = None
        self._half, start = self.backend.xp.zeros((len(p), len(self._pairs) + 1)), 0
        for panel in self._panels(again=len(p) >= self.capacity):
            span = slice(start, start + len(panel))
            self._half[:, span] = (transform(panel) * self._weights[span]).T
            start = span.stop

    def finish(
        self, out: Array, into: Index, rows: Index, r: Index, s: Index, wanted: Index
    ) -> None:
        """`out[into] = (rows|rs)`, for the `wanted` elements of `r` by `s`.

        They must have the irrep of the rows.
        """
        backend, step, c = self.backend, self._step, self.orbitals
        transform = _TwoIndex(backend, self._skeleton, c[:, r], c[:, s], wanted)
        targets, sources = backend.upload(into), backend.upload(rows)
        for start in range(0, len(rows), step):
            some = slice(start, start + step)
            out[targets[some]] = transform(self._half.take(sources[some], axis=0))
