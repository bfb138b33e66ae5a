"""The lean series: close to the full one, and with less memory."""

import numpy as np
import pytest

import ctgpu
from bench import molecules
from ctgpu._engine.spaces import Space
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.budget import Cost, Resources
from ctgpu._equations.plans import Plans
from ctgpu._equations.shape import Shape
from ctgpu._solver.newton import DEEP
from ctgpu._theory.orbitals import Orbitals
from tests.acceptance.references import reference


@pytest.mark.parametrize("quadratic", [False, True])
def test_the_energy_moves_by_a_small_part_of_the_correlation(quadratic):
    mc, frozen = reference("h2o", 1.0)
    full, lean = (
        ctgpu.solve(mc, frozen=frozen, quadratic=quadratic, lean=lean) for lean in (False, True)
    )
    assert 1e-6 < abs(lean.e_tot - full.e_tot) < 2e-3 * abs(full.e_corr)
    dipoles = [result.expectation(mc.mol.intor("int1e_r")) for result in (full, lean)]
    np.testing.assert_allclose(*dipoles, atol=2e-3)


def test_rebuilding_the_fitted_blocks_changes_nothing(monkeypatch):
    mc, frozen = molecules.n2(1.2, "6-31g", density_fit=True)
    kept = ctgpu.solve(mc, frozen=frozen, lean=True, quadratic=True)
    monkeypatch.setattr("ctgpu._equations.budget._LEAN_SHARE", 0)
    rebuilt = ctgpu.solve(mc, frozen=frozen, lean=True, quadratic=True)
    assert rebuilt.e_tot == pytest.approx(kept.e_tot, abs=1e-8)
    assert rebuilt._stats["commutator_flops"] != kept._stats["commutator_flops"]


def test_fitted_memory_grows_as_v2_and_a_commutator_as_v3():
    shapes = (
        Shape(Orbitals([10], [2], [v]), Space.of([100]), "mk", strong=False, lean=True)
        for v in (100, 200)
    )
    resources = Resources(
        device=1e12, host=None, workspace=0, vectors=(DEEP.vectors,) * 2, density=0
    )
    small, large = (Cost(Plans(shape, Tiling()), resources) for shape in shapes)
    assert np.log2(large.solver / small.solver) == pytest.approx(2, abs=0.15)
    assert large.plans.later_term().flops < 8 * small.plans.later_term().flops


def test_it_is_offered_when_a_solve_does_not_fit():
    with pytest.raises(ctgpu.MemoryLimitError, match="lean=True"):
        ctgpu.solve(reference("h2o", 1.0)[0], backend="numpy", max_memory=1)


@pytest.mark.slow
def test_the_nitrogen_curve_is_smooth():
    curve = (molecules.n2(r, "6-31g") for r in np.linspace(1.0, 1.62, 32))
    energies = [ctgpu.solve(mc, frozen=n, lean=True).e_corr for mc, n in curve]
    assert np.abs(np.diff(energies, 3)).max() < 10e-6
