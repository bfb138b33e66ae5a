"""Where the elements of a block lie in memory.

A block is stored by the direct product decomposition: its axes form a row group and a column
group, and each irrep of the group has one dense matrix. A contraction over a group is then one
matrix product per irrep.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctgpu._engine.spaces import Box


@lru_cache(maxsize=64)
def _irrep_grid(order: int, rank: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """All tuples of irreps, and a one-hot matrix of their products."""
    tuples = np.indices((order,) * rank, dtype=np.int64).reshape(rank, order**rank)
    product = np.bitwise_xor.reduce(tuples, axis=0)
    return tuples, (product == np.arange(order)[:, None]).astype(np.int64)


class Group:
    """Axes fused into one matrix index. A `triangle` is two axes with `first >= second`."""

    def __init__(self, order: int, spaces: Box, triangle: bool) -> None:
        self.order, self.spaces, self.triangle = order, spaces, triangle
        rank = len(spaces)
        irreps, product = _irrep_grid(order, rank)
        address = np.zeros((1 + rank, order**rank), dtype=np.int64)
        size = np.ones(order**rank, dtype=np.int64)
        for k in reversed(range(rank)):
            lo, dims = np.array((spaces[k].lo, spaces[k].dims))[:, irreps[k]]
            address[1 + k] = size
            address[0] -= lo * size
            size = size * dims
        if triangle:
            size[irreps[0] < irreps[1]] = 0
            major, minor = spaces
            for h in range(order):
                low, at = minor.lo[h], h * order + h
                first, last = major.lo[h] - low, major.hi[h] - low
                skipped = first * (first + 1) // 2
                size[at] = last * (last + 1) // 2 - skipped
                address[:, at] = low * (low - 1) // 2 - skipped - low, -low, 1
        running = (product * size).cumsum(axis=1)
        address[0] += (running * product).sum(axis=0) - size
        self.address = address.T
        """For each tuple of irreps, the offset and the strides within the matrix index."""
        self.dims: tuple[int, ...] = tuple(running[:, -1].tolist())

    @cached_property
    def elements(self) -> list[NDArray[np.intp]]:
        """For each irrep, the flat positions in a dense array that the matrix index runs over."""
        key = np.zeros(1, dtype=np.int16)
        product = np.zeros(1, dtype=np.int16)
        for space in self.spaces:
            irreps = space.irreps().astype(np.int16)
            key = (key[:, None] * self.order + irreps).ravel()
            product = (product[:, None] ^ irreps).ravel()
        key += product * self.order ** len(self.spaces)
        return np.split(np.argsort(key, kind="stable"), np.cumsum(self.dims[:-1]))


@lru_cache(maxsize=4096)
def group(order: int, spaces: Box, triangle: bool = False) -> Group:
    """The shared `Group` of these axes."""
    return Group(order, spaces, triangle)


@lru_cache(maxsize=64)
def _box_groups(order: int, n_rows: int, rank: int) -> tuple[NDArray[np.int64], ...]:
    """For each row of a view's table: its row irreps, its column irreps, and their product."""
    first, _ = _irrep_grid(order, 3)
    irreps = np.vstack([first, np.bitwise_xor.reduce(first, axis=0)])

    def fused(axes: NDArray[np.int64]) -> NDArray[np.int64]:
        return order ** np.arange(len(axes))[::-1] @ axes

    rows = irreps[:n_rows]
    return fused(rows), fused(irreps[n_rows:rank]), np.bitwise_xor.reduce(rows, axis=0)


class Layout:
    """A totally symmetric block of rank four or less, with its axes in memory order."""

    def __init__(self, rows: Group, columns: Group) -> None:
        self.rows, self.columns = rows, columns
        self.order = rows.order
        self.spaces: Box = rows.spaces + columns.spaces
        self.n_rows = len(rows.spaces)
        self.pairs = ((0, 1),) * rows.triangle + (
            (self.n_rows, self.n_rows + 1),
        ) * columns.triangle
        sizes = (m * n for m, n in zip(rows.dims, columns.dims, strict=True))
        *self.starts, self.size = accumulate(sizes, initial=0)

    @cached_property
    def table(self) -> NDArray[np.int64]:
        """The offsets and strides that a back end's `View` takes."""
        rank = len(self.spaces)
        row, column, irrep = _box_groups(self.order, self.n_rows, rank)
        start, width = np.array((self.starts, self.columns.dims))[:, irrep]
        table = np.zeros((self.order**3, 5), dtype=np.int64)
        table[:, : 1 + self.n_rows] = self.rows.address[row] * width[:, None]
        columns = self.columns.address[column]
        table[:, 0] += start + columns[:, 0]
        table[:, 1 + self.n_rows : 1 + rank] = columns[:, 1:]
        return table

    def matrices(self, flat: Any) -> list[Any]:
        """The matrix of each irrep, as views of a block's memory."""
        shapes = zip(self.starts, self.rows.dims, self.columns.dims, strict=True)
        return [flat[start : start + m * n].reshape(m, n) for start, m, n in shapes]

    def to_dense(self, flat: NDArray[Any]) -> NDArray[Any]:
        """A block on the host as a dense array over its spaces."""
        shape = [space.size for space in self.spaces]
        dense = np.zeros((sum(self.rows.dims), sum(self.columns.dims)), dtype=flat.dtype)
        for h, matrix in enumerate(self.matrices(flat)):
            dense[np.ix_(self.rows.elements[h], self.columns.elements[h])] = matrix
        return dense.reshape(shape)

    def from_dense(self, dense: NDArray[Any]) -> NDArray[Any]:
        """The symmetry-allowed elements of a dense host array, in this layout."""
        dense = dense.reshape(sum(self.rows.dims), sum(self.columns.dims))
        pairs = zip(self.rows.elements, self.columns.elements, strict=True)
        return np.concatenate([dense[np.ix_(rows, columns)].ravel() for rows, columns in pairs])


@lru_cache(maxsize=4096)
def layout(rows: Box, columns: Box, triangles: tuple[bool, bool] = (False, False)) -> Layout:
    """The shared `Layout` with these row and column axes."""
    order = len((rows + columns)[0].dims)
    return Layout(group(order, rows, triangles[0]), group(order, columns, triangles[1]))
