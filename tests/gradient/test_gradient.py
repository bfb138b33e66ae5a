"""Analytic derivatives against differences of the energy, along one random direction."""

import pickle
import warnings

import numpy as np
import pytest
from pyscf import fci, lo, mcscf

import ctgpu
from bench.gradients import EXAMPLES, WATER, Differences, cas, compared, mean_field
from ctgpu._carry.site import Site
from ctgpu._driver.shelf import Shelf
from ctgpu._gradient.action import density_derivative
from ctgpu._gradient.analytic import derivatives
from ctgpu._gradient.coverage import UncoveredError, obstacle
from ctgpu._options import Options
from ctgpu._reference.ci.wavefunction import State
from tests.as_if_large import as_if_large
from tests.backends.cuda import standin
from tests.backends.cuda.forcing import tiled

pytestmark = pytest.mark.filterwarnings("ignore::ctgpu.CTWarning")
thorough, slow = pytest.mark.thorough, pytest.mark.slow
H4 = "H 0 0 0; H 0 0.1 0.9; H 0.3 1.4 0.2; H 0 1.7 1.3"
SYMMETRIC_WATER = "O 0 0 0; H 0 0.75 0.62; H 0 -0.75 0.62"


def parsed(**given):
    return Options.parse({"backend": "numpy", "verbose": 0} | given)


def check(reference, dipole=False, **given):
    options, shelf, rng = parsed(**given), Shelf(), np.random.default_rng(0)
    site = Site.of(reference, options.frozen, options.root)
    found = derivatives(site.reference, options, shelf=shelf)
    motion, differences = rng.normal(size=found.gradient.shape), Differences(site, options, shelf)
    motion /= np.linalg.norm(motion)
    assert np.vdot(found.gradient, motion) == pytest.approx(differences.along(motion), abs=5e-7)
    if dipole:
        axis = np.array([0.48, 0.6, 0.64])
        assert found.dipole @ axis == pytest.approx(differences.dipole(axis), abs=3e-6)


def test_a_determinant_with_a_frozen_core():
    check(mean_field(WATER, "sto-3g").run(), frozen=1)


def test_a_casscf_with_the_quadratic_correction_and_fading_directions():
    check(cas(mean_field(H4, "sto-3g"), 2, 2), quadratic=True, tau_s=0.2, tau_d=0.02)


@thorough
def test_a_casscf_with_a_third_cumulant_and_its_dipole(water):
    check(water.reference, dipole=True, frozen=1, quadratic=True)


@thorough
def test_an_excited_state_of_a_fitted_average():
    mc = cas(mean_field(H4).density_fit(), 2, 2, (0.5, 0.5))
    check(mc, root=1, quadratic=True, lean=True)


@thorough
def test_a_radical_with_x2c_a_fit_of_its_own_and_a_frozen_virtual():
    mf = mean_field(WATER, charge=1, spin=1).x2c().run()
    check(mf, frozen=[0, 12], density_fit=True)


@slow
@pytest.mark.parametrize(
    "given",
    [
        {"truncation": "paper"},
        {"truncation": "paper", "singles": False},
        {"singles": False},
        {"decomposition": "cu"},
        {"overlap": "cumulant"},
        {"lean": True, "density_fit": True, "quadratic": True},
    ],
    ids=str,
)
def test_the_other_options(water, given):
    check(water.reference, frozen=1, **given)


@slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.title)
def test_every_component_of_the_examples(example):
    errors = compared(example)
    assert errors["gradient"] < 1e-6 < errors["force"]
    assert errors["dipole"] < 1e-5


@pytest.mark.parametrize("fit", [None, pytest.param(True, marks=thorough)])
def test_symmetry_changes_nothing(fit):
    sites = (
        Site.of(cas(mean_field(SYMMETRIC_WATER, "sto-3g", symmetry=x), 2, 2), 1)
        for x in (True, False)
    )
    first, second = (derivatives(x.reference, parsed(frozen=1, density_fit=fit)) for x in sites)
    assert np.abs(first.gradient).max() > 0.01
    np.testing.assert_allclose(first.gradient, second.gradient, atol=3e-7)


