import numpy as np
import pytest

from ctgpu._solver.gmres import Gmres
from ctgpu._solver.newton import Newton, Step
from ctgpu._solver.series import sum_series
from tests.solver.toy import Toy


def solve(toy, max_steps=50, tolerance=1e-9):
    y, steps, log = toy.vector(), [], []
    outcome = Newton(toy, tolerance).solve(y, max_steps, steps.append, log.append)
    return y, outcome, steps, log


def test_gmres_reaches_its_target_and_reports_it():
    toy = Toy()
    step, norm = toy.vector(), np.linalg.norm(toy.b)
    left = Gmres(toy, 16).solve(step, toy.b, norm, 1e-3 * norm)
    assert left <= 1e-3 * norm
    assert np.linalg.norm(toy.b + toy.matrix @ step) == pytest.approx(left, rel=0.02)


@pytest.mark.parametrize("reduction", [0.03, 1e-3])
def test_foresight_saves_a_product_and_guesses_the_residual(reduction):
    plain, toy = Toy(), Toy()
    step, norm = toy.vector(), np.linalg.norm(toy.b)
    Gmres(plain, 16).solve(step, plain.b, norm, reduction * norm)
    left = Gmres(toy, 16).solve(step, toy.b, norm, reduction * norm, foresight=True)
    assert toy.products == plain.products - 1
    assert 0.5 * left < np.linalg.norm(toy.b + toy.matrix @ step) < 2 * left


def test_nothing_is_guessed_where_the_preconditioner_is_poor():
    toy = Toy()
    toy.matrix, toy.diagonal = np.diag(np.geomspace(0.01, 10, 30)), np.ones(30)
    step, norm = toy.vector(), np.linalg.norm(toy.b)
    left = Gmres(toy, 16).solve(step, toy.b, norm, 0.05 * norm, foresight=True)
    assert np.linalg.norm(toy.b + toy.matrix @ step) == pytest.approx(left, rel=1e-3)


def test_gmres_stops_when_the_space_is_exhausted():
    toy = Toy(size=2)
    step = toy.vector()
    Gmres(toy, 16).solve(step, toy.b, np.linalg.norm(toy.b), 0.0)
    assert toy.products == 2
    np.testing.assert_allclose(step, toy.solution, atol=1e-6)


def test_newton_converges_with_an_inexact_jacobian():
    toy = Toy(cubic=3.0)
    y, outcome, steps, _ = solve(toy)
    assert not outcome.failure
    np.testing.assert_allclose(y, toy.solution, atol=1e-8)
    assert [step.index for step in steps] == list(range(len(steps)))


def test_a_step_into_a_diverging_series_is_shortened():
    toy = Toy(cubic=5.0, radius=0.32)
    y, outcome, _, log = solve(toy)
    assert not outcome.failure
    assert "diverges" in log[0]
    np.testing.assert_allclose(y, toy.solution, atol=1e-8)


def test_a_solution_beyond_the_series_is_a_failure():
    y, outcome, _, log = solve(Toy(radius=0.1))
    assert outcome.failure and "max_steps" not in outcome.failure
    assert "diverges" in log[-1]
    assert np.abs(y).max() <= 0.1


def test_running_out_of_steps_is_a_failure():
    _, outcome, steps, _ = solve(Toy(cubic=3.0), max_steps=2)
    assert "max_steps" in outcome.failure
    assert outcome.step == steps[-1]
    assert outcome.step.index == 2


def test_the_series_turns_to_single_precision_and_ends_briefly():
    toy = Toy()
    toy.begin(np.zeros(1))
    sizes, remainder = sum_series(toy, 3e-7, 1e-9)
    assert toy.terms == ["double", "double", "single", "single", "single", "single last"]
    assert remainder == pytest.approx(sizes[-1] / 10)


def test_divergence_is_noticed_early():
    toy = Toy(radius=0.0)
    toy.begin(np.ones(1))
    assert sum_series(toy, 1e-7, 1e-9).remainder == np.inf
    assert len(toy.terms) == 4


def test_equations_without_a_solution_are_given_up_early():
    toy = Toy()
    toy.residual = lambda out, y: np.copyto(out, 1 + y**2)
    _, outcome, steps, _ = solve(toy, max_steps=500)
    assert outcome.failure and "max_steps" not in outcome.failure
    assert len(steps) < 20


@pytest.mark.parametrize(("final", "points"), [(True, 1), (False, 2)])
def test_a_resumed_point_is_trusted_only_if_its_energy_had_settled(final, points):
    toy, steps = Toy(), []
    y = toy.solution + 1e-7
    Newton(toy, 1e-5).solve(y, 5, steps.append, print, Step(3, 0.0, 1e-6, 0.0, final))
    assert len(steps) == points
    assert steps[-1].final
