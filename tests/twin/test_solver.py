"""The twin's overlaps against explicit states, and its energies against other codes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyscf import gto, scf

from bench import molecules
from tests import data, twin
from tests.twin import fock_space


@pytest.mark.parametrize("electrons", [(1, 1), (2, 1)])
def test_overlaps_are_those_of_the_excited_states(electrons):
    n_core, n_active, n = 2, 2, 6
    ci = np.random.default_rng(0).normal(size=4 if electrons == (1, 1) else 2)
    active = fock_space.from_ci(ci / np.linalg.norm(ci), n_active, electrons)
    system = twin.System(0.0, np.zeros((n, n)), np.zeros((n,) * 4), n_core, n_active, active)
    state = np.zeros(4**n)
    for index, coefficient in enumerate(active):
        alpha, beta = (2**n_core * (bits + 1) - 1 for bits in divmod(index, 2**n_active)[::-1])
        state[alpha + (beta << n)] = coefficient
    a = fock_space.annihilators(2 * n)

    def single(p, i, ket):
        return a[p].T @ (a[i] @ ket) + a[p + n].T @ (a[i + n] @ ket)

    def excite(op):
        if len(op) == 2:
            return single(*op, state)
        p, q, i, j = op
        return single(p, i, single(q, j, state)) - (q == i) * single(p, j, state)

    found = twin.groups(system, normal_ordered=False)
    assert len({(len(g.core), len(g.virtual)) for g in found}) == 8
    for group in found:
        kets = np.array([excite(op) for op in group.operators])
        assert_allclose(group.overlap, kets @ kets.T, atol=1e-12)


def test_the_overlap_eigenvalues_of_a_determinant_are_one():
    mf = scf.RHF(gto.M(atom="Be", basis="sto-3g", verbose=0)).run()
    found = twin.groups(twin.from_pyscf(mf), normal_ordered=False)
    assert_allclose(np.concatenate([group.eigenvalues() for group in found]), 1, atol=1e-12)


def test_beryllium_matches_forte():
    be = data.load("single_reference")["be"]
    mf = scf.RHF(gto.M(atom=be["atom"], basis=be["basis"], verbose=0)).run(conv_tol=1e-12)
    solution = twin.solve(twin.from_pyscf(mf))
    assert solution.e_ref == pytest.approx(mf.e_tot, abs=1e-10)
    assert solution.e_tot == pytest.approx(be["lctsd"], abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("label", ["smooth mk", "paper mk", "paper cu", "paper mk cumulant"])
@pytest.mark.parametrize(("name", "x"), [("hf", "2"), ("oh", "1.8")])
def test_energies_match_the_independent_dense_solver(name, x, label):
    figures = data.load("lctsd")[f"{name}/6-31g"][x]
    system = twin.from_pyscf(*getattr(molecules, name)(float(x), "6-31g"))
    solution = twin.solve(system, conv_tol=1e-6, **data.options(label, figures))
    assert solution.e_tot == pytest.approx(figures[label], abs=2e-6)
