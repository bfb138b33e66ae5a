import re
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

from ctgpu._backends import samples
from ctgpu._backends.cuda import kernels, libraries
from ctgpu._backends.select import count_launches, get_backend, workspace
from ctgpu._errors import BackendError, InputError, MemoryLimitError
from tests.backends.cuda import standin

MISSING = [
    ({"without": ["cupy"]}, r"CuPy is not installed.*ctgpu\[cuda13\]"),
    ({"without": ["driver"]}, "No NVIDIA driver"),
    ({"devices": 0}, "no CUDA device.*CUDA_VISIBLE_DEVICES"),
    ({"without": ["cupyx.cutensor"]}, "cuTENSOR does not load"),
    ({"without": ["cupy_backends.cuda.libs"]}, "cuBLAS does not load"),
]


@pytest.mark.parametrize(("machine", "message"), MISSING)
def test_cuda_names_what_is_missing(machine, message):
    with standin.installed(**machine), pytest.raises(BackendError, match=message):
        get_backend("cuda", print)


@pytest.mark.parametrize(("machine", "message"), MISSING)
def test_auto_says_why_it_took_the_cpu(machine, message):
    lines = []
    with standin.installed(**machine):
        assert get_backend("auto", lines.append).name == "numpy"
    (line,) = lines
    assert re.search(message, line)


def test_auto_takes_a_gpu(gpu):
    lines = []
    assert get_backend("auto", lines.append).name == "cuda"
    assert "GPU 0, CPU stand-in (sm_80" in lines[0]
    assert get_backend("numpy", lines.append).name == "numpy"


def test_an_old_driver_is_named(gpu):
    gpu.start_status = 35
    with pytest.raises(BackendError, match=r"supports CUDA 12\.4, is too old"):
        get_backend("cuda", print)


def test_a_v100_is_sent_to_cuda_12(gpu):
    gpu.capability = 7, 0
    with pytest.raises(
        BackendError, match=r"sm_70.*too old for CUDA 13.*ctgpu\[cuda12\]"
    ) as caught:
        get_backend("cuda", print)
    assert "cuda13" not in str(caught.value)
    gpu.cuda_version = 12090
    assert get_backend("cuda", print).name == "cuda"
    gpu.capability = 6, 0
    with pytest.raises(BackendError, match=r"sm_60.*V100"):
        get_backend("cuda", print)


def test_an_old_cupy_is_named(gpu):
    sys.modules["cupy"].__version__ = "13.6.0"
    with pytest.raises(BackendError, match=r"13\.6\.0 is older"):
        get_backend("cuda", print)


def test_a_library_that_fails_on_first_use_fails_at_the_start(gpu):
    with (
        mock.patch.object(kernels, "build", side_effect=RuntimeError("no libnvrtc.so")),
        pytest.raises(BackendError, match=r"do not start on GPU 0.*no libnvrtc"),
    ):
        get_backend("cuda", print)


def test_a_full_gpu_is_not_usable():
    with standin.installed(memory=0):
        with pytest.raises(MemoryLimitError):
            get_backend("cuda", print)
        assert get_backend("auto", print).name == "numpy"


def test_ranks_share_out_the_devices():
    with standin.installed(devices=4) as gpu:
        backend = get_backend("cuda", print, device=6)
        assert gpu.device == 2
        gpu.device = 3
        with backend.session():
            vector = backend.upload(np.ones(3))
            assert backend.dots(vector, [vector]) == [3]
        assert (vector.device.id, gpu.device) == (2, 3)


def test_an_unknown_name_is_refused():
    with pytest.raises(InputError, match="'gpu'"):
        get_backend("gpu", print)


def test_dry_runs_need_no_cupy():
    ops = samples.random_sort(1, 2).ops * 5
    with standin.installed(without=["cupy", "driver"]):
        assert count_launches("cuda", ops) == 6
        assert workspace("cuda") > workspace("numpy")


def test_cupy_is_not_imported_without_a_driver():
    script = (
        "import sys, ctgpu, ctgpu._cli.selftest, ctgpu._backends.cuda.cuda_backend\n"
        "from ctgpu._backends import select\n"
        "select.libraries.driver_present = lambda: False\n"
        "assert select.get_backend('auto', print).name == 'numpy'\n"
        "assert 'cupy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_real_cupy_without_a_device_gives_a_clear_error(cupy):
    if cupy.is_available():
        pytest.skip("this machine has a GPU")
    with (
        mock.patch.object(libraries, "driver_present", lambda: True),
        pytest.raises(BackendError, match="NVIDIA driver"),
    ):
        get_backend("cuda", print)
