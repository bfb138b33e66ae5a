"""Whole solves through the real CuPy and its pools, with NVIDIA's libraries stubbed."""

import pytest

from bench.stubbed_gpu.host_time import solved
from ctgpu._backends.cuda import costs

WATER = {"molecule": "water", "basis": "cc-pvtz", "cas": [4, 10]}
LARGE = {"molecule": "water", "basis": "cc-pvqz", "cas": [4, 4]}
CASES = {
    "exact": WATER,
    "quadratic, with triples": WATER | {"triples": True},
    "fitted, with symmetry": WATER | {"density_fit": True, "symmetry": True},
    "lean, quadratic, fitted": LARGE | {"lean": True, "quadratic": True, "density_fit": True},
    "strong": WATER | {"contraction": "strong", "overlap": "cumulant"},
    "large overlaps": WATER | {"cas": [2, 18]},
    "streamed": LARGE | {"max_memory": 700},  # less than vvvv and the allowance take
}


@pytest.fixture(scope="module")
def outcomes(cupy):
    return dict(zip(CASES, solved(CASES.values()), strict=True))


def assert_within_the_prediction(outcome):
    assert outcome["unknown"] == []
    assert all(outcome["calls"][name] for name in ("launchKernel", "contract", "xsyevd", "sgemm"))
    # The libraries' own share of the allowance is not taken here, so it must be left over.
    libraries = (costs.WORKSPACE - costs.CACHED) // 2
    assert outcome["peak"] + libraries <= outcome["stats"]["predicted_bytes"]
    assert outcome["left"] < 1e6


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_the_pools_never_hold_more_than_was_predicted(outcomes, name):
    assert_within_the_prediction(outcomes[name])
    assert ("streamWaitEvent" in outcomes[name]["calls"]) == (name == "streamed")


@pytest.mark.slow
def test_24_active_orbitals_without_symmetry(cupy):
    case = WATER | {"cas": [4, 24]}
    for outcome in solved([case, case | {"quadratic": True}]):
        assert_within_the_prediction(outcome)
        assert outcome["peak"] > 0.8 * outcome["stats"]["predicted_bytes"]
