"""One GPU: its kernels, and moving bytes to and from it.

All work is on the current stream, but for copies that run beside it.
"""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctgpu._backends.base import Array
from ctgpu._backends.cuda import kernels
from ctgpu._backends.cuda.libraries import Libraries
from ctgpu._backends.cuda.matrix_products import MatrixProducts


class Device:
    """The current CUDA device, with the kernels compiled for it."""

    def __init__(self, libraries: Libraries) -> None:
        self.cupy = libraries.cupy
        self.products = MatrixProducts(libraries)
        self.id = self.cupy.cuda.runtime.getDevice()
        self.kernels = kernels.build(self.cupy)
        # A blocking stream would take turns with the default one.
        self._beside = self.cupy.cuda.Stream(non_blocking=True)
        self._origin = self.cupy.cuda.get_current_stream().record()
        self._origin.synchronize()
        self._started = perf_counter()

    def address(self, array: Array, *dtypes: Any) -> int:
        """Where a contiguous array on this device starts.

        Kernels and cuBLAS see only addresses, so whatever is not checked here goes unnoticed.
        """
        if not isinstance(array, self.cupy.ndarray):
            raise TypeError(f"Expected an array on the GPU, not {type(array).__name__}.")
        if dtypes and array.dtype not in dtypes:
            expected = " or ".join(np.dtype(dtype).name for dtype in dtypes)
            raise TypeError(f"Expected an array of {expected}, not {array.dtype}.")
        if not array.flags.c_contiguous:
            raise ValueError("Expected a contiguous array.")
        if array.size and array.data.device_id != self.id:
            raise ValueError(f"Expected an array on GPU {self.id}, not {array.data.device_id}.")
        return int(array.data.ptr)

    def synchronize(self) -> None:
        self.cupy.cuda.get_current_stream().synchronize()

    def timestamp(self) -> Callable[[], float]:
        """See `Backend.timestamp`. Nothing waits until the time is read."""
        event = self.cupy.cuda.get_current_stream().record()

        def read() -> float:
            event.synchronize()
            return self._started + float(self.cupy.cuda.get_elapsed_time(self._origin, event)) / 1e3

        return read

    def copy(self, target: Any, source: Any) -> None:
        """Copy contiguous arrays in stream order. A host array is free for use on return."""
        stream = self.cupy.cuda.get_current_stream()
        self._queue_copy(target, source, stream)
        if target.size and isinstance(target, np.ndarray) != isinstance(source, np.ndarray):
            stream.synchronize()

    def copy_beside(self, target: Any, source: Any) -> Callable[[], None]:
        """See `Backend.copy_beside`. The streams wait for each other, and the host for neither."""
        cuda, stream = self.cupy.cuda, self.cupy.cuda.get_current_stream()
        self._beside.wait_event(stream.record(cuda.Event(disable_timing=True)))
        self._queue_copy(target, source, self._beside)
        done = self._beside.record(cuda.Event(disable_timing=True))
        return lambda: stream.wait_event(done)

    def _queue_copy(self, target: Any, source: Any, stream: Any) -> None:
        if (target.size, target.dtype) != (source.size, source.dtype):
            raise ValueError(
                f"Cannot copy {source.size} {source.dtype} to {target.size} {target.dtype}."
            )
        to_host, from_host = isinstance(target, np.ndarray), isinstance(source, np.ndarray)
        if to_host and from_host:
            np.copyto(target, source)
        elif target.size:
            runtime = self.cupy.cuda.runtime
            if to_host:
                kind = runtime.memcpyDeviceToHost
            else:
                kind = runtime.memcpyHostToDevice if from_host else runtime.memcpyDeviceToDevice
            addresses = self._anywhere(target), self._anywhere(source)
            runtime.memcpyAsync(*addresses, target.nbytes, kind, stream.ptr)

    def _anywhere(self, array: Any) -> int:
        if not isinstance(array, np.ndarray):
            return self.address(array)
        if not array.flags.c_contiguous:
            raise ValueError("Expected a contiguous array.")
        return array.ctypes.data

    def upload(self, array: NDArray[Any]) -> Array:
        # `cupy.asarray` would keep a pinned buffer of up to twice the array's size.
        result = self.cupy.empty(array.shape, dtype=array.dtype)
        self.copy(result, np.asarray(array, order="C"))
        return result

    def download(self, array: Array) -> NDArray[Any]:
        result = np.empty(array.shape, array.dtype)
        self.copy(result, array if array.flags.c_contiguous else array.copy(order="C"))
        return result

    def sum_rows(self, partials: Array, rows: int) -> NDArray[np.float64]:
        """The row sums of a flat float64 matrix, on the host."""
        sums = self.cupy.empty(rows, dtype=np.float64)
        width = np.int64(partials.size // rows)
        self.kernels["sum_rows"]((rows,), (kernels.THREADS,), (sums, partials, width))
        return self.download(sums)
