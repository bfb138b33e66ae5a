import tracemalloc
from functools import cache

import numpy as np
import pytest
from pyscf import ao2mo, df, lib, mcscf, scf

from ctgpu._errors import InputError
from ctgpu._reference.eri import four_index, repulsion
from ctgpu._reference.prepare import prepare
from ctgpu._reference.record import Reference

from .systems import (
    LIH,
    NITROGEN,
    arrays,
    check_cas,
    check_scf,
    close,
    hartree_fock,
    molecule,
    packed,
    water,
)

ETHYLENE = (
    "C 0 0 .67; H 0 .92 1.23; H 0 .92 -1.23; C 0 0 -.67; H 0 -.92 -1.23; H 0 -.92 1.23",
    "6-31g*",
)


@cache
def reference(atom, basis, symmetry):
    return hartree_fock(atom, basis, symmetry=symmetry)


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize(
    "system", [(*ETHYLENE, True), (*ETHYLENE, "C2h"), (NITROGEN, "cc-pvdz", False)], ids=str
)
def test_packed_and_rows(system, stored):
    mf = reference(*system).copy()
    eri = mf._eri
    if not stored:
        mf._eri = None
    problem = prepare(mf, frozen=[0, 20, 21])
    close(problem.e_ref, mf.e_tot)
    expected = ao2mo.full(eri, problem.orbitals)
    close(packed(problem), expected)
    pair = lib.square_mat_in_trilu_indices(problem.orbitals.shape[1])
    for first, second in (([3], range(20)), ([19, 2, 7, 8], [8, 0]), ([], [1])):
        p, q = np.repeat(np.array(first, dtype=int), len(second)), np.tile(second, len(first))
        close(packed(problem, p, q), expected[pair[p, q]])


def test_threads_and_several_passes(monkeypatch):
    mf = reference(*ETHYLENE, True)
    problem = prepare(mf, frozen=range(20, 36))
    monkeypatch.setattr(four_index, "_SMALL", 1)
    with lib.with_omp_threads(3):
        close(packed(problem), ao2mo.full(mf._eri, problem.orbitals))


def test_cartesian_functions_without_stored_integrals():
    mf = hartree_fock(LIH, "cc-pvdz", cart=True, symmetry=True)
    eri, mf._eri = mf._eri, None
    check_scf(prepare(mf), mf, eri)
    fitted = prepare(mf, density_fit=True)
    factors = fitted.integrals.factors()
    close(factors.T @ factors, df.DF(mf.mol, "cc-pvdz-ri").ao2mo(fitted.orbitals))


def test_casci_without_stored_integrals():
    mc = water().copy()
    mc._scf = mc._scf.copy()
    mc._scf._eri = None
    check_cas(prepare(mc), mc, eri=water()._scf._eri)


@pytest.mark.parametrize("cart", [False, True])
@pytest.mark.parametrize("block", [1, 3000, 1 << 23])
def test_active_integrals_from_blocks_of_any_size(monkeypatch, cart, block):
    monkeypatch.setattr(repulsion, "_BLOCK", block)
    mol = molecule(LIH, "cc-pvdz", cart=cart)
    c = np.random.default_rng(0).normal(size=(mol.nao, 3)) / 4
    found, _ = repulsion.Direct(mol).couplings(c, np.zeros((0, mol.nao, mol.nao)))
    close(found, ao2mo.restore(1, ao2mo.full(mol, c), 3))


@pytest.mark.parametrize("symmetry", [False, True])
def test_short_runs_of_a_triangle_change_nothing(monkeypatch, symmetry):
    mf = scf.RHF(molecule(NITROGEN, "6-31g*", symmetry=symmetry)).run()
    exact, fitted = (prepare(mf, density_fit=fit).integrals for fit in (None, True))
    pairs = np.tril_indices(mf.mol.nao)
    expected = exact.pairs(*pairs), fitted.factors()
    monkeypatch.setattr("ctgpu._reference.eri.congruence._RUN", 2)
    close(exact.pairs(*pairs), expected[0], 1e-12)
    close(fitted.factors(), expected[1], 1e-12)


