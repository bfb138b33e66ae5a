import pytest

import ctgpu
from bench import molecules


@pytest.fixture(scope="package")
def water():
    """Stretched, so that the reference has something to relax."""
    return molecules.h2o(1.4, "6-31g")[0]


@pytest.fixture(scope="package")
def solved(water):
    return {
        relax: ctgpu.solve(water, frozen=1, relax=relax, conv_tol=1e-7)
        for relax in (None, "once", "iterate")
    }
