"""The C++ kernels against the twins."""

import itertools
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import threadpoolctl
from pyscf import lib

from ctgpu._backends import samples, twins
from ctgpu._backends.cpu import native_dense, native_library, numpy_backend
from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._backends.ops import Gemm, Ref
from ctgpu._errors import BackendError, CTWarning, MemoryLimitError

DTYPES = [np.float64, np.float32]


@pytest.fixture(params=[(1, False), (3, False), (2, True)], ids=["serial", "threaded", "portable"])
def backend(request):
    threads, portable = request.param
    backend = NumpyBackend()
    assert backend.native
    native_library.library().ctgpu_choose_kernels(portable)
    with lib.with_omp_threads(threads), backend.session():
        yield backend
    native_library.library().ctgpu_choose_kernels(False)


def run(backend, sample):
    slots = [slot.copy() for slot in sample.slots]
    program = backend.load(sample.ops)
    program.run(slots, slots[0].dtype)
    return slots, program.measured()


def check(backend, sample):
    (found, squares), (expected, expected_squares) = run(backend, sample), sample.expected()
    tolerance = 1000 * float(np.finfo(found[0].dtype).eps)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
    assert squares == pytest.approx(expected_squares, rel=tolerance)


@pytest.mark.parametrize("dtype", DTYPES)
def test_small_instructions(backend, dtype, request):
    for sample in samples.samples(40, dtype, seed=sum(request.node.name.encode())):
        check(backend, sample)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("g", "extent"), [(1, (7, 25, 25, 40)), (1, 19), (2, (3, 18, 18, 18)), (4, (2, 2, 18, 18))]
)
def test_tiled_sorts(backend, dtype, g, extent, request):
    for seed in range(4):
        seed += sum(request.node.name.encode())
        check(backend, samples.random_sort(seed, g, dtype, extent=extent, n_sources=seed % 4))


def test_triangles_too_large_to_store(backend):
    sample = samples.random_sort(1, 1, extent=46, n_sources=2, triangles=1.0)
    (op,) = sample.ops
    assert np.prod([hi[0] - lo[0] for lo, hi in op.bounds]) > 1 << 20
    check(backend, replace(sample, ops=(replace(op, measure=True),)))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "shape",
    [
        (1, 1, 9000),
        (11, 501, 300),
        (5, 7, 3000),
        (2500, 6, 6),
        (3, 700, 300),
        (700, 2, 300),
        (131, 150, 90),
        (190, 400, 30),
        (1300, 13, 270),
        (300, 300, 1),
        (300, 300, 0),
    ],
)
def test_products_of_every_shape(backend, dtype, shape):
    m, n, k = shape
    rng = np.random.default_rng(0)
    slots = tuple((rng.normal(size=size) / 4).astype(dtype) for size in (m * k, k * n, m * n))
    refs = [Ref(slot, 0) for slot in range(3)]
    for trans_a, trans_b, accumulate in itertools.product([False, True], repeat=3):
        op = Gemm(*refs, trans_a, trans_b, -0.7, accumulate and k > 0, ((*shape, 0, 0, 0),))
        check(backend, samples.Sample((op,), slots))


def test_a_program_is_replayed_in_order_on_new_slots_in_either_precision(backend):
    (op,) = samples.random_sort(3, 4, n_sources=3).ops
    ops = (replace(op, accumulate=False, measure=True), replace(op, accumulate=True, measure=True))
    program = backend.load(ops)
    for dtype in DTYPES:
        sample = replace(samples.random_sort(3, 4, dtype, n_sources=3), ops=ops)
        expected, squares = sample.expected()
        program.run([*sample.slots, None], dtype)
        np.testing.assert_allclose(sample.slots[0], expected[0], atol=1e-5)
        assert program.measured() == pytest.approx(squares, rel=1e-5) != 0


def test_sorts_and_dots_do_not_depend_on_the_thread_count():
    sample = samples.random_sort(0, 2, extent=16, n_sources=4, triangles=0)
    sample = replace(sample, ops=(replace(sample.ops[0], measure=True),))
    x = np.random.default_rng(0).normal(size=300_001)
    results = set()
    for threads in (1, 2, 5):
        with lib.with_omp_threads(threads):
            slots, squares = run(NumpyBackend(), sample)
            results.add((slots[0].tobytes(), squares, *NumpyBackend().dots(x, [x])))
    assert len(results) == 1


