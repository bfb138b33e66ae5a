"""The two instructions that every plan is made of: re-sorts and matrix products.

Operands live in *slots*: flat arrays that are handed over each time a program runs. All offsets
count elements, so one instruction list serves float64 and float32.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Bounds = tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]
"""For each of four axes `(lo, hi)`: in irrep `h` the coordinate runs over `lo[h] <= x < hi[h]`."""


@dataclass(slots=True, eq=False)
class Ref:
    """Where an operand starts."""

    slot: int
    offset: int


@dataclass(slots=True, eq=False)
class View:
    """A totally symmetric tensor of rank four in a group of order g (1, 2, 4 or 8).

    Lower ranks are padded with axes of one element in irrep 0. An element is named by its irreps
    `h0 ^ h1 ^ h2 ^ h3 == 0` and its coordinates `x0..x3`. With `row = table[(h0*g + h1)*g + h2]`
    it lies at

        ref.offset + row[0] + sum(x[k] * row[1 + k] for k in range(4))

    Coordinates need not start at zero, so entries of `table` may be negative. Many views share
    one `table` object, which never changes.

    Each of `pairs` names two axes `(major, minor)` that are stored as a triangle. Only elements
    with `(h[major], x[major]) >= (h[minor], x[minor])` exist: the others read as zero and are
    never written. Where the two irreps are equal, the address gains

        x[major] * (x[major] + 1) // 2 * row[1 + minor]

    and elements with `x[major] == x[minor]` are scaled by sqrt(1/2), both when they are written
    and when they are read.
    """

    ref: Ref
    table: NDArray[np.int64]
    pairs: tuple[tuple[int, int], ...] = ()


@dataclass(slots=True, eq=False)
class Source:
    """One summand of a `Sort`.

    Axis `k` of `view` takes the irrep and coordinate of the target's axis `axes[k]`. `bounds` and
    `weights` are in the target's axis order, and `bounds` lies within the sort's. A weight is a
    float64 array of shape `(g, width)`, read at `[h, x]`, that multiplies the summand.
    """

    view: View
    axes: tuple[int, ...]
    bounds: Bounds
    alpha: float
    weights: tuple[NDArray[np.float64] | None, ...] = (None, None, None, None)


@dataclass(slots=True, eq=False)
class Sort:
    """`target = (target if accumulate else 0) + sum(sources)` on every element within `bounds`.

    There may be no sources. None overlaps the target. Without `accumulate` the target is not read
    and may hold NaN. With `measure`, the squares of the stored results count towards
    `Program.measured`.
    """

    target: View
    bounds: Bounds
    sources: tuple[Source, ...]
    accumulate: bool
    measure: bool = False


@dataclass(slots=True, eq=False)
class Gemm:
    """Independent products `C = (C if accumulate else 0) + alpha * op(A) @ op(B)`.

    Each entry of `blocks` is `(m, n, k, a, b, c)`: three extents, and the offsets of three
    contiguous row-major matrices from their refs. `A` is stored as `k x m` if `trans_a`, and `B` as
    `n x k` if `trans_b`. `m` and `n` are positive. `k` is zero only without `accumulate`, and then
    `C` is cleared. Without `accumulate`, `C` is not read and may hold NaN.
    """

    a: Ref
    b: Ref
    c: Ref
    trans_a: bool
    trans_b: bool
    alpha: float
    accumulate: bool
    blocks: tuple[tuple[int, int, int, int, int, int], ...]


Op = Sort | Gemm