@pytest.mark.parametrize("cart", [False, True])
@pytest.mark.parametrize("atoms", [NITROGEN, LIH, ETHYLENE[0], "Ne 0 0 0"])
def test_fitted_factors_are_those_of_pyscf(atoms, cart):
    mf = scf.RHF(molecule(atoms, "6-31g*", cart=cart, symmetry=True)).run()
    fitted = prepare(mf, frozen=1, density_fit="cc-pvdz-ri").integrals
    c = fitted.orbitals
    expected = c.T @ lib.unpack_tril(np.vstack(list(fitted.build().with_df.loop()))) @ c
    p, q = np.tril_indices(c.shape[1])
    for some in (slice(None), np.isin(q, [0, 5])):
        close(fitted.factors(among=(p[some], q[some])), expected[:, p[some], q[some]], 1e-10)


def peak_of(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_stays_near_the_result():
    mf = scf.RHF(molecule(NITROGEN, "cc-pvtz")).run()
    with lib.with_omp_threads(1):
        problem, setup = peak_of(lambda: prepare(mf))
        whole, peak = peak_of(lambda: problem.integrals.pairs(*np.tril_indices(mf.mol.nao)))
    assert setup < whole.nbytes / 3
    assert peak < 2.1 * whole.nbytes


@pytest.mark.parametrize("fitted_scf", [True, False])
def test_a_fitted_reference_keeps_its_integrals(fitted_scf):
    mf = scf.RHF(molecule(LIH, symmetry=True))
    if fitted_scf:
        mc = mcscf.CASSCF(mf.density_fit("weigend").run(), 2, 2).run()
    else:
        mc = mcscf.CASSCF(mf.run(), 2, 2).density_fit("weigend").run()
    for option in (None, True):
        check_cas(prepare(mc, density_fit=option), mc, eri=mc.with_df.get_eri())
    with pytest.raises(InputError, match="reference is density-fitted"):
        prepare(mc, density_fit=False)
    other = prepare(mc, density_fit="cc-pvdz-ri")
    assert other.integrals.n_fitting != mc.with_df.get_naoaux()
    close(other.fock, prepare(mc).fock)


@pytest.mark.parametrize(
    ("option", "basis"),
    [(True, "cc-pvdz-ri"), ("weigend", "weigend"), ({"default": "weigend"},) * 2],
)
def test_fitting_an_exact_reference_leaves_its_energy_and_fock_matrix(option, basis):
    mf = reference(NITROGEN, "cc-pvdz", False)
    with lib.with_omp_threads(1):  # or rounding would turn the degenerate orbitals differently
        exact, fitted = prepare(mf, density_fit=False), prepare(mf, density_fit=option)
    assert exact.integrals.n_fitting == 0
    close(fitted.e_ref, exact.e_ref, 1e-12)
    close(fitted.fock, exact.fock, 1e-12)
    factors = fitted.integrals.factors()
    close(factors.T @ factors, df.DF(mf.mol, basis).ao2mo(fitted.orbitals))


@pytest.mark.parametrize(
    ("option", "message"),
    [("no-such-basis", "no auxiliary basis"), ({"O": "weigend"}, "for H"), (1, "must be None")],
)
@pytest.mark.filterwarnings("ignore:Basis may be available")
def test_bad_auxiliary_bases(option, message):
    with pytest.raises(InputError, match=message):
        prepare(water(), density_fit=option)


def test_given_factors_are_used():
    mf = scf.RHF(molecule(LIH)).density_fit()
    mf.with_df._cderi = 0.9 * df.incore.cholesky_eri(mf.mol)
    check_scf(prepare(mf.run()), mf, mf.with_df.get_eri())


def test_given_integrals_cannot_be_fitted():
    scaled = scf.RHF(molecule(LIH))
    scaled._eri = 0.9 * scaled.mol.intor("int2e", aosym="s8")
    for source in (scaled.run(), Reference(**arrays(water()), ci=water().ci)):
        with pytest.raises(InputError, match="a molecule's own integrals"):
            prepare(source, density_fit=True)
