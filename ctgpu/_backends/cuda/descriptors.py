"""Writing instructions as the records that `sort.cu` and `gemm.cu` read."""

from __future__ import annotations

import struct
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctgpu._backends.cuda import costs, thread_blocks
from ctgpu._backends.cuda.kernels import THREADS
from ctgpu._backends.cuda.matrix_products import ProductForm
from ctgpu._backends.ops import Bounds, Gemm, Op, Sort, Source

MAX_BLOCKS = 8192
"""The most blocks in a launch. Beyond that, each takes several tiles."""

_ROW = 5
_QUAD_SHIFTS = np.arange(0, 64, 16)


class Launch(NamedTuple):
    """One launch of the kernel `"sort"` or `"gemm"` on the record at `at`."""

    kernel: str
    grid: tuple[int]
    block: tuple[int]
    at: np.int64


class GemmLaunch(NamedTuple):
    """A product by cuBLAS. Each of A, B and C is an index into the slots in use, and an offset."""

    form: ProductForm
    operands: tuple[tuple[int, int], ...]


class Descriptors(NamedTuple):
    """A program as the device sees it."""

    words: NDArray[np.int64]
    steps: list[Launch | GemmLaunch]
    slots: list[int]
    """The slots in use. Records refer to a slot by its index in this list."""
    partials: int
    """How many partial sums of squares the measuring sorts write."""


def describe(ops: Sequence[Op]) -> Descriptors:
    """Encode `ops`. Tables, bounds, weights and tilings that recur are stored once."""
    slots = costs.slots_used(ops)
    writer = _Writer(slots)
    for op in ops:
        if isinstance(op, Sort):
            writer.sort(op)
        else:
            writer.gemm(op)
    return Descriptors(np.frombuffer(writer.words, np.int64), writer.steps, slots, writer.partials)


def _quad(values: Sequence[int]) -> int:
    return sum(int(value) << 16 * k for k, value in enumerate(values))


def _bits(value: float) -> int:
    return int(struct.unpack("q", struct.pack("d", value))[0])


@lru_cache(maxsize=4096)
def _rows(bounds: Bounds, axes: tuple[int, ...]) -> tuple[bytes, int, int]:
    """The rows of a view's table that `bounds` can reach, and the start and steps to find them.

    A tile lies in few irreps, and whole tables would be most of a tiled plan's descriptors.
    """
    g = len(bounds[0][0])
    filled = [[h for h in range(g) if lo[h] < hi[h]] or [0] for lo, hi in bounds]
    spans = [range(irreps[0], irreps[-1] + 1) for irreps in filled]
    *free, implied = sorted(axes, key=lambda axis: len(spans[axis]))
    grids = np.meshgrid(*(spans[axis] for axis in free), indexing="ij")
    h = {**dict(zip(free, grids, strict=True)), implied: grids[0] ^ grids[1] ^ grids[2]}
    rows = (h[axes[0]] * g + h[axes[1]]) * g + h[axes[2]]
    steps, step = [0] * 4, _ROW
    for axis in reversed(free):
        steps[axis], step = step, step * len(spans[axis])
    start = -sum(step * span.start for step, span in zip(steps, spans, strict=True))
    return rows.astype(np.int16).tobytes(), start, _quad(steps)


