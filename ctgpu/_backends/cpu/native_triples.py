"""Hands a box of triple excitations to the C++ kernels, one vector's worth of `c` at a time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ctgpu._backends.cpu.native_library import address, check, library
from ctgpu._backends.triples_op import Axis, BoxSums, Coupling, Rows, TriplesBox, Words

# As in kernels/triples.h
_IRREPS = 8
_MOST_LANES = 16


class _NativeBox:
    """Lays out the structures of `kernels/triples.h`, and keeps alive all that they point to."""

    def __init__(self, box: TriplesBox) -> None:
        self._held: list[Any] = []
        words = [word for axis in (*box.tiles, box.holes) for word in self._axis(axis)]
        words.append(self._pointer(box.weights, np.float64))
        for segments, disconnected in zip(box.segments, box.disconnected, strict=True):
            listed = []
            for *factors, depths in segments:
                listed += [word for rows in factors for word in self._rows(rows)]
                listed += depths.tolist() + [0] * (_IRREPS - len(depths))
            words += len(segments), self._pointer(listed)
            words += [word for term in disconnected for word in self._rows(term.doubles)]
            words += [self._pointer(term.singles, np.float64) for term in disconnected]
        couplings = [word for coupling in box.couplings for word in self._coupling(coupling)]
        words += len(box.couplings), self._pointer(couplings), box.coupled, box.most_active_holes
        self.box = self._pointer([*words, int(np.float64(box.damping).view(np.int64))])

    def _pointer(self, values: Any, dtype: DTypeLike = np.int64) -> int:
        self._held.append(np.ascontiguousarray(values, dtype))
        return address(self._held[-1])

    def _axis(self, axis: Axis) -> list[int]:
        return [len(axis.irreps), *map(self._pointer, axis, (np.int64, np.float64, np.bool_))]

    def _rows(self, rows: Rows) -> list[int]:
        return [address(rows.data), self._pointer(rows.starts)]

    def _coupling(self, coupling: Coupling) -> list[int]:
        left, right = (labels.replace("c", "") for labels in (coupling.left, coupling.right))
        others = "".join(x for x in left if x not in "xy")
        axes = [*map(left.index, "xy" + others), *map(right.index, "uw" + others)]
        return [self._pointer(coupling.matrix, np.float64), *axes]


def _strips(irreps: Words, lanes: int) -> Iterator[tuple[int, int]]:
    """The start and length of runs of one irrep that fit in a vector."""
    for start, stop in pairwise(np.searchsorted(irreps, range(_IRREPS + 1)).tolist()):
        yield from ((first, min(lanes, stop - first)) for first in range(start, stop, lanes))


def triples(box: TriplesBox, threads: int) -> BoxSums:
    """See `Backend.triples`. The sums do not depend on the number of threads."""
    written, sums, itemsize = _NativeBox(box), BoxSums.zero(box), box.dtype.itemsize
    holes = 4 + _MOST_LANES
    couplings = holes + len(sums.holes)
    for first, count in _strips(box.tiles[2].irreps, library().ctgpu_triples_lanes(itemsize)):
        rows = np.zeros((*box.weights.shape[:2], couplings + len(box.couplings)))
        check(library().ctgpu_triples(written.box, first, count, address(rows), itemsize, threads))
        total = rows.sum(axis=(0, 1))
        sums.by_active[:] += total[:4]
        sums.holes[:] += total[holes:couplings]
        sums.couplings[:] += total[couplings:]
        sums.particles[:, :, first : first + count] = rows[:, :, 4 : 4 + count]
    return sums
