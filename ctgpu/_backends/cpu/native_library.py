"""Loads the C++ kernels, and decides how many threads they and BLAS may use."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ctypes import c_char_p, c_double, c_int, c_int64, c_void_p
from functools import cache
from importlib import util
from typing import Any, NamedTuple

import threadpoolctl
from pyscf import lib as pyscf_lib
from scipy.linalg import cython_blas, cython_lapack

from ctgpu._errors import BackendError, MemoryLimitError

_VERSION = 4
"""Of the C interface in kernels/library.cpp."""

_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "choose_kernels": (None, c_int),
    "combine": (c_int, c_int64, c_int64, c_void_p, c_void_p, c_int),
    "dots": (c_int, c_int64, c_int64, c_void_p, c_void_p, c_int),
    "eigh": (c_int, c_int64, *[c_void_p] * 4, c_double, c_int, c_int),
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
    "set_routines": (None, c_void_p, c_void_p),
    "triples": (c_int, c_void_p, c_int64, c_int64, c_void_p, c_int, c_int),
    "triples_lanes": (c_int, c_int),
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
    products = [_routine(cython_blas, name) for name in ("sgemm", "dgemm", "dsyrk")]
    stages = [
        _routine(cython_lapack, x + name) for name in ("sytrd", "stedc", "ormtr") for x in "sd"
    ]
    loaded.ctgpu_set_routines(*((c_void_p * len(each))(*each) for each in (products, stages)))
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


class Blas(NamedTuple):
    """A BLAS library that can start threads."""

    name: str
    get_num_threads: Callable[[], int | None]
    set_num_threads: Callable[[int], object]


@cache
def blas_libraries() -> list[Blas]:
    """The threaded BLAS libraries that SciPy may be calling."""
    # The one in SciPy's wheels is found at once, whereas a scan takes several milliseconds.
    with suppress(OSError, AttributeError):
        linked = ctypes.CDLL(cython_blas.__file__)
        linked.scipy_openblas_get_config.restype = c_char_p
        name = " ".join(linked.scipy_openblas_get_config().decode().split()[:2])
        get, put = linked.scipy_openblas_get_num_threads, linked.scipy_openblas_set_num_threads
        return [Blas(name, get, put)]
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [
        Blas(f"{b.internal_api} {b.version or ''}".strip(), b.get_num_threads, b.set_num_threads)
        for b in found
        if getattr(b, "threading_layer", None) != "disabled"
    ]


class _SerialBlas:
    """A context in which SciPy's BLAS starts no threads, because our workers are calling it.

    It surrounds single native calls, so set-up work between them keeps every core. The setting
    belongs to the process: the first thread in changes it, and the last one out restores it.
    """

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._saved: list[tuple[Blas, int]] = []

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
if hasattr(os, "register_at_fork"):  # the child has none of the threads that were inside
    os.register_at_fork(after_in_child=serial_blas.forget)
