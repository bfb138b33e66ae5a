"""The twin of the triples against operator matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.twin import fock_space, spin_orbital, triples


def test_w_is_the_three_body_part_of_the_commutator():
    c, a = map(spin_orbital.antisymmetrise, np.random.default_rng(0).normal(size=(2, 5, 5, 5, 5)))
    c, a = c + c.transpose(2, 3, 0, 1), a - a.transpose(2, 3, 0, 1)
    two = (np.tensordot(c, a) - np.tensordot(a, c)) / 2
    three = triples.three_body(c, a, np.eye(5), np.eye(5))
    c, a, two = (fock_space.matrix(x) / 4 for x in (c, a, two))
    assert_allclose(c @ a - a @ c, fock_space.matrix(three) / 36 + two, atol=1e-10)


@pytest.mark.parametrize("kind", range(3), ids=["two holes", "two particles", "one of each"])
def test_the_cumulant_terms_complete_the_overlap_of_triples_with_two_active_labels(kind):
    """Such triples meet no higher cumulant. Spin orbitals: three core, four active, three empty."""
    rng, count = np.random.default_rng(kind), 10
    core, active, empty = (np.isin(range(count), x) for x in (range(3), range(3, 7), range(7, 10)))
    filled = np.arange(2**count)
    reference = rng.normal(size=2**count) * (filled & 0b1110000111 == 0b111)
    reference *= np.bitwise_count(filled) == 5
    reference /= np.linalg.norm(reference)
    g1, g2 = (fock_space.density(reference, count, rank) for rank in (1, 2))
    cumulant = g2 - 2 * spin_orbital.wedge(g1)

    spaces = [
        (empty, empty, empty, active, active, core),
        (active, active, empty, core, core, core),
        (active, empty, empty, active, core, core),
    ][kind]
    mask = np.einsum("a,b,c,i,j,k->abcijk", *spaces)
    x, y = (triples.antisymmetrised(rng.normal(size=mask.shape) * mask) for _ in range(2))
    lower = fock_space.lowered(reference, count, 3)
    annihilators = fock_space.annihilators(count)

    def excited(z):
        """`z[p,q,r,s,t,u] p† q† r† u t s / 36`, less its one contraction, on the reference."""
        total = 0
        contracted = np.einsum("pqrstu,ru->pqst", z, g1) / 4
        for weights, states in (
            (z / 36, lower),
            (-contracted, fock_space.lowered(reference, count, 2)),
        ):
            states = weights.reshape(len(states), -1) @ states
            while len(states) > 1:
                states = states.reshape(-1, count, 2**count)
                states = sum(states[:, p] @ a for p, a in enumerate(annihilators))
            total += states[0]
        return total

    weighted = y
    for matrix in [np.eye(count) - g1] * 3 + [g1] * 3:
        weighted = np.tensordot(weighted, matrix, (0, 0))
    # The labels that the cumulant does not take are core or empty, and so have no weight.
    terms = triples.cumulant_overlaps(x, y, cumulant, cumulant, cumulant)
    assert abs(terms[kind]) > 1e-2
    assert np.vdot(x, weighted) / 36 + terms.sum() == pytest.approx(excited(x) @ excited(y))
