"""Lowers a contraction to matrix products, choosing the layouts that move the least data."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from math import prod

from ctgpu._engine.emitter import Emitter, Summand
from ctgpu._engine.liveness import Delivery, Task
from ctgpu._engine.operands import WHOLE, Matrix, Operand, Packing, Ranges
from ctgpu._engine.spaces import Box, Space
from ctgpu._engine.steps import Memory, Multiply, Piece, Reduce
from ctgpu._engine.terms import Product, Sum
from ctgpu._engine.tiling import Seat

_WORTH_SENDING = 200
"""With this many terms in each sum, computing a result takes far longer than sending it."""
_MOST_PASSES = 4
"""A product that reads tiles and writes tiles sorts its operand again for each group of results."""
_WORTH_PACKING = 120
"""The multiplications for each element of a product's matrices, above which halving them saves
more than sorting those elements once more takes."""

_Job = tuple[Matrix, Matrix, Matrix, int | None, bool]
"""Two operands, their result, the rank that multiplies them, and whether it accumulates."""


class Contraction:
    """The steps of one product."""

    def __init__(
        self,
        node: Product,
        routes: Sequence[Delivery],
        static: bool,
        emitter: Emitter,
        collect: Callable[[Sum, Ranges], list[Summand]],
    ) -> None:
        self.node, self.routes, self.static = node, routes, static
        self.emitter, self.collect = emitter, collect
        self.results: dict[tuple[Box, Packing], Matrix] = {}
        self.partial: set[Memory] = set()
        """Results to which every rank adds its own tiles."""

    def pieces(self, tasks: Sequence[Task]) -> Iterator[Piece]:
        """Emit the tasks, handing out each part of the result as soon as it is complete."""
        node, tiling = self.node, self.emitter.tiling
        families: dict[object, list[Task]] = defaultdict(list)
        for task in map(self._shared, tasks):
            families[task.region[: len(node.free)], task.writes, bool(task.reads)].append(task)
        for family in families.values():
            passes = _MOST_PASSES if family[0].reads else None
            for writers in tiling.rounds(bool(family[0].writes), passes):
                for task in family:
                    for readers in tiling.rounds(bool(task.reads)):
                        self._round(task, readers, writers)
                        if task.reads and task.reads in node.free:
                            yield from self._finish()
                yield from self._finish()

    def _shared(self, task: Task) -> Task:
        """Let the ranks divide a costly task that meets no tile, along a label that tiles span."""
        node, tiling = self.node, self.emitter.tiling
        if (
            not tiling.tiles
            or tiling.ranks == 1
            or task.reads
            or task.writes
            or self.static
            or not self.routes
        ):
            return task
        ranges = self._ranges(task)
        if prod([ranges[x].size for x in node.inner]) < _WORTH_SENDING * len(tiling.tiles[0].dims):
            return task
        spanned = [
            x
            for x in node.free
            if ranges[x].cuts
            and sum([(ranges[x] & t).size for t in tiling.tiles]) == ranges[x].size
        ]
        return task._replace(writes=max(spanned, key=lambda x: ranges[x].size, default=""))

    def _ranges(self, task: Task) -> dict[str, Space]:
        masks = zip(self.node.labels, task.region, strict=True)
        return {x: self.node.ranges[x].within(mask) for x, mask in masks}

    def _round(self, task: Task, readers: list[Seat], writers: list[Seat]) -> None:
        """One tile for each rank. All operands are sorted before any rank waits for another."""
        whole = self._ranges(task)
        jobs: list[list[_Job]] = []
        for reader in readers:
            jobs.append([])
            for writer in writers:
                ranges = dict(whole)
                for label, (tile, _) in ((task.reads, reader), (task.writes, writer)):
                    if tile is not None:
                        ranges[label] &= tile
                for packing in self._packings(ranges):
                    jobs[-1] += self._job(task, reader, writer, ranges, packing)
        for group in jobs:
            self._multiply(group)
        self.emitter.release_tiles()

    def _packings(self, ranges: Ranges) -> list[Packing]:
        """The whole product, or its two halves where those are quicker."""
        node = self.node
        if not node.pairs or any([ranges[x] is not ranges[y] for x, y in map(tuple, node.pairs)]):
            return [WHOLE]
        sides = node.free[:2], node.free[2:], node.inner
        m, n, k = (prod([ranges[x].size for x in side]) for side in sides)
        order = len(ranges[node.inner[0]].dims)
        if m * n * k <= _WORTH_PACKING * order * (m * n + n * k + k * m):
            return [WHOLE]
        return [Packing(node.pairs, sign) for sign in (1.0, -1.0)]

    def _job(
        self, task: Task, reader: Seat, writer: Seat, ranges: Ranges, packing: Packing
    ) -> list[_Job]:
        """Sort the operands of one product and make room for its result, unless it is zero."""
        node, read, write = self.node, reader[0], writer[0]
        key = tuple([ranges[x] for x in node.free]), packing
        accumulate = key in self.results
        arranged = self._arrange(ranges, *key)
        if arranged is None:
            return []
        a, b, rows, columns = arranged
        held = a.memory.owner if a.memory.owner is not None else b.memory.owner
        rank = writer[1] if write else reader[1] if read else held
        if not accumulate:
            shape = packing.layout(rows, columns, ranges)
            memory = Memory(shape.size, None, 0, self.static, rank, anchored=not (read or write))
            if rank is not None and read and not write and task.reads in node.inner:
                memory.owner, accumulate = None, True
                self.partial.add(memory)
                self.emitter.sum(memory, shape, shape.spaces, [], accumulate=False)
            self.results[key] = Matrix(memory, shape, rows, columns)
        return [(a, b, self.results[key], rank, accumulate)]

    def _multiply(self, jobs: list[_Job]) -> None:
        """A tile is sent before its owner works on it, or the others would wait meanwhile."""
        emitter = self.emitter
        operands = [[emitter.local(x.memory, rank) for x in (a, b)] for a, b, _, rank, _ in jobs]
        for (a, b, c, rank, accumulate), inputs in zip(jobs, operands, strict=True):
            shapes = (a.layout, b.layout, c.layout)
            transposed = (a.rows != c.rows, b.columns != c.columns)
            emitter.steps.append(
                Multiply(
                    c.memory, inputs, accumulate, rank, shapes, transposed, a.factor * b.factor
                )
            )

    def _arrange(
        self, ranges: Ranges, box: Box, packing: Packing
    ) -> tuple[Matrix, Matrix, str, str] | None:
        """Both operands as matrices, and the labels of the result's rows and columns."""
        node = self.node
        left, right = self.collect(node.left, ranges), self.collect(node.right, ranges)
        if not (left and right):
            return None
        first, second = (Operand(side, node.inner, ranges, packing) for side in (left, right))
        leader = max(first, second, key=lambda side: (side.ready is not None, side.size))
        if (result := self.results.get((box, packing))) is not None:
            rows, columns = result.rows, result.columns
            if set(rows) != set(first.free):
                first, second = second, first
        else:
            last = self._fastest_label(box)
            if last in first.free:
                first, second = second, first
            rows, columns = first.free, second.free
            if last in columns and second is not leader and second.ready is None:
                columns = columns.replace(last, "") + last
        a = first.matrix(self.emitter, rows, leader.inner)
        b = second.matrix(self.emitter, columns, leader.inner)
        return a, b, rows, columns

    def _fastest_label(self, box: Box) -> str:
        """The label that the largest reader of this part of the result runs along."""
        free, best, label = self.node.free, 0, ""
        for route in self.routes:
            volume = prod([(a & b).size for a, b in zip(box, route.box, strict=True)])
            if volume > best:
                best, label = volume, free[route.axes.index(len(free) - 1)]
        return label or max(reversed(free), key=lambda x: box[free.index(x)].size)

    def _finish(self) -> Iterator[Piece]:
        free = self.node.free
        results, self.results = self.results, {}
        for (box, packing), result in results.items():
            if result.memory in self.partial:
                self.emitter.steps.append(Reduce(result.memory, [], True, None))
            labels = result.rows + result.columns
            forms = [(labels, 1.0)]
            if packing.pairs:
                forms = [(labels, 0.5), (packing.exchanged(labels, last=True), 0.5 * packing.sign)]
            for order, factor in forms:
                axes = tuple([free.index(x) for x in order])
                yield Piece(result.memory, result.layout, axes, box, factor)
