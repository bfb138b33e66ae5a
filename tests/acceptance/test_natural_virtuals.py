"""The cut to natural virtual orbitals, and its second-order increment."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from pyscf import gto, mcscf, mp
from scipy.linalg import block_diag, expm

import ctgpu
from bench.accuracy import fade
from bench.curves.store import Store
from ctgpu._driver import dry_run
from ctgpu._equations import natural
from ctgpu._reference.eri.working import ExactIntegrals, FittedIntegrals
from tests import twin
from tests.acceptance.references import reference
from tests.as_if_large import as_if_large
from tests.twin.second_order import second_order

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"
CUT = {"natural_virtuals": 1e-3, "quadratic": True, "frozen": 1}
"""Of water's 17 virtual orbitals in cc-pVDZ, this drops some and shifts others."""


@cache
def hartree_fock(atoms=WATER, basis="cc-pvdz", **more):
    return gto.M(atom=atoms, basis=basis, verbose=0, **more).RHF().run(conv_tol=1e-12)


@cache
def water():
    mc = reference("h2o", 1.0, "cc-pvdz")[0]
    return mc, ctgpu.solve(mc, **CUT)


def whole_second_order(source, **options):
    """The energy and the virtual density, from a solve that keeps no virtual orbital."""
    with patch.object(natural, "virtual_shifts", wraps=natural.virtual_shifts) as cut:
        result = ctgpu.solve(source, natural_virtuals=0.1, **options)
    assert result._details.natural_virtuals.kept == 0
    return result.parts["increment"], block_diag(*cut.call_args.args[0])


def test_over_a_determinant_second_order_is_mp2(monkeypatch):
    monkeypatch.setattr("ctgpu._theory.koopmans.DAMPING", 0.0)
    mf = hartree_fock(symmetry=True)
    energy, density = whole_second_order(mf, frozen=1)
    peer = mp.MP2(mf, frozen=1).run()
    assert energy == pytest.approx(peer.e_corr, abs=1e-8)
    expected = np.linalg.eigvalsh(peer.make_rdm1()[5:, 5:])
    np.testing.assert_allclose(np.linalg.eigvalsh(density), expected, atol=1e-8)


def test_over_an_active_space_it_matches_the_twin():
    mf = hartree_fock("O 0 0 0; H 0 0.9 0.7; H 0.1 -1.1 0.6", "6-31g")
    mc = mcscf.CASCI(mf, 3, 4).set(natorb=True)
    mc.fcisolver.conv_tol = 1e-13
    mc.kernel(mf.mo_coeff[:, :9])
    expected, occupations = second_order(twin.from_pyscf(mc, frozen=1))
    energy, density = whole_second_order(mc, frozen=1)
    assert energy == pytest.approx(expected, abs=1e-9)
    np.testing.assert_allclose(density.diagonal(), occupations[5:], atol=1e-9)


def test_a_vanishing_threshold_gives_the_whole_solve_and_a_cut_stays_near_it():
    mc, cut = water()
    whole, kept = (ctgpu.solve(mc, **CUT | {"natural_virtuals": x}) for x in (None, 1e-12))
    assert kept.e_tot == pytest.approx(whole.e_tot, abs=1e-8)
    assert abs(cut.e_tot - whole.e_tot) < 0.3 * abs(cut.parts["increment"])
    _, n_kept, total = cut._details.natural_virtuals
    assert 0 < n_kept < total == 17
    assert f"{n_kept} of 17" in cut.summary()


def test_a_cut_solve_guesses_products_and_keeps_its_energy(monkeypatch):
    mc, cut = water()
    monkeypatch.setattr("ctgpu._solver.gmres._STEADY", 0)
    plain = ctgpu.solve(mc, **CUT)
    assert cut._stats["jacobian_products"] <= plain._stats["jacobian_products"] - 3
    assert cut.e_tot == pytest.approx(plain.e_tot, abs=1e-7)


def test_the_effective_hamiltonian_has_the_increment():
    mc, cut = water()
    h = cut.effective_hamiltonian()
    d1, d2 = mc.fcisolver.make_rdm12(mc.ci, mc.ncas, mc.nelecas)
    assert h.e_core + np.vdot(h.h1, d1) + np.vdot(h.eri, d2) / 2 == pytest.approx(cut.e_tot)


def test_neither_symmetry_nor_the_choice_of_orbitals_matters():
    mc, cut = water()
    sizes, random = (1, 1, 5, 17), np.random.default_rng(0)
    k = block_diag(*(random.normal(size=(n, n)) for n in sizes))
    turned = mcscf.CASCI(hartree_fock(tuple(mc.mol.atom)), 5, 6).set(canonicalization=False)
    turned.fcisolver.conv_tol = 1e-13
    turned.kernel(np.asarray(mc.mo_coeff) @ expm(k - k.T))
    assert ctgpu.solve(turned, **CUT).e_tot == pytest.approx(cut.e_tot, abs=2e-7)


