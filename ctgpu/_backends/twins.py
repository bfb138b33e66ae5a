"""Plain NumPy versions of every primitive: the yardstick for the native and CUDA kernels."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctgpu._backends.ops import Bounds, Gemm, Op, Sort, View
from ctgpu._backends.triples_op import OTHERS, Axis, BoxSums, Rows, TriplesBox, couple

Vector = NDArray[Any]


def boxes(bounds: Bounds) -> Iterator[tuple[int, int, int, int]]:
    """The irreps of each totally symmetric block that has elements within `bounds`."""
    filled = [[h for h in range(len(lo)) if lo[h] < hi[h]] for lo, hi in bounds]
    for h0, h1, h2 in itertools.product(*filled[:3]):
        if h0 ^ h1 ^ h2 in filled[3]:
            yield h0, h1, h2, h0 ^ h1 ^ h2


def _coordinates(bounds: Bounds, irreps: Sequence[int]) -> list[Vector]:
    """The coordinates of one block, shaped so that they broadcast against each other."""
    return [
        np.arange(lo[h], hi[h]).reshape((-1,) + (1,) * (3 - axis))
        for axis, ((lo, hi), h) in enumerate(zip(bounds, irreps, strict=True))
    ]


def _locate(view: View, g: int, h: Sequence[int], x: Sequence[Vector]) -> tuple[Vector, Vector]:
    """The address and the scale of each element of one block. Absent elements have scale zero."""
    row = view.table[(h[0] * g + h[1]) * g + h[2]].tolist()
    address = view.ref.offset + row[0] + sum(x[k] * row[1 + k] for k in range(4))
    scale = np.ones(address.shape)
    for major, minor in view.pairs:
        if h[major] < h[minor]:
            scale *= 0.0
        elif h[major] == h[minor]:
            address += x[major] * (x[major] + 1) // 2 * row[1 + minor]
            scale *= (x[major] > x[minor]) + np.sqrt(0.5) * (x[major] == x[minor])
    return address, scale


def sort(op: Sort, slots: Sequence[Vector]) -> float:
    """Execute one sort. Returns what it adds to `Program.measured`."""
    g = len(op.bounds[0][0])
    totals = {
        h: np.zeros([hi[i] - lo[i] for (lo, hi), i in zip(op.bounds, h, strict=True)])
        for h in boxes(op.bounds)
    }
    for source in op.sources:
        data = slots[source.view.ref.slot]
        for h in boxes(source.bounds):
            x = _coordinates(source.bounds, h)
            address, scale = _locate(
                source.view, g, [h[k] for k in source.axes], [x[k] for k in source.axes]
            )
            if source.view.pairs:
                exists = scale != 0
                term = np.zeros(address.shape)
                term[exists] = scale[exists] * data[address[exists]]
            else:
                term = data[address].astype(np.float64)
            for k, weight in enumerate(source.weights):
                if weight is not None:
                    term *= weight[h[k], x[k]]
            window = tuple(
                slice(lo[i] - start[i], hi[i] - start[i])
                for (lo, hi), (start, _), i in zip(source.bounds, op.bounds, h, strict=True)
            )
            totals[h][window] += source.alpha * term

    target = slots[op.target.ref.slot]
    squares = 0.0
    for h, total in totals.items():
        address, scale = _locate(op.target, g, h, _coordinates(op.bounds, h))
        exists = scale != 0
        address, values = address[exists], (scale * total)[exists]
        target[address] = target[address] + values if op.accumulate else values
        if op.measure:
            squares += float(np.square(target[address], dtype=np.float64).sum())
    return squares


def gemm(op: Gemm, slots: Sequence[Vector]) -> None:
    """Execute one group of matrix products."""
    for m, n, k, at_a, at_b, at_c in op.blocks:
        c = slots[op.c.slot][op.c.offset + at_c :][: m * n].reshape(m, n)
        if not op.accumulate:
            c[...] = 0
        if k:
            a = slots[op.a.slot][op.a.offset + at_a :][: m * k]
            b = slots[op.b.slot][op.b.offset + at_b :][: k * n]
            left = a.reshape(k, m).T if op.trans_a else a.reshape(m, k)
            right = b.reshape(n, k).T if op.trans_b else b.reshape(k, n)
            c += op.alpha * (left @ right)


class TwinProgram:
    """A `Program` that interprets its instructions with the functions above."""

    def __init__(self, ops: Sequence[Op]) -> None:
        self._ops = tuple(ops)
        self._squares = 0.0

    def run(self, slots: Sequence[Vector], dtype: DTypeLike) -> None:
        self._squares = 0.0
        for op in self._ops:
            if isinstance(op, Sort):
                self._squares += sort(op, slots)
            else:
                gemm(op, slots)

    def measured(self) -> float:
        return self._squares


def combine(out: Vector, weights: Sequence[float], vectors: Sequence[Vector]) -> None:
    """`out = sum(w * v)`."""
    total = np.zeros(out.size)
    for weight, vector in zip(weights, vectors, strict=True):
        total += np.float64(weight) * vector
    out[...] = total


def dots(x: Vector, vectors: Sequence[Vector]) -> NDArray[np.float64]:
    """`[x @ v for v in vectors]` in float64."""
    wide = x.astype(np.float64, copy=False)
    return np.array([wide @ v.astype(np.float64, copy=False) for v in vectors], dtype=np.float64)


def multiply(out: Vector, d: Vector, x: Vector, accumulate: bool = False) -> None:
    """`out = (out if accumulate else 0) + d * x`."""
    product = np.multiply(d, x, dtype=np.float64)
    out[...] = out + product if accumulate else product


def precondition(out: Vector, x: Vector, d: Vector, floor: float) -> None:
    """`out = x / maximum(d, floor)`."""
    out[...] = x / np.maximum(d, np.float64(floor))


def gather_ci(out: Vector, ci: Vector, alpha: Vector, beta: Vector) -> None:
    """`out[p, q, k, l] = sign(alpha[p, k] * beta[q, l]) * ci[|alpha| - 1, |beta| - 1]`."""
    rows, columns = alpha[:, None, :, None], beta[None, :, None, :]
    values = np.sign(rows) * np.sign(columns) * ci[np.abs(rows) - 1, np.abs(columns) - 1]
    out[...] = values.reshape(out.shape)


def contract(spec: str, a: Vector, b: Vector) -> Vector:
    """`einsum(spec, a, b)` as a new contiguous array."""
    return np.ascontiguousarray(np.einsum(spec, a, b, optimize=True))


def eigh(matrices: Sequence[Vector]) -> list[tuple[Vector, Vector]]:
    """Ascending eigenvalues and eigenvectors of each symmetric matrix."""
    return [(values, vectors) for values, vectors in map(np.linalg.eigh, matrices)]


def _dense(rows: Rows, axes: Sequence[Axis], depths: Vector) -> Vector:
    """Rows over every irrep of their last index, with zeros where symmetry has them."""
    p, q, r = np.ix_(*(axis.irreps for axis in axes))
    dense = np.zeros((*rows.starts.shape, depths.sum()), rows.data.dtype)
    for h, end in enumerate(depths.cumsum()):
        allowed = p ^ q ^ r == h
        at = rows.starts[allowed][:, None] + np.arange(depths[h])
        dense[allowed, end - depths[h] : end] = rows.data[at]
    return dense


def triples(box: TriplesBox) -> BoxSums:
    """The sums over a box, from dense arrays for one `c` at a time."""
    holes, sums = box.holes, BoxSums(np.zeros(4), np.zeros(len(box.couplings)))
    products, outer = [], []
    for r, (p, q) in enumerate(OTHERS):
        for first, second, right, depths in box.segments[r]:
            r_part = _dense(right, (box.tiles[r], holes, holes), depths), f"{'abc'[r]}%s{'ijk'[r]}x"
            for left, m, n in ((first, p, q), (second, q, p)):
                l_part = _dense(left, (box.tiles[m], box.tiles[n], holes), depths)
                labels = f"{'abc'[m]}{'abc'[n]}{'ijk'[m]}x", r_part[1] % "ijk"[n]
                products.append(((l_part, r_part[0]), labels))
        for doubles, singles in box.disconnected[r]:
            two = _dense(doubles, (box.tiles[p], box.tiles[q], holes), np.bincount(holes.irreps))
            labels = "abc"[p] + "abc"[q] + "ijk"[p] + "ijk"[q], "abc"[r] + "ijk"[r]
            outer.append(((two, singles), labels))

    n_active: Any = sum(np.ix_(*[holes.active.astype(int)] * 3))
    for c in np.flatnonzero(box.weights.any(axis=(0, 1))):
        w, x = (np.zeros((*box.weights.shape[:2], 1, *n_active.shape)) for _ in range(2))
        for total, terms in ((w, products), (x, outer)):
            for arrays, labels in terms:
                cut = [
                    array.take([c], names.index("c")) if "c" in names else array
                    for array, names in zip(arrays, labels, strict=True)
                ]
                total += contract(",".join(labels) + "->abcijk", *cut)
        x += w
        factors = {"ijk": 4, "jki": 1, "kij": 1, "ikj": -2, "jik": -2, "kji": -2}
        y: Any = sum(n * np.einsum(f"abc{order}->abcijk", w) for order, n in factors.items())
        a, b, last = (tile.energies for tile in box.tiles)
        gap = sum(np.ix_(a, b, last[[c]], *[-holes.energies] * 3))
        y = y * gap**3 / (gap**4 + box.damping**4) * (n_active <= box.most_active_holes)
        x *= box.weights[:, :, [c], None, None, None]
        by_holes = (x * y).sum(axis=(0, 1, 2))
        sums.by_active[:] -= np.bincount(np.ravel(n_active), by_holes.ravel(), 4) / 3
        x, y, active = np.moveaxis(x, 2, -1), np.moveaxis(y, 2, -1), np.flatnonzero(holes.active)
        for k, coupling in enumerate(box.couplings):
            sums.couplings[k] += couple(coupling, x, y, coupling.matrix, active, contract).sum()
    return sums
