import pytest

from bench.gradients import WATER, cas, mean_field
from ctgpu._carry.site import Site


@pytest.fixture(scope="session")
def water():
    """With no symmetry, a frozen core, a correlated one, and directions that fade."""
    return Site.of(cas(mean_field(WATER), 4, 4), 1)
