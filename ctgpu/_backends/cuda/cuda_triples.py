"""Sums a box of triple excitations on the GPU: for each block, cuBLAS and then one pass."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations_with_replacement, product
from math import prod
from typing import Any

import numpy as np

from ctgpu._backends.base import Array
from ctgpu._backends.cuda.device import Device
from ctgpu._backends.cuda.kernels import THREADS
from ctgpu._backends.cuda.matrix_products import ProductForm
from ctgpu._backends.triples_op import (
    CELL,
    OTHERS,
    WIDEST_BLOCK,
    BoxSums,
    TriplesBox,
    Words,
    couple,
)
from ctgpu._backends.triples_words import BoxWords

_Spans = tuple[slice, ...]

# As in kernels/triples.cu
_WARP, _DEPTH_UNIT = 32, 4
_BLOCK = np.dtype(
    [
        ("first", np.int32, 3),
        ("count", np.int32, 3),
        ("box", np.uint64),
        ("packed", np.uint64, 6),
        ("product", np.uint64, 6),
    ]
)
_MOST_THREAD_BLOCKS = 8192


def _blocks(box: TriplesBox) -> Iterator[_Spans]:
    """Parts of the box that fit in its `room`, cut down to where they have weights."""
    irreps, shape = box.holes.irreps, box.weights.shape
    # For the couplings, X and Y are dense.
    each = len(irreps) ** 2 * (len(irreps) if box.couplings else np.bincount(irreps).max())
    widths = list(map(min, shape, (CELL, CELL, WIDEST_BLOCK)))
    widths[: box.coupled] = shape[: box.coupled]
    while prod(widths) * each > box.room and prod(widths[box.coupled :]) > 1:
        axis = max(range(box.coupled, 3), key=lambda k: widths[k] if k < 2 else widths[k] / CELL)
        axis = axis if widths[axis] > 1 else 2
        widths[axis] = (widths[axis] + 1) // 2
    for corner in product(*(range(0, n, step) for n, step in zip(shape, widths, strict=True))):
        part = box.weights[tuple(map(slice, corner, np.add(corner, widths)))]
        if part.any():
            used = zip(corner, part.nonzero(), strict=True)
            yield tuple(slice(at + int(x.min()), at + int(x.max()) + 1) for at, x in used)


class _Operands:
    """Where the rows of a block's six operands are packed, and where their products lie.

    Each side has one product for each irrep. Its columns are the operand that has `c`.
    """

    def __init__(self, device: Device, box: TriplesBox, irreps: list[Words]) -> None:
        self.products: list[tuple[ProductForm, int, int, int]] = []
        self.n_packed = self.n_products = 0
        holes, tables = box.holes.irreps, []
        for r, (p, q) in enumerate(OTHERS):
            left = _multiplied(np.zeros(2, int), irreps[p], holes, irreps[q])
            right = _multiplied(holes, holes, irreps[r])
            depths = np.sum([segment.depths for segment in box.segments[r]], axis=0)
            if r == 2:
                tables += self._place(left, right, depths)
            else:
                tables += reversed(self._place(right, left, depths))
        self.most_rows = max(table.shape[1] for table in tables)
        self._tables = device.upload(np.concatenate([table.ravel() for table in tables]))
        sizes = np.repeat([table.shape[1] for table in tables], 2)
        starts = device.address(self._tables) + 8 * (sizes.cumsum() - sizes)
        self.packed, self.product = starts[::2], starts[1::2]

    def _place(self, rows: Words, columns: Words, depths: Words) -> list[Words]:
        tables = [np.empty((2, len(irreps)), np.int64) for irreps in (rows, columns)]
        for h, depth in enumerate(depths.tolist()):
            depth = max(-(-depth // _DEPTH_UNIT), 1) * _DEPTH_UNIT
            down, across = np.flatnonzero(rows == h), np.flatnonzero(columns == h)
            m, n, a, c = len(down), len(across), self.n_packed, self.n_products
            b = a + m * depth
            tables[0][:, down] = a + depth * np.arange(m), c + n * np.arange(m)
            tables[1][:, across] = b + depth * np.arange(n), np.arange(n)
            self.n_packed, self.n_products = b + n * depth, c + m * n
            if m and n:
                self.products.append((ProductForm(False, True, m, n, depth), a, b, c))
        return tables


def _multiplied(*irreps: Words) -> Words:
    total = np.zeros(1, np.int64)
    for each in irreps:
        total = (total[:, None] ^ each).ravel()
    return total


class CudaTriples:
    """The sums over one box. They stay on the device until the last block is done."""

    def __init__(self, device: Device, box: TriplesBox, contract: Callable[..., Array]) -> None:
        self._device, self._box, self._contract = device, box, contract
        self._words = BoxWords(replace(box, couplings=()), device.upload, device.address)
        irreps, zeros = box.holes.irreps, device.cupy.zeros
        self._triples = np.array(list(combinations_with_replacement(range(len(irreps)), 3)))[
            :, ::-1
        ]
        holes = np.concatenate([np.searchsorted(irreps, irreps), self._triples.ravel()])
        self._holes = device.upload(holes.astype(np.int32))
        self._active = device.upload(np.flatnonzero(box.holes.active))
        self._matrices = [device.upload(coupling.matrix) for coupling in box.couplings]
        self._by_triple = zeros(len(self._triples))
        self._couplings = zeros((len(box.couplings), box.weights.shape[2]))
        self._operands: dict[tuple[bytes, ...], _Operands] = {}
        self._buffers: dict[str, Array] = {}

    def _buffer(self, name: str, size: int, dtype: Any = np.float64) -> Array:
        """Memory that later blocks use again."""
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)
            self._buffers[name] = self._device.cupy.empty(size, dtype=dtype)
        return self._buffers[name][:size]

    def _multiply(self, spans: _Spans) -> tuple[Array, Any]:
        """The products of a block, and the structure that describes it to the kernels."""
        device, box, dtype = self._device, self._box, self._box.dtype
        irreps = [tile.irreps[span] for tile, span in zip(box.tiles, spans, strict=True)]
        key = tuple(each.tobytes() for each in irreps)
        if key not in self._operands:
            self._operands = {key: _Operands(device, box, irreps)}
        operands = self._operands[key]
        extent = [span.start for span in spans], list(map(len, irreps))
        block = np.array(
            [(*extent, self._words.address, operands.packed, operands.product)], _BLOCK
        )
        packed = self._buffer("packed", operands.n_packed, dtype)
        products = self._buffer("products", operands.n_products, dtype)
        columns = min(-(-operands.most_rows * _WARP // THREADS), _MOST_THREAD_BLOCKS)
        device.kernels[f"triples_pack_{dtype.name}"]((columns, 6), (THREADS,), (packed, block))
        starts = [device.address(array) for array in (packed, packed, products)]
        for form, *offsets in operands.products:
            addresses = [x + at * dtype.itemsize for x, at in zip(starts, offsets, strict=True)]
            device.products.multiply(form, addresses, dtype)
        return products, block

    def _add(self, spans: _Spans) -> None:
        device, box, xp = self._device, self._box, self._device.cupy
        products, block = self._multiply(spans)
        n_a, n_b, n_c = shape = [span.stop - span.start for span in spans]
        size, count, o = prod(shape), len(self._triples), len(box.holes.irreps)
        energies = self._buffer("energies", count * size).reshape(count, size)
        x, y = (self._buffer(name, size * o**3 if box.couplings else 0) for name in "xy")
        fewest = min((sum(k in "xy" for k in c.left[3:]) for c in box.couplings), default=4)
        device.kernels[f"triples_pass_{box.dtype.name}"](
            (-(-count * size // THREADS),),
            (THREADS,),
            (energies, x, y, products, block, self._holes, np.int64(count), np.int64(fewest)),
        )
        self._by_triple += energies @ xp.ones(size)
        for k, (coupling, matrix) in enumerate(zip(box.couplings, self._matrices, strict=True)):
            x, y = (part.reshape(n_a, n_b, o, o, o, n_c) for part in (x, y))
            self._couplings[k, spans[2]] += couple(
                coupling, x, y, matrix, self._active, self._contract
            )

    def sums(self) -> BoxSums:
        """See `Backend.triples`."""
        for spans in _blocks(self._box):
            self._add(spans)
        download = self._device.download
        n_active = self._box.holes.active[self._triples].sum(axis=1)
        by_active = np.bincount(n_active, download(self._by_triple), 4).astype(np.float64)
        return BoxSums(by_active, download(self._couplings).sum(axis=1))
