"""Seeded random instructions with their operands, for checking a back end against the twins."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctgpu._backends import twins
from ctgpu._backends.ops import Bounds, Gemm, Op, Ref, Sort, Source, View

_Pairs = tuple[tuple[int, int], ...]


@dataclass(frozen=True, slots=True)
class Sample:
    """Instructions and the slots they start from. Output that must not be read holds NaN."""

    ops: tuple[Op, ...]
    slots: tuple[NDArray[Any], ...]

    def expected(self) -> tuple[list[NDArray[Any]], float]:
        """The slots and the measured sum after a run of the twins."""
        slots = [slot.copy() for slot in self.slots]
        program = twins.TwinProgram(self.ops)
        program.run(slots, slots[0].dtype)
        return slots, program.measured()


def _table(
    rng: np.random.Generator, bounds: Bounds, pairs: _Pairs
) -> tuple[NDArray[np.int64], int]:
    """A table that stores `bounds` in a random axis order, and the number of elements it spans."""
    g = len(bounds[0][0])
    paired = {axis for pair in pairs for axis in pair}
    groups: list[tuple[int, ...]] = [*pairs, *((k,) for k in range(4) if k not in paired)]
    groups = [groups[k] for k in rng.permutation(len(groups))]
    split = int(rng.integers(len(groups) + 1))

    def compound(part: Sequence[tuple[int, ...]]) -> list[tuple[dict[int, int], int, list[int]]]:
        """The blocks of a row or column index: irreps, size, and origin with four strides."""
        axes = [axis for group in part for axis in group]
        blocks = []
        for irreps in itertools.product(range(g), repeat=len(axes)):
            h = dict(zip(axes, irreps, strict=True))
            row, size = [0] * 5, 1
            for group in reversed(part):
                if len(group) == 2 and h[group[0]] < h[group[1]]:
                    size = 0
                elif len(group) == 2 and h[group[0]] == h[group[1]]:
                    start, stop = (edge[h[group[0]]] for edge in bounds[group[0]])
                    width = max(stop, bounds[group[1]][1][h[group[1]]])
                    row[0] -= start * (start + 1) // 2 * size
                    row[1 + group[1]] = size
                    size *= width * (width + 1) // 2 - start * (start + 1) // 2
                else:
                    for axis in reversed(group):
                        start, stop = (edge[h[axis]] for edge in bounds[axis])
                        row[0] -= start * size
                        row[1 + axis] = size
                        size *= stop - start
            if size:
                blocks.append((h, size, row))
        return blocks

    def by_irrep(part: Sequence[tuple[int, ...]]) -> list[list[Any]]:
        sectors: list[list[Any]] = [[] for _ in range(g)]
        for block in compound(part):
            irrep = 0
            for h in block[0].values():
                irrep ^= h
            sectors[irrep].append(block)
        return sectors

    table, at = np.zeros((g**3, 5), np.int64), 0
    for rows, columns in zip(by_irrep(groups[:split]), by_irrep(groups[split:]), strict=True):
        width = sum(size for _, size, _ in columns)
        for h_row, height, row in rows:
            left = 0
            for h_column, size, column in columns:
                h = h_row | h_column
                entry = [r * width + c for r, c in zip(row, column, strict=True)]
                entry[0] += at + left
                table[(h[0] * g + h[1]) * g + h[2]] = entry
                left += size
            at += height * width
    return table, at


def _within(rng: np.random.Generator, bounds: Bounds, chance: float) -> Bounds:
    """`bounds`, with each axis narrowed at random with probability `chance`."""
    narrowed = []
    for lo, hi in bounds:
        if rng.random() < chance:
            cut = rng.integers(lo, np.add(hi, 1))
            lo, hi = (lo, tuple(cut.tolist())) if rng.random() < 0.5 else (tuple(cut.tolist()), hi)
        narrowed.append((lo, hi))
    return tuple(narrowed)


def _pairs(rng: np.random.Generator, chance: float) -> _Pairs:
    if rng.random() >= chance:
        return ()
    a, b, c, d = rng.permutation(4).tolist()
    return ((a, b), (c, d))[: rng.integers(1, 3)]


def random_sort(
    seed: int,
    g: int,
    dtype: DTypeLike = np.float64,
    *,
    extent: int | Sequence[int] | None = None,
    n_sources: int | None = None,
    triangles: float = 0.3,
) -> Sample:
    """One sort in a group of order `g`.

    An axis has at most `extent` elements in each irrep, and a view has triangular pairs with
    probability `triangles`.
    """
    rng = np.random.default_rng([seed, g])
    extents = np.broadcast_to({1: 13, 2: 9, 4: 5, 8: 3}[g] if extent is None else extent, 4)
    if n_sources is None:
        n_sources = int(rng.choice([0, 1, 1, 1, 2, 2, 3, 3, 5, 8, 40 if g < 8 else 12]))
    stored = []
    for most in extents:
        lo = rng.integers(0, 3, g) * rng.integers(2)
        hi = lo + rng.integers(0 if g > 2 else (most + 1) // 2, most + 1, g)
        if rng.random() < 0.08:  # the padding of a lower rank
            lo, hi = np.zeros(g, int), np.eye(1, g, dtype=int)[0]
        stored.append((tuple(lo.tolist()), tuple(hi.tolist())))
    whole = tuple(stored)
    bounds = _within(rng, whole, 0.1)
    sizes = [0, 0, 0]

    def view(slot: int, held: Bounds, pairs: _Pairs) -> View:
        table, size = _table(rng, held, pairs)
        offset = sizes[slot] + int(rng.integers(4))
        sizes[slot] = offset + size
        return View(Ref(slot, offset), table, pairs)

    target = view(0, whole, _pairs(rng, triangles))
    sources = []
    for _ in range(n_sources):
        axes = tuple(rng.permutation(4).tolist())
        part = _within(rng, bounds, 0.25)
        held = whole if rng.random() < 0.5 else part
        pairs = _pairs(rng, triangles)
        if pairs and target.pairs and rng.random() < 0.5:
            pairs = tuple((axes.index(major), axes.index(minor)) for major, minor in target.pairs)
        weights = tuple(
            rng.normal(size=(g, max(hi) + 1)) if rng.random() < 0.1 else None for _, hi in whole
        )
        source = view(int(rng.integers(1, 3)), tuple(held[k] for k in axes), pairs)
        sources.append(Source(source, axes, part, float(rng.normal()), weights))

    accumulate, measure = (bool(flag) for flag in rng.random(2) < 0.4)
    slots = tuple(rng.normal(size=size + 3).astype(dtype) for size in sizes)
    if not accumulate:
        slots[0][:] = np.nan
    return Sample((Sort(target, bounds, tuple(sources), accumulate, measure),), slots)


def random_gemm(seed: int, g: int, dtype: DTypeLike = np.float64, *, extent: int = 40) -> Sample:
    """Up to `g` products with extents of at most `extent`, many of them skinny."""
    rng = np.random.default_rng([seed, g])
    trans_a, trans_b, accumulate = (bool(flag) for flag in rng.random(3) < 0.5)
    starts = rng.integers(5, size=3).tolist()
    blocks, a, b, c = [], 0, 0, 0
    for _ in range(rng.integers(1, g + 1)):
        m, n, k = (int(rng.integers(1, (6 if rng.random() < 0.3 else extent) + 1)) for _ in "mnk")
        if not accumulate and rng.random() < 0.1:
            k = 0
        blocks.append((m, n, k, a, b, c))
        a, b, c = a + m * k, b + k * n, c + m * n + int(rng.integers(2))
    slots = tuple(
        (rng.normal(size=start + size + 3) / math.sqrt(math.sqrt(extent))).astype(dtype)
        for start, size in zip(starts, (a, b, c), strict=True)
    )
    if not accumulate:
        slots[2][:] = np.nan
    ref_a, ref_b, ref_c = (Ref(slot, start) for slot, start in enumerate(starts))
    alpha = float(rng.normal())
    op = Gemm(ref_a, ref_b, ref_c, trans_a, trans_b, alpha, accumulate, tuple(blocks))
    return Sample((op,), slots)


def samples(count: int, dtype: DTypeLike = np.float64, seed: int = 0) -> Iterator[Sample]:
    """`count` sorts and `count` groups of products, cycling through the four group orders."""
    for index in range(count):
        yield random_sort(seed + index, 1 << index % 4, dtype)
        yield random_gemm(seed + index, 1 << index % 4, dtype)
