"""Sets of blocks of an iteration space, as bit sets.

Each axis has up to three segments. A *cell* is one segment of each axis, and a *region* gives a
mask of segments for each axis.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache, lru_cache, reduce
from operator import or_

Region = tuple[int, ...]
_SEGMENTS = 3
EVERY = 2**_SEGMENTS - 1


@cache
def _planes(rank: int) -> list[list[int]]:
    """`[axis][mask]`: the cells whose segment on that axis is in the mask."""
    planes = []
    for axis in range(rank):
        single = [0] * _SEGMENTS
        run, period = _SEGMENTS**axis, _SEGMENTS ** (axis + 1)
        for start in range(0, _SEGMENTS**rank, period):
            for segment in range(_SEGMENTS):
                single[segment] |= ((1 << run) - 1) << (start + segment * run)
        planes.append(
            [sum(s for k, s in enumerate(single) if mask >> k & 1) for mask in range(EVERY + 1)]
        )
    return planes


@lru_cache(maxsize=16384)
def cells(region: Region) -> int:
    """The cells of a region."""
    bits = -1
    for plane, mask in zip(_planes(len(region)), region, strict=True):
        bits &= plane[mask]
    return bits


def union(regions: Iterable[Region]) -> int:
    """The cells of any of the regions."""
    bits = 0
    for region in regions:
        bits |= cells(region)
    return bits


def hull(regions: Iterable[Region]) -> Region:
    """The smallest region, a run of segments on every axis, that holds them all."""
    masks = (reduce(or_, axis) for axis in zip(*regions, strict=True))
    return tuple([(1 << mask.bit_length()) - (mask & -mask) for mask in masks])


@lru_cache(maxsize=4096)
def cover(bits: int, rank: int, free: int = 0) -> tuple[Region, ...]:
    """Few disjoint regions, each a run of segments on every axis, that make up a set of cells.

    Regions grow along the last axes first, and may take in the cells of `free`.
    """
    regions = []
    while bits:
        cell = bits.bit_length() - 1
        region = [1 << (cell // _SEGMENTS**axis % _SEGMENTS) for axis in range(rank)]
        for axis in reversed(range(rank)):
            for step in (1, 2, 1, 2):
                mask = region[axis]
                region[axis] = (mask | (mask >> 1 if step == 1 else mask << 1)) & EVERY
                if cells(tuple(region)) & ~(bits | free):
                    region[axis] = mask
        regions.append(tuple(region))
        bits &= ~cells(regions[-1])
    return tuple(regions)
