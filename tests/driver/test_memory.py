import re
import tracemalloc

import pytest

import ctgpu
from bench import molecules
from ctgpu._backends.select import workspace
from ctgpu._driver import dry_run

UNTRACED = workspace("numpy")


@pytest.fixture(scope="module")
def mc():
    return molecules.h2o(1.0, "aug-cc-pvdz", symmetry=False)[0]


def traced(mc, **options):
    tracemalloc.start()
    try:
        result = ctgpu.solve(mc, frozen=1, backend="numpy", **options)
        return result, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.thorough
@pytest.mark.parametrize("density_fit", [None, pytest.param(True, marks=pytest.mark.slow)])
def test_the_plan_tiles_to_fit_and_keeps_to_the_limit(mc, density_fit):
    whole = ctgpu.solve(mc, frozen=1, backend="numpy", density_fit=density_fit)
    with pytest.raises(ctgpu.MemoryLimitError, match="freeze more") as refusal:
        ctgpu.solve(mc, frozen=1, backend="numpy", density_fit=density_fit, max_memory=5)
    needed = int(re.search(r"needs (\d+) MB", str(refusal.value))[1])
    assert needed * 1e6 - UNTRACED < 0.85 * (whole._stats["solver_bytes"] - UNTRACED)

    tiled, peak = traced(mc, density_fit=density_fit, max_memory=needed)
    assert tiled._stats["tiles"] > 1
    assert tiled.e_tot == pytest.approx(whole.e_tot, abs=1e-9)
    assert peak == pytest.approx(tiled._stats["predicted_bytes"] - UNTRACED, rel=0.2)


def test_a_dry_run_predicts_what_the_solve_does(mc):
    estimate = dry_run.estimate(mc, frozen=1, backend="numpy")
    result, peak = traced(mc)
    assert estimate.fits
    assert estimate.peak_bytes == result._stats["predicted_bytes"]
    assert peak == pytest.approx(estimate.peak_bytes - UNTRACED, rel=0.2)
