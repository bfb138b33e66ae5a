import resource
from unittest import mock

import numpy as np
import pytest

from ctgpu._backends import twins
from ctgpu._backends.select import get_backend
from ctgpu._driver.log import Clock
from ctgpu._errors import BackendError, MemoryLimitError
from tests.backends.cuda import standin
from tests.backends.cuda.standin import machine


def test_only_dots_wait_for_the_device(backend, gpu):
    x, y = backend.upload(np.ones(3000)), backend.upload(np.ones(3000, np.float32))
    gpu.counts.clear()
    backend.combine(x, [1.0, 2.0], [x, y])
    backend.multiply(y, x, y)
    backend.precondition(y, y, x, 6.0)
    backend.copy(x[:1000], x[2000:])
    assert gpu.counts == {"launches": 3, "combine": 1, "multiply": 1, "precondition": 1}
    assert list(backend.dots(x, [y] * 100)) == [4500] * 100
    assert (gpu.counts["synchronisations"], gpu.counts["downloaded"]) == (1, 800)


def test_precondition_passes_nan_on(backend):
    x, d = backend.upload(np.ones(2)), backend.upload(np.array([np.nan, -1.0]))
    backend.precondition(x, x, d, 0.5)
    np.testing.assert_array_equal(backend.download(x), [np.nan, 2])


def test_vectors_of_other_sizes_or_types_are_refused(backend):
    x = backend.upload(np.ones(4))
    with pytest.raises(ValueError, match="4 elements, not 3"):
        backend.combine(x, [1.0], [x[:3]])
    with pytest.raises(TypeError, match="not int64"):
        backend.dots(x, [x.view(np.int64)])
    with pytest.raises(ValueError, match="Cannot copy"):
        backend.copy(x, np.ones(4, np.float32))


def test_upload_and_download_keep_shape_and_order(backend):
    cube = np.arange(24, dtype=np.int32).reshape(2, 3, 4)
    for array in (cube.T, cube[:, ::-1], cube[:0], np.array(2.5)):
        held = backend.upload(array)
        np.testing.assert_array_equal(backend.download(held), array, strict=True)
        np.testing.assert_array_equal(backend.download(held.T), array.T, strict=True)


def test_gather_ci_from_a_transposed_matrix_in_single_precision(backend):
    rng = np.random.default_rng(0)
    ci, expected = rng.normal(size=(4, 6)), np.empty((2, 3, 5, 7), np.float32)
    links = rng.integers(-6, 7, (2, 5), np.int32), rng.integers(-4, 5, (3, 7), np.int32)
    twins.gather_ci(expected, ci.T, *links)
    out = backend.empty(expected.size, np.float32)
    backend.gather_ci(out, backend.upload(ci).T, *map(backend.upload, links))
    np.testing.assert_array_equal(backend.download(out), expected.ravel())


def test_contract_gives_cupy_no_new_scalars_to_cache(backend, gpu):
    a = backend.upload(np.ones((2, 3)))
    backend.contract("ab,cb->ac", a, a)
    assert gpu.scalars == {0.0, 1.0}
    with pytest.raises(ValueError, match="do not fit"):
        backend.contract("ab,bc->ac", a, a)


def test_eigh_raises_where_cupy_would_stay_silent(backend, gpu):
    with pytest.raises(BackendError, match="not finite"):
        backend.eigh([backend.xp.empty((3, 3))])
    gpu.solver_fails = True
    with pytest.raises(BackendError, match=r"order 3.*devInfo"):
        backend.eigh([backend.xp.eye(3)])


def test_running_out_of_memory_is_a_memory_limit_error():
    with standin.installed(memory=1 << 20) as gpu:
        backend = get_backend("cuda", print)
        with (
            pytest.raises(MemoryLimitError, match=r"8,000,000 bytes.*max_memory"),
            backend.session(),
        ):
            backend.empty(10**6, np.float64)
        gpu.pinned_limit = 10**6
        with pytest.raises(MemoryLimitError, match="cannot pin 8 MB"):
            backend.empty_staged(10**6, np.float64)


def test_a_session_translates_only_the_failures_of_cuda(backend):
    with pytest.raises(BackendError, match="IllegalAddress"), backend.session():
        raise machine.CUDARuntimeError(700)
    with pytest.raises(KeyError), backend.session():
        raise KeyError


def test_free_memory_follows_allocations_and_the_limit_of_the_pool(backend, gpu):
    before = backend.free_memory()
    held = backend.empty(1 << 17, np.float64)
    assert backend.free_memory() == before - held.nbytes
    gpu.pool_limit = 3 << 20
    assert backend.free_memory() == 2 << 20


def test_the_libraries_take_their_memory_before_the_free_memory_is_read(gpu):
    gpu.first_use = dict.fromkeys(("sgemm", "dgemm", "dsyrk", "contraction", "linalg.eigh"), 10**8)
    assert get_backend("cuda", print).free_memory() == (8 << 30) - 5 * 10**8


def test_a_full_gpu_under_ulimit_names_the_limit(backend):
    with (
        mock.patch.object(resource, "getrlimit", return_value=(1 << 34, 1 << 34)),
        pytest.raises(MemoryLimitError, match="ulimit -v"),
        backend.session(),
    ):
        backend.empty(1 << 31, np.float64)


def test_staged_memory_is_pinned_at_its_own_size(backend, gpu):
    staged = backend.empty_staged(1025, np.float32)
    assert (gpu.pinned, staged.shape, staged.dtype) == (4100, (1025,), np.float32)
    assert backend.empty_staged(0, np.float64).size == 0
    del staged
    assert gpu.pinned == 0


def test_the_clock_books_the_devices_time_where_it_was_queued(backend, gpu):
    gpu.seconds["combine"] = 1000.0
    clock, x = Clock(), backend.empty(8, np.float64)
    clock.follow(backend)
    with clock("solver"):
        with clock("commutators"):
            backend.combine(x, [], [])
        backend.multiply(x, x, x)
    seconds = clock.read()
    assert seconds["solver"] < 500 < 1000 <= seconds["commutators"] <= seconds["total"] < 1500
    assert not gpu.counts["synchronisations"]
