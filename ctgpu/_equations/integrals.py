"""Brings the reference's Hamiltonian into the blocks that the plans read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ctgpu._arrays import Real
from ctgpu._backends.base import Array, Backend
from ctgpu._engine.layout import Layout, layout
from ctgpu._engine.machine import Arrays, Machine
from ctgpu._engine.plan import Plan
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Block, Chunk, Record, Tensor
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.plans import Plans
from ctgpu._equations.slabs import FittedVirtuals, StoredVirtuals
from ctgpu._equations.sources import BlockSource, Factors, OnDevice, OnHost, PairList, Spread
from ctgpu._reference.problem import Problem
from ctgpu._theory.operators import Operator
from ctgpu._theory.orbitals import Orbitals
from ctgpu._theory.virtuals import Slab, SlabTerms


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
        transfer([block], plans.shape.fitting)
        for block in plans.operator.v.blocks
        if block.layout.size and block.chunk.owner in (None, plans.rank)
    ]
    if isinstance(vvvv := plans.virtuals, StoredVirtuals):
        for slab, parts in zip(vvvv.slabs, vvvv.parts, strict=True):
            if slab.owner in (None, plans.rank):
                found.append(transfer([part.blocks[0] for part in parts], None, (vvvv.terms, slab)))
    return found


def transfer(
    blocks: list[Block], fitting: Space | None, slab: tuple[SlabTerms, Slab] | None = None
) -> IntegralSort:
    """A block, or the two parts of a vvvv slab, from `v[e,f,g,h] = (eg|fh)`."""
    box = blocks[0].layout.spaces if slab is None else slab[0].shape(slab[1]).spaces
    pairs = box[::2], box[1::2]
    sources = [layout((fitting,), side) for side in pairs] if fitting else [layout(*pairs)]
    layouts = [*sources, *(block.layout for block in blocks)]
    records = {f"part{k}": Record() for k in range(len(layouts))}
    tensors = [Tensor({}, [r.block(x)]) for r, x in zip(records.values(), layouts, strict=True)]
    v = tensors[0]["Ceg"] * tensors[1]["Cfh"] if fitting else tensors[0]["egfh"]
    outputs = tensors[len(sources) :]
    if slab is None:
        outputs[0]["efgh"] += v
    else:
        for tensor, part in zip(outputs, slab[0].packed(slab[1], v), strict=True):
            tensor["PQ"] += part
    return IntegralSort(Plan(records, outputs, Tiling()), sources, blocks)


def store_one_body(backend: Backend, record: Operator, operator: Arrays, matrix: Real) -> None:
    """Set the one-body blocks of an operator from a matrix over the working orbitals."""
    for block in record.f.blocks:
        rows, columns = (space.positions(record.orbitals.all) for space in block.layout.spaces)
        if block.layout.size:
            backend.copy(
                block.of(operator[0]), block.layout.from_dense(matrix[np.ix_(rows, columns)])
            )


def _source(
    machine: Machine,
    problem: Problem,
    orbitals: Orbitals,
    moves: list[IntegralSort],
    batch: int | None,
) -> BlockSource:
    """CPU ranks share one transformation if all have room for it. Otherwise ranks work alone."""
    backend, team = machine.backend, machine.team
    if not backend.on_host:
        assert batch is not None
        return OnDevice(backend, problem, orbitals, batch, [move.sources[0] for move in moves])
    batches = [size for size in team.gather(batch) if size is not None]
    if batches or team.size == 1:
        return OnHost(problem, PairList(orbitals), min(batches, default=None))
    return Spread(problem, orbitals, team)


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
    store_one_body(backend, plans.operator, operator, problem.fock)
    source = factors or _source(machine, problem, plans.orbitals, moves, batch)
    rounds = max(machine.team.gather(len(moves)))
    fill(machine, moves, source, arrays)
    if isinstance(source, Spread):
        for _ in range(rounds - len(moves)):
            source.serve()
    if factors:
        assert isinstance(plans.virtuals, FittedVirtuals)
        for block in plans.virtuals.blocks:
            if block.layout.size:
                backend.combine(block.of(virtuals[0]), [1.0], [factors.block(block.layout)])
        factors.release()
    return operator, virtuals


def fill(
    machine: Machine, moves: list[IntegralSort], source: BlockSource, arrays: Mapping[Chunk, Array]
) -> None:
    """Make some blocks, in the arrays of their chunks."""
    backend = machine.backend
    machine.reserve(8 * max((move.plan.scratch for move in moves), default=0), 0)
    for plan, sources, blocks in moves:
        targets = [block.of(arrays[block.chunk]) for block in blocks]
        dtype, staged = targets[0].dtype, blocks[0].chunk.staged
        data = [_in_precision(backend, source.block(shape), dtype) for shape in sources]
        data += [backend.empty(t.size, dtype) for t in targets] if staged else targets
        machine.run(plan, dtype.type, **{x: [a] for x, a in zip(plan.records, data, strict=True)})
        for k, target in enumerate(targets if staged else ()):
            backend.copy(target, data[len(sources) + k])
        del data
    machine.reserve(0, 0)


def _in_precision(backend: Backend, values: Array, dtype: DTypeLike) -> Array:
    if values.dtype == dtype:
        return values
    rounded = backend.empty(values.size, dtype)
    backend.combine(rounded, [1.0], [values])
    return rounded
