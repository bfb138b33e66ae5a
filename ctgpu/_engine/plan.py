"""A compiled plan: the instructions, and what they will cost."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import groupby

from ctgpu._backends.ops import Bounds, Gemm, Op, Ref, Sort, Source, View
from ctgpu._engine import schedule
from ctgpu._engine.compiler import Compiler
from ctgpu._engine.emitter import Emitter
from ctgpu._engine.spaces import Box
from ctgpu._engine.steps import (
    Broadcast,
    Gather,
    Memory,
    Multiply,
    Operation,
    Piece,
    Reduce,
    Transfer,
)
from ctgpu._engine.tensors import Block, Chunk, Record, Tensor
from ctgpu._engine.terms import Weight
from ctgpu._engine.tiling import Tiling

SCRATCH, KEPT = 0, 1
"""The slots of temporaries: those of one run, and those that `prepare` leaves for later runs."""

Stage = list[Op] | Operation
"""Instructions for the back end, or one step that moves data between memories."""

_SMALL = 1 << 18
"""Results of up to this many elements in all are not worth a pass of their own."""


class Plan:
    """The work of one rank to add the outputs' updates to them.

    `records` are the arguments of a run, by name. What depends on `static` records alone is done
    once, by the `prepare` stages. When they change but for their `lasting` chunks, `refresh` is
    enough. Outputs are overwritten unless `accumulate` is set, and the
    squares of the `measured` blocks are summed as they are written.
    """

    def __init__(
        self,
        records: Mapping[str, Record],
        outputs: Sequence[Tensor],
        tiling: Tiling,
        rank: int = 0,
        *,
        static: Sequence[Record] = (),
        lasting: Collection[Chunk] = (),
        accumulate: bool = False,
        measured: Collection[Block] = (),
    ) -> None:
        self.records, self.outputs, self.tiling = dict(records), list(outputs), tiling
        self.rank, self._lasting = rank, set(lasting)
        self.chunks = [chunk for record in records.values() for chunk in record.chunks]
        self._slots: dict[Chunk | None, int] = {c: 2 + k for k, c in enumerate(self.chunks)}
        emitter = Emitter({chunk for record in static for chunk in record.chunks}, tiling)
        largest = max((b.layout.size for tensor in outputs for b in tensor.blocks), default=0)
        patience = largest if tiling.saves_memory else max(2 * largest, _SMALL)
        Compiler(outputs, emitter, accumulate).emit(measured, patience)
        steps = schedule.share_of(emitter.steps, rank)
        self._before, self._steps, kept = schedule.hoisted(steps)
        if any(chunk.staged for chunk in self.chunks):
            self._before = schedule.streamed(self._before, rank)
            self._steps = schedule.streamed(self._steps, rank)
        self._kept = set(kept)
        self.kept = schedule.place_side_by_side(kept)
        """Elements that must stay untouched from `prepare` to the last run."""
        self.scratch = max(schedule.place_by_lifetime(s, kept) for s in (self._before, self._steps))
        """Elements of temporary memory at the peak of a run."""

    @cached_property
    def prepare(self) -> list[Stage]:
        """The work that depends on the static records alone."""
        return self._lower(self._before)

    @cached_property
    def refresh(self) -> list[Stage]:
        """`prepare`, without the sorts that read only `lasting` chunks and whose result is kept."""
        steps = [
            step
            for step in self._before
            if not isinstance(step, Gather)
            or step.target not in self._kept
            or not step.inputs
            or any([memory.chunk not in self._lasting for memory in step.inputs])
        ]
        return self.prepare if len(steps) == len(self._before) else self._lower(steps)

    @cached_property
    def stages(self) -> list[Stage]:
        """The work of one run."""
        return self._lower(self._steps)

    @cached_property
    def flops(self) -> int:
        """Floating-point operations in the matrix products of one run."""
        products = (step for step in self._steps if isinstance(step, Multiply))
        return sum(2 * m * n * k for step in products for m, n, k, *_ in _blocks(step))

    @property
    def n_steps(self) -> int:
        """Sorts, groups of products and copies in one run."""
        return len(self._steps)

    @property
    def ops(self) -> list[Op]:
        """The instructions of one run."""
        return [op for stage in self.stages if isinstance(stage, list) for op in stage]

    @cached_property
    def moved(self) -> int:
        """About how many elements the re-sorts of one run read and write."""
        total = 0.0
        for step in self._steps:
            if isinstance(step, Gather):
                total += (
                    (1 + step.accumulate) * step.layout.size * _share(step.box, step.layout.spaces)
                )
                total += sum(p.layout.size * _share(p.box, p.layout.spaces) for p in step.pieces)
        return round(total)

    @property
    def sent(self) -> int:
        """Elements that this rank sends to or receives from the others in one run."""
        return sum(s.target.size for s in self._steps if isinstance(s, Broadcast | Reduce))

    @property
    def streamed(self) -> int:
        """Elements that cross between the host and the device in one run."""
        return sum(s.target.size for s in self._steps if isinstance(s, Transfer))

    def ref(self, memory: Memory) -> Ref:
        """The address of a memory."""
        if memory.chunk is None:
            return Ref(KEPT if memory in self._kept else SCRATCH, memory.offset)
        return Ref(self._slots[memory.chunk], memory.offset)

    def _lower(self, steps: Sequence[Operation]) -> list[Stage]:
        stages: list[Stage] = []
        for computes, run in groupby(steps, lambda step: isinstance(step, Gather | Multiply)):
            if computes:
                ops = (self._instruction(step) for step in run if step.target.size)
                stages.append([op for op in ops if isinstance(op, Sort) or op.blocks])
            else:
                stages.extend(step for step in run if step.target.size)
        return [stage for stage in stages if stage]

    def _instruction(self, step: Operation) -> Op:
        target = self.ref(step.target)
        if isinstance(step, Gather):
            order = step.layout.order
            pairs = zip(step.pieces, step.inputs, strict=True)
            sources = tuple([_source(p, self.ref(m), order) for p, m in pairs if m.size])
            view = View(target, step.layout.table, step.layout.pairs)
            return Sort(view, _bounds(step.box, order), sources, step.accumulate, step.measure)
        assert isinstance(step, Multiply)
        left, right = map(self.ref, step.inputs)
        blocks = _blocks(step)
        return Gemm(left, right, target, *step.transposed, step.factor, step.accumulate, blocks)


def _blocks(step: Multiply) -> tuple[tuple[int, int, int, int, int, int], ...]:
    """The `blocks` of its `Gemm`."""
    a, b, c = step.layouts
    inner = a.rows if step.transposed[0] else a.columns
    shapes = zip(c.rows.dims, c.columns.dims, inner.dims, a.starts, b.starts, c.starts, strict=True)
    return tuple([s for s in shapes if s[0] and s[1] and (s[2] or not step.accumulate)])


def _share(box: Box, whole: Box) -> float:
    fraction = 1.0
    for part, space in zip(box, whole, strict=True):
        fraction *= part.size / space.size
    return fraction


def _bounds(box: Box, order: int) -> Bounds:
    bounds = tuple([space.bounds for space in box])
    if len(box) == 4:
        return bounds
    return bounds + (((0,) * order, (1,) + (0,) * (order - 1)),) * (4 - len(box))


def _source(piece: Piece, ref: Ref, order: int) -> Source:
    view = View(ref, piece.layout.table, piece.layout.pairs)
    axes = piece.axes + (0, 1, 2, 3)[len(piece.axes) :]
    source = Source(view, axes, _bounds(piece.box, order), piece.factor)
    if piece.weights:
        weights: list[Weight | None] = [None] * len(source.weights)
        for axis, weight in piece.weights:
            previous = weights[axis]
            weights[axis] = weight if previous is None else previous.times(weight)
        source.weights = tuple([None if weight is None else weight.values for weight in weights])
    return source