@thorough
def test_the_treatment_of_a_large_solve_and_direct_integrals_change_little(water):
    options = parsed(frozen=1, quadratic=True)
    usual, direct = derivatives(water.reference, options), water.reference.copy()
    direct._scf = direct._scf.copy()
    direct._scf._eri = None
    with as_if_large(), pytest.MonkeyPatch.context() as patch:
        patch.setattr("ctgpu._gradient.exact_forces._SMALL", 100)
        patch.setattr("ctgpu._gradient.action._CHUNK", 10)
        large = derivatives(direct, options)
    np.testing.assert_allclose(large.gradient, usual.gradient, atol=1e-6)


@pytest.mark.parametrize(
    "fit", [pytest.param(None, marks=thorough), pytest.param(True, marks=slow)]
)
def test_the_cuda_path_with_tiles_on_the_host(fit):
    mc = Site.of(cas(mean_field(H4), 2, 2), 0).reference
    expected = derivatives(mc, parsed(density_fit=fit))
    with standin.installed(), tiled(2, staged=True):
        found = derivatives(mc, parsed(backend="cuda", density_fit=fit))
    assert found.result.backend == "cuda"
    np.testing.assert_allclose(found.gradient, expected.gradient, atol=3e-7)


@pytest.mark.parametrize("electrons", [(2, 2), (3, 1), (1, 0)])
def test_an_operator_on_a_ci_vector_is_the_derivative_of_its_density(electrons):
    rng, n = np.random.default_rng(0), 4
    ci, change = rng.normal(size=(2, *(fci.cistring.num_strings(n, k) for k in electrons)))

    def densities(vector):
        found = fci.rdm.reorder_dm123(
            *fci.rdm.make_dm123("FCI3pdm_kern_sf", *[vector] * 2, n, electrons)
        )
        return [x.transpose(*range(0, x.ndim, 2), *range(1, x.ndim, 2)) for x in found]

    for above, below in zip(densities(ci + change), densities(ci - change), strict=True):
        bar = rng.normal(size=above.shape)
        found = np.vdot(density_derivative(bar, State(ci, electrons)), change)
        assert found == pytest.approx(np.vdot(bar, above - below) / 2, abs=1e-9)


def test_what_is_not_covered_is_known_before_anything_is_run():
    mf = mean_field(WATER)
    mc, fixed, field = mcscf.CASSCF(mf, 2, 2), mcscf.CASSCF(mf, 2, 2, frozen=1), mf.copy()
    field.get_hcore = mf.get_hcore
    average = mcscf.CASSCF(mf, 2, 2).state_average_([0.5, 0.5])
    for reference in (mf, mf.x2c().density_fit(), mf.newton(), mc, mc.density_fit(), mc.newton()):
        assert obstacle(reference, parsed(quadratic=True, lean=True)) == ""
    assert obstacle(average, parsed(root=1)) == ""
    for reference, given, word in [
        (mc, {"triples": True}, "triples"),
        (mc, {"relax": "once"}, "relax"),
        (mc, {"natural_virtuals": True}, "natural"),
        (mc, {"contraction": "strong"}, "contracted"),
        (mcscf.CASCI(mf, 2, 2), {}, "CASCI"),
        (fixed, {}, "fixed"),
        (average, {}, "root"),
        (field, {}, "get_hcore"),
    ]:
        assert word in obstacle(reference, parsed(**given))


