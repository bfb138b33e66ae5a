"""The CPU back end."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctgpu._backends import twins
from ctgpu._backends.base import Array, Program
from ctgpu._backends.cpu import native_dense, native_triples, native_vectors
from ctgpu._backends.cpu.native_library import Threads, blas_libraries, library
from ctgpu._backends.cpu.native_program import NativeProgram, Planner
from ctgpu._backends.ops import Op
from ctgpu._backends.triples_op import BoxSums, TriplesBox
from ctgpu._errors import CTError, MemoryLimitError, warn
from ctgpu._files import host_memory

_CACHE_LINE = 64


class NumpyBackend:
    """A `Backend` on NumPy arrays and C++ kernels. With `native=False` it runs the plain twins."""

    name = "numpy"
    xp: Any = np
    on_host = True

    def __init__(self, native: bool = True) -> None:
        if native:
            try:
                library()
            except OSError as error:
                native = False
                warn(
                    f"The CPU kernels cannot be loaded ({error}), so ctgpu will be many times "
                    "slower. To get them, install a C++17 compiler and reinstall ctgpu with "
                    "`pip install --force-reinstall --no-deps --no-cache-dir`."
                )
        self.native = native
        self._threads = Threads()
        self._planner: weakref.ref[Planner] | None = None  # lives as long as its programs

    def describe(self) -> str:
        if not self.native:
            return f"CPU, NumPy {np.__version__} without the compiled kernels"
        count = self._threads.count()
        parts = [
            f"CPU, {count} thread{'s' * (count > 1)}",
            f"{library().ctgpu_instruction_set().decode()} kernels",
            *(blas.name for blas in blas_libraries()),
            f"NumPy {np.__version__}",
        ]
        return ", ".join(parts)

    @contextmanager
    def session(self) -> Iterator[None]:
        try:
            with self._threads.fixed():
                yield
        except MemoryError as error:
            if isinstance(error, CTError):
                raise
            raise MemoryLimitError(
                f"The host ran out of memory ({error}). Free some, or lower max_memory."
                f"{host_memory.limit_advice()}"
            ) from error

    def free_memory(self) -> int:
        return host_memory.available()

    def empty(self, size: int, dtype: DTypeLike) -> Array:
        itemsize = np.dtype(dtype).itemsize
        padded = np.empty(size + _CACHE_LINE // itemsize, dtype)
        start = -padded.ctypes.data % _CACHE_LINE // itemsize
        return padded[start : start + size]

    def empty_staged(self, size: int, dtype: DTypeLike) -> NDArray[Any]:
        return np.empty(size, dtype)

    def upload(self, array: NDArray[Any]) -> Array:
        return np.ascontiguousarray(array)

    def download(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)

    def copy(self, target: Any, source: Any) -> None:
        np.copyto(target, source)

    def copy_beside(self, target: Any, source: Any) -> Callable[[], None]:
        self.copy(target, source)
        return self.synchronize

    def synchronize(self) -> None:
        """Nothing is ever queued."""

    def timestamp(self) -> Callable[[], float]:
        now = perf_counter()
        return lambda: now

    def steering(self) -> AbstractContextManager[None]:
        return nullcontext()

    def eigh_workspace(self, n: int) -> int | None:
        return None

    def load(self, ops: Sequence[Op]) -> Program:
        if not self.native:
            return twins.TwinProgram(ops)
        planner = (self._planner() if self._planner else None) or Planner()
        self._planner = weakref.ref(planner)
        return NativeProgram(ops, planner, self._threads)

    def launches(self, ops: Sequence[Op]) -> int:
        return len(ops)

    def combine(self, out: Array, weights: Sequence[float], vectors: Sequence[Array]) -> None:
        if not self.native:
            return twins.combine(out, weights, vectors)
        return native_vectors.combine(out, weights, vectors, self._threads.count())

    def dots(self, x: Array, vectors: Sequence[Array]) -> NDArray[np.float64]:
        if not self.native:
            return twins.dots(x, vectors)
        return native_vectors.dots(x, vectors, self._threads.count())

    def multiply(self, out: Array, d: Array, x: Array, accumulate: bool = False) -> None:
        if not self.native:
            return twins.multiply(out, d, x, accumulate)
        return native_vectors.multiply(out, d, x, accumulate, self._threads.count())

    def precondition(self, out: Array, x: Array, d: Array, floor: float) -> None:
        if not self.native:
            return twins.precondition(out, x, d, floor)
        return native_vectors.precondition(out, x, d, floor, self._threads.count())

    def gather_ci(self, out: Array, ci: Array, alpha: Array, beta: Array) -> None:
        if not self.native:
            return twins.gather_ci(out, ci, alpha, beta)
        return native_vectors.gather_ci(out, ci, alpha, beta, self._threads.count())

    def contract(self, spec: str, a: Array, b: Array) -> Array:
        if not self.native:
            return twins.contract(spec, a, b)
        return native_dense.contract(spec, a, b, self._threads.count())

    def triples(self, box: TriplesBox) -> BoxSums:
        if not self.native:
            return twins.triples(box)
        return native_triples.triples(box, self._threads.count())

    def eigh(self, matrices: Sequence[Array], lowest: float = -np.inf) -> list[tuple[Array, Array]]:
        if not self.native:
            return twins.eigh(matrices)
        return native_dense.eigh(matrices, lowest, self._threads.count(), self.free_memory)