@pytest.mark.parametrize("density_fit", [None, True])
def test_tiles_change_nothing_and_no_virtual_pair_is_formed(monkeypatch, density_fit):
    mc, cut = water()
    expected = ctgpu.solve(mc, **CUT, density_fit=True) if density_fit else cut
    monkeypatch.setattr("ctgpu._equations.perturbation._TILE", 500)
    kind, name = (FittedIntegrals, "factors") if density_fit else (ExactIntegrals, "pairs")
    with patch.object(kind, name, autospec=True, side_effect=getattr(kind, name)) as asked:
        tiled = ctgpu.solve(mc, **CUT, density_fit=density_fit)
    assert tiled.e_tot == pytest.approx(expected.e_tot, abs=1e-9)
    whole = [call for call in asked.call_args_list if call.args[0].orbitals.shape[1] == 23]
    assert whole
    for call in whole:
        p, _ = call.kwargs.get("among") or call.args[-1]
        assert len(p) == 23 * 24 // 2 - 17 * 18 // 2


@pytest.mark.thorough
def test_the_largest_shift_suits_single_precision_and_leaves_no_step(monkeypatch):
    mc, _ = water()
    _, density = whole_second_order(mc, frozen=1, quadratic=True)
    tau = np.linalg.eigvalsh(density)[8] / (0.75 * (8 / 3) ** 0.0053)  # a shift of nearly 1e5 Eh
    options = CUT | {"natural_virtuals": tau, "triples": True}
    converged = ctgpu.solve(mc, **options, conv_tol=1e-8)
    with as_if_large():
        assert ctgpu.solve(mc, **options).e_tot == pytest.approx(converged.e_tot, abs=1e-7)
    monkeypatch.setattr("ctgpu._theory.truncation._LARGEST_VIRTUAL_SHIFT", 9e4)
    dropped = ctgpu.solve(mc, **options, conv_tol=1e-8)
    assert dropped._details.natural_virtuals.kept == converged._details.natural_virtuals.kept - 1
    assert dropped.e_tot == pytest.approx(converged.e_tot, abs=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"quadratic": True, "lean": True}, {"triples": True}], ids=str)
def test_distant_fragments_add(options):
    atoms = ("Li 0 0 0; H 0 0 2.0", "H 500 0 0; H 500 0 1.3")
    lih, h2 = (mcscf.CASSCF(hartree_fock(a), 2, 2).run(conv_tol=1e-11) for a in atoms)
    separate, n = block_diag(lih.mo_coeff, h2.mo_coeff), lih.mol.nao
    occupied = [0, 1, 2, n, n + 1]
    order = occupied + [k for k in range(len(separate)) if k not in occupied]
    both = mcscf.CASCI(hartree_fock("; ".join(atoms)), 4, 4).run(separate[:, order])
    whole, *parts = (ctgpu.solve(x, natural_virtuals=1e-4, **options) for x in (both, lih, h2))
    assert whole.parts["increment"] < -1e-4
    assert whole.e_tot == pytest.approx(sum(part.e_tot for part in parts), abs=2e-7)


@pytest.mark.thorough
def test_degenerate_states_stay_degenerate():
    mf = hartree_fock("O 0 0 0; H 0 0 0.97", spin=1)
    mc = mcscf.CASSCF(mf, 3, 5).state_average_([0.5, 0.5]).run(conv_tol=1e-12)
    result = ctgpu.solve(mc, root="each", **CUT)
    assert result.state(0).parts["increment"] < -1e-3
    assert result.e_states[0] == pytest.approx(result.e_states[1], abs=2e-7)


def test_a_checkpoint_resumes_and_belongs_to_its_threshold(tmp_path):
    (mc, cut), path = water(), tmp_path / "cut.h5"
    with pytest.raises(ctgpu.ConvergenceError):
        ctgpu.solve(mc, **CUT, checkpoint=path, max_steps=2)
    resumed = ctgpu.solve(mc, **CUT, checkpoint=path)
    assert resumed.e_tot == pytest.approx(cut.e_tot, abs=1e-7)
    assert resumed.n_commutators < cut.n_commutators
    with pytest.raises(ctgpu.InputError, match="natural_virtuals"):
        ctgpu.solve(mc, **CUT | {"natural_virtuals": True}, checkpoint=path)


def test_a_dry_run_says_what_it_has_to_assume():
    mc, _ = water()
    cut, whole = (dry_run.estimate(mc, **CUT | {"natural_virtuals": x}) for x in (3e-3, None))
    assert cut.commutator_flops < whole.commutator_flops
    assert "assume" in cut.text() and "assume" not in whole.text()


@pytest.mark.slow
@pytest.mark.parametrize("tau", [2e-4, 1e-4, 5e-5])
@pytest.mark.parametrize("curve", ["h2o/cc-pvtz", "n2/cc-pvtz"])
def test_the_error_is_smooth(tmp_path, curve, tau):
    assert fade.roughness(Store(tmp_path / "store.jsonl"), curve, tau) < 2  # µEh
