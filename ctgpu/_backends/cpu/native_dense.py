"""Contractions and eigenproblems of dense arrays, on the C++ kernels."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ctgpu._backends.cpu.native_library import address, check, library, serial_blas
from ctgpu._errors import BackendError

Dense = NDArray[np.float64]

_THREADED_ROWS = 400
"""Below this, LAPACK gains nothing from threads."""
_MOST_ROWS = 32000
"""Above this, the workspace of divide and conquer is beyond LAPACK's 32-bit integers."""


def _words(values: Sequence[int]) -> bytes:
    return array("q", values).tobytes()


def _contiguous(x: Dense, threads: int) -> Dense:
    """A row-major copy."""
    out = np.empty(x.shape)
    strides = _words([stride // 8 for stride in x.strides])
    check(
        library().ctgpu_permute(x.ndim, _words(x.shape), strides, address(x), address(out), threads)
    )
    return out


def _fused(labels: str, stride: dict[str, int], size: dict[str, int]) -> int | None:
    """The stride of `labels` read as one index: 0 if there are none, None if they do not fuse."""
    for slow, fast in pairwise(labels):
        if stride[slow] != stride[fast] * size[fast]:
            return None
    return stride[labels[-1]] if labels else 0


def _as_matrices(
    x: Dense, labels: str, batch: str, rows: str, columns: str, size: dict[str, int], threads: int
) -> tuple[Dense, NDArray[np.int64], int, bool]:
    """`x` or a copy, the offsets of its matrices, their pitch, and whether they are transposed."""
    stride = {label: step // 8 for label, step in zip(labels, x.strides, strict=True)}
    down, across = _fused(rows, stride, size), _fused(columns, stride, size)
    height, width = (math.prod(size[label] for label in part) for part in (rows, columns))
    if down is not None and across == bool(columns) and (down >= width or not rows):
        pitch, transposed = down or width, False
    elif across is not None and down == bool(rows) and (across >= height or not columns):
        pitch, transposed = across or height, True
    else:
        # The fastest axis stays among the fast ones, which makes the copy cheaper.
        fastest = min(labels, key=lambda label: abs(stride[label]))
        matrix = columns + rows if fastest in rows else rows + columns
        order = "".join(label for label in batch if label in labels) + matrix
        x = _contiguous(x.transpose([labels.index(label) for label in order]), threads)
        return _as_matrices(x, order, batch, rows, columns, size, threads)
    offsets = np.zeros(1, np.int64)
    for label in batch:
        offsets = (offsets[:, None] + np.arange(size[label]) * stride.get(label, 0)).ravel()
    return x, offsets, pitch, transposed


def _trailing(labels: str, allowed: set[str]) -> tuple[str, str]:
    """`labels`, cut in front of its longest tail of allowed labels."""
    head = labels.rstrip("".join(allowed))
    return head, labels[len(head) :]


def contract(spec: str, a: Dense, b: Dense, threads: int) -> Dense:
    """`einsum(spec, a, b)` as batches of matrix products, copying operands only where needed."""
    operands, result = spec.replace(" ", "").split("->")
    left, right = operands.split(",")
    size = dict(zip(left, a.shape, strict=True))
    for label, extent in zip(right, b.shape, strict=True):
        if size.setdefault(label, extent) != extent:
            raise BackendError(f"Shapes {a.shape} and {b.shape} do not fit {spec}.")
    shape = [size[label] for label in result]
    if not a.size or not b.size:
        return np.zeros(shape)
    a, b = (np.asarray(x, np.float64).squeeze() for x in (a, b))
    left, right, result = (
        "".join(label for label in labels if size[label] > 1) for labels in (left, right, result)
    )
    if result and result[-1] not in right:
        a, b, left, right = b, a, right, left

    def extent_of(labels: str | set[str]) -> int:
        return math.prod(size[label] for label in labels)

    def by_stride(x: Dense, labels: str, wanted: set[str]) -> str:
        order = sorted(zip(x.strides, labels, strict=True), reverse=True)
        return "".join(label for _, label in order if label in wanted)

    only_left, only_right = set(left) - set(right), set(right) - set(left)
    summed = set(left) - set(result)
    inner = by_stride(a, left, summed) if a.size >= b.size else by_stride(b, right, summed)
    # Write the result in place if its last axes make matrices of a useful size.
    batch, columns = _trailing(result, only_right)
    batch, rows = _trailing(batch, only_left)
    if any(
        extent_of(part) < min(extent_of(whole), 32)
        for part, whole in ((rows, only_left), (columns, only_right))
    ):
        batch = "".join(label for label in result if label in left and label in right)
        rows, columns = by_stride(a, left, only_left), by_stride(b, right, only_right)

    a, at_a, lda, trans_a = _as_matrices(a, left, batch, rows, inner, size, threads)
    b, at_b, ldb, trans_b = _as_matrices(b, right, batch, inner, columns, size, threads)
    order = batch + rows + columns
    out = np.empty([size[label] for label in order])
    form = _words((*map(extent_of, (rows, columns, inner)), lda, ldb, trans_a, trans_b))
    with serial_blas:
        check(
            library().ctgpu_products(
                form, at_a.size, *map(address, (at_a, at_b, a, b, out)), threads
            )
        )
    if order != result:
        del a, b
        out = _contiguous(out.transpose([order.index(label) for label in result]), threads)
    return out.reshape(shape)


def _diagonalise(matrices: Sequence[Dense], lowest: float, threads: int) -> list[Dense]:
    """The eigenvalues, one matrix to a thread. The rows of each become its eigenvectors."""
    values = [np.empty(len(matrix), matrix.dtype) for matrix in matrices]
    status = np.zeros(len(matrices), np.int64)
    sizes = _words([len(matrix) for matrix in matrices])
    pointers = (_words([address(x) for x in arrays]) for arrays in (matrices, values))
    how = lowest, matrices[0].itemsize if matrices else 8, threads
    check(library().ctgpu_eigh(len(matrices), sizes, *pointers, address(status), *how))
    if status.any():
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values


def eigh(
    matrices: Sequence[Dense], lowest: float, threads: int, free_memory: Callable[[], int]
) -> list[tuple[Dense, Dense]]:
    """Diagonalise in place: dominant matrices by threaded LAPACK, and the rest side by side."""
    dtype = np.result_type(np.float32, *matrices)
    work = [np.require(m.T if m.flags.f_contiguous else m, dtype, ["C", "W"]) for m in matrices]
    results = [(np.zeros(0), matrix) for matrix in work]
    queue = sorted((i for i in range(len(work)) if work[i].size), key=lambda i: -len(work[i]))
    while queue and len(work[queue[0]]) >= _THREADED_ROWS:
        first, room = work[queue[0]], 0.8 * free_memory()
        cubes = sum(len(work[i]) ** 3 for i in queue)
        speed_up = min(math.sqrt(threads), len(first) / _THREADED_ROWS)  # a rule of thumb
        dominates = len(first) ** 3 * speed_up > cubes
        fits = 2 * sum(work[i].nbytes for i in queue[:threads]) < room
        if len(first) <= _MOST_ROWS and fits and not dominates:
            break
        if len(first) <= _MOST_ROWS and 2 * first.nbytes < room:
            results[queue.pop(0)] = (_diagonalise([first], lowest, 1)[0], first.T)
        else:  # half the workspace
            results[queue.pop(0)] = scipy.linalg.eigh(
                first.T, overwrite_a=True, check_finite=False, driver="evr"
            )
    with serial_blas:
        found = _diagonalise([work[i] for i in queue], lowest, threads)
    for i, values in zip(queue, found, strict=True):
        results[i] = (values, work[i].T)
    return results