def test_what_shows_only_later_is_refused_too():
    mf = mean_field(WATER, "sto-3g").run(conv_tol=1e-12)
    local = mf.copy()
    local.mo_coeff = np.hstack([lo.cholesky_mos(mf.mo_coeff[:, :5]), mf.mo_coeff[:, 5:]])
    with pytest.raises(UncoveredError, match="not canonical") as caught:
        derivatives(local, parsed(frozen=1))
    assert pickle.loads(pickle.dumps(caught.value)).reason == caught.value.reason
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(UncoveredError, match="stationary"),
    ):
        derivatives(mean_field(WATER, "sto-3g").run(max_cycle=1), parsed())
    twice = [[0, [1.0, 1.0]], [0, [1.0, 1.0]], [0, [1.0, 1.0]], [1, [1.0, 1.0]]]
    with pytest.raises(UncoveredError, match="linearly dependent"):
        derivatives(mean_field(H4, "sto-3g").density_fit({"H": twice}).run(), parsed())
    model = mean_field(WATER, "sto-3g")
    model._eri = 0.99 * mf._eri
    with pytest.raises(UncoveredError, match="not its molecule's"):
        derivatives(model.run(), parsed())
    with pytest.MonkeyPatch.context() as patch, pytest.raises(UncoveredError, match="MB more"):
        patch.setattr("ctgpu._gradient.footprint._TERMS", 10**6)
        derivatives(mf, parsed(max_memory=500))


def test_the_density_of_a_result_outlives_its_reference():
    mc = cas(mean_field(H4, "sto-3g"), 2, 2).run(conv_tol=1e-12)
    expected, metric = derivatives(mc, parsed()), mc._scf.get_ovlp()
    result = ctgpu.solve(mc, backend="numpy")
    assert "dipole" not in result.summary()
    mc.mo_coeff[:] = 0
    mc.mol.set_geom_(mc.mol.atom_coords() * 2)
    density = result.make_rdm1()
    np.testing.assert_allclose(density, expected.density, atol=1e-5)
    assert np.vdot(density, metric) == pytest.approx(4)
    assert "dipole" in result.summary()
    with pytest.raises(ctgpu.InputError, match="CASCI"):
        ctgpu.solve(mcscf.CASCI(mean_field(H4, "sto-3g").run(), 2, 2).run()).make_rdm1()


@thorough
def test_a_lagrangian_that_is_not_stationary_is_noticed(water, monkeypatch):
    """Without the fade's share, turning the active orbitals changes it."""
    monkeypatch.setattr("ctgpu._gradient.active_bars.overlap_derivatives", lambda *_: [])
    with pytest.raises(UncoveredError, match="per radian"):
        derivatives(water.reference, parsed(frozen=1, tau_s=0.2, tau_d=0.02))


def test_an_active_orbital_that_the_reference_leaves_open_is_named():
    """An open-shell singlet is alone in its irrep, so the third orbital is exactly full."""
    mc = mcscf.CASSCF(mean_field(SYMMETRIC_WATER, "sto-3g", symmetry=True).run(), 3, 4)
    mc.fix_spin_(ss=0).run(wfnsym="B1")
    with pytest.raises(UncoveredError, match="occupation of exactly 2"):
        derivatives(mc, parsed())


@pytest.mark.parametrize(
    ("preset", "cure"),
    [("quick", "natural_virtuals=False"), ("accurate", "triples=False and natural_virtuals=False")],
)
def test_a_preset_names_what_a_density_needs(preset, cure):
    mf = mean_field("Li 0 0 0; H 0 0 1.6", "6-31g").run()
    mc = mcscf.CASSCF(mf, 2, 2).run(conv_tol=1e-11)
    with pytest.raises(ctgpu.InputError, match=f'solve with {cure} beside preset="{preset}"'):
        ctgpu.solve(mc, preset=preset).make_rdm1()
    changes = {word.removesuffix("=False"): False for word in cure.split(" and ")}
    density = ctgpu.solve(mc, preset=preset, **changes).make_rdm1()
    assert np.vdot(density, mf.get_ovlp()) == pytest.approx(4)


def test_no_option_is_blamed_for_a_reference_that_has_no_density():
    mc = mcscf.CASCI(mean_field(H4, "sto-3g").run(), 2, 2).run()
    with pytest.raises(ctgpu.InputError, match=r"CASCI are not optimised for it\.$"):
        ctgpu.solve(mc, preset="quick").make_rdm1()
