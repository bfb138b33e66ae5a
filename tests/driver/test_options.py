import inspect
import pickle
from dataclasses import FrozenInstanceError, asdict
from typing import get_type_hints

import pytest

import ctgpu
from ctgpu._options import Keywords, Options


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frozn": 1}, "Did you mean 'frozen'"),
        ({"truncation": "smoth"}, "Did you mean 'smooth'"),
        ({"backend": "tpu"}, "auto, numpy, cuda"),
        ({"relax": True}, "once, iterate"),
        ({"tau_s": 0}, "positive"),
        ({"conv_tol": float("nan")}, "positive"),
        ({"conv_tol": 1e-15}, "at least"),
        ({"max_memory": "4GB"}, "positive number"),
        ({"max_steps": 2.5}, "whole number"),
        ({"singles": "no"}, "True or False"),
        ({"checkpoint": 3}, "file name"),
        ({"comm": 4}, "communicator"),
        ({"preset": "quik"}, "Did you mean 'quick'"),
        ({"natural_virtuals": 120}, "an occupation"),
        ({"natural_virtuals": float("nan")}, "an occupation"),
        ({"natural_virtuals": True, "contraction": "strong"}, 'needs contraction="full"'),
        ({"triples": True, "quadratic": False}, "needs quadratic=True"),
        ({"triples": True, "relax": "iterate"}, 'needs relax="once"'),
        ({"triples": True, "overlap": "cumulant"}, 'triples=True needs overlap="exact"'),
    ],
)
def test_bad_options_are_refused_before_the_reference_is_read(options, message):
    with pytest.raises(ctgpu.InputError, match=message):
        ctgpu.solve(None, **options)


def test_the_signature_has_the_defaults_of_the_options():
    parameters = inspect.signature(ctgpu.solve).parameters.values()
    assert {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY} == asdict(Options())


def test_type_checkers_see_the_options_as_they_are_declared():
    assert get_type_hints(Keywords) == get_type_hints(Options)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"preset": "quick"}, ("lean L-CTSD(Q)", "auto", "auto", 2e-4, None)),
        ({"preset": "accurate"}, ("L-CTSD(QT)", "auto", "fine", 5e-5, "once")),
        ({"preset": "accurate", "triples": False}, ("L-CTSD(Q)", "auto", "fine", 5e-5, None)),
        ({"preset": "accurate", "quadratic": False}, ("L-CTSD", "auto", "fine", 5e-5, None)),
        ({"preset": "quick", "contraction": "strong"}, ("lean L-CTSD", "auto", "auto", None, None)),
        (
            {"preset": "quick", "lean": False, "frozen": 0, "natural_virtuals": False},
            ("L-CTSD(Q)", 0, "auto", None, None),
        ),
        ({"triples": True, "natural_virtuals": True}, ("L-CTSD(QT)", 0, None, 1e-4, "once")),
    ],
)
def test_an_option_that_is_given_wins_over_the_preset(options, expected):
    x = Options.parse(options)
    assert (x.label, x.frozen, x.density_fit, x.natural_virtuals, x.relax) == expected
    assert Options.parse(asdict(x)) == x


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (0.05, 0.005)),
        ({"truncation": "paper"}, (0.1, 0.01)),
        ({"overlap": "cumulant"}, (0.3, 0.005)),
        ({"overlap": "cumulant", "contraction": "strong"}, (0.05, 0.005)),
        ({"overlap": "cumulant", "tau_s": 0.2}, (0.2, 0.005)),
    ],
)
def test_default_thresholds(options, expected):
    thresholds = Options.parse(options).thresholds
    assert (thresholds.tau_s, thresholds.tau_d) == expected


def test_the_wrapper_is_solve(water, solved):
    method = ctgpu.LCTSD(water).set(frozen=1)
    method.backend = "numpy"
    assert method.run() is method
    assert method.converged
    assert method.e_tot == pytest.approx(solved.e_tot, abs=1e-7)
    assert method.kernel() == method.result.e_tot
    with pytest.raises(ctgpu.InputError, match="conv_tol"):
        method.conv_toll = 1e-6


def test_an_unconverged_solve_raises_with_its_last_result(water, solved):
    with pytest.raises(ctgpu.ConvergenceError, match="raise max_steps") as caught:
        ctgpu.solve(water, frozen=1, max_steps=1)
    last = pickle.loads(pickle.dumps(caught.value)).result
    assert (last.converged, last.n_steps) == (False, 1)
    assert 1e-6 < abs(last.e_tot - solved.e_tot) < 1e-2
    assert "NOT CONVERGED" in last.summary()
    with pytest.raises(ctgpu.ConvergenceError):
        last.effective_hamiltonian()


def test_the_result_is_frozen_and_reads_well(solved):
    with pytest.raises(FrozenInstanceError):
        solved.e_tot = 0.0
    text = solved.summary(verbose=True)
    for expected in (f"{solved.e_tot:.8f}", "aa→vv", "largest amplitudes", "commutators", "total"):
        assert expected in text
    assert f"{solved.e_tot:.8f}" in solved._repr_html_()
    assert solved.timings["total"] == pytest.approx(sum(solved.timings.values()) / 2)


def test_the_log_has_a_line_for_each_step(water, capsys):
    result = ctgpu.solve(water, frozen=1, verbose=3)
    log = capsys.readouterr().out
    assert log.count("  step ") == result.n_steps + 1
    assert "Back end numpy" in log or "Back end cuda" in log
    ctgpu.solve(water, frozen=1, verbose=0)
    assert not capsys.readouterr().out
