"""Hands a box of triple excitations to the C++ kernels, one vector's worth of `c` at a time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ctgpu._backends.cpu.native_library import address, check, library
from ctgpu._backends.triples_op import BoxSums, TriplesBox, Words
from ctgpu._backends.triples_words import IRREPS, BoxWords

_MOST_LANES = 16
"""As in kernels/triples.h."""


def _strips(irreps: Words, lanes: int) -> Iterator[tuple[int, int]]:
    """The start and length of runs of one irrep that fit in a vector."""
    for start, stop in pairwise(np.searchsorted(irreps, range(IRREPS + 1)).tolist()):
        yield from ((first, min(lanes, stop - first)) for first in range(start, stop, lanes))


def triples(box: TriplesBox, threads: int) -> BoxSums:
    """See `Backend.triples`. The sums do not depend on the number of threads."""
    words, sums, itemsize = (
        BoxWords(box, np.asarray, address),
        BoxSums.zero(box),
        box.dtype.itemsize,
    )
    holes = 4 + _MOST_LANES
    couplings = holes + len(sums.holes)
    for first, count in _strips(box.tiles[2].irreps, library().ctgpu_triples_lanes(itemsize)):
        rows = np.zeros((*box.weights.shape[:2], couplings + len(box.couplings)))
        strip = words.address, first, count
        check(library().ctgpu_triples(*strip, address(rows), itemsize, threads))
        total = rows.sum(axis=(0, 1))
        sums.by_active[:] += total[:4]
        sums.holes[:] += total[holes:couplings]
        sums.couplings[:] += total[couplings:]
        sums.particles[:, :, first : first + count] = rows[:, :, 4 : 4 + count]
    return sums
