"""The instruction that sums a box of triple excitations: three tiles of particles, and all holes.

For each `(a, b, c)` of the box,

    W = sum over the six orders of (a,i), (b,j), (c,k) of left[a,b,i,:] @ right[c,j,k,:]
    X = W + sum over the three choices of the last pair of doubles[a,b,i,j] singles[c,k]
    Y = g(Δ) (4 W_ijk + W_jki + W_kij - 2 W_ikj - 2 W_jik - 2 W_kji)

with `Δ` the particles' energies less the holes', and `g(Δ) = Δ³ / (Δ⁴ + damping⁴)`. `Y` is zero
where there are too many active holes. What is summed is `-X Y / 3`, and the `couplings`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctgpu._arrays import Real

Words = NDArray[np.int64]

CELL = 8
"""Back ends work best where `weights` is zero, or not, for whole runs of so many `c`."""
WIDEST_BLOCK = 32
"""The most values of `c` in a block on a GPU: one for each thread of a warp."""
OTHERS = ((1, 2), (0, 2), (0, 1))
"""For each tile, the other two."""


class Axis(NamedTuple):
    """Some orbitals, in order of irrep."""

    irreps: Words
    energies: Real
    active: NDArray[np.bool_]


class Rows(NamedTuple):
    """A totally symmetric tensor. Row `[p,q,r]` starts at `data[starts[p,q,r]]`.

    It runs over the values of the last index in the one irrep that symmetry allows.
    """

    data: Any
    starts: Words


class Segment(NamedTuple):
    """A part of the summed index, with `depths[h]` values in irrep `h`.

    For the tile `r` of `right[r,j,k]`, with `p < q` the other two, `first` is `left[p,q,i]` and
    `second` is `left[q,p,i]`.
    """

    first: Rows
    second: Rows
    right: Rows
    depths: Words


class Disconnected(NamedTuple):
    """`doubles[p,q,i,j]`, whose rows run over the holes, and the dense `singles[r,k]`."""

    doubles: Rows
    singles: Real


class Coupling(NamedTuple):
    """`X[left] matrix[x,y,u,w] Y[right]`, in which `x, y, u, w` run over the active orbitals.

    `left` has `x` and `y`, and `right` has `u` and `w`. Both have `c` as their third label. If one
    stands for `a` or `b`, that tile is the active orbitals, and `weights` is constant along it.
    """

    left: str
    matrix: Real
    right: str


@dataclass(frozen=True, eq=False)
class TriplesBox:
    """The arrays of `Rows` are the back end's, and all of one type. The others are the host's."""

    tiles: tuple[Axis, Axis, Axis]
    holes: Axis
    weights: Real
    """How often each `(a, b, c)` counts."""
    segments: Sequence[Sequence[Segment]]
    """For each tile, the products in which it belongs to the right factor."""
    disconnected: Sequence[Sequence[Disconnected]]
    """For each tile, the two terms in which it belongs to the singles."""
    couplings: Sequence[Coupling]
    most_active_holes: int
    damping: float
    room: int
    """About how many elements a block of triples may have, where the back end has the choice."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The precision of the products."""
        return np.dtype(self.disconnected[0][0].doubles.data.dtype)

    @property
    def coupled(self) -> int:
        """How many of the first tiles the couplings run over."""
        return max((sum(x in "xy" for x in c.left[:2]) for c in self.couplings), default=0)


class BoxSums(NamedTuple):
    """Weighted sums over a box."""

    by_active: Real
    """`-X Y / 3`, for 0 to 3 active holes."""
    couplings: Real


def couple(
    coupling: Coupling, x: Any, y: Any, matrix: Any, active: Any, contract: Callable[..., Any]
) -> Any:
    """For each `c`, a coupling of dense arrays `[a,b,i,j,k,c]`. `active` lists the active holes."""
    left, right = (labels.replace("c", "") + "c" for labels in (coupling.left, coupling.right))
    parts = []
    for labels, part in ((left, x), (right, y)):
        for axis in range(2, 5):
            if labels[axis] in "xyuw":
                part = part.take(active, axis=axis)
        parts.append(part)
    y = contract(f"xyuw,{right}->{left}", matrix, parts.pop())
    return contract(f"{left},{left}->c", parts.pop(), y)


def working_bytes(
    holes: Sequence[int],
    n_active: int,
    orbitals: Sequence[int],
    tile: int,
    room: int,
    itemsize: int,
    threads: int | None,
) -> int:
    """About the most that a box takes, on so many threads of a CPU, or on a GPU if they are None.

    `holes` and `orbitals` are counted by irrep, and `tile` is the size of the largest tile.
    """
    o, depth = sum(holes), max(orbitals) + max(holes)
    block = o * o * max(holes)  # the triples of one (a, b, c)
    tables = 8 * (15 * (2 * tile * tile * o + tile * o * o) + 2 * tile**3 + 9 * n_active**4)
    if threads is None:
        a, c = min(max(CELL, n_active), tile), min(WIDEST_BLOCK, tile)
        count = min(room // max(o**3 if n_active else block, 1), a * a * c)
        dense = 8 * o**3 * (2 + max(1, 3 * n_active / o)) if n_active else 0
        each = 6 * itemsize * block + 8 * (o + 1) ** 3 / 6 + dense
        rows = 2 * o * a * (a + 2 * c) + o * o * (2 * a + c)
        return int(max(count, n_active**2, 1) * each + rows * (16 + itemsize * depth) + tables)
    vector = 64  # bytes, at most
    packed = max(holes) * depth * (2 * o * (tile * itemsize + vector) + 4 * tile * vector)
    blocks = max(2 * n_active**2, threads * max(2 * n_active, 1)) * block
    return packed + vector * (4 * tile * o * o + blocks) + tables