class _Writer:
    def __init__(self, slots: Sequence[int]) -> None:
        self.words = bytearray()
        self.steps: list[Launch | GemmLaunch] = []
        self.partials = 0
        self._index = {slot: index for index, slot in enumerate(slots)}
        self._written: dict[Hashable, int] = {}
        self._strides: dict[int, list[float]] = {}

    def _append(self, values: Any) -> int:
        at = len(self.words) // 8
        self.words += np.asarray(values, dtype=np.int64).tobytes()
        return at

    def _once(self, key: Hashable, values: Callable[[], Any]) -> int:
        if key not in self._written:
            self._written[key] = self._append(values())
        return self._written[key]

    def _weight(self, weight: NDArray[np.float64] | None) -> int:
        if weight is None:
            return -1
        values = np.ascontiguousarray(weight, dtype=np.float64).ravel().view(np.int64)
        return self._once(id(weight), lambda: np.concatenate([[weight.shape[1]], values]))

    def _order(self, operand: Source, idle: Sequence[bool]) -> thread_blocks.Order:
        """The target's axes by their stride in `operand`. It affects the speed only."""
        table = operand.view.table
        if id(table) not in self._strides:
            self._strides[id(table)] = np.abs(table[:, 1:]).sum(axis=0, dtype=float).tolist()
        strides = list(self._strides[id(table)])
        for major, minor in operand.view.pairs:  # a triangle's major stride is not in the table
            strides[major] = max(strides[major], strides[minor] + 0.5)
        by_axis = dict(zip(operand.axes, strides, strict=True))
        return tuple(sorted(range(4), key=lambda k: (True, k) if idle[k] else (False, by_axis[k])))

    def _operand(self, operand: Source, order: thread_blocks.Order) -> list[int]:
        view = operand.view
        rows, start, steps = _rows(operand.bounds, operand.axes)
        at = self._once((id(view.table), rows), lambda: view.table[np.frombuffer(rows, np.int16)])
        return [
            self._index[view.ref.slot],
            view.ref.offset,
            at + start,
            steps,
            self._once(operand.bounds, lambda: operand.bounds),
            _quad(operand.axes),
            _quad(order),
            _quad([operand.axes[k] for pair in view.pairs for k in pair]),
            *map(self._weight, operand.weights),
            _bits(operand.alpha),
        ]

    def sort(self, op: Sort) -> None:
        operands = [Source(op.target, (0, 1, 2, 3), op.bounds, 1.0), *op.sources]
        idle = [all(b - a <= 1 for a, b in zip(lo, hi, strict=True)) for lo, hi in op.bounds]
        orders = [self._order(operand, idle) for operand in operands]
        key = (op.bounds, op.target.pairs, frozenset(orders))
        tiles = thread_blocks.tile(*key)
        n_tiles = int(tiles.counts.sum())
        blocks = min(max(n_tiles, 1), MAX_BLOCKS)

        def boxes() -> NDArray[np.int64]:
            quads = [(field << _QUAD_SHIFTS).sum(axis=1) for field in (tiles.irreps, tiles.edges)]
            return np.stack([tiles.counts.cumsum() - tiles.counts, *quads], axis=1)

        record = [
            len(op.bounds[0][0]),
            self._once(key, boxes),
            len(tiles.counts),
            n_tiles,
            len(op.sources),
            op.accumulate,
            self.partials if op.measure else -1,
        ]
        # If the first source covers a tile, the tile need not be cleared.
        for index in sorted(range(len(operands)), key=lambda k: operands[k].bounds != op.bounds):
            record += self._operand(operands[index], orders[index])
        self.partials += blocks if op.measure else 0
        at = np.int64(self._append(record))
        self.steps.append(Launch("sort", (blocks,), (tiles.threads,), at))

    def gemm(self, op: Gemm) -> None:
        grouped, single = costs.split(op.blocks)
        refs = (op.a, op.b, op.c)
        if grouped:
            n_tiles, products = 0, []
            for m, n, k, a, b, c in grouped:
                n_tiles += costs.tiles(m) * costs.tiles(n)
                products += [n_tiles, m, n, k, op.a.offset + a, op.b.offset + b, op.c.offset + c]
            record = [self._index[ref.slot] for ref in refs]
            record += [op.trans_a, op.trans_b, op.accumulate, n_tiles, _bits(op.alpha)]
            at = np.int64(self._append(record + products))
            self.steps.append(Launch("gemm", (min(n_tiles, MAX_BLOCKS),), (THREADS,), at))
        for m, n, k, *offsets in single:
            operands = tuple(
                (self._index[ref.slot], int(ref.offset + offset))
                for ref, offset in zip(refs, offsets, strict=True)
            )
            form = ProductForm(
                op.trans_a, op.trans_b, int(m), int(n), int(k), op.alpha, op.accumulate
            )
            self.steps.append(GemmLaunch(form, operands))
