"""Lets the real CuPy run with no GPU, by stubbing its calls to NVIDIA's driver and libraries.

CuPy's arrays, indexing, memory pools, argument packing and NVRTC all run. Nothing is computed, and
device addresses lead nowhere. CuPy links the CUDA runtime statically, so the stubs replace its thin
Cython wrappers: as attributes for Python callers, and in `__pyx_capi__` for the compiled ones,
which read that table when they are imported.
"""

from __future__ import annotations

import ctypes
import itertools
import os
import sys
from collections import Counter
from collections.abc import Callable
from importlib import import_module
from typing import Any

_GRANULE = 2 << 20
_DEVICE_TO_HOST = 2
_ATTRIBUTES = {1: 1024, 10: 32, 16: 108, 75: 8, 76: 0}
"""Of an A100, by `cudaDeviceAttr`: threads in a block and a warp, multiprocessors, sm_80."""

_IGNORED = """
    setDevice deviceSynchronize streamSynchronize streamWaitEvent streamDestroy eventRecord
    eventDestroy eventSynchronize eventQuery memsetAsync memset streamIsCapturing _ensure_context
    launchKernel moduleUnload setStream setPointerMode getPointerMode setMathMode getMathMode
    destroy sgemm dgemm dsyrk dgemv ddot gemmEx dgemmStridedBatched gemmStridedBatchedEx
    destroyParams contract destroyTensorDescriptor destroyOperationDescriptor destroyPlanPreference
    destroyPlan getDevice eventElapsedTime estimateWorkspaceSize
"""
_HANDLES = """
    streamCreateWithPriority eventCreateWithFlags moduleLoadData moduleGetFunction ctxGetCurrent
    create createParams createTensorDescriptor createContraction createPlanPreference createPlan
"""
_GENUINE = ("check_status", "get_build_version", "getVersion", "get_version", "_is_cuda_python")


class Gpu:
    """`peak` is the most bytes that CuPy held from the driver, which rounds large requests up."""

    def __init__(self, memory: float) -> None:
        self.memory, self.live, self.peak = int(memory), 0, 0
        self.calls: Counter[str] = Counter()
        self.unknown: set[str] = set()
        """Calls that have no stub. They do nothing, so a result is in doubt."""
        self._sizes: dict[int, int] = {}
        self._solved = False
        self._next = 1 << 48
        self._pinned: dict[int, Any] = {}

    def _malloc(self, size: int, *_: Any) -> int:
        size = size if size < _GRANULE // 2 else -(-size // _GRANULE) * _GRANULE
        address, self._next = self._next, self._next + size + -size % 512
        self._sizes[address] = size
        self.live += size
        self.peak = max(self.peak, self.live)
        return address

    def _free(self, address: int, *_: Any) -> None:
        self.live -= self._sizes.pop(address)

    def _pin(self, size: int, *_: Any) -> int:
        buffer = ctypes.create_string_buffer(size)
        self._pinned[ctypes.addressof(buffer)] = buffer
        return ctypes.addressof(buffer)

    def _copy(self, target: int, source: int, size: int, kind: int, *_: Any) -> None:
        """Zeros come back. A lone bool is True, unless it asks whether cuSOLVER has failed."""
        if kind == _DEVICE_TO_HOST:
            ctypes.memset(target, size == 1 and not self._solved, size)
            self._solved = False

    def _solve(self, *_: Any) -> None:
        self._solved = True

    def stubs(self) -> dict[str, Callable[..., Any]]:
        """By the names of CuPy's wrappers."""
        handles = itertools.count(1 << 20, 64)
        card = {"name": b"stubbed A100", "major": 8, "minor": 0, "totalGlobalMem": self.memory}
        return {
            **dict.fromkeys(_IGNORED.split(), lambda *_, **__: 0),
            **dict.fromkeys(_HANDLES.split(), lambda *_: next(handles)),
            **dict.fromkeys(("memcpy", "memcpyAsync"), self._copy),
            **dict.fromkeys(("driverGetVersion", "runtimeGetVersion"), lambda *_: 13000),
            "xsyevd": self._solve,
            "malloc": self._malloc,
            "free": self._free,
            "hostAlloc": self._pin,
            "freeHost": lambda address, *_: self._pinned.pop(address) and None,
            "memGetInfo": lambda *_: (self.memory - self.live, self.memory),
            "getDeviceCount": lambda *_: 1,
            "getDeviceProperties": lambda *_: card,
            "deviceGetAttribute": lambda attribute, *_: _ATTRIBUTES[attribute],
            "planGetAttribute": lambda _, __, ___, at, size, *rest: ctypes.memset(at, 0, size),
            # Inferred from the order at which it overflows 32 bits.
            "xsyevd_bufferSize": lambda *given: (8 * 4 * given[4] ** 2, 0),
        }


def _c_type(text: str) -> Any:
    text = text.replace("__pyx_skip_dispatch", "").strip()
    scalars = {"void": None, "float": ctypes.c_float, "double": ctypes.c_double}
    if text.startswith("PyObject"):
        return ctypes.py_object
    return scalars.get(text, ctypes.c_int if text in ("int", "unsigned int") else ctypes.c_int64)


_alive: list[Any] = []


def _capsule(original: Any, function: Callable[..., Any]) -> Any:
    """An entry for `__pyx_capi__` with the C signature of another, which is its name."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(original)
    if not signature.endswith(b")"):  # a variable
        return original
    result, _, parameters = signature.decode()[:-1].partition("(")
    types = [_c_type(text) for text in parameters.split(",") if text != "void"]
    callback = ctypes.PYFUNCTYPE(_c_type(result), *types)(function)
    _alive.extend((signature, callback))
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    address = ctypes.cast(callback, ctypes.c_void_p)
    return new(("PyCapsule_New", ctypes.pythonapi))(address, signature, None)


def install(memory: float) -> Gpu:
    """Stub the libraries for the rest of this process, which must not have imported CuPy."""
    if "cupy" in sys.modules:
        raise RuntimeError("CuPy is already imported")
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB's reductions call the runtime past the wrappers
    gpu = Gpu(memory)
    stubs = gpu.stubs()

    def counted(name: str) -> Callable[..., Any]:
        def call(*given: Any, **named: Any) -> Any:
            gpu.calls[name] += 1
            if name not in stubs:
                gpu.unknown.add(name)
                return 0
            return stubs[name](*given, **named)

        return call

    def replace(module: Any) -> None:
        table = getattr(module, "__pyx_capi__", {})
        for name in table.keys() - _GENUINE:
            table[name] = _capsule(table[name], counted(name))
        for name, member in list(vars(module).items()):
            wrapper = callable(member) and not isinstance(member, type)
            if wrapper and name not in _GENUINE and not name.startswith("_"):
                setattr(module, name, counted(name))

    for name in ("driver", "runtime"):
        replace(import_module(f"cupy_backends.cuda.api.{name}"))
    import_module("cupy")
    import_module("cuda.pathfinder").load_nvidia_dynamic_lib("cutensorMg")
    for name in ("cublas", "cusolver", "cutensor"):
        replace(getattr(import_module("cupy_backends.cuda.libs"), name))
    return gpu
