"""The twin's commutator against operator matrices over the 64 determinants of three orbitals."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import twin
from tests.twin import fock_space, spin_free, spin_orbital

N = 3


def random_operators(rng):
    h, v = rng.normal(size=(N, N)), rng.normal(size=(N,) * 4)
    v = v + v.transpose(1, 0, 3, 2)
    t1, t2 = rng.normal(size=(N, N)), rng.normal(size=(N,) * 4)
    return h + h.T, v + v.transpose(2, 3, 0, 1), t1, t2 + t2.transpose(1, 0, 3, 2)


def random_singlet(rng):
    """A correlated four-electron singlet."""
    ci = rng.normal(size=(3, 3))  # two holes with a symmetric spatial function
    return fock_space.from_ci((ci + ci.T) / np.linalg.norm(ci + ci.T), N, (2, 2))


def gammas(state):
    return [fock_space.density(state, 2 * N, rank) for rank in (1, 2)]


def spin_free_matrix(e, h, v):
    """Built from the generators E^p_q alone, without the twin's spin expansion."""
    a = [m.toarray() for m in fock_space.annihilators(2 * N)]
    gen = np.array([[a[p].T @ a[q] + a[p + N].T @ a[q + N] for q in range(N)] for p in range(N)])
    one = np.einsum("pq,pqxy->xy", h - np.einsum("pqqs->ps", v) / 2, gen)
    two = np.einsum("pqrs,prxy,qsyz->xz", v, gen, gen, optimize=True) / 2
    return e * np.eye(4**N) + one + two


def exact_commutator(h, v, t1, t2):
    hamiltonian, t = spin_free_matrix(0, h, v), spin_free_matrix(0, t1, t2)
    return hamiltonian @ (t - t.T) - (t - t.T) @ hamiltonian


def three_body_coefficients(operator):
    """Peel the ranks off a matrix: on k electrons, what lower ranks leave is the k-body part."""
    vacuum = np.eye(4**N)[0]
    creators = [a.T for a in fock_space.annihilators(2 * N)]
    kets = [vacuum]
    for rank, factor in ((1, 1), (2, 4), (3, 36)):
        kets = [c @ ket for c in creators for ket in kets]
        x = (np.array(kets) @ operator @ np.array(kets).T).reshape((2 * N,) * 2 * rank) / factor
        operator = operator - fock_space.matrix(x)
    assert_allclose(operator, 0, atol=1e-9)
    return x


def test_the_peeled_coefficients_are_antisymmetric_and_not_zero():
    w = three_body_coefficients(exact_commutator(*random_operators(np.random.default_rng(0))))
    assert np.abs(w).max() > 0.1
    for order in permutations(range(3)):
        sign = np.linalg.det(np.eye(3)[list(order)])
        assert_allclose(w.transpose(*order, 3, 4, 5), sign * w, atol=1e-12)


@pytest.mark.parametrize("decomposition", ["mk", "cu"])
@pytest.mark.parametrize("seed", range(2))
def test_commutator_is_the_matrix_commutator_with_its_three_body_part_replaced(decomposition, seed):
    rng = np.random.default_rng(seed)
    operators, (g1, g2) = random_operators(rng), gammas(random_singlet(rng))
    exact = exact_commutator(*operators)
    w = three_body_coefficients(exact)  # antisymmetric, so it supplies every wedge of the paper
    g_a2 = fock_space.matrix(np.einsum("pqrstu,ps->qrtu", w, g1))
    gg_a1 = np.einsum("pqrstu,ps,qt->ru", w, g1, g1)
    g2_a1 = np.einsum("pqrstu,pqst->ru", w, g2)
    if decomposition == "cu":
        replacement = 9 * g_a2 - 12 * fock_space.matrix(gg_a1)
    else:
        constant = np.vdot(24 * gg_a1 - 9 * g2_a1, g1) * np.eye(4**N)
        replacement = 9 * g_a2 + fock_space.matrix(9 * g2_a1 - 36 * gg_a1) + constant
    d1, d2 = spin_free.spin_sum(g1), spin_free.spin_sum(g2)
    found = spin_free_matrix(*twin.commutator(*operators, d1, d2, decomposition))
    assert_allclose(found, exact - fock_space.matrix(w) + replacement, atol=1e-9)


def test_mk_is_exact_between_a_determinant_and_its_singles_and_doubles():
    operators = random_operators(np.random.default_rng(2))
    reference = 0b011011
    d1, d2 = map(spin_free.spin_sum, gammas(np.eye(4**N)[reference]))
    error = spin_free_matrix(*twin.commutator(*operators, d1, d2)) - exact_commutator(*operators)
    assert_allclose(error[reference], 0, atol=1e-9)
    assert np.abs(error).max() > 1


def test_expectation_matches_the_matrix_for_an_open_shell():
    rng = np.random.default_rng(3)
    h, v, _, _ = random_operators(rng)
    ci = rng.normal(size=(3, 3))
    state = fock_space.from_ci(ci / np.linalg.norm(ci), N, (2, 1))
    found = twin.expectation(0.7, h, v, *map(spin_free.spin_sum, gammas(state)))
    assert found == pytest.approx(state @ spin_free_matrix(0.7, h, v) @ state, abs=1e-11)


@pytest.mark.parametrize("decomposition", ["mk", "cu"])
def test_gradient_reproduces_the_expectation_of_the_commutator(decomposition):
    rng = np.random.default_rng(4)
    h, v, t1, t2 = random_operators(rng)
    d1, d2 = map(spin_free.spin_sum, gammas(random_singlet(rng)))
    r1, r2 = twin.gradient(h, v, d1, d2)
    value = twin.expectation(*twin.commutator(h, v, t1, t2, d1, d2, decomposition), d1, d2)
    assert np.vdot(r1, t1) + np.vdot(r2, t2) / 2 == pytest.approx(value / 2, abs=1e-10)


def test_cumulant_density_is_exact_for_a_determinant():
    state = np.eye(4**N)[0b101011]
    found = spin_orbital.cumulant_g3(*gammas(state))
    assert_allclose(found, fock_space.density(state, 2 * N, 3), atol=1e-12)


def test_a_hamiltonian_that_is_not_hermitian_is_refused():
    h, v, t1, t2 = random_operators(np.random.default_rng(5))
    with pytest.raises(ValueError, match="v lacks"):
        twin.commutator(h, t2, t1, t2, h, v)
