"""Where two-electron integrals come from. Each source makes the blocks that it is asked for."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dpstrf

from ctgpu._arrays import Index, Real, pair
from ctgpu._backends.base import Array, Backend
from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._backends.team import Team
from ctgpu._engine.layout import Layout, group
from ctgpu._engine.spaces import Box, Space
from ctgpu._reference.eri.tasks import side_by_side
from ctgpu._reference.eri.working import ExactIntegrals
from ctgpu._reference.problem import Pairs, Problem
from ctgpu._theory.orbitals import Orbitals

_RANK_TOLERANCE = 1e-14
"""Relative to the largest, the squared norm below which a fitting function is rounding noise."""


class BlockSource(Protocol):
    """Exact integrals `(rows|columns)`, or fitting factors `[Q | columns]`."""

    def block(self, shape: Layout) -> Array:
        """Those of a layout, in the back end's memory."""


class PairList:
    """The pairs `p >= q` of working orbitals: all, or those `with_hole`."""

    def __init__(self, orbitals: Orbitals, with_hole: bool = False) -> None:
        self.orbitals, self.with_hole = orbitals, with_hole
        p, q = np.tril_indices(orbitals.all.size)
        if with_hole:
            holes = orbitals.holes.positions(orbitals.all)
            wanted = np.isin(p, holes) | np.isin(q, holes)
            p, q = p[wanted], q[wanted]
        self.p, self.q, self._packed = p, q, pair(p, q)
        irreps = orbitals.all.irreps()
        self.members = [np.flatnonzero(irreps[p] ^ irreps[q] == h) for h in range(orbitals.order)]
        """The positions of the pairs of each irrep."""

    def rows(self, box: Box) -> list[Index]:
        """For each irrep, where the pairs of a matrix index stand in the list."""
        first, second = (space.positions(self.orbitals.all) for space in box)
        pairs = np.searchsorted(self._packed, pair(first[:, None], second).ravel())
        return [pairs[elements] for elements in group(self.orbitals.order, box).elements]

    def columns(self, box: Box) -> list[Index]:
        """The same, counting only the pairs of that irrep."""
        return [np.searchsorted(*x) for x in zip(self.members, self.rows(box), strict=True)]


class Factors:
    """Fitted integrals in a back end, with the fitting functions combined to belong to irreps."""

    def __init__(
        self,
        factors: Callable[[Backend | None, Pairs], Array],
        orbitals: Orbitals,
        team: Team,
        backend: Backend | None = None,
        pairs: PairList | None = None,
    ) -> None:
        """`factors` is `Integrals.factors`. The combinations are not unique, so rank 0 has all."""
        self.pairs, self.backend = pairs or PairList(orbitals), backend or NumpyBackend()
        self.matrices: list[Array] = []
        with team.together():
            if team.rank == 0:
                order = np.concatenate(self.pairs.members)
                among = self.pairs.p[order], self.pairs.q[order]
                self.matrices = self._by_irrep(factors(backend, among))
        shapes = team.share([matrix.shape for matrix in self.matrices])
        self.matrices = self.matrices or [self.backend.xp.empty(shape) for shape in shapes]
        for matrix in self.matrices:
            team.broadcast(matrix.reshape(-1), 0)
        self.space = Space.of([len(matrix) for matrix in self.matrices])

    def _by_irrep(self, factors: Array) -> list[Array]:
        backend = self.backend
        if len(self.pairs.members) == 1:
            return [factors]

        def combined(ends: tuple[int, int]) -> Array:
            part = factors[:, ends[0] : ends[1]]
            combinations = _range_of(backend.download(part @ part.T))
            return backend.xp.ascontiguousarray(backend.upload(combinations) @ part)

        spans = list(pairwise(accumulate(map(len, self.pairs.members), initial=0)))
        return side_by_side(combined, spans, threaded=backend.on_host)

    def block(self, shape: Layout) -> Array:
        """`B[Q, columns]` in a layout."""
        flat = self.backend.empty(shape.size, np.float64)
        columns = self.pairs.columns(shape.columns.spaces)
        for out, matrix, wanted in zip(shape.matrices(flat), self.matrices, columns, strict=True):
            if out.size and self.backend.on_host:
                matrix.take(wanted, axis=1, out=out, mode="clip")  # "raise" would buffer
            elif out.size:
                matrix.take(self.backend.upload(wanted), axis=1, out=out)
        return flat

    def release(self) -> None:
        """Free the matrices, once every block is made."""
        self.matrices = []


def _range_of(gram: Real) -> Real:
    """Orthonormal rows that span a Gram matrix's range, by a pivoted Cholesky decomposition."""
    largest = gram.diagonal().max()
    if largest <= _RANK_TOLERANCE:
        return np.zeros((0, len(gram)))
    lower, pivots, rank, _ = dpstrf(gram, tol=_RANK_TOLERANCE * max(largest, 1.0), lower=True)
    columns = np.empty((len(gram), rank))
    columns[pivots - 1] = np.tril(lower[:, :rank])
    return np.ascontiguousarray(np.linalg.qr(columns)[0].T)