def test_slots_that_do_not_fit_are_refused():
    op = Gemm(Ref(0, 0), Ref(0, 0), Ref(1, 2), False, False, 1.0, False, ((2, 2, 2, 0, 0, 0),))
    program = NumpyBackend().load([op])
    for bad in (None, np.zeros(5), np.zeros(6, np.float32), np.zeros(12)[::2]):
        with pytest.raises(BackendError, match="Slot 1 must hold 6"):
            program.run([np.ones(4), bad], np.float64)
    with pytest.raises(BackendError, match="outside its operand"):
        NumpyBackend().load([replace(op, c=Ref(1, -1))])


def test_denormals_are_flushed_only_during_float32_replay():
    op = Gemm(Ref(0, 0), Ref(0, 0), Ref(1, 0), False, False, 1.0, False, ((1, 1, 1, 0, 0, 0),))
    program = NumpyBackend().load([op])
    narrow = [np.full(1, 1e-20, np.float32), np.ones(1, np.float32)]
    program.run(narrow, np.float32)
    assert narrow[1][0] == 0 < narrow[0][0] * narrow[0][0]
    wide = [np.full(1, 1e-160), np.zeros(1)]
    program.run(wide, np.float64)
    assert wide[1][0] > 0


@pytest.mark.parametrize("size", [0, 7, 50_003])
def test_vector_algebra_in_mixed_precision(backend, size):
    rng = np.random.default_rng(size)
    for dtypes in itertools.product(DTYPES, repeat=3):
        out, x, d = (rng.normal(size=size).astype(dtype) for dtype in dtypes)
        np.testing.assert_allclose(backend.dots(x, [d, out]), twins.dots(x, [d, out]), atol=1e-10)
        assert backend.dots(x, []).shape == (0,)
        expected = out.copy()
        for name, arguments in [
            ("combine", lambda o, x, d: (o, [0.5, -2.0, 3.0], [o, x, d])),
            ("combine", lambda o, x, d: (o, [1.0, 0.25], [o, x])),
            ("combine", lambda o, x, d: (o, [1.0, 0.25], [x, o])),
            ("multiply", lambda o, x, d: (o, d, x, True)),
            ("multiply", lambda o, x, d: (o, d, o)),
            ("precondition", lambda o, x, d: (o, o, d, 0.3)),
            ("precondition", lambda o, x, d: (o, x, d, 0.3)),
            ("combine", lambda o, x, d: (o, [], [])),
        ]:
            getattr(backend, name)(*arguments(out, x, d))
            getattr(twins, name)(*arguments(expected, x, d))
            np.testing.assert_allclose(out, expected, rtol=4 * np.finfo(out.dtype).eps, atol=1e-13)


def test_gather_ci(backend):
    rng = np.random.default_rng(0)
    ci = rng.normal(size=(6, 9))
    alpha = rng.integers(-6, 7, (5, 31), np.int32)
    beta = rng.integers(-9, 10, (7, 40), np.int32)
    out, expected = np.full((2, 5, 7, 31, 40), np.nan)
    backend.gather_ci(out, ci, alpha, beta)
    twins.gather_ci(expected, ci, alpha, beta)
    np.testing.assert_array_equal(out, expected)
    with pytest.raises(BackendError):
        backend.gather_ci(out, ci[:5], alpha, beta)


def test_random_contractions(backend):
    rng = np.random.default_rng(0)
    for _ in range(150):
        labels = "abcdefg"[: rng.integers(1, 8)]
        size = {
            label: int(rng.choice([1, 2, 3, 5, 7 if len(labels) > 3 else 40])) for label in labels
        }
        absent = {label: rng.integers(4) for label in labels} | {"a": rng.choice([0, 1, 3])}
        left, right, result = (
            "".join(rng.permutation([label for label in labels if absent[label] != k]))
            for k in range(3)
        )
        a, b = (rng.normal(size=[size[label] for label in each]) for each in (left, right))
        if left and rng.random() < 0.4:
            a = np.asfortranarray(np.repeat(a, 2, axis=-1))[..., ::2]
        if right and rng.random() < 0.2:
            b = b[::-1]
        spec = f"{left},{right}->{result}"
        found = backend.contract(spec, a, b)
        assert found.flags.c_contiguous
        np.testing.assert_allclose(found, np.einsum(spec, a, b), atol=1e-12, err_msg=spec)


