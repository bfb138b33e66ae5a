"""Planted faults, to show that passing on the stand-in means something."""

import sys
from unittest import mock

import numpy as np
import pytest

from ctgpu._backends import samples
from ctgpu._backends.cuda import descriptors, kernels
from ctgpu._backends.cuda.cuda_backend import CudaBackend
from ctgpu._backends.ops import Gemm, Ref
from ctgpu._cli import selftest
from ctgpu._cli.primitive_checks import replayed
from tests.backends.cuda import standin
from tests.backends.cuda.standin import Fault, modules


def test_fresh_memory_is_nan(backend):
    for dtype in (np.float64, np.float32):
        assert np.isnan(backend.download(backend.empty(9, dtype))).all()
        assert np.isnan(backend.empty_staged(9, dtype)).all()


def test_memory_is_counted(backend, gpu):
    view = backend.empty(1024, np.float64)[5:]
    backend.empty(512, np.float64)
    assert (gpu.live, gpu.peak) == (8192, 12288)
    del view
    assert gpu.live == 0


def test_a_host_array_in_a_device_call(backend):
    xp, host = backend.xp, np.ones((2, 2))
    held = xp.asarray(host)
    kernel = kernels.build(xp)["sum_rows"]
    for call in (
        lambda: held + host,
        lambda: host * held,
        lambda: xp.concatenate([held, host]),
        lambda: xp.where(held > 0, held, host),
        lambda: xp.einsum("ab,bc", held, host),
        lambda: xp.linalg.eigh(host),
        lambda: modules.contraction(1.0, held, "ab", host, "bc", 0.0, xp.zeros((2, 2)), "ac"),
        lambda: kernel((1,), (32,), (held, host, np.int64(4))),
    ):
        with pytest.raises(TypeError):
            call()


def test_a_forgotten_upload(backend):
    with mock.patch.object(CudaBackend, "upload", lambda self, array: array):
        assert not any(selftest.attempt(n, backend).passed for n in ("dots", "contract", "eigh"))


def test_an_overlapping_output(backend):
    xp = backend.xp
    a, flat = xp.ones((2, 2)), xp.ones(6000)
    op = Gemm(Ref(0, 0), Ref(0, 0), Ref(0, 9), False, False, 1.0, False, ((1, 1, 5000, 0, 0, 0),))
    for call in (
        lambda: modules.contraction(1.0, a, "ab", xp.eye(2), "bc", 0.0, a, "ac"),
        lambda: backend.load([op]).run([flat], np.float64),
        lambda: xp.matmul(a, a, out=a),
        lambda: backend.copy(flat[:10], flat[5:15]),
        lambda: flat.__setitem__(slice(10), flat[5:15]),
    ):
        with pytest.raises(Fault, match="overlap"):
            call()


def test_what_cutensor_refuses(backend):
    xp = backend.xp
    a = xp.ones((2, 2))
    for operand, modes in (
        (a[::-1], "ab"),
        (xp.broadcast_to(a[0], (2, 2)), "ab"),
        (a[:0], "ab"),
        (a, "bb"),
        (xp.ones((2, 2, 2)), "abd"),
    ):
        with pytest.raises(Fault, match="cuTENSOR"):
            modules.contraction(1.0, operand, modes, a, "bc", 0.0, xp.zeros((2, 2)), "ac")


@pytest.mark.parametrize("barrier", range(kernels.source().count("__syncthreads()")))
def test_a_missing_barrier(backend, gpu, barrier, monkeypatch):
    monkeypatch.setattr(descriptors, "MAX_BLOCKS", 2)  # so that a block takes several tiles
    cases = [samples.random_gemm(seed, 2, extent=70) for seed in range(3)]
    cases += [samples.random_sort(seed, 1, extent=7, n_sources=40) for seed in range(4)]
    lone = (samples.random_sort(seed, 1, extent=7, n_sources=1) for seed in range(20))
    cases += [x for x in lone if x.ops[0].sources[0].bounds != x.ops[0].bounds]  # cleared first

    def correct():
        try:
            return all(selftest.deviation(*p) < 1e-6 for p in replayed(backend, cases))
        except Fault:
            return False

    gpu.dropped_barrier = barrier
    assert not correct()
    gpu.dropped_barrier = -1
    assert correct()


def test_a_barrier_that_only_some_threads_reach(backend):
    code = """extern "C" __global__ void uneven(double* x) {
        if (threadIdx.x < x[0]) __syncthreads();
    }"""
    kernel = backend.xp.RawModule(code=code).get_function("uneven")
    with pytest.raises(Fault, match="do not meet"):
        kernel((1,), (32,), (backend.xp.ones(1),))
    kernel((1,), (32,), (backend.xp.zeros(1),))


def test_a_kernel_with_wrong_arguments_or_too_many_threads(backend):
    x, kernel = backend.xp.ones(4), kernels.build(backend.xp)["sum_rows"]
    for threads, arguments in (
        (32, (x, x, np.int32(4))),
        (32, (x, x.view(np.float32), np.int64(4))),
        (32, (x, x)),
        (512, (x, x, np.int64(4))),
    ):
        with pytest.raises(Fault, match="sum_rows"):
            kernel((1,), (threads,), arguments)


def test_a_write_past_an_array(backend, gpu):
    x = backend.xp.ones(4)
    kernels.build(backend.xp)["sum_rows"]((2,), (32,), (backend.xp.ones(1), x, np.int64(2)))
    with pytest.raises(Fault, match="outside an allocation"):
        backend.synchronize()


def test_a_copy_that_is_not_waited_for(backend):
    with mock.patch.object(modules.Stream, "synchronize", lambda self: None):
        staged, held = backend.empty_staged(4, np.float64), backend.xp.ones(4)
        backend.copy(staged, held)
        assert np.isnan(staged).all()
    backend.synchronize()
    with mock.patch.object(modules.Stream, "synchronize", lambda self: None):
        backend.copy(held, staged)
        staged[0] = 2
    with pytest.raises(Fault, match="changed while"):
        backend.synchronize()


@pytest.mark.parametrize("main", [True, False], ids=["kernels", "copies"])
def test_a_stream_that_does_not_wait_for_the_other(backend, gpu, main):
    wait = modules.Stream.wait_event
    assert selftest.attempt("copies beside kernels", backend).passed
    with mock.patch.object(
        modules.Stream, "wait_event", lambda self, event: self._main == main or wait(self, event)
    ):
        assert "Fault" in selftest.attempt("copies beside kernels", backend).failure
    gpu.streams.clear()


def test_tf32_keeps_ten_bits():
    values = np.float32([1 + 2**-10, 1 + 2**-11, -1 - 2**-11, 1 + 2**-12, np.inf])
    assert list(modules.tf32(values)) == [1 + 2**-10, 1 + 2**-10, -1 - 2**-10, 1, np.inf]


def test_an_assignment_that_a_gpu_leaves_undefined(backend):
    x = backend.xp.zeros(3)
    with pytest.raises(Fault, match="one element"):
        x[backend.xp.asarray([0, 0])] = backend.xp.arange(2.0)


def test_hidden_waits_are_counted(backend, gpu):
    x = backend.xp.arange(4.0)
    for wait in (lambda: float(x.sum()), lambda: x[x > 1], lambda: bool(x[1]), x.nonzero, x.tolist):
        gpu.counts.clear()
        wait()
        assert gpu.counts["synchronisations"] == 1


def test_the_real_modules_come_back(cupy):
    with standin.installed():
        assert sys.modules["cupy"] is not cupy
    assert sys.modules["cupy"] is cupy