class OnDevice:
    """Exact integrals for some layouts, in as few passes over the basis's as `room` allows."""

    def __init__(
        self, backend: Backend, problem: Problem, orbitals: Orbitals, room: int, ahead: list[Layout]
    ) -> None:
        self.backend, self.orbitals, self.ahead = backend, orbitals, ahead
        assert isinstance(problem.integrals, ExactIntegrals)
        self.halves = problem.integrals.halves(backend, room)
        self.held = np.full((orbitals.all.size,) * 2, -1)
        """For each pair of orbitals, its row among the half-transformed integrals, or -1."""

    def _orbitals(self, box: Box) -> list[Index]:
        return [space.positions(self.orbitals.all) for space in box]

    def _rows(self, shape: Layout) -> Index:
        """The two orbitals of each row, in dense order."""
        return np.array(np.meshgrid(*self._orbitals(shape.rows.spaces), indexing="ij")).reshape(
            2, -1
        )

    def block(self, shape: Layout) -> Array:
        """`(rows|columns)` in the next of the layouts."""
        self.ahead.remove(shape)
        flat = self.backend.empty(shape.size, np.float64)
        (p, q), (r, s) = self._rows(shape), self._orbitals(shape.columns.spaces)
        missing = np.ones(len(p), dtype=bool)
        while True:
            ready = missing & (self.held[p, q] >= 0)
            parts = shape.matrices(flat), shape.rows.elements, shape.columns.elements
            for matrix, rows, columns in zip(*parts, strict=True):
                into = np.flatnonzero(ready[rows])
                if len(into) and len(columns):
                    self.halves.finish(matrix, into, self.held[p, q][rows[into]], r, s, columns)
            missing &= ~ready
            if not missing.any():
                return flat
            self._next_pass(np.hstack([[p[missing], q[missing]], *map(self._rows, self.ahead)]))

    def _next_pass(self, wanted: Index) -> None:
        first = np.sort(np.unique(pair(*wanted), return_index=True)[1])
        p, q = wanted[:, first[: self.halves.capacity]]
        self.halves.start(p, q)
        self.held[:] = -1
        self.held[p, q] = self.held[q, p] = np.arange(len(p))


class OnHost:
    """Exact integrals: transformed all at once, or for `batch` first orbitals at a time."""

    def __init__(self, problem: Problem, pairs: PairList, batch: int | None) -> None:
        self.pairs, self.orbitals, self.batch = pairs, pairs.orbitals, batch
        self.rows_of = partial(
            problem.integrals.pairs, among=(pairs.p, pairs.q) if pairs.with_hole else None
        )

    @cached_property
    def _packed(self) -> Real:
        return self.rows_of(self.pairs.p, self.pairs.q)

    def block(self, shape: Layout) -> Real:
        """`(rows|columns)` in a layout."""
        flat = np.empty(shape.size)
        matrices = shape.matrices(flat)
        columns = self.pairs.columns(shape.columns.spaces)
        if self.batch is None:
            rows = self.pairs.rows(shape.rows.spaces)
            for matrix, r, c in zip(matrices, rows, columns, strict=True):
                _pick(matrix, self._packed, r, c)
            return flat
        first, second = (space.positions(self.orbitals.all) for space in shape.rows.spaces)
        for start in range(0, len(first), self.batch):
            some = first[start : start + self.batch]
            part = self.rows_of(np.repeat(some, len(second)), np.tile(second, len(some)))
            for matrix, r, c in zip(matrices, shape.rows.elements, columns, strict=True):
                r = r - start * len(second)
                inside = (r >= 0) & (r < len(part))
                matrix[inside] = part[np.ix_(r[inside], c)]
            del part
        return flat


class Spread:
    """Exact integrals, of which each rank transforms the rows `(pq|` with every so many-th `p`."""

    def __init__(self, problem: Problem, orbitals: Orbitals, team: Team) -> None:
        self.pairs, self.team = PairList(orbitals), team
        p, q = self.pairs.p, self.pairs.q
        self.holders = p % team.size
        mine = self.holders == team.rank
        self.places = np.cumsum(mine) - 1
        with team.together():
            self.rows = problem.integrals.pairs(p[mine], q[mine])

    def block(self, shape: Layout) -> Real:
        """`(rows|columns)` in a layout. Collective: each rank asks for a block of its own."""
        rows = self.pairs.rows(shape.rows.spaces)
        columns = self.pairs.columns(shape.columns.spaces)
        answers = self._serve(list(zip(rows, columns, strict=True)))
        flat = np.empty(shape.size)
        for rank, answer in enumerate(answers):
            for matrix, r, part in zip(shape.matrices(flat), rows, answer, strict=True):
                matrix[self.holders[r] == rank] = part
        return flat

    def serve(self) -> None:
        """Take part in the others' `block`, asking for none."""
        self._serve([])

    def _serve(self, request: list[tuple[Index, Index]]) -> list[list[Real]]:
        answers = [[self._held(*at) for at in asked] for asked in self.team.gather(request)]
        return self.team.exchange(answers)

    def _held(self, rows: Index, columns: Index) -> Real:
        rows = self.places[rows[self.holders[rows] == self.team.rank]]
        part = np.empty((len(rows), len(columns)))
        _pick(part, self.rows, rows, columns)
        return part


def _pick(out: Real, matrix: Real, rows: Index, columns: Index) -> None:
    """`out = matrix[rows][:, columns]`, with no copy of whole rows."""
    step = max(1, (1 << 16) // max(len(columns), 1))
    for start in range(0, len(rows), step):
        offsets = rows[start : start + step, None] * matrix.shape[1] + columns
        matrix.take(offsets, out=out[start : start + step], mode="clip")
