"""The primitives of `base.Backend` on one NVIDIA GPU."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctgpu._backends.base import Array, Program
from ctgpu._backends.cuda import costs, kernels, libraries
from ctgpu._backends.cuda.allocator import Allocator
from ctgpu._backends.cuda.cuda_triples import CudaTriples
from ctgpu._backends.cuda.device import Device
from ctgpu._backends.cuda.eigensolver import Eigensolver
from ctgpu._backends.cuda.kernels import THREADS, VECTORS_PER_LAUNCH
from ctgpu._backends.cuda.matrix_products import ProductForm, require_full_precision
from ctgpu._backends.cuda.program import CudaProgram
from ctgpu._backends.ops import Op
from ctgpu._backends.triples_op import BoxSums, TriplesBox
from ctgpu._errors import BackendError, CTError, MemoryLimitError
from ctgpu._files import host_memory

_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
_WORKSPACE_MIN = 1
"""From `cutensorWorksizePreference_t`. With the default, the workspace grows with the operands."""
_TRIAL_ORDER = 128
"""Large enough for cuBLAS to use tensor cores."""
_MAX_BLOCKS = 2048
_ELEMENTS_PER_THREAD = 4


def _blocks(size: int) -> int:
    return min(max(-(-size // (THREADS * _ELEMENTS_PER_THREAD)), 1), _MAX_BLOCKS)


class CudaBackend:
    """A `Backend` on CuPy arrays.

    None stands for CuPy's current device. Any other `device` is taken modulo the number of GPUs,
    and stays current: switching back would make every rank open a context on GPU 0.
    """

    name = "cuda"
    on_host = False

    def __init__(self, device: int | None = None) -> None:
        self._libraries = libraries.load()
        self.xp: Any = self._libraries.cupy
        runtime = self.xp.cuda.runtime
        with libraries.translated():
            number = runtime.getDevice() if device is None else device % runtime.getDeviceCount()
            self._gpu = self.xp.cuda.Device(number)
            self._gpu.use()
            libraries.require_supported(self.xp, number)
            require_full_precision()
            self._start()

    def _start(self) -> None:
        """Use every library once: they fail now or never, and take their memory before a plan."""
        try:
            self._device = Device(self._libraries)
            self._allocator = Allocator(self.xp)
            self._eigensolver = Eigensolver(self._libraries, self._device)
            with self._device.products.borrowed():
                self._try_products()
                unit = self.upload(np.eye(2))
                self.eigh([self.contract("ik,kj->ij", unit, unit)])
        except (CTError, MemoryError):
            raise
        except Exception as error:
            if libraries.out_of_memory(error):
                raise
            raise BackendError(
                f"The CUDA libraries do not start on {self._hardware()}: "
                f"{type(error).__name__}: {error}. If one is missing: {libraries.INSTALL}."
            ) from error

    def _try_products(self) -> None:
        """Make each kind of call to cuBLAS, and see that it keeps the last bits of its factors."""
        device, n = self._device, _TRIAL_ORDER
        form = ProductForm(False, False, n, n, n, accumulate=True)
        for dtype in reversed(_FLOATS):
            values: NDArray[Any] = np.random.default_rng(0).uniform(1, 2, (n, n)).astype(dtype)
            a, unit, c = map(device.upload, (values, np.eye(n, dtype=dtype), -values))
            addresses = [device.address(matrix) for matrix in (a, unit, c)]
            device.products.multiply(form, addresses, dtype)
            error = np.abs(device.download(c)).max()
            if not error <= 16 * np.finfo(dtype).eps:
                raise BackendError(
                    f"cuBLAS errs by {error:.0e} in a {dtype} product on {self._hardware()}, which "
                    "would reach the energy. Unset NVIDIA_TF32_OVERRIDE and any CUBLAS_ variables."
                )
            with self.steering():
                device.products.multiply(form, addresses, dtype)
        device.products.gram(addresses[0], addresses[2], n, n)

    def _hardware(self) -> str:
        card = self.xp.cuda.runtime.getDeviceProperties(self._gpu.id)
        return (
            f"GPU {self._gpu.id}, {card['name'].decode()} "
            f"(sm_{card['major']}{card['minor']}, {card['totalGlobalMem'] / 1e9:.1f} GB)"
        )

    def describe(self) -> str:
        runtime = self.xp.cuda.runtime
        return (
            f"{self._hardware()}, CuPy {self.xp.__version__}, "
            f"CUDA {libraries.version_text(runtime.runtimeGetVersion())}, "
            f"driver for CUDA {libraries.version_text(runtime.driverGetVersion())}"
        )

    @contextmanager
    def session(self) -> Iterator[None]:
        with libraries.translated(), self._gpu, self.xp.cuda.using_allocator(self._allocator):
            with self._device.products.borrowed():
                yield
                self.synchronize()  # a kernel's failure shows only at the next wait
            self._allocator.release()

    def steering(self) -> AbstractContextManager[None]:
        return self._device.products.steering()

    def free_memory(self) -> int:
        with libraries.translated(), self._gpu:
            pool = self.xp.get_default_memory_pool()
            self._allocator.release()
            free = self.xp.cuda.runtime.memGetInfo()[0]
            if pool.get_limit():
                free = min(free, max(pool.get_limit() - pool.total_bytes(), 0))
        return int(free)

    def empty(self, size: int, dtype: DTypeLike) -> Array:
        return self.xp.empty(size, dtype=dtype)

    def empty_staged(self, size: int, dtype: DTypeLike) -> NDArray[Any]:
        nbytes = int(size) * np.dtype(dtype).itemsize
        if not nbytes:
            return np.empty(0, dtype)
        try:  # CuPy's pinned pool is bypassed: it rounds up to a power of two
            memory = self.xp.cuda.PinnedMemory(nbytes)
        except self.xp.cuda.runtime.CUDARuntimeError as error:
            if not libraries.out_of_memory(error):
                raise
            raise MemoryLimitError(
                f"The host cannot pin {nbytes / 1e6:.0f} MB more for data that does not fit on "
                "the GPU. Free some host memory, freeze more orbitals, or use backend='numpy'."
                + host_memory.limit_advice()
            ) from error
        return np.frombuffer(self.xp.cuda.PinnedMemoryPointer(memory, 0), dtype, size)

    def upload(self, array: NDArray[Any]) -> Array:
        return self._device.upload(array)

    def download(self, array: Array) -> NDArray[Any]:
        return self._device.download(array)

    def copy(self, target: Any, source: Any) -> None:
        self._device.copy(target, source)

    def copy_beside(self, target: Any, source: Any) -> Callable[[], None]:
        return self._device.copy_beside(target, source)

    def synchronize(self) -> None:
        self._device.synchronize()

    def timestamp(self) -> Callable[[], float]:
        return self._device.timestamp()

    def load(self, ops: Sequence[Op]) -> Program:
        return CudaProgram(self._device, ops)

    def launches(self, ops: Sequence[Op]) -> int:
        return costs.launches(ops)

    def _fields(self, vector: Array, size: int) -> tuple[int, bool]:
        address = self._device.address(vector, *_FLOATS)
        if vector.size != size:
            raise ValueError(f"Expected a vector of {size} elements, not {vector.size}.")
        return address, vector.dtype == np.float32

    def _vector(self, vector: Array, size: int) -> NDArray[Any]:
        return np.array([self._fields(vector, size)], kernels.VECTOR)

    def _batch(self, vectors: Sequence[Array], size: int) -> NDArray[Any]:
        batch = np.zeros(1, kernels.VECTOR_BATCH)
        batch["count"] = len(vectors)
        for index, vector in enumerate(vectors):
            batch["vector"][0, index] = self._fields(vector, size)
        return batch

    def _elementwise(self, kernel: str, size: int, *arguments: Any) -> None:
        self._device.kernels[kernel]((_blocks(size),), (THREADS,), (*arguments, np.int64(size)))

    def combine(self, out: Array, weights: Sequence[float], vectors: Sequence[Array]) -> None:
        terms = list(zip(weights, vectors, strict=True))
        while True:
            now, later = terms[:VECTORS_PER_LAUNCH], terms[VECTORS_PER_LAUNCH:]
            batch = self._batch([vector for _, vector in now], out.size)
            batch["weight"][0, : len(now)] = [weight for weight, _ in now]
            self._elementwise("combine", out.size, self._vector(out, out.size), batch)
            if not later:
                return
            terms = [(1.0, out), *later]

    def dots(self, x: Array, vectors: Sequence[Array]) -> NDArray[np.float64]:
        if not len(vectors):
            return np.zeros(0)
        blocks = _blocks(x.size)
        partials = self.empty(len(vectors) * blocks, np.float64)
        for first in range(0, len(vectors), VECTORS_PER_LAUNCH):
            some = vectors[first : first + VECTORS_PER_LAUNCH]
            operands = partials, self._vector(x, x.size), self._batch(some, x.size)
            self._device.kernels["dots"](
                (blocks, -(-len(some) // kernels.DOTS_PER_BLOCK)),
                (THREADS,),
                (*operands, np.int64(first), np.int64(x.size)),
            )
        return self._device.sum_rows(partials, len(vectors))

    def multiply(self, out: Array, d: Array, x: Array, accumulate: bool = False) -> None:
        vectors = (self._vector(vector, out.size) for vector in (out, d, x))
        self._elementwise("multiply", out.size, *vectors, np.int64(accumulate))

    def precondition(self, out: Array, x: Array, d: Array, floor: float) -> None:
        vectors = (self._vector(vector, out.size) for vector in (out, x, d))
        self._elementwise("precondition", out.size, *vectors, np.float64(floor))

    def gather_ci(self, out: Array, ci: Array, alpha: Array, beta: Array) -> None:
        (n_p, n_k), (n_q, n_l) = alpha.shape, beta.shape
        self._fields(out, n_p * n_q * n_k * n_l)
        self._device.address(alpha, np.int32)
        self._device.address(beta, np.int32)
        self._require_dense(ci)
        if not out.size:
            return
        strides = [stride // ci.itemsize for stride in ci.strides]
        shape = np.array([((n_p, n_q, n_k, n_l), strides)], kernels.GATHER_SHAPE)
        columns = _blocks(n_k * n_l)
        grid = columns, min(n_p * n_q, _MAX_BLOCKS // columns)
        kernel = self._device.kernels[f"gather_ci_{out.dtype.name}"]
        kernel(grid, (THREADS,), (out, ci, alpha, beta, shape))

    def _require_dense(self, array: Array) -> None:
        if not isinstance(array, self.xp.ndarray) or array.dtype != np.float64:
            raise TypeError(
                f"Expected a float64 array on the GPU, not {type(array).__module__}."
                f"{type(array).__name__} of {array.dtype}."
            )

    def contract(self, spec: str, a: Array, b: Array) -> Array:
        inputs, result = spec.replace(" ", "").split("->")
        left, right = inputs.split(",")
        extents: dict[str, int] = {}
        for labels, operand in ((left, a), (right, b)):
            self._require_dense(operand)
            for label, extent in zip(labels, operand.shape, strict=True):
                if extents.setdefault(label, extent) != extent:
                    raise ValueError(f"Shapes {a.shape} and {b.shape} do not fit {spec!r}.")
        # Zeros, since cuTENSOR does not promise to ignore NaN where beta = 0.
        out = self.xp.zeros(tuple(extents[label] for label in result), dtype=np.float64)
        if not prod(extents.values()):
            return out
        if a is b and self._is_gram(a, left, right, result):
            self._device.products.gram(*map(self._device.address, (a, out)), *a.shape)
            out += self.xp.tril(out, -1).T
            return out
        if not a.ndim or not b.ndim:
            scalar, tensor, labels = (a, b, right) if b.ndim else (b, a, left)
            axes = [labels.index(label) for label in result]
            return self.xp.multiply(scalar, tensor.transpose(axes), out=out)
        # CuPy caches every distinct scalar for good, so they are always 1 and 0.
        self._libraries.cutensor.contraction(
            1.0,
            self._with_positive_strides(a),
            tuple(left),
            self._with_positive_strides(b),
            tuple(right),
            0.0,
            out,
            tuple(result),
            ws_pref=_WORKSPACE_MIN,
        )
        return out

    @staticmethod
    def _is_gram(a: Array, left: str, right: str, result: str) -> bool:
        """Whether the product of `a` with itself is `a @ a.T`, and is worth taking by halves."""
        return (
            a.ndim == len(result) == 2
            and left[1] == right[1] not in result
            and len(a) >= costs.SYRK_ORDER
            and a.size <= costs.CUBLAS_SPAN
            and a.flags.c_contiguous
        )

    def _with_positive_strides(self, array: Array) -> Array:
        """cuTENSOR takes no broadcast or reversed view, and CuPy does not check."""
        if min(array.strides) > 0:
            return array
        fresh = self.xp.empty(array.shape, dtype=array.dtype)
        fresh[...] = array
        return fresh

    def triples(self, box: TriplesBox) -> BoxSums:
        return CudaTriples(self._device, box, self.contract).sums()

    def eigh(self, matrices: Sequence[Array], lowest: float = -np.inf) -> list[tuple[Array, Array]]:
        for matrix in matrices:
            self._require_dense(matrix)
        return [self._eigensolver(matrix) for matrix in matrices]

    def eigh_workspace(self, n: int) -> int | None:
        return self._eigensolver.workspace(n)
