"""The calls to cuBLAS: their precision, their size and their symmetry."""

from itertools import product

import numpy as np
import pytest

from ctgpu._backends import samples
from ctgpu._backends.cuda import costs
from ctgpu._backends.ops import Gemm, Ref
from ctgpu._backends.select import get_backend
from ctgpu._cli.primitive_checks import replayed
from ctgpu._cli.selftest import deviation
from ctgpu._errors import BackendError
from tests.backends.cuda.forcing import all_by_cublas
from tests.backends.cuda.standin import Fault


def sample(m, n, k, dtype, trans_a=False, trans_b=False, accumulate=False):
    rng, block = np.random.default_rng(0), (m, n, k, 0, 0, 0)
    op = Gemm(Ref(0, 0), Ref(1, 0), Ref(2, 0), trans_a, trans_b, -0.7, accumulate, (block,))
    slots = [rng.normal(size=size).astype(dtype) for size in (m * k, k * n, m * n)]
    slots[2] *= 1 if accumulate else np.nan
    return samples.Sample((op,), tuple(slots))


def error(backend, case):
    with all_by_cublas():
        return max(deviation(*pair) for pair in replayed(backend, [case]))


def test_tf32_lasts_for_one_float32_call_inside_steering(backend, gpu):
    single, double = (sample(9, 8, 70, dtype) for dtype in (np.float32, np.float64))
    with backend.steering():
        assert gpu.math_mode == 0
        assert 1e-5 < error(backend, single) < 3e-3
        assert gpu.math_mode == 0
        assert error(backend, double) < 1e-14
    with pytest.raises(KeyError), backend.steering():
        raise KeyError
    assert error(backend, single) < 1e-6


def test_the_modes_of_cupys_other_users_neither_count_nor_change(gpu):
    gpu.math_mode, gpu.pointer_mode = 3, 1
    backend = get_backend("cuda", print)
    with backend.session():
        gpu.math_mode, gpu.pointer_mode = 3, 1  # as a callback might
        assert error(backend, sample(9, 8, 70, np.float32)) < 1e-6
    assert (gpu.math_mode, gpu.pointer_mode) == (3, 1)


def test_no_float32_product_is_left_to_cupy_or_cutensor(backend):
    """Every solve on the stand-in thus shows that CUPY_TF32 has nothing to act on."""
    xp = backend.xp
    a = xp.ones((2, 2), np.float32)
    for call in (lambda: a @ a, lambda: a.dot(a), lambda: xp.einsum("ab,bc", a, a)):
        with pytest.raises(Fault, match="CUPY_TF32"):
            call()
    with pytest.raises(TypeError, match="float64"):
        backend.contract("ab,bc->ac", a, a)


@pytest.mark.parametrize(
    ("name", "value"),
    [("NVIDIA_TF32_OVERRIDE", "1"), ("CUBLAS_FIXEDPOINT_EMULATION_MANTISSA_BIT_COUNT", "23")],
)
def test_a_variable_that_forces_rounding_is_refused(gpu, monkeypatch, name, value):
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "0")
    monkeypatch.setenv("CUPY_TF32", "1")
    get_backend("cuda", print)
    monkeypatch.setenv(name, value)
    with pytest.raises(BackendError, match=f"{name}={value}.*Unset it"):
        get_backend("cuda", print)


def test_a_cublas_that_rounds_unasked_is_refused(gpu):
    gpu.always_tf32 = True
    with pytest.raises(BackendError, match=r"errs by 5e-04 in a float32 product"):
        get_backend("cuda", print)


@pytest.mark.parametrize("shape", [(30, 7, 9), (7, 30, 9), (7, 9, 30), (23, 19, 17)], ids=str)
def test_no_matrix_of_a_call_spans_more_than_cublas_takes(backend, gpu, monkeypatch, shape):
    """The limit of 2³¹ elements is lowered to 100, in the back end and in the stand-in."""
    gpu.largest_span = 100
    with pytest.raises(RuntimeError, match="EXECUTION_FAILED"):
        error(backend, sample(*shape, np.float64))
    monkeypatch.setattr(costs, "CUBLAS_SPAN", 100)
    for flags in product((False, True), repeat=3):
        case = sample(*shape, np.float64, *flags)
        gpu.counts.clear()
        assert error(backend, case) < 1e-14
        with all_by_cublas():
            assert 1 < gpu.counts["dgemm"] == backend.launches(case.ops) - 1


def test_a_product_at_the_limit_is_cut_and_one_below_it_is_not():
    assert [len(cut) for cut in costs.pieces(False, False, 2**27 - 1, 1, 16)] == [1, 1, 1]
    assert [len(cut) for cut in costs.pieces(False, False, 2**27, 1, 16)] == [2, 1, 1]


@pytest.mark.parametrize(
    ("spec", "halved"),
    [("pk,qk->pq", True), ("pk,qk->qp", True), ("kp,kq->pq", False), ("pk,pk->pk", False)],
)
def test_a_matrix_times_its_transpose_is_taken_by_halves(backend, gpu, monkeypatch, spec, halved):
    monkeypatch.setattr(costs, "SYRK_ORDER", 5)
    a = np.random.default_rng(0).normal(size=(5, 7))
    held = backend.upload(a)
    found = backend.download(backend.contract(spec, held, held))
    np.testing.assert_allclose(found, np.einsum(spec, a, a), atol=1e-14)
    assert (gpu.counts["dsyrk"], gpu.counts["contraction"]) == (halved, not halved)
