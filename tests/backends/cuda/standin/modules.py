"""The modules that take the place of CuPy's, with the runtime, cuBLAS, cuSOLVER and cuTENSOR."""

import weakref
from contextlib import contextmanager
from time import perf_counter
from types import ModuleType

import numpy as np

from tests.backends.cuda.standin import arrays, emulator, machine
from tests.backends.cuda.standin.arrays import values_of
from tests.backends.cuda.standin.machine import CUDARuntimeError, Fault

_HANDLE = 0xB1A5
_TF32_MATH = 3
TF32_BITS = 10
_CONSTANTS = ("float64", "float32", "int64", "int32", "int8", "uint8", "uint64", "intp", "bool_")


def _module(name, *functions, **members):
    module = ModuleType(name)
    vars(module).update({function.__name__: function for function in functions}, **members)
    return module


def _runtime(gpu):
    def getDeviceCount():
        if gpu.start_status or not gpu.devices:
            raise CUDARuntimeError(gpu.start_status or 100)
        return gpu.devices

    def getDevice():
        return gpu.device

    def getDeviceProperties(device):
        capability = dict(zip(("major", "minor"), gpu.capability, strict=True))
        return {"name": b"CPU stand-in", "totalGlobalMem": gpu.memory, **capability}

    def driverGetVersion():
        return 12040 if gpu.start_status == 35 else 13000

    def runtimeGetVersion():
        return gpu.cuda_version

    def memGetInfo():
        return gpu.memory - gpu.live, gpu.memory

    def memcpyAsync(dst, src, size, kind, stream):
        beside = None if stream == Stream.ptr else gpu.streams[stream]
        gpu.copy_async(dst, src, size, kind == 2, kind == 1, beside)

    return _module(
        "cupy.cuda.runtime",
        *(getDeviceCount, getDevice, getDeviceProperties, driverGetVersion, runtimeGetVersion),
        *(memGetInfo, memcpyAsync, CUDARuntimeError),
        memcpyHostToDevice=1,
        memcpyDeviceToHost=2,
        memcpyDeviceToDevice=3,
        CUDA_R_64F=1,
    )


class Event:
    def __init__(self, block=False, disable_timing=False):
        self._timed, self._stream = not disable_timing, None

    def synchronize(self):
        """Only the time is read after this, and that is known from the start."""


def get_elapsed_time(start_event, end_event):
    if not (start_event._timed and end_event._timed):
        raise Fault("an event was made without timing")
    return 1e3 * (end_event._time - start_event._time)


class Stream:
    """With `null`, the main stream, on which work runs at once."""

    ptr = 0x57

    def __init__(self, null=False, non_blocking=False):
        gpu, self._main = machine.current, null
        if not null:
            if not non_blocking:
                raise Fault("a blocking stream takes turns with the default stream")
            self.ptr = Stream.ptr + 1 + len(gpu.streams)
            gpu.streams[self.ptr] = machine.Beside(gpu)

    def synchronize(self):
        assert self._main
        machine.current.synchronise()

    def record(self, event=None):
        gpu, event = machine.current, event or Event()
        event._stream, event._time = gpu.streams.get(self.ptr), max(gpu.busy, perf_counter())
        event._count = gpu.queued if self._main else event._stream.landed + len(event._stream.queue)
        return event

    def wait_event(self, event):
        if self._main and event._stream:
            event._stream.land(event._count)
        elif not self._main and not event._stream:
            machine.current.streams[self.ptr].after = event._count


@contextmanager
def using_allocator(allocator=None):
    """Arrays are not pooled here. The tests on the real CuPy cover the allocator."""
    yield


class Device:
    def __init__(self, device=None):
        self.id = machine.current.device if device is None else device
        self.cusolver_handle = _HANDLE - self.id
        self._before = []

    def use(self):
        if not 0 <= self.id < machine.current.devices:
            raise CUDARuntimeError(101)
        machine.current.device = self.id
        return self

    def __enter__(self):
        self._before.append(machine.current.device)
        return self.use()

    def __exit__(self, *args):
        machine.current.device = self._before.pop()


class MemoryPool:
    def free_all_blocks(self):
        """Nothing is ever cached."""

    def get_limit(self):
        return machine.current.pool_limit

    def total_bytes(self):
        return machine.current.live


class PinnedMemory:
    def __init__(self, size):
        gpu = machine.current
        if gpu.pinned + size > gpu.pinned_limit:
            raise CUDARuntimeError(2)
        gpu.pinned += size
        self._bytes = np.full(size, machine.POISON, np.uint8)
        weakref.finalize(self._bytes, lambda: setattr(gpu, "pinned", gpu.pinned - size))


