"""Finding the driver, CuPy and the NVIDIA libraries, and putting their failures into words."""

from __future__ import annotations

import ctypes
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, NamedTuple

from ctgpu._errors import BackendError, CTError, MemoryLimitError

INSTALL = (
    "pip install 'ctgpu[cuda13]', or 'ctgpu[cuda12]' for a V100 or if nvidia-smi reports a CUDA "
    "version below 13"
)

_OLDEST, _OLDEST_FOR_CUDA_13 = (7, 0), (7, 5)
"""Compute capabilities."""
_INSUFFICIENT_DRIVER = 35  # cudaErrorInsufficientDriver
_NO_DEVICE = 100  # cudaErrorNoDevice
_NO_MEMORY = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "STATUS_ALLOC_FAILED")


class Libraries(NamedTuple):
    """The modules that the back end calls."""

    cupy: Any
    cupyx: Any
    cublas: Any
    cusolver: Any
    cutensor: Any


def driver_present() -> bool:
    """Whether the NVIDIA driver's library loads."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def require_driver() -> None:
    """Raise unless there is an NVIDIA driver."""
    if not driver_present():
        raise BackendError(
            "No NVIDIA driver was found (libcuda does not load). To use a GPU, install the "
            "driver, or give the container or batch job access to one."
        )


def load() -> Libraries:
    """Import CuPy and its libraries, and make sure that they have a device to run on."""
    cupy = _import_cupy()
    require_driver()
    _require_device(cupy)
    cublas, cusolver = _import_library("cuBLAS"), _import_library("cuSOLVER")
    return Libraries(cupy, import_module("cupyx"), cublas, cusolver, import_cutensor())


def require_supported(cupy: Any, device: int) -> None:
    """Refuse a GPU that this CUDA cannot compile for, or that cuTENSOR does not run on."""
    runtime = cupy.cuda.runtime
    card = runtime.getDeviceProperties(device)
    capability = card["major"], card["minor"]
    name = f"GPU {device}, {card['name'].decode()} (sm_{card['major']}{card['minor']})"
    if capability < _OLDEST:
        raise BackendError(
            f"{name}, is too old: cuTENSOR needs a V100 (sm_70) or later. Use backend='numpy'."
        )
    if capability < _OLDEST_FOR_CUDA_13 and runtime.runtimeGetVersion() >= 13000:
        raise BackendError(
            f"{name}, is too old for CUDA 13, whatever nvidia-smi reports. In a new environment, "
            "install ctgpu with the extra for CUDA 12: pip install 'ctgpu[cuda12]'."
        )


def _import_library(name: str) -> Any:
    try:
        return getattr(import_module("cupy_backends.cuda.libs"), name.lower())
    except (ImportError, AttributeError, OSError, RuntimeError) as error:
        raise BackendError(f"{name} does not load ({error}). Install it: {INSTALL}.") from error


def out_of_memory(error: Exception) -> bool:
    """Whether CuPy or one of its libraries failed to allocate."""
    return _from_cupy(error) and (
        isinstance(error, MemoryError) or any(status in str(error) for status in _NO_MEMORY)
    )


@contextmanager
def translated() -> Iterator[None]:
    """Raise the failures of CuPy and its libraries as ctgpu's errors."""
    try:
        yield
    except CTError:
        raise
    except Exception as error:
        if out_of_memory(error):
            raise MemoryLimitError(
                f"The GPU ran out of memory ({str(error).rstrip('.')}). Lower max_memory, so that "
                "more is streamed from the host, or stop other programs on the GPU."
                + _address_advice()
            ) from error
        if _from_cupy(error):
            raise BackendError(
                f"CUDA failed with {type(error).__name__}: {error}. Run `ctgpu selftest --backend "
                "cuda` in a new process, or use backend='numpy'."
            ) from error
        raise


def _address_advice() -> str:
    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        return ""
    return " CUDA maps the GPU's memory into the address space, so lift `ulimit -v`."


def _from_cupy(error: Exception) -> bool:
    # Each library has an exception class of its own, with no common base, in a lazy module.
    return type(error).__module__.partition(".")[0] in ("cupy", "cupy_backends", "cupyx")


def version_text(version: int) -> str:
    """A CUDA version number, such as 12040, as 12.4."""
    return f"{version // 1000}.{version % 1000 // 10}"


def import_cutensor() -> Any:
    """CuPy's wrapper of cuTENSOR."""
    # The wrapper links to cuTENSORMg too, but CuPy does not look for that in NVIDIA's wheels. If
    # the search fails, the system's loader may still find the library.
    with suppress(ImportError, OSError, RuntimeError):
        pathfinder = import_module("cuda.pathfinder")
        pathfinder.load_nvidia_dynamic_lib("cutensor")
        pathfinder.load_nvidia_dynamic_lib("cutensorMg")
    try:
        return import_module("cupyx.cutensor")
    except (ImportError, OSError, RuntimeError) as error:
        raise BackendError(f"cuTENSOR does not load ({error}). Install it: {INSTALL}.") from error


def _import_cupy() -> Any:
    try:
        cupy = import_module("cupy")
    except (ImportError, OSError, RuntimeError) as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        state = "is not installed" if missing else f"does not load ({str(error).strip()})"
        raise BackendError(f"CuPy {state}. To use a GPU: {INSTALL}.") from error
    if int(cupy.__version__.split(".")[0]) < 14:
        raise BackendError(f"CuPy {cupy.__version__} is older than 14. Upgrade it: {INSTALL}.")
    return cupy


def _require_device(cupy: Any) -> None:
    runtime = cupy.cuda.runtime
    try:
        if runtime.getDeviceCount() > 0:
            return
    except runtime.CUDARuntimeError as error:
        if error.status == _INSUFFICIENT_DRIVER:
            raise BackendError(
                f"The NVIDIA driver, which supports CUDA {version_text(runtime.driverGetVersion())}"
                f", is too old for this build of CuPy. Update the driver, or {INSTALL}."
            ) from error
        if error.status != _NO_DEVICE:
            raise BackendError(
                f"CUDA does not start ({error}). Check nvidia-smi.{_address_advice()}"
            ) from error
    raise BackendError(
        "The NVIDIA driver sees no CUDA device. Check nvidia-smi and CUDA_VISIBLE_DEVICES, or ask "
        "the batch system for a GPU."
    )
