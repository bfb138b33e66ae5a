"""The analytic gradient on several ranks."""

import numpy as np
import pytest
from pyscf import mcscf

from bench.gradients import WATER, cas, mean_field
from ctgpu._carry.site import Site
from ctgpu._gradient.analytic import derivatives
from ctgpu._options import Options

pytestmark = pytest.mark.slow


def scenario(comm, **given):
    mc = Site.of(cas(mean_field(WATER, "sto-3g"), 2, 2), 1).reference
    if comm is not None and comm.rank:  # only the first rank's reference counts
        mc = mcscf.CASSCF(mc._scf.run(), 2, 2).run(max_cycle_macro=1)
    options = Options.parse({"comm": comm, "frozen": 1, "quadratic": True, "verbose": 0} | given)
    return {"gradient": derivatives(mc, options).gradient.tolist()}


SCENARIOS = {
    "exact": scenario,
    "fitted": lambda comm: scenario(comm, density_fit=True),
    "lean": lambda comm: scenario(comm, density_fit=True, lean=True),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_rank_has_the_gradient_of_one(job, name):
    first, second = (found["gradient"] for found in job("test_gradient", 2)[name])
    assert first == second
    np.testing.assert_allclose(first, SCENARIOS[name](None)["gradient"], atol=3e-7)
