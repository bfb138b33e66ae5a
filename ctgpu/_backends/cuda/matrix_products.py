"""Every call that ctgpu makes to cuBLAS, and so the only place where TF32 can be turned on.

It is on for the length of one float32 call, and only inside `steering`. CuPy's own products, which
follow `CUPY_TF32`, and cuTENSOR are given float64 alone, for which there is no such mode.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ctgpu._backends.cuda import costs
from ctgpu._backends.cuda.libraries import Libraries
from ctgpu._errors import BackendError

_TF32_TENSOR_OP_MATH = 3
"""From `cublasMath_t`; CuPy has no name for it."""


class ProductForm(NamedTuple):
    """`C = alpha op(A) op(B) (+ C)` for contiguous row-major matrices, with `C` of `m` by `n`."""

    trans_a: bool
    trans_b: bool
    m: int
    n: int
    k: int
    alpha: float = 1.0
    accumulate: bool = False


def require_full_precision() -> None:
    """Refuse the variables by which cuBLAS rounds whatever its caller has asked for."""
    for name, harmless in (
        ("NVIDIA_TF32_OVERRIDE", ("", "0")),
        ("CUBLAS_FIXEDPOINT_EMULATION_MANTISSA_BIT_COUNT", ("",)),
    ):
        if (value := os.environ.get(name, "").strip()) not in harmless:
            raise BackendError(
                f"{name}={value} lets cuBLAS round the products that make the energy. Unset it."
            )


class MatrixProducts:
    """cuBLAS on the current device and stream. Matrices are given by their addresses."""

    def __init__(self, libraries: Libraries) -> None:
        self._cupy, self._cublas = libraries.cupy, libraries.cublas
        self._steering = False

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Set the handle's modes, and afterwards put back those of CuPy's other users."""
        cublas, handle = self._cublas, self._cupy.cuda.get_cublas_handle()
        modes = cublas.getMathMode(handle), cublas.getPointerMode(handle)
        self._handle(cublas.CUBLAS_DEFAULT_MATH)
        try:
            yield
        finally:
            cublas.setMathMode(handle, modes[0])
            cublas.setPointerMode(handle, modes[1])

    @contextmanager
    def steering(self) -> Iterator[None]:
        """See `Backend.steering`."""
        before, self._steering = self._steering, True
        try:
            yield
        finally:
            self._steering = before

    def _handle(self, mode: int) -> int:
        """The modes are set at every call, since a callback may have used the handle meanwhile."""
        cublas, handle = self._cublas, self._cupy.cuda.get_cublas_handle()
        cublas.setMathMode(handle, mode)
        cublas.setPointerMode(handle, cublas.CUBLAS_POINTER_MODE_HOST)
        return int(handle)

    def multiply(self, form: ProductForm, addresses: Sequence[int], dtype: np.dtype[Any]) -> None:
        """A product of the matrices at the `addresses` of A, B and C."""
        cublas, size = self._cublas, dtype.itemsize
        trans_a, trans_b, m, n, k, alpha, accumulate = form
        rounds = self._steering and dtype == np.float32
        handle = self._handle(_TF32_TENSOR_OP_MATH if rounds else cublas.CUBLAS_DEFAULT_MATH)
        scalars = np.array([alpha, accumulate, 1], dtype)
        lda, ldb, at = m if trans_a else k, k if trans_b else n, scalars.ctypes.data
        (a, b, c), cuts = addresses, costs.pieces(trans_a, trans_b, m, n, k)
        try:
            for i, j, s in product(*cuts):
                # cuBLAS is column-major, so it is asked for the transpose: C' = op(B)' op(A)'.
                (cublas.dgemm if dtype == np.float64 else cublas.sgemm)(
                    handle,
                    cublas.CUBLAS_OP_T if trans_b else cublas.CUBLAS_OP_N,
                    cublas.CUBLAS_OP_T if trans_a else cublas.CUBLAS_OP_N,
                    *(min(cuts[1].step, n - j), min(cuts[0].step, m - i), min(cuts[2].step, k - s)),
                    at,
                    *(b + size * (j * ldb + s if trans_b else s * ldb + j), ldb),
                    *(a + size * (s * lda + i if trans_a else i * lda + s), lda),
                    at + size * (2 if s else 1),
                    *(c + size * (i * n + j), n),
                )
        finally:
            if rounds:
                cublas.setMathMode(handle, cublas.CUBLAS_DEFAULT_MATH)

    def gram(self, a: int, c: int, n: int, k: int) -> None:
        """The lower triangle of `C = A A'`, for a float64 `A` of `n` by `k`. The rest is left."""
        cublas, scalars = self._cublas, np.array([1.0, 0.0])
        cublas.dsyrk(
            self._handle(cublas.CUBLAS_DEFAULT_MATH),
            *(cublas.CUBLAS_FILL_MODE_UPPER, cublas.CUBLAS_OP_T, n, k),
            *(scalars.ctypes.data, a, k, scalars.ctypes.data + 8, c, n),
        )
