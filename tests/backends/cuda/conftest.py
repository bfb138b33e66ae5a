import importlib
import os

import pytest

from ctgpu._backends.select import get_backend
from tests.backends.cuda import standin


@pytest.fixture
def gpu():
    with standin.installed() as gpu:
        yield gpu


@pytest.fixture
def backend(gpu):
    """The CUDA back end on the stand-in, inside a session and with the counters at zero."""
    backend = get_backend("cuda", lambda line: None)
    with backend.session():
        gpu.counts.clear()
        gpu.peak = gpu.live
        yield backend


@pytest.fixture(scope="session")
def cupy():
    """The real CuPy, which imports without a GPU."""
    try:
        return importlib.import_module("cupy")
    except ImportError:
        if os.environ.get("CTGPU_REQUIRE_EXTRAS") == "1":
            raise
        pytest.skip("CuPy is not installed: pip install 'ctgpu[cuda13]'")
