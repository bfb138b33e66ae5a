import numpy as np

from ctgpu._solver.newton import Newton, Step
from ctgpu._solver.series import Summed, Tail
from tests.solver.toy import Toy

SIZES = [1.0, 0.1, 0.01, 1e-3, 1e-4, 1e-5]


def terms_after(distance):
    toy, tail = Toy(), Tail(Summed(SIZES, 1e-7))
    toy.begin(toy.solution)
    tail.move(distance)
    return tail.sum(toy, 1e-6, 1e-8), toy.terms


def test_the_further_the_amplitudes_move_the_more_terms_are_computed_afresh():
    assert terms_after(1e-5)[1] == ["double", "double last", "earlier"]
    assert terms_after(1e-4)[1] == ["double", "double", "single last", "earlier"]
    assert terms_after(1e-2) == (None, [])


def test_the_remainder_counts_what_reuse_may_cost():
    assert 4e-7 < terms_after(1e-4)[0].remainder < 1e-6


def test_a_solve_can_resume_from_amplitudes_that_are_zero():
    toy = Toy()
    y = np.zeros_like(toy.solution)
    outcome = Newton(toy, 1e-6).solve(y, 20, lambda step: None, print, Step(1, 0.0, 0.0, 0.0))
    assert not outcome.failure
    np.testing.assert_allclose(y, toy.solution, atol=1e-6)
