"""L-CTSD(Q) against a dense prototype, and where L-CTSD fails."""

from functools import cache

import numpy as np
import pytest
from pyscf import gto, mcscf

import ctgpu
from bench import molecules
from bench.accuracy import states
from bench.curves import references
from bench.curves.catalogue import CURVES, LARGE_BASES
from ctgpu._engine.tiling import Tiling
from ctgpu._equations import budget, economy
from ctgpu._equations.plans import Plans
from tests import data
from tests.acceptance.references import reference
from tests.science.hamiltonians import mean

pytestmark = pytest.mark.filterwarnings("error::ctgpu._errors.CTWarning")
QUICK = ("n2/6-31g 2", "oh/6-31g 1.8", "cr 9")
PROTOTYPE = [
    pytest.param(key, figures, id=key, marks=[] if key in QUICK else [pytest.mark.slow])
    for key, figures in data.load("quadratic").items()
]


@cache
def point(key):
    name, x = key.split()
    if key in QUICK:
        return molecules.build(CURVES[name].recipe(float(x)))
    return references.reference(name, float(x))


@pytest.mark.parametrize(("key", "figures"), PROTOTYPE)
def test_energy_matches_the_prototype(key, figures):
    mc, frozen = point(key)
    assert mc.e_tot == pytest.approx(figures.get("casscf", mc.e_tot), abs=5e-8)
    result = ctgpu.solve(mc, frozen=frozen, quadratic=True)
    assert result.e_tot == pytest.approx(figures["quadratic"], abs=figures["tolerance"])
    assert result.n_commutators <= 60


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE_BASES)
def test_large_bases_converge_quickly(name):
    mc, frozen = references.reference(name, CURVES[name].points[0])
    assert ctgpu.solve(mc, frozen=frozen, quadratic=True).n_commutators <= 60


@pytest.mark.slow
def test_the_nitrogen_curve_is_smooth():
    curve = (molecules.n2(r, "6-31g") for r in np.linspace(1.0, 1.62, 32))
    energies = [ctgpu.solve(mc, frozen=n, quadratic=True).e_corr for mc, n in curve]
    assert np.abs(np.diff(energies, 3)).max() < 10e-6


def test_a_closed_shell_determinant_has_no_correction():
    mf = gto.M(atom="F 0 0 0; H 0 0 0.92", basis="6-31g", verbose=0).RHF().run(conv_tol=1e-12)
    plain = ctgpu.solve(mf).e_tot
    for source in (mf, mcscf.CASCI(mf, 2, 4).run()):
        assert ctgpu.solve(source, quadratic=True).e_tot == pytest.approx(plain, abs=1e-7)


def test_the_effective_hamiltonian_has_the_corrected_energy():
    mc, frozen = reference("oh", 1.8)
    result = ctgpu.solve(mc, frozen=frozen, quadratic=True)
    h = result.effective_hamiltonian()
    d1, d2 = mc.fcisolver.make_rdm12(mc.ci, mc.ncas, mc.nelecas)
    energy = h.e_core + np.vdot(h.h1, d1) + np.vdot(h.eri, d2) / 2
    assert energy == pytest.approx(result.e_tot, abs=1e-9)
    relaxed = ctgpu.solve(mc, frozen=frozen, quadratic=True, relax="once")
    assert relaxed.e_unrelaxed == pytest.approx(result.e_tot, abs=1e-7)
    assert 1e-6 < result.e_tot - relaxed.e_tot < 3e-3


def test_a_checkpoint_resumes_and_serves_only_its_own_method(tmp_path):
    mc, frozen = point("oh/6-31g 1.8")
    for quadratic in (False, True):
        path = tmp_path / f"{quadratic}.h5"
        with pytest.raises(ctgpu.ConvergenceError):
            ctgpu.solve(mc, frozen=frozen, quadratic=quadratic, checkpoint=path, max_steps=2)
        saved = path.read_bytes()
        with pytest.raises(ctgpu.InputError, match=f"it has quadratic = {quadratic}"):
            ctgpu.solve(mc, frozen=frozen, quadratic=not quadratic, checkpoint=path)
        assert path.read_bytes() == saved
    whole = ctgpu.solve(mc, frozen=frozen, quadratic=True)
    resumed = ctgpu.solve(mc, frozen=frozen, quadratic=True, checkpoint=path)
    assert resumed.e_tot == pytest.approx(whole.e_tot, abs=2e-7)
    assert resumed.n_commutators < whole.n_commutators


def test_a_state_average_converges_at_the_avoided_crossing_of_lif():
    """L-CTSD fails here. The gap of FCI is that of docs/effective-hamiltonian.md."""
    mc, frozen = states.lif(3.2)
    result = ctgpu.solve(mc, frozen=frozen, quadratic=True)
    assert np.ptp(result.e_states) == pytest.approx(57.0e-3, abs=9e-3)
    h = result.effective_hamiltonian()
    assert result.e_tot == pytest.approx(np.mean([mean(h, c) for c in mc.ci]), abs=1e-9)


def test_tiles_change_nothing(monkeypatch):
    def in_three(shape, resources, team):
        tiling = Tiling(tuple(shape.orbitals.holes.split(3)))
        return budget.Cost(Plans(shape, tiling), resources)

    mc, frozen = point("oh/6-31g 1.8")
    whole = ctgpu.solve(mc, frozen=frozen, quadratic=True, backend="numpy")
    monkeypatch.setattr(economy, "cheapest_fit", in_three)
    tiled = ctgpu.solve(mc, frozen=frozen, quadratic=True, backend="numpy")
    assert whole._stats["tiles"] <= 1 < tiled._stats["tiles"]
    assert tiled.e_tot == pytest.approx(whole.e_tot, abs=1e-8)


@pytest.mark.parametrize(
    "clash", [{"decomposition": "cu"}, {"contraction": "strong"}, {"overlap": "cumulant"}], ids=str
)
def test_other_approximations_are_refused(clash):
    with pytest.raises(ctgpu.InputError, match=f"quadratic=True needs {next(iter(clash))}="):
        ctgpu.solve(None, quadratic=True, **clash)


def test_the_default_warns_before_its_first_step_where_it_is_unsound():
    mc, frozen = point("cr 9")
    with pytest.raises(ctgpu.CTWarning, match=r"unsound.*aa→vv.*Use quadratic=True\."):
        ctgpu.solve(mc, frozen=frozen, max_steps=0)


def test_the_default_soon_gives_up_where_it_is_unsound():
    with (
        pytest.warns(ctgpu.CTWarning, match="unsound"),
        pytest.raises(ctgpu.ConvergenceError, match="Use quadratic=True") as caught,
    ):
        ctgpu.solve(point("cr 9")[0], frozen=5)
    assert caught.value.result.n_commutators < 150


def test_truly_soft_excitations_give_no_warning():
    mf = gto.M(atom="Li 0 0 0; H 0 0 3", basis="cc-pvdz", verbose=0).RHF().run()
    assert ctgpu.solve(mcscf.CASSCF(mf, 2, 2).run()).converged
