"""Brings the reference's Hamiltonian into the blocks that the plans read."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ctgpu._arrays import Index, Real, pair
from ctgpu._backends.base import Array, Backend
from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._backends.team import Team
from ctgpu._engine.layout import Layout, group, layout
from ctgpu._engine.machine import Arrays, Machine
from ctgpu._engine.plan import Plan
from ctgpu._engine.spaces import Box, Space
from ctgpu._engine.tensors import Block, Record, Tensor
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.plans import Plans
from ctgpu._equations.slabs import FittedVirtuals, StoredVirtuals
from ctgpu._reference.eri.working import ExactIntegrals
from ctgpu._reference.problem import Problem
from ctgpu._theory.orbitals import Orbitals
from ctgpu._theory.virtuals import Slab

_RANK_TOLERANCE = 1e-14
"""Relative to the largest, the eigenvalue below which a fitting function is rounding noise."""


def _pairs_by_irrep(orbitals: Orbitals, box: Box) -> list[Index]:
    """For each irrep, where the pairs of a matrix index stand in a packed triangle."""
    first, second = (space.positions(orbitals.all) for space in box)
    pairs = pair(first[:, None], second).ravel()
    return [pairs[elements] for elements in group(orbitals.order, box).elements]


def _columns_by_irrep(orbitals: Orbitals, box: Box) -> list[Index]:
    """The same, counting only the pairs of that irrep."""
    members = _members(orbitals)
    return [np.searchsorted(*x) for x in zip(members, _pairs_by_irrep(orbitals, box), strict=True)]


@lru_cache(maxsize=1)
def _members(orbitals: Orbitals) -> list[Index]:
    """The pairs of the packed triangle that belong to each irrep."""
    irreps = orbitals.all.irreps()
    product = np.bitwise_xor.outer(irreps, irreps)[np.tril_indices(len(irreps))]
    return [np.flatnonzero(product == h) for h in range(orbitals.order)]


class Factors:
    """Fitted integrals in a back end, with the fitting functions combined to belong to irreps."""

    def __init__(
        self,
        factors: Callable[..., Array],
        orbitals: Orbitals,
        team: Team,
        backend: Backend | None = None,
    ) -> None:
        """`factors` is `Integrals.factors`. The combinations are not unique, so rank 0 has all."""
        self.orbitals, self.backend = orbitals, backend or NumpyBackend()
        self.matrices: list[Array] = []
        with team.together():
            if team.rank == 0:
                self.matrices = self._by_irrep(factors(backend) if backend else factors())
        shapes = team.share([matrix.shape for matrix in self.matrices])
        self.matrices = self.matrices or [self.backend.xp.empty(shape) for shape in shapes]
        for matrix in self.matrices:
            team.broadcast(matrix.reshape(-1), 0)
        self.space = Space.of([len(matrix) for matrix in self.matrices])

    def _by_irrep(self, factors: Array) -> list[Array]:
        backend, members = self.backend, _members(self.orbitals)
        if len(members) == 1:
            return [factors]
        parts = [factors.take(backend.upload(pairs), axis=1) for pairs in members]
        del factors
        matrices = []
        for values, vectors in backend.eigh([part @ part.T for part in parts]):
            values = backend.download(values)
            noise = int((values <= _RANK_TOLERANCE * max(values[-1], 1.0)).sum())
            matrices.append(backend.xp.ascontiguousarray(vectors[:, noise:].T @ parts.pop(0)))
        return matrices

    def block(self, box: Box) -> Array:
        """`B[Q, box]` in the layout `[Q | box]`."""
        shape = layout((self.space,), box)
        flat = self.backend.empty(shape.size, np.float64)
        columns = _columns_by_irrep(self.orbitals, box)
        for out, matrix, wanted in zip(shape.matrices(flat), self.matrices, columns, strict=True):
            if out.size and self.backend.on_host:
                matrix.take(wanted, axis=1, out=out, mode="clip")  # "raise" would buffer
            elif out.size:
                matrix.take(self.backend.upload(wanted), axis=1, out=out)
        return flat

    def release(self) -> None:
        """Free the matrices, once every block is made."""
        self.matrices = []


class _OnDevice:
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


class _Exact:
    """Exact integrals: transformed all at once, or for `batch` first orbitals at a time."""

    def __init__(self, problem: Problem, orbitals: Orbitals, batch: int | None) -> None:
        self.integrals, self.orbitals, self.batch = problem.integrals, orbitals, batch

    @cached_property
    def _packed(self) -> Real:
        return self.integrals.pairs(*np.tril_indices(self.orbitals.all.size))

    def block(self, shape: Layout) -> Real:
        """`(rows|columns)` in a layout."""
        flat = np.empty(shape.size)
        matrices = shape.matrices(flat)
        columns = _columns_by_irrep(self.orbitals, shape.columns.spaces)
        if self.batch is None:
            rows = _pairs_by_irrep(self.orbitals, shape.rows.spaces)
            for matrix, r, c in zip(matrices, rows, columns, strict=True):
                _pick(matrix, self._packed, r, c)
            return flat
        first, second = (space.positions(self.orbitals.all) for space in shape.rows.spaces)
        for start in range(0, len(first), self.batch):
            some = first[start : start + self.batch]
            part = self.integrals.pairs(np.repeat(some, len(second)), np.tile(second, len(some)))
            for matrix, r, c in zip(matrices, shape.rows.elements, columns, strict=True):
                r = r - start * len(second)
                inside = (r >= 0) & (r < len(part))
                matrix[inside] = part[np.ix_(r[inside], c)]
            del part
        return flat


class _Spread:
    """Exact integrals, of which each rank transforms the rows `(pq|` with every so many-th `p`."""

    def __init__(self, problem: Problem, orbitals: Orbitals, team: Team) -> None:
        self.orbitals, self.team = orbitals, team
        p, q = np.tril_indices(orbitals.all.size)
        self.holders = p % team.size
        mine = self.holders == team.rank
        self.places = np.cumsum(mine) - 1
        with team.together():
            self.rows = problem.integrals.pairs(p[mine], q[mine])

    def block(self, shape: Layout) -> Real:
        """`(rows|columns)` in a layout. Collective: each rank asks for a block of its own."""
        rows = _pairs_by_irrep(self.orbitals, shape.rows.spaces)
        columns = _columns_by_irrep(self.orbitals, shape.columns.spaces)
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


class IntegralSort(NamedTuple):
    """A plan that makes `blocks` from integrals in `sources`, which it takes as one record each."""

    plan: Plan
    sources: list[Layout]
    blocks: list[Block]

    def elements(self) -> int:
        """The memory of one run."""
        return self.plan.scratch + sum(chunk.size for chunk in self.plan.chunks)


def transfers(plans: Plans) -> list[IntegralSort]:
    """How this rank makes each of its two-body blocks."""
    found = [
        _transfer(plans, [block], None)
        for block in plans.operator.v.blocks
        if block.layout.size and block.chunk.owner in (None, plans.rank)
    ]
    if isinstance(plans.virtuals, StoredVirtuals):
        for slab, parts in zip(plans.virtuals.slabs, plans.virtuals.parts, strict=True):
            if slab.owner in (None, plans.rank):
                found.append(_transfer(plans, [part.blocks[0] for part in parts], slab))
    return found


def _transfer(plans: Plans, blocks: list[Block], slab: Slab | None) -> IntegralSort:
    """A block, or the two parts of a vvvv slab, from `v[e,f,g,h] = (eg|fh)`."""
    box = blocks[0].layout.spaces if slab is None else plans.virtuals.terms.shape(slab).spaces
    pairs, fitting = (box[::2], box[1::2]), plans.shape.fitting
    sources = [layout((fitting,), side) for side in pairs] if fitting else [layout(*pairs)]
    layouts = [*sources, *(block.layout for block in blocks)]
    records = [Record() for _ in layouts]
    tensors = [Tensor({}, [r.block(shape)]) for r, shape in zip(records, layouts, strict=True)]
    v = tensors[0]["Ceg"] * tensors[1]["Cfh"] if fitting else tensors[0]["egfh"]
    outputs = tensors[len(sources) :]
    if slab is None:
        outputs[0]["efgh"] += v
    else:
        for tensor, part in zip(outputs, plans.virtuals.terms.packed(slab, v), strict=True):
            tensor["PQ"] += part
    return IntegralSort(
        Plan({f"part{k}": x for k, x in enumerate(records)}, outputs, Tiling()), sources, blocks
    )


def store_one_body(backend: Backend, plans: Plans, operator: Arrays, matrix: Real) -> None:
    """Set the one-body blocks of an operator from a matrix over the working orbitals."""
    for block in plans.operator.f.blocks:
        rows, columns = (space.positions(plans.orbitals.all) for space in block.layout.spaces)
        if block.layout.size:
            backend.copy(
                block.of(operator[0]), block.layout.from_dense(matrix[np.ix_(rows, columns)])
            )


def _store(backend: Backend, target: Array, values: Array, staged: bool) -> None:
    """Copy float64 values from the back end to a block of either precision, wherever it lives."""
    if not staged:
        backend.combine(target, [1.0], [values])
    elif target.dtype == values.dtype:
        backend.copy(target, values)
    else:
        target[:] = backend.download(values)


def _source(
    machine: Machine,
    problem: Problem,
    orbitals: Orbitals,
    moves: list[IntegralSort],
    batch: int | None,
) -> _OnDevice | _Exact | _Spread:
    """CPU ranks share one transformation if all have room for it. Otherwise ranks work alone."""
    backend, team = machine.backend, machine.team
    if not backend.on_host:
        assert batch is not None
        return _OnDevice(backend, problem, orbitals, batch, [move.sources[0] for move in moves])
    batches = [size for size in team.gather(batch) if size is not None]
    if batches or team.size == 1:
        return _Exact(problem, orbitals, min(batches, default=None))
    return _Spread(problem, orbitals, team)


def load(
    machine: Machine,
    plans: Plans,
    moves: list[IntegralSort],
    problem: Problem,
    factors: Factors | None,
    batch: int | None,
) -> tuple[Arrays, Arrays]:
    """The bare operator and its vvvv block. `batch` is `Cost.batch`, and `factors` are used up."""
    backend, records = machine.backend, (plans.operator, plans.virtuals)
    large = plans.shape.precision.integrals
    operator = machine.allocate(plans.compact) + machine.allocate(plans.ovvv, large)
    virtuals = machine.allocate(plans.virtuals, large)
    arrays = dict(zip(records[0].chunks + records[1].chunks, operator + virtuals, strict=True))
    store_one_body(backend, plans, operator, problem.fock)
    machine.reserve(8 * max((move.plan.scratch for move in moves), default=0), 0)
    exact = None if factors else _source(machine, problem, plans.orbitals, moves, batch)

    def source(shape: Layout) -> Array:
        if exact is not None:
            return exact.block(shape)
        assert factors is not None
        block = factors.block(shape.columns.spaces)
        return backend.upload(block) if factors.backend.on_host else block

    rounds = max(machine.team.gather(len(moves)))
    for plan, sources, blocks in moves:
        data = [source(shape) for shape in sources]
        targets = [block.of(arrays[block.chunk]) for block in blocks]
        direct = not blocks[0].chunk.staged and targets[0].dtype == np.float64
        outputs = targets if direct else [backend.empty(t.size, np.float64) for t in targets]
        arrays_by_name = {x: [a] for x, a in zip(plan.records, (*data, *outputs), strict=True)}
        machine.run(plan, np.float64, **arrays_by_name)
        for k, target in enumerate(() if direct else targets):
            _store(backend, target, outputs[k], blocks[0].chunk.staged)
        del data, outputs, arrays_by_name
    if isinstance(exact, _Spread):
        for _ in range(rounds - len(moves)):
            exact.serve()
    machine.reserve(0, 0)
    if factors:
        assert isinstance(plans.virtuals, FittedVirtuals)
        for block in plans.virtuals.blocks:
            if block.layout.size:
                backend.combine(block.of(virtuals[0]), [1.0], [source(block.layout)])
        factors.release()
    return operator, virtuals
