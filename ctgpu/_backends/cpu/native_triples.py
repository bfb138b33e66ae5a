"""Hands a box of triple excitations to the C++ kernels, one vector's worth of `c` at a time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ctgpu._backends.cpu.native_library import address, check, library
from ctgpu._backends.triples_op import BoxSums, TriplesBox, Words
from ctgpu._backends.triples_words import IRREPS, BoxWords


def _strips(irreps: Words, lanes: int) -> Iterator[tuple[int, int]]:
    """The start and length of runs of one irrep that fit in a vector."""
    for start, stop in pairwise(np.searchsorted(irreps, range(IRREPS + 1)).tolist()):
        yield from ((first, min(lanes, stop - first)) for first in range(start, stop, lanes))


def triples(box: TriplesBox, threads: int) -> BoxSums:
    """See `Backend.triples`. The sums do not depend on the number of threads."""
    words, itemsize = BoxWords(box, np.asarray, address), box.dtype.itemsize
    rows = np.zeros((*box.weights.shape[:2], 4 + len(box.couplings)))
    for strip in _strips(box.tiles[2].irreps, library().ctgpu_triples_lanes(itemsize)):
        check(library().ctgpu_triples(words.address, *strip, address(rows), itemsize, threads))
    return BoxSums(*np.split(rows.sum(axis=(0, 1)), [4]))
