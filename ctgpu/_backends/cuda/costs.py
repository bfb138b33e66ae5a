"""How instructions become launches. Needs neither CuPy nor a GPU."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from math import inf, prod

from ctgpu._backends.ops import Gemm, Op

WORKSPACE = 256 << 20
"""Bytes allowed for `CACHED`, small arrays, descriptors, and cuBLAS's and cuTENSOR's workspace."""
CACHED = 128 << 20
"""Bytes of freed arrays that may be kept for reuse."""
GRANULE = 2 << 20
"""The driver hands out large allocations in multiples of this."""
LARGEST_EIGENPROBLEM = 23_150
"""Above this order, cuSOLVER's workspace overflows 32 bits: `MAX_EIGH_DIM` in gpu4pyscf."""

SLOTS_PER_BIND = 256
"""Slot addresses that one launch carries in its arguments; as in `common.cuh`."""
GEMM_TILE = 32
"""The edge of a tile of the grouped product, along m, n and k; as in `gemm.cu`."""

# Round figures for a data-centre GPU, in microseconds. They are assumed, not measured, and only
# decide which of two correct routes is taken.
LAUNCH = 6.0
_CUBLAS_CALL = 10.0
_CUBLAS_FLOP = 1 / 12e6
_GROUPED_FLOP = 1 / 2.5e6
_GROUPED_STEP = 1.0  # a thread block takes its steps along k one after the other

CUBLAS_SPAN = 2**31 - 1
"""The most elements that a matrix may span. cuBLAS 13.6 is reported to fail beyond it."""
SYRK_ORDER = 512
"""From this order on, a triangle has tiles enough to fill a GPU. It too is assumed."""

Block = tuple[int, int, int, int, int, int]


def eigh_workspace(n: int) -> int | None:
    """`Backend.eigh_workspace` with no cuSOLVER to ask: 4n² elements, which overflow there."""
    return None if n > LARGEST_EIGENPROBLEM else 8 * 4 * n * n


def tiles(extent: int) -> int:
    """How many tiles of the grouped product cover `extent`."""
    return -(-extent // GEMM_TILE)


def _busy(block: Block) -> float:
    m, n, k = block[:3]
    return 2 * tiles(m) * tiles(n) * tiles(k) * GEMM_TILE**3 * _GROUPED_FLOP


def _grouped_time(blocks: Sequence[Block]) -> float:
    if not blocks:
        return 0.0
    longest = max(tiles(block[2]) for block in blocks) * _GROUPED_STEP
    return LAUNCH + max(longest, sum(map(_busy, blocks)))


def _cublas_time(block: Block) -> float:
    m, n, k = block[:3]
    if k == 0 or max(m, n, k) > CUBLAS_SPAN:
        return inf
    return _CUBLAS_CALL + 2 * m * n * k * _CUBLAS_FLOP


@lru_cache(maxsize=4096)
def split(blocks: tuple[Block, ...]) -> tuple[tuple[Block, ...], tuple[Block, ...]]:
    """The blocks that share one launch of the grouped kernel, and those that go to cuBLAS."""
    ranked = sorted(blocks, key=lambda block: _grouped_time([block]) - _cublas_time(block))
    cut = min(
        range(len(ranked) + 1),
        key=lambda n: _grouped_time(ranked[:n]) + sum(map(_cublas_time, ranked[n:])),
    )
    return tuple(ranked[:cut]), tuple(ranked[cut:])


def pieces(trans_a: bool, trans_b: bool, m: int, n: int, k: int) -> tuple[range, range, range]:
    """Where a product is cut along m, n and k, so that no matrix spans more than `CUBLAS_SPAN`."""
    pitches = (
        max(n, 1 if trans_a else k),
        k if trans_b else 1,
        max(m if trans_a else 1, 1 if trans_b else n),
    )
    along_m, along_n, along_k = (
        range(0, extent, CUBLAS_SPAN // max(pitch, 1))
        for extent, pitch in zip((m, n, k), pitches, strict=True)
    )
    return along_m, along_n, along_k


def slots_used(ops: Sequence[Op]) -> list[int]:
    """The slots that `ops` name, in ascending order."""
    used: set[int] = set()
    for op in ops:
        if isinstance(op, Gemm):
            used.update((op.a.slot, op.b.slot, op.c.slot))
        else:
            used.add(op.target.ref.slot)
            used.update(source.view.ref.slot for source in op.sources)
    return sorted(used)


def launches(ops: Sequence[Op]) -> int:
    """Kernels and cuBLAS calls in one run of `ops`, with those that hand over the slots."""
    count = -(-len(slots_used(ops)) // SLOTS_PER_BIND)
    for op in ops:
        if isinstance(op, Gemm):
            grouped, single = split(op.blocks)
            cuts = (pieces(op.trans_a, op.trans_b, *block[:3]) for block in single)
            count += bool(grouped) + sum(prod(map(len, cut)) for cut in cuts)
        else:
            count += 1
    return count
