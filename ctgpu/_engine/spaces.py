"""Index ranges, resolved by irrep."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import ClassVar
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray


class Space:
    """The coordinates `lo[h] <= x < hi[h]` of each irrep `h`, in order of irrep.

    `cuts` divide all values of the same kind of index into *segments*. The compiler skips dead
    work a segment at a time, and `mask` has a bit for each segment that this space meets. Equal
    spaces are one object, so they hash and compare by identity.
    """

    __slots__ = ("__weakref__", "bounds", "cuts", "dims", "hi", "lo", "mask", "size")
    _known: ClassVar[WeakValueDictionary[object, Space]] = WeakValueDictionary()

    lo: tuple[int, ...]
    hi: tuple[int, ...]
    cuts: tuple[tuple[int, ...], ...]
    bounds: tuple[tuple[int, ...], tuple[int, ...]]
    dims: tuple[int, ...]
    size: int
    mask: int

    def __new__(
        cls, lo: Sequence[int], hi: Sequence[int], cuts: tuple[tuple[int, ...], ...] = ()
    ) -> Space:
        """There is one more of the `cuts` than there are segments, or there is none."""
        dims = tuple(max(b - a, 0) for a, b in zip(lo, hi, strict=True))
        start = tuple(a if d else 0 for a, d in zip(lo, dims, strict=True))
        self = cls._known.get((start, dims, cuts))
        if self is None:
            self = super().__new__(cls)
            self.lo, self.dims, self.cuts, self.size = start, dims, cuts, sum(dims)
            self.hi = tuple(a + d for a, d in zip(start, dims, strict=True))
            self.bounds = (self.lo, self.hi)
            self.mask = 0 if cuts else int(self.size > 0)
            for k in range(len(cuts) - 1):
                spans = zip(self.lo, self.hi, cuts[k], cuts[k + 1], strict=True)
                self.mask |= any(max(a, c) < min(b, d) for a, b, c, d in spans) << k
            cls._known[start, dims, cuts] = self
        return self

    @classmethod
    def of(cls, dims: Sequence[int]) -> Space:
        """An index of its own kind, with `dims[h]` values in irrep `h`."""
        return cls([0] * len(dims), dims)

    def __repr__(self) -> str:
        return f"Space({self.lo}, {self.hi})"

    def __and__(self, other: Space) -> Space:
        return self if self is other else _intersection(self, other)

    def __or__(self, other: Space) -> Space:
        """The smallest space that holds both."""
        return self if self is other else _hull(self, other)

    def __le__(self, other: Space) -> bool:
        return (self & other) is self

    def within(self, mask: int) -> Space:
        """The part in a run of segments."""
        return self if not self.mask & ~mask else _within(self, mask)

    def slice(self, start: int, stop: int) -> Space:
        """The values at positions `start <= position < stop`."""
        lo, hi, before = [], [], 0
        for a, d in zip(self.lo, self.dims, strict=True):
            lo.append(a + min(max(start - before, 0), d))
            hi.append(a + min(max(stop - before, 0), d))
            before += d
        return Space(lo, hi, self.cuts)

    def split(self, parts: int) -> list[Space]:
        """At most `parts` non-empty slices of nearly equal size."""
        parts = min(parts, self.size)
        return [
            self.slice(k * self.size // parts, (k + 1) * self.size // parts) for k in range(parts)
        ]

    def irreps(self) -> NDArray[np.intp]:
        """The irrep at each position."""
        return np.repeat(np.arange(len(self.dims)), self.dims)

    def positions(self, whole: Space) -> NDArray[np.intp]:
        """Where each value stands in a space that holds this one."""
        return _positions(self, whole)


Box = tuple[Space, ...]


@lru_cache(maxsize=16384)
def _intersection(a: Space, b: Space) -> Space:
    return Space(list(map(max, a.lo, b.lo)), list(map(min, a.hi, b.hi)), a.cuts)


@lru_cache(maxsize=4096)
def _hull(a: Space, b: Space) -> Space:
    spans = zip(a.lo, a.dims, b.lo, b.dims, strict=True)
    lo = [min(x, y) if m and n else x + y for x, m, y, n in spans]
    return Space(lo, list(map(max, a.hi, b.hi)), a.cuts)


@lru_cache(maxsize=4096)
def _within(space: Space, mask: int) -> Space:
    first, last = (mask & -mask).bit_length() - 1, mask.bit_length()
    return space & Space(space.cuts[first], space.cuts[last], space.cuts)


@lru_cache(maxsize=256)
def _positions(part: Space, whole: Space) -> NDArray[np.intp]:
    starts = np.cumsum((0, *whole.dims[:-1])) - whole.lo
    spans = zip(part.lo, part.hi, starts, strict=True)
    positions = np.concatenate([np.arange(a, b) + start for a, b, start in spans])
    positions.flags.writeable = False  # every caller gets this one array
    return positions


def meet(a: Box, b: Box) -> Box | None:
    """The intersection of two boxes, or None if it is empty."""
    box = []
    for x, y in zip(a, b, strict=True):
        z = x if x is y else _intersection(x, y)
        if not z.size:
            return None
        box.append(z)
    return tuple(box)