def test_large_and_empty_contractions(backend):
    rng = np.random.default_rng(0)
    v, u, tall = (
        rng.normal(size=(20, 21, 22, 23)),
        rng.normal(size=(21, 50)),
        rng.normal(size=(2000, 60)),
    )
    for spec, a, b in [
        ("pqrs,qa->pars", v, u),
        ("pqrs,qa->sarp", v, u),
        ("kp,kq->pq", tall, tall),
        ("pk,qk->pq", tall.T.copy(), tall.T),
        ("pk,qk->pq", *[tall.reshape(60, -1)] * 2),
        ("kp,kq->pq", tall[:0], tall[:0]),
        ("kp,kq->pq", tall[:, :0], tall),
    ]:
        np.testing.assert_allclose(
            backend.contract(spec, a, b), twins.contract(spec, a, b), atol=1e-10
        )


@pytest.mark.parametrize("memory", [0, 1 << 40])
def test_eigh(backend, monkeypatch, memory):
    monkeypatch.setattr(native_dense, "_THREADED_ROWS", 50)
    monkeypatch.setattr(backend, "free_memory", lambda: memory)
    rng = np.random.default_rng(0)
    halves = [rng.normal(size=(n, n // 2 + 1)) for n in (5, 0, 120, 1, 60, 61, 62)]
    matrices = [half @ half.T for half in halves]
    found = backend.eigh([m.copy("CF"[i % 2]) for i, m in enumerate(matrices)])
    for matrix, (values, vectors) in zip(matrices, found, strict=True):
        np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), atol=1e-11)
        np.testing.assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-10)
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(matrix)), atol=1e-11)


def test_two_python_threads_share_the_pool_and_leave_blas_as_it_was():
    cases = [
        samples.random_sort(0, 1, extent=18, n_sources=3),
        samples.random_gemm(0, 4, extent=300),
    ]
    expected = [case.expected()[0] for case in cases]

    def work(index):
        backend = NumpyBackend()
        with lib.with_omp_threads(3), backend.session():
            for _ in range(5):
                slots, _ = run(backend, cases[index % 2])
                for ours, theirs in zip(slots, expected[index % 2], strict=True):
                    np.testing.assert_allclose(ours, theirs, atol=1e-12)

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(4)))
        assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize("scan", [False, True])
def test_blas_is_serial_only_while_the_workers_call_it(monkeypatch, scan):
    if scan:  # as with a SciPy that does not bring its own BLAS
        monkeypatch.setattr(native_library, "cython_blas", None)
        found = native_library.blas_libraries.__wrapped__()
        monkeypatch.setattr(native_library, "blas_libraries", lambda: found)

    def counts():
        return {blas.get_num_threads() for blas in native_library.blas_libraries()}

    if not counts():
        pytest.skip("this BLAS has no setting for threads")
    with threadpoolctl.threadpool_limits(2, "blas"):
        with native_library.serial_blas:
            with native_library.serial_blas:
                assert counts() == {1}
            assert counts() == {1}
        assert counts() == {2}


def test_the_pool_works_after_a_fork():
    script = """
import os, numpy, psutil
from ctgpu._backends.cpu.numpy_backend import NumpyBackend
x = numpy.ones(1 << 20)
assert NumpyBackend().dots(x, [x]) == x.size
if not os.fork():
    right = NumpyBackend().dots(x, [x]) == x.size and psutil.Process().num_threads() == 3
    os._exit(0 if right else 1)
assert os.wait()[1] == 0
"""
    environment = os.environ | {"OMP_NUM_THREADS": "3", "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=120)


def test_missing_kernels_are_announced(monkeypatch):
    monkeypatch.setattr(numpy_backend, "library", native_library.library.__wrapped__)
    monkeypatch.setattr(native_library.util, "find_spec", lambda name: None)
    with pytest.warns(CTWarning, match="not compiled.*compiler"):
        backend = NumpyBackend()
    assert "without the compiled kernels" in backend.describe()
    check(backend, samples.random_gemm(0, 2))


def test_a_session_names_running_out_of_memory():
    backend = NumpyBackend()
    with pytest.raises(MemoryLimitError, match="max_memory"), backend.session():
        backend.empty(1 << 58, np.float64)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_eigh_finishes_the_vectors_that_are_wanted(dtype, tolerance):
    matrix = np.random.default_rng(0).normal(size=(60, 60)) / 10
    matrix += matrix.T.copy()
    ((values, vectors),) = NumpyBackend().eigh([matrix.astype(dtype)], lowest=0.3)
    assert vectors.dtype == dtype
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), atol=tolerance)
    wanted = vectors[:, values >= 0.3]
    np.testing.assert_allclose(matrix @ wanted, wanted * values[values >= 0.3], atol=tolerance)
    np.testing.assert_allclose(wanted.T @ wanted, np.eye(wanted.shape[1]), atol=tolerance)
