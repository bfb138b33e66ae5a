"""The self-test's checks of each primitive of a back end against plain NumPy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctgpu._backends import samples, twins
from ctgpu._backends.base import Backend
from ctgpu._backends.cuda.costs import SYRK_ORDER
from ctgpu._backends.ops import Gemm, Ref

Pairs = Iterator[tuple[Any, Any]]
"""Results on the host, each with what it should be."""

_FLOATS = (np.float64, np.float32)


class Check(NamedTuple):
    """A comparison, and the most by which its results may deviate, relative to their size."""

    compare: Callable[[Backend], Pairs]
    tolerance: float


def replayed(backend: Backend, cases: Iterable[samples.Sample]) -> Pairs:
    """The slots and the measured sum after each sample, with those of the twins."""
    for sample in cases:
        slots = [backend.upload(slot.copy()) for slot in sample.slots]
        program = backend.load(sample.ops)
        program.run(slots, sample.slots[0].dtype)
        expected, squares = sample.expected()
        yield program.measured(), squares
        yield from zip(map(backend.download, slots), expected, strict=True)


def _sorts(dtype: DTypeLike, backend: Backend) -> Pairs:
    small = (samples.random_sort(seed, 1 << seed % 4, dtype) for seed in range(40))
    yield from replayed(backend, small)
    shapes: list[tuple[int, Any]] = [(1, 40), (1, (3, 70, 2, 90)), (2, 16), (4, 9)]
    tiled = (
        samples.random_sort(seed, g, dtype, extent=extent, n_sources=4)
        for seed, (g, extent) in enumerate(shapes * 2)
    )
    yield from replayed(backend, tiled)


def _products(dtype: DTypeLike, backend: Backend) -> Pairs:
    small = (samples.random_gemm(seed, 1 << seed % 4, dtype, extent=70) for seed in range(24))
    yield from replayed(backend, small)
    rng = np.random.default_rng(0)
    m, n, k = 37, 45, 2500  # long enough for a library call; the second block is not
    blocks = ((m, n, k, 0, 0, 0), (3, 2, 5, m * k, k * n, m * n))
    for trans_a, trans_b, accumulate in product((False, True), repeat=3):
        op = Gemm(Ref(0, 1), Ref(1, 2), Ref(2, 3), trans_a, trans_b, -0.7, accumulate, blocks)
        slots = [rng.normal(size=size + 20).astype(dtype) for size in (m * k, k * n, m * n)]
        if not accumulate:
            slots[2][:] = np.nan
        yield from replayed(backend, [samples.Sample((op,), tuple(slots))])


def _vectors(count: int) -> Iterator[list[NDArray[Any]]]:
    """Sets of vectors of mixed precision, the first in float64. Sums of them do not round."""
    rng = np.random.default_rng(count)
    for size in (0, 1, 255, 5000, 2_200_001 if count < 4 else 1025):
        values = rng.integers(-1024, 1024, (count, size)) / 256
        yield [row.astype(_FLOATS[index % 2]) for index, row in enumerate(values)]


def _uploaded(backend: Backend, arrays: Iterable[NDArray[Any]]) -> list[Any]:
    return [backend.upload(array.copy()) for array in arrays]


def _combine(backend: Backend) -> Pairs:
    for count in (1, 3, 70):
        weights = list(np.arange(count) / 8 - 2)
        for vectors in _vectors(count):
            expected = np.empty(vectors[0].size)
            twins.combine(expected, weights, vectors)
            held = _uploaded(backend, vectors)
            for out in (backend.empty(expected.size, np.float32), held[0]):
                backend.combine(out, weights, held)
                yield backend.download(out), expected
            backend.combine(held[0], [], [])
            yield backend.download(held[0]), 0 * expected


def _dots(backend: Backend) -> Pairs:
    for count in (1, 2, 7, 70):
        for vectors in _vectors(count):
            held = _uploaded(backend, vectors)
            yield backend.dots(held[-1], held), twins.dots(vectors[-1], vectors)
            yield backend.dots(held[0], []), []


def _multiply(backend: Backend) -> Pairs:
    for vectors, accumulate in product(_vectors(3), (False, True)):
        (x, d, out), held = (v.copy() for v in vectors), _uploaded(backend, vectors)
        twins.multiply(out, d, x, accumulate)
        backend.multiply(held[2], held[1], held[0], accumulate)
        yield backend.download(held[2]), out
        twins.multiply(d, x, d, accumulate)
        backend.multiply(held[1], held[0], held[1], accumulate)
        yield backend.download(held[1]), d


def _precondition(backend: Backend) -> Pairs:
    for vectors in _vectors(2):
        (x, d), held = vectors, _uploaded(backend, vectors)
        twins.precondition(x, x, d, 0.3)
        backend.precondition(held[0], held[0], held[1], 0.3)
        yield backend.download(held[0]), x


def _gather_ci(backend: Backend) -> Pairs:
    rng = np.random.default_rng(0)
    ci = rng.normal(size=(20, 15))
    for n_p, n_q, n_k, n_l in ((1, 1, 1, 1), (6, 1, 15, 20), (3, 4, 70, 33), (50, 45, 2, 3)):
        alpha = rng.integers(-20, 21, (n_p, n_k), np.int32)
        beta = rng.integers(-15, 16, (n_q, n_l), np.int32)
        expected = np.empty((n_p, n_q, n_k, n_l))
        twins.gather_ci(expected, ci, alpha, beta)
        out = backend.empty(expected.size, np.float64).reshape(expected.shape)
        backend.gather_ci(out, *_uploaded(backend, (ci, alpha, beta)))
        yield backend.download(out), expected


def _contract(backend: Backend) -> Pairs:
    rng = np.random.default_rng(0)
    extents = dict(zip("abcdefuz", (5, 4, 7, 3, 6, 2, 1, 0), strict=True))
    specs = ("ab,bc->ac", "abcd,cedf->faeb", "ab,cd->cadb", "abc,acd->dab", "ab,ab->ba", "ab,b->a")
    for spec in (*specs, "aub,bu->ua", "az,zb->ab", "ab,bz->az", ",ab->ba"):
        shapes = ([extents[x] for x in labels] for labels in spec.split("->")[0].split(","))
        a, b = (rng.normal(size=shape) for shape in shapes)
        left, right = (backend.upload(x).reshape(x.shape) for x in (a, b))
        yield backend.download(backend.contract(spec, left, right)), np.einsum(spec, a, b)
    a = rng.normal(size=(9, 9))
    held = backend.upload(a)
    views = (lambda x: x.T, lambda x: x[::-1], lambda x: x[1::2], lambda x: x[None, 3])
    for view in views:
        found = backend.contract("ab,bc->ca", view(held), held)
        yield backend.download(found), (view(a) @ a).T
    a = rng.normal(size=(SYRK_ORDER + 3, SYRK_ORDER + 20))
    held = backend.upload(a)
    yield backend.download(backend.contract("pk,qk->pq", held, held)), a @ a.T


def _eigh(backend: Backend) -> Pairs:
    rng = np.random.default_rng(0)
    matrices = [a + a.T for a in (rng.normal(size=(n, n)) for n in (0, 1, 2, 33, 150))]
    for matrix, found in zip(matrices, backend.eigh(_uploaded(backend, matrices)), strict=True):
        values, vectors = map(backend.download, found)
        yield values, np.linalg.eigvalsh(matrix)
        yield vectors * values @ vectors.T, matrix
        yield vectors.T @ vectors, np.eye(len(matrix))


def _copy(backend: Backend) -> Pairs:
    """Streams tiles through one staged buffer, which the host reuses as soon as it may."""
    size = 300_000
    for dtype in _FLOATS:
        staged, first = backend.empty_staged(size, dtype), backend.empty(size + 1, dtype)[1:]
        second = backend.empty(size, np.float64).view(dtype)[:size]
        for tile in range(3):
            staged[:] = values = np.arange(size) + tile
            backend.copy(first, staged)
            staged[:] = -1
            backend.combine(first, [2.0], [first])
            backend.copy(second, first)
            backend.copy(staged, second)
            yield staged.copy(), 2 * values


def _streaming(backend: Backend) -> Pairs:
    """One tile arrives and another leaves while a third is worked on."""
    size, count = 300_000, 5
    staged = [backend.empty_staged(size, np.float64) for _ in range(count)]
    held = [backend.empty(size, np.float64) for _ in range(3)]
    for k, tile in enumerate(staged):
        tile[:] = np.arange(size) + k
    running = [backend.copy_beside(held[0], staged[0])]
    for k in range(count + 1):
        while running:
            running.pop(0)()
        if k:
            running.append(backend.copy_beside(staged[k - 1], held[(k - 1) % 3]))
        if k + 1 < count:
            running.append(backend.copy_beside(held[(k + 1) % 3], staged[k + 1]))
        if k < count:
            backend.combine(held[k % 3], [2.0], [held[k % 3]])
    running.pop()()
    backend.synchronize()
    for k, tile in enumerate(staged):
        yield tile.copy(), 2 * (np.arange(size) + k)


def _steering(backend: Backend) -> Pairs:
    with backend.steering():
        yield from _products(np.float32, backend)


def _after_steering(backend: Backend) -> Pairs:
    with backend.steering():
        list(replayed(backend, [samples.random_gemm(0, 1, np.float32, extent=70)]))
    yield from _products(np.float32, backend)


PRIMITIVES = {
    "copy": Check(_copy, 0.0),
    "copies beside kernels": Check(_streaming, 0.0),
    "sort, float64": Check(partial(_sorts, np.float64), 1e-12),
    "sort, float32": Check(partial(_sorts, np.float32), 1e-5),
    "matrix product, float64": Check(partial(_products, np.float64), 1e-12),
    "matrix product, float32": Check(_after_steering, 2e-5),  # TF32 gives 3e-4
    "matrix product, TF32": Check(_steering, 3e-3),
    "combine": Check(_combine, 1e-14),
    "dots": Check(_dots, 1e-14),
    "multiply": Check(_multiply, 1e-14),
    "precondition": Check(_precondition, 1e-14),
    "gather_ci": Check(_gather_ci, 0.0),
    "contract": Check(_contract, 1e-12),
    "eigh": Check(_eigh, 1e-11),
}
