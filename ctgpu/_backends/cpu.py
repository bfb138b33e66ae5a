"""The CPU back end."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import psutil
from numpy.typing import DTypeLike, NDArray

from ctgpu._backends import twins
from ctgpu._backends.base import Array, Program
from ctgpu._backends.ops import Op


class NumpyBackend:
    """A `Backend` on NumPy arrays. With `native=False` it runs the plain twins."""

    name = "numpy"
    xp: Any = np
    on_host = True

    def __init__(self, native: bool = True) -> None:
        self._kernels = twins

    def describe(self) -> str:
        return f"CPU, NumPy {np.__version__}"

    @contextmanager
    def session(self) -> Iterator[None]:
        yield

    def free_memory(self) -> int:
        return int(psutil.virtual_memory().available)

    def empty(self, size: int, dtype: DTypeLike) -> Array:
        return np.empty(size, dtype)

    def empty_staged(self, size: int, dtype: DTypeLike) -> NDArray[Any]:
        return np.empty(size, dtype)

    def upload(self, array: NDArray[Any]) -> Array:
        return np.ascontiguousarray(array)

    def download(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)

    def copy(self, target: Any, source: Any) -> None:
        np.copyto(target, source)

    def synchronize(self) -> None:
        """Nothing is ever queued."""

    def load(self, ops: Sequence[Op]) -> Program:
        return twins.TwinProgram(ops)

    def launches(self, ops: Sequence[Op]) -> int:
        return len(ops)

    def combine(self, out: Array, weights: Sequence[float], vectors: Sequence[Array]) -> None:
        self._kernels.combine(out, weights, vectors)

    def dots(self, x: Array, vectors: Sequence[Array]) -> NDArray[np.float64]:
        return self._kernels.dots(x, vectors)

    def multiply(self, out: Array, d: Array, x: Array, accumulate: bool = False) -> None:
        self._kernels.multiply(out, d, x, accumulate)

    def precondition(self, out: Array, x: Array, d: Array, floor: float) -> None:
        self._kernels.precondition(out, x, d, floor)

    def gather_ci(self, out: Array, ci: Array, alpha: Array, beta: Array) -> None:
        self._kernels.gather_ci(out, ci, alpha, beta)

    def contract(self, spec: str, a: Array, b: Array) -> Array:
        return self._kernels.contract(spec, a, b)

    def eigh(self, matrices: Sequence[Array]) -> list[tuple[Array, Array]]:
        return self._kernels.eigh(matrices)
