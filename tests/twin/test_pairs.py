"""The twin of the pair terms against operator matrices."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.twin import fock_space, pairs, spin_orbital

N = 6
"""Spin orbitals."""


def operator(x):
    """The matrix of an antisymmetric coefficient."""
    return fock_space.matrix(x) / {2: 1, 4: 4, 6: 36}[x.ndim]


def normal_ordered(x, nu):
    """The matrix of ``{X}`` without its constant: `x` less its contractions with `nu`."""
    total, rank = operator(x), x.ndim // 2
    for k in range(1, rank):
        x = np.tensordot(x.diagonal(0, x.ndim // 2 - 1, -1), nu, 1) / -k
        total += operator(x)
    return total


@pytest.fixture
def factors():
    rng = np.random.default_rng(0)
    c, a = map(spin_orbital.antisymmetrise, rng.normal(size=(2, N, N, N, N)))
    return c + c.transpose(2, 3, 0, 1), a - a.transpose(2, 3, 0, 1), rng.uniform(size=N)


def test_w_is_the_three_body_part_of_the_commutator(factors):
    c, a, _ = factors
    two = (np.tensordot(c, a) - np.tensordot(a, c)) / 2
    commutator = operator(c) @ operator(a) - operator(a) @ operator(c)
    assert_allclose(commutator, operator(pairs.three_body(c, a)) + operator(two), atol=1e-10)


def test_the_double_commutator_over_an_ensemble_without_cumulants(factors):
    c, a, nu = factors
    w = pairs.three_body(c, a)
    nested, generator = normal_ordered(w, nu), normal_ordered(a, nu)
    for _ in range(2):
        nested = nested @ generator - generator @ nested
    expected = reduce(np.kron, [[1 - n, n] for n in nu[::-1]]) @ nested.diagonal()
    assert abs(expected) > 1
    assert pairs.double_commutator(w, a, nu) == pytest.approx(expected, abs=1e-9)


def test_the_commutator_with_the_fock_operator(factors):
    c, a, _ = factors
    f = c[0, :, 0, :]
    commutator = operator(f) @ operator(a) - operator(a) @ operator(f)
    assert_allclose(commutator, operator(pairs.with_fock(f, a)), atol=1e-10)
