"""`root="each"`, and the table of states."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pyscf import df, fci, gto, mcscf, scf

import ctgpu
from ctgpu._driver import pipeline
from ctgpu._equations import economy

pytestmark = pytest.mark.filterwarnings("ignore:.*may be unreliable")
KINDS = (("A1", 0, 2), ("A1", 2, 1), ("B1", 0, 1))


@pytest.fixture(scope="module")
def mf():
    mol = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", symmetry="C2v", verbose=0)
    return scf.RHF(mol).run(conv_tol=1e-12)


@pytest.fixture(scope="module")
def mixed(mf):
    mc, solvers = mcscf.CASCI(mf, 4, 2), []
    for irrep, spin, count in KINDS:
        solver = fci.direct_spin1_symm.FCI(mf.mol).set(wfnsym=irrep, spin=spin, nroots=count)
        solvers.append(fci.addons.fix_spin_(solver, shift=1, ss=spin / 2 * (spin / 2 + 1)))
    return mcscf.state_average_mix_(mc, solvers, [0.4, 0.3, 0.2, 0.1]).run()


@pytest.fixture(scope="module")
def each(mixed):
    return ctgpu.solve(mixed, root="each")


def test_each_state_has_the_energy_of_its_own_solve(mixed, each):
    assert each.e_states[3] == pytest.approx(ctgpu.solve(mixed, root=3).e_tot, abs=1e-9)
    assert each.e_states[1] == pytest.approx(ctgpu.solve(mixed, root=1).e_tot, abs=1e-9)
    assert each.e_tot == pytest.approx(np.dot(each.e_states, mixed.weights), abs=1e-12)
    assert each.e_ref == pytest.approx(mixed.e_tot, abs=1e-8)
    assert each.state(2).effective_hamiltonian().nelecas == (2, 0)
    with pytest.raises(ctgpu.InputError, match=r"result\.state\(k\)"):
        each.effective_hamiltonian()


@pytest.mark.thorough
def test_the_states_share_their_plans_and_their_fit(mf, monkeypatch):
    calls = []

    def counting(owner, name):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(name) or real(*a, **k))

    mc = mcscf.CASCI(mf, 2, 2).fix_spin_(ss=0, shift=1)
    mc.fcisolver.nroots = 2
    options = {"quadratic": True, "density_fit": "weigend"}
    alone = ctgpu.solve(mc.run(), root=1, **options)
    counting(economy, "cheapest_fit")
    counting(df.DF, "build")
    assert ctgpu.solve(mc, root="each", **options).e_states[1] == pytest.approx(
        alone.e_tot, abs=1e-9
    )
    assert sorted(calls) == ["build", "cheapest_fit"]


def test_the_table_has_irreps_spins_and_strengths(mixed, each):
    rows = each._as_dict()["states"]
    labels = [(row["irrep"], row["multiplicity"]) for row in rows]
    assert labels == [("A1", 1), ("A1", 1), ("A1", 3), ("B1", 1)]
    assert [row["oscillator_strength"] for row in rows[::2]] == [None, 0.0]
    # Over the whole space, by another route: the dipole operator applied to the ground state.
    active = mixed.mo_coeff[:, 1:5]
    dipoles = active.T @ mixed.mol.intor("int1e_r") @ active
    for k in (1, 3):
        moved = [fci.direct_spin1.contract_1e(d, mixed.ci[0], 4, (1, 1)) for d in dipoles]
        square = sum(np.vdot(mixed.ci[k], x) ** 2 for x in moved)
        gap = each.e_states[k] - each.e_states[0]
        assert rows[k]["oscillator_strength"] == pytest.approx(2 / 3 * gap * square, rel=1e-8)
        assert rows[k]["excitation_ev"] == pytest.approx(27.211386 * gap, rel=1e-7)
        assert square > 0.1
    assert f"{rows[3]['excitation_ev']:.4f}" in each.summary().splitlines()[-1]


def test_only_a_shared_transformation_advises_each(mixed, each):
    shared = ctgpu.solve(mixed)
    assert 'root="each"' in shared.summary() and 'root="each"' not in each.summary()
    with pytest.raises(ctgpu.InputError, match="share one solve"):
        shared.state(0)


def test_a_casci_of_several_roots_resumes_from_a_file_for_each(mf, tmp_path):
    mc = mcscf.CASCI(mf, 2, 2)
    mc.fcisolver.nroots = 2
    first = ctgpu.solve(mc.run(), root="each", checkpoint=tmp_path / "ct.h5")
    assert sorted(x.name for x in tmp_path.iterdir()) == ["ct.root0.h5", "ct.root1.h5"]
    again = ctgpu.solve(mc, root="each", checkpoint=tmp_path / "ct.h5")
    assert again.e_states == pytest.approx(first.e_states, abs=1e-7)
    assert again.n_commutators < first.n_commutators / 2
    assert first.e_tot == pytest.approx(np.mean(first.e_states))
    assert [row["multiplicity"] for row in first._as_dict()["states"]] == [1, 3]


def test_one_state_is_an_ordinary_solve(mf):
    assert ctgpu.solve(mf, root="each").e_states == (ctgpu.solve(mf).e_tot,)


@pytest.mark.parametrize("lost", [pytest.param(0, marks=pytest.mark.thorough), 1])
def test_a_state_that_does_not_converge_costs_no_other(mixed, each, monkeypatch, lost):
    real = pipeline._one

    def starved(calculation, source, options, *rest):
        steps = 0 if options.root == lost else 50
        return real(calculation, source, replace(options, max_steps=steps), *rest)

    monkeypatch.setattr(pipeline, "_one", starved)
    with pytest.raises(ctgpu.ConvergenceError, match=f"State {lost}: .*max_steps") as caught:
        ctgpu.solve(mixed, root="each")
    result = caught.value.result
    expected = [np.nan if k == lost else e for k, e in enumerate(each.e_states)]
    np.testing.assert_allclose(result.e_states, expected, atol=1e-9)
    assert not result.converged and "FAILED" in result.summary()
    # Without the ground state there are no excitation energies.
    assert (result._as_dict()["states"][3]["excitation_ev"] is None) == (lost == 0)
    json.dumps(result._as_dict())


def test_a_state_that_cannot_start_costs_no_other(mixed, each, tmp_path):
    (tmp_path / "ct.root1.h5").write_text("something else")
    with pytest.raises(ctgpu.ConvergenceError, match=r"State 1: The checkpoint") as caught:
        ctgpu.solve(mixed, root="each", checkpoint=tmp_path / "ct.h5")
    assert caught.value.result.e_states[2] == pytest.approx(each.e_states[2], abs=1e-9)
    assert "FAILED" in caught.value.result.summary(verbose=True)
    with pytest.raises(ctgpu.InputError, match="frozen=7"):
        ctgpu.solve(mixed, root="each", frozen=7)
