"""Finds the blocks of each product that are both non-zero and read by something."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from ctgpu._engine.cells import EVERY, Region, cells, cover, hull, union
from ctgpu._engine.spaces import Box, meet
from ctgpu._engine.tensors import Image, Tensor
from ctgpu._engine.terms import Node, Product, Recast, Sum, Term

_TASK, _PRODUCTS = 3e5, 8
"""In the time of moving one element: what it takes to compile and start one more task, and how
many multiplications can be done. Small tasks are merged, dead cells and all, if that is quicker."""


class Delivery(NamedTuple):
    """A term on its way into an output block: the node's axis `k` is the block's `axes[k]`."""

    term: Term
    image: Image
    axes: tuple[int, ...]
    box: Box
    """The part of the node that lands in the block."""


class Task(NamedTuple):
    """One region of a product. Tiles are read along label `reads`, and written along `writes`."""

    region: Region
    reads: str
    writes: str


class Analysis:
    """Works backwards from the outputs."""

    def __init__(self, outputs: Sequence[Tensor]) -> None:
        self.routes: dict[Node, list[Delivery]] = defaultdict(list)
        self.tasks: dict[Node, list[Task]] = {}
        self._demand: dict[Node, set[Region]] = {}
        self._queue: list[tuple[int, Node]] = []
        for tensor in outputs:
            for labels, term in tensor.updates:
                self._route(tensor, labels, term)
        while self._queue:
            node = heapq.heappop(self._queue)[1]
            if isinstance(node, Product):
                self.tasks[node] = self._tasks(node)
                for task in self.tasks[node]:
                    for operand in (node.left, node.right):
                        self._read(operand, node.labels, task.region)
            elif isinstance(node, Recast):
                self._read(node.operand, node.labels, (EVERY,) * len(node.labels))

    def _route(self, tensor: Tensor, labels: str, term: Term) -> None:
        at = [labels.index(x) for x in term.labels]
        support = union(term.node.support)
        for image in tensor.mirrors:
            box = meet(term.box, tuple([image.box[k] for k in at]))
            if box is not None and support & cells(region := tuple([s.mask for s in box])):
                axes = tuple([image.axes.index(k) for k in at])
                self.routes[term.node].append(Delivery(term, image, axes, box))
                self._want(term.node, region)

    def _want(self, node: Node, region: Region) -> None:
        if node not in self._demand:
            self._demand[node] = set()
            heapq.heappush(self._queue, (-node.serial, node))
        self._demand[node].add(region)

    def _read(self, operand: Sum, labels: str, region: Region) -> None:
        for term in operand.terms:
            if not isinstance(term.node, Tensor):
                pairs = zip(term.labels, term.box, strict=True)
                self._want(term.node, tuple([region[labels.index(x)] & s.mask for x, s in pairs]))

    def _tasks(self, node: Product) -> list[Task]:
        inner = (EVERY,) * len(node.inner)
        live = node.cells & union(region + inner for region in self._demand[node])
        reads: dict[str, int] = defaultdict(int)
        for term in node.left.terms + node.right.terms:
            for image in term.node.images if isinstance(term.node, Tensor) else ():
                if image.block.tile:
                    regions = term.regions(node.labels, [tuple(s.mask for s in image.box)])
                    reads[term.labels[image.axes[0]]] |= union(regions)
        writes: dict[str, int] = defaultdict(int)
        for route in self.routes.get(node, ()):
            if route.image.block.tile:
                region = tuple(s.mask for s in route.box) + inner
                writes[node.free[route.axes.index(0)]] |= cells(region)
        # An empty segment costs nothing, so a region may run across it.
        free = ~cells(tuple(node.ranges[x].mask for x in node.labels))
        tasks = []
        for read, read_cells in (*reads.items(), ("", -1)):
            for write, write_cells in (*writes.items(), ("", -1)):
                chosen = live & read_cells & write_cells
                live &= ~chosen
                tasks += [Task(r, read, write) for r in cover(chosen, len(node.labels), free)]
        if len(tasks) > 1 and not any(task.reads or task.writes for task in tasks):
            whole = hull([task.region for task in tasks])
            untiled = not any(cells(whole) & tiled for tiled in (*reads.values(), *writes.values()))
            if untiled and _effort(node, whole) < sum(_effort(node, t.region) for t in tasks):
                return [Task(whole, "", "")]
        return tasks


def _effort(node: Product, region: Region) -> float:
    """About what a task costs, in elements moved."""
    spaces = {x: node.ranges[x].within(mask) for x, mask in zip(node.labels, region, strict=True)}
    order, left = len(spaces[node.labels[0]].dims), node.left.terms[0].labels
    k = prod([spaces[x].size for x in node.inner])
    m = prod([spaces[x].size for x in node.free if x in left])
    n = prod([spaces[x].size for x in node.free if x not in left])
    return _TASK + (2 * (m * k + k * n + m * n) + m * n * k / order / _PRODUCTS) / order
