"""The checks of `ctgpu selftest`: on the stand-in always, and on a real GPU with `-m gpu`."""

from unittest import mock

import numpy as np
import pytest
from pyscf import gto

from ctgpu._backends.cuda.cuda_backend import CudaBackend
from ctgpu._backends.select import get_backend
from ctgpu._cli import selftest, solve_checks
from ctgpu._cli.solve_checks import SOLVES
from ctgpu._equations.precision import Precision
from ctgpu._errors import BackendError
from ctgpu._theory.orbitals import Orbitals
from tests.backends.cuda import standin


@pytest.fixture(scope="module")
def real_backend():
    try:
        return get_backend("cuda", print)
    except BackendError as error:
        if "do not start" in str(error):  # there is a GPU, so this is a finding
            raise
        pytest.skip(str(error))


@pytest.mark.gpu
@pytest.mark.parametrize("name", selftest.CHECKS)
def test_on_a_gpu(name, real_backend):
    outcome = selftest.attempt(name, real_backend)
    assert outcome.passed, outcome.text()


@pytest.mark.parametrize(
    "name",
    [
        # test_solve.py takes the same paths with smaller molecules, and CI runs these on NumPy.
        pytest.param(name, marks=pytest.mark.slow if name in SOLVES else pytest.mark.thorough)
        for name in selftest.CHECKS
    ],
)
def test_on_the_standin(name, backend, gpu):
    outcome = selftest.attempt(name, backend)
    assert outcome.passed, outcome.text()
    assert gpu.counts["launches"] > 0
    if name.startswith("matrix product"):
        assert gpu.counts["dgemm"] + gpu.counts["sgemm"] >= 8


def test_the_large_sample_is_large():
    sample = solve_checks._LARGE
    mol = gto.M(atom=sample.atoms, basis=sample.basis, verbose=0)
    core, active = (mol.nelectron - sample.electrons) // 2, sum(dict(sample.active).values())
    orbitals = Orbitals([core - sample.frozen], [active], [mol.nao - core - active])
    assert Precision.chosen(orbitals, sample.conv_tol, fitted=True).terms is np.float32


def test_the_report_shows_wrong_results_and_exceptions(gpu):
    checks = {name: selftest.CHECKS[name] for name in ("gather_ci", "precondition", "eigh")}
    with mock.patch.dict(selftest.CHECKS, checks, clear=True):
        good = selftest.run("cuda")
        with (
            mock.patch.object(CudaBackend, "precondition", lambda *args: None),
            mock.patch.object(CudaBackend, "gather_ci", side_effect=RuntimeError("planted")),
        ):
            bad = selftest.run("cuda")
    assert good.passed
    assert good.text().endswith("PASSED: 3 of 3 checks")
    assert "CPU stand-in" in good.text()
    assert "numpy " + np.__version__ in good.text()
    assert not bad.passed
    assert [outcome.passed for outcome in bad.outcomes] == [False, False, True]
    assert "RuntimeError: planted" in bad.text()


def test_a_back_end_that_does_not_start_fails_the_report():
    with standin.installed(devices=0):
        report = selftest.run("cuda")
    assert not report.passed
    assert "no CUDA device" in report.text()


def test_deviation_misses_no_nan():
    assert selftest.deviation([np.nan, 4.0], [np.nan, 2.0]) == 1.0
    assert selftest.deviation([np.nan, 2.0], [1.0, 2.0]) == np.inf
    assert selftest.deviation([1.0, 2.0], [np.nan, 2.0]) == np.inf
    assert selftest.deviation([1.0], [1.0, 1.0]) == np.inf
