"""Loads the C++ kernels, and decides how many threads they and BLAS may use."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import c_char_p, c_double, c_int, c_int64, c_void_p
from functools import cache
from importlib import util
from pathlib import Path
from typing import Any

import threadpoolctl
from pyscf import lib as pyscf_lib
from scipy.linalg import cython_blas, cython_lapack

from ctgpu._errors import BackendError, MemoryLimitError

_VERSION = 1
"""Of the C interface in kernels/library.cpp."""

_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "choose_kernels": (None, c_int),
    "combine": (c_int, c_int64, c_int64, c_void_p, c_void_p, c_int),
    "dots": (c_int, c_int64, c_int64, c_void_p, c_void_p, c_int),
    "eigh": (c_int, c_int64, *[c_void_p] * 4, c_int),
    "free_planner": (None, c_void_p),
    "free_program": (None, c_void_p),
    "gather_ci": (c_int, *[c_void_p] * 5, c_int),
    "instruction_set": (c_char_p,),
    "load": (c_int, c_void_p, c_int64, *[c_void_p] * 4, c_int),
    "multiply": (c_int, c_int64, c_void_p, c_int, c_int),
    "needs": (None, c_void_p, c_void_p),
    "new_planner": (c_int, c_void_p),
    "permute": (c_int, c_int, *[c_void_p] * 4, c_int),
    "precondition": (c_int, c_int64, c_void_p, c_double, c_int),
    "products": (c_int, c_void_p, c_int64, *[c_void_p] * 5, c_int),
    "run": (c_int, c_void_p, c_void_p, c_int, c_void_p, c_int),
    "set_blas": (None, *[c_void_p] * 4),
}


def _routine(module: Any, name: str) -> int:
    """The address of a BLAS or LAPACK routine that SciPy exports to Cython."""
    capsule = module.__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature = label(capsule)
    if b", int *" not in signature:
        raise OSError(f"SciPy's {name} does not take 32-bit integers")
    return int(pointer(capsule, signature))


@cache
def library() -> ctypes.CDLL:
    """The compiled kernels. Raises `OSError` if they cannot be used."""
    spec = util.find_spec("ctgpu._kernels._cpu")
    if spec is None or spec.origin is None:
        raise OSError("they were not compiled when ctgpu was installed")
    loaded = ctypes.CDLL(spec.origin)
    if loaded.ctgpu_version() != _VERSION:
        raise OSError("they were compiled for another version of ctgpu")
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(loaded, f"ctgpu_{name}")
        function.restype, function.argtypes = result, arguments
    products = (_routine(cython_blas, name) for name in ("sgemm", "dgemm", "dsyrk"))
    loaded.ctgpu_set_blas(*products, _routine(cython_lapack, "dsyevd"))
    return loaded


def check(status: int) -> None:
    """Raise the error that a native function reported."""
    if status == 1:
        raise MemoryLimitError(
            "The CPU kernels ran out of working memory. Free some, or lower max_memory."
        )
    if status:
        raise BackendError("A CPU kernel was given an address outside its operand.")


def address(array: Any) -> int:
    """Where the first element of a NumPy array lies."""
    try:  # several times quicker, but only for writable, contiguous arrays with elements
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError, BufferError):
        return int(array.ctypes.data)


class Threads(threading.local):
    """How many threads the kernels use: as many as PySCF, fixed for the length of a session."""

    _fixed = 0

    def count(self) -> int:
        return self._fixed or max(1, int(pyscf_lib.num_threads()))

    @contextmanager
    def fixed(self) -> Iterator[None]:
        before, self._fixed = self._fixed, self.count()
        try:
            yield
        finally:
            self._fixed = before


@cache
def blas_libraries() -> list[Any]:
    """The threaded BLAS libraries that SciPy may be calling. The scan is slow, so it runs once."""
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [
        blas
        for blas in found
        if getattr(blas, "threading_layer", None) != "disabled"
        and not {"numpy", "numpy.libs"} & set(Path(blas.filepath).parts[-3:-1])
    ]


class _SerialBlas:
    """A context in which SciPy's BLAS starts no threads, because our workers are calling it.

    It surrounds single native calls, so set-up work between them keeps every core. The setting
    belongs to the process: the first thread in changes it, and the last one out restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._saved: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                counts = [(blas, blas.get_num_threads() or 1) for blas in blas_libraries()]
                self._saved = [(blas, count) for blas, count in counts if count > 1]
                for blas, _ in self._saved:
                    blas.set_num_threads(1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for blas, count in self._saved:
                    blas.set_num_threads(count)


serial_blas = _SerialBlas()