def PinnedMemoryPointer(mem, offset):
    return memoryview(mem._bytes)[offset:]


def tf32(values):
    """Rounded to ten bits of mantissa, with ties away from zero, as by PTX's `cvt.rna.tf32.f32`."""
    last = np.uint32(1 << (23 - TF32_BITS))
    rounded = (values.view(np.uint32) + last // 2) & ~(last - 1)
    return np.where(np.isfinite(values), rounded.view(np.float32), values)


def _cublas(gpu):
    def matrix(dtype, address, rows, columns, leading):
        size, span = np.dtype(dtype).itemsize, (columns - 1) * leading + rows
        if leading < max(rows, 1) or max(rows, columns, leading) >= 2**31:
            raise RuntimeError("CUBLAS_STATUS_INVALID_VALUE")
        if columns * leading > gpu.largest_span:
            raise RuntimeError("CUBLAS_STATUS_EXECUTION_FAILED")
        data = gpu.device_bytes(address, span * size)
        return np.ndarray((rows, columns), dtype, data, strides=(size, leading * size))

    def updated(handle, alpha, a, b, beta, c):
        if handle != _HANDLE + gpu.device or gpu.pointer_mode or gpu.holds(alpha):
            raise Fault("cuBLAS has the wrong handle, or scalars in the wrong memory")
        if np.shares_memory(c, a) or np.shares_memory(c, b):
            raise Fault("the output of cuBLAS overlaps an input")
        alpha, beta = (machine.host_bytes(at, c.itemsize).view(c.dtype)[0] for at in (alpha, beta))
        if (gpu.math_mode == _TF32_MATH or gpu.always_tf32) and c.dtype == np.float32:
            gpu.counts["sgemm in TF32"] += 1
            a, b = tf32(a), tf32(b)
        return alpha * (a @ b) + (beta * c if beta else 0)

    def gemm(dtype):
        def call(handle, transa, transb, m, n, k, alpha, A, lda, B, ldb, beta, C, ldc):
            a = matrix(dtype, A, k, m, lda).T if transa else matrix(dtype, A, m, k, lda)
            b = matrix(dtype, B, n, k, ldb).T if transb else matrix(dtype, B, k, n, ldb)
            c = matrix(dtype, C, m, n, ldc)
            c[...] = updated(handle, alpha, a, b, beta, c)
            gpu.launched("dgemm" if dtype == np.float64 else "sgemm")

        return call

    def dsyrk(handle, uplo, trans, n, k, alpha, A, lda, beta, C, ldc):
        a = matrix(float, A, k, n, lda).T if trans else matrix(float, A, n, k, lda)
        c, lower = matrix(float, C, n, n, ldc), np.tri(n, dtype=bool)
        np.copyto(c, updated(handle, alpha, a, a.T, beta, c), where=lower.T if uplo else lower)
        gpu.launched("dsyrk")

    def getMathMode(handle):
        return gpu.math_mode

    def setMathMode(handle, mode):
        gpu.math_mode = mode

    def getPointerMode(handle):
        return gpu.pointer_mode

    def setPointerMode(handle, mode):
        gpu.pointer_mode = mode

    return _module(
        "cupy_backends.cuda.libs.cublas",
        *(getMathMode, setMathMode, getPointerMode, setPointerMode, dsyrk),
        dgemm=gemm(np.float64),
        sgemm=gemm(np.float32),
        CUBLAS_FILL_MODE_LOWER=0,
        CUBLAS_FILL_MODE_UPPER=1,
        CUBLAS_OP_N=0,
        CUBLAS_OP_T=1,
        CUBLAS_DEFAULT_MATH=0,
        CUBLAS_POINTER_MODE_HOST=0,
    )


def contraction(alpha, A, mode_A, B, mode_B, beta, C, mode_C, *, ws_pref=2):
    """Also refuses what is not known to work: 0-d operands, repeated modes, NaN with beta = 0."""
    operands = [(values_of(x), tuple(mode)) for x, mode in ((A, mode_A), (B, mode_B), (C, mode_C))]
    extents, every = {}, [label for _, mode in operands for label in mode]
    for values, mode in operands:
        if values.ndim != len(mode):
            raise ValueError(f"ndim mismatch: {values.ndim} != {len(mode)}")
        if values.dtype != C.dtype or values.dtype.kind != "f":
            raise ValueError("Unsupported combination of dtypes")
        if values.dtype != np.float64:
            raise Fault("cuTENSOR may take a float32 product in TF32")
        if not values.ndim or min(*values.shape, *values.strides) <= 0:
            raise Fault("cuTENSOR needs positive extents and strides")
        if len(set(mode)) < len(mode) or any(every.count(label) < 2 for label in mode):
            raise Fault("cuTENSOR needs each mode once in at least two operands")
        if any(extents.setdefault(m, n) != n for m, n in zip(mode, values.shape, strict=True)):
            raise Fault("the extents of a mode differ")
    (a, left), (b, right), (c, result) = (
        (values, [list(extents).index(label) for label in mode]) for values, mode in operands
    )
    if np.shares_memory(c, a) or np.shares_memory(c, b):
        raise Fault("the output of cuTENSOR overlaps an input")
    machine.current.scalars.update((alpha, beta))
    machine.current.launched("contraction")
    c[...] = alpha * np.einsum(a, left, b, right, result, optimize=True) + beta * c
    return C


class CUSOLVERError(RuntimeError):
    __module__ = "cupy_backends.cuda.libs.cusolver"


def _eigh_workspace(n):
    return 8 * 3 * n * n


def _cusolver(gpu):
    def createParams():
        return 1

    def destroyParams(params):
        """Nothing was made."""

    def xsyevd_bufferSize(
        handle, params, jobz, uplo, n, dataTypeA, A, lda, dataTypeW, W, computeType
    ):
        if n > gpu.largest_eigenproblem or lda < max(n, 1):
            raise CUSOLVERError("CUSOLVER_STATUS_INVALID_VALUE")
        return _eigh_workspace(n), 0

    return _module(
        "cupy_backends.cuda.libs.cusolver",
        *(createParams, destroyParams, xsyevd_bufferSize, CUSOLVERError),
        CUSOLVER_EIG_MODE_VECTOR=1,
    )


def _solver(gpu):
    """`cupyx.errstate`, and an `eigh` whose failures go unreported outside it."""
    modes = ["ignore"]

    @contextmanager
    def errstate(*, linalg=None):
        modes.append(linalg or modes[-1])
        try:
            yield
        finally:
            modes.pop()

    def eigh(a, UPLO="L"):
        failed = gpu.solver_fails
        if modes[-1] == "raise":
            gpu.synchronise()
            if failed:
                raise np.linalg.LinAlgError("Error reported by xsyevd in cuSOLVER: devInfo = 1.")
        if failed or not np.isfinite(values_of(a)).all():
            return arrays.empty(len(a)), arrays.empty(a.shape)
        if len(a) > gpu.largest_eigenproblem:
            raise CUSOLVERError("CUSOLVER_STATUS_INVALID_VALUE")
        solved = arrays.NAMESPACE["linalg.eigh"](a, UPLO)
        arrays.empty(_eigh_workspace(len(a)), np.uint8)
        return solved

    return errstate, eigh


def build(gpu):
    """The fake modules by name."""

    def get_current_stream():
        return Stream(null=True)

    def get_cublas_handle():
        return _HANDLE + gpu.device

    def get_default_memory_pool():
        return MemoryPool()

    def load_nvidia_dynamic_lib(libname):
        """There is nothing to load."""

    errstate, eigh = _solver(gpu)
    prefix, names = "linalg.", arrays.NAMESPACE
    linalg = {name.removeprefix(prefix): f for name, f in names.items() if name.startswith(prefix)}
    cuda = _module(
        "cupy.cuda",
        *(Device, Event, Stream, MemoryPool, PinnedMemory, PinnedMemoryPointer),
        *(get_current_stream, get_cublas_handle, get_elapsed_time, using_allocator),
        runtime=_runtime(gpu),
    )
    cupy = _module(
        "cupy",
        *(arrays.ndarray, emulator.RawModule, get_default_memory_pool),
        **{name: f for name, f in names.items() if not name.startswith(prefix)},
        **{name: getattr(np, name) for name in (*_CONSTANTS, "newaxis", "inf", "nan", "pi")},
        linalg=_module("cupy.linalg", **linalg | {"eigh": eigh}),
        cuda=cuda,
        __version__="14.2.0",
    )
    modules = (
        cupy,
        _module("cupyx", errstate),
        _module("cupyx.cutensor", contraction),
        _module("cupy_backends.cuda.libs", cublas=_cublas(gpu), cusolver=_cusolver(gpu)),
        _module("cuda.pathfinder", load_nvidia_dynamic_lib),
    )
    return {module.__name__: module for module in modules}
