"""What a large solve saves in time and memory must not show in its energy."""

from dataclasses import replace

import numpy as np
import pytest

import ctgpu
from bench import molecules
from ctgpu._driver.dry_run import estimate_shape
from ctgpu._equations import economy
from ctgpu._options import Options
from tests.as_if_large import as_if_large


@pytest.fixture(scope="module")
def radical():
    mc, frozen = molecules.oh(basis="cc-pvdz")
    return {"mc": mc, "frozen": frozen, "backend": "numpy"}


@pytest.mark.parametrize(
    "options",
    [{}, {"lean": True}, {"quadratic": True}, {"density_fit": True}, {"contraction": "strong"}],
    ids=str,
)
def test_the_energy_is_the_converged_one(radical, options):
    converged = ctgpu.solve(**radical, **options, conv_tol=1e-8)
    with as_if_large():
        large = ctgpu.solve(**radical, **options)
    assert large.e_tot == pytest.approx(converged.e_tot, abs=1e-7)
    assert large._stats["commutator_flops"]["float64"] > 0


def test_the_smallest_plans_give_the_same_energy(radical, monkeypatch):
    usual, chosen = economy.cheapest_fit, []

    def smallest(shape, resources, team):
        cost = usual(shape, replace(resources, device=0), team)
        chosen.append(cost)
        return type(cost)(cost.plans, replace(cost.resources, device=resources.device))

    with as_if_large():
        roomy = ctgpu.solve(**radical)
        monkeypatch.setattr(economy, "cheapest_fit", smallest)
        tight = ctgpu.solve(**radical)
        assert chosen[0].plans.shape.precision.integrals is np.float32
        assert chosen[0].resources.short_history
    assert tight._stats["tiles"] > 1
    assert tight.e_tot == pytest.approx(roomy.e_tot, abs=1e-7)


@pytest.mark.parametrize("lean", [False, True])
def test_benzene_fits_in_half_its_peak_with_a_few_tiles(lean):
    orbitals, options = ([12], [6], [90]), Options(backend="numpy", lean=lean)
    whole = estimate_shape(*orbitals, replace(options, max_memory=1e5))
    half = estimate_shape(*orbitals, replace(options, max_memory=whole.peak_bytes / 2e6))
    assert half.fits and half.tiles <= (4 if lean else 8)
    assert half.commutator_flops < 1.1 * whole.commutator_flops


@pytest.mark.thorough
def test_the_more_memory_a_fitted_solve_is_given_the_less_it_rebuilds():
    options = [Options(backend="numpy", lean=True, max_memory=mb) for mb in (6e3, 8e3, 2e4)]
    none, some, every = (estimate_shape([12], [6], [240], each, 654) for each in options)
    assert none.fits and some.fits and every.fits
    assert none.jacobian_flops > 1.2 * some.jacobian_flops > 1.44 * every.jacobian_flops
