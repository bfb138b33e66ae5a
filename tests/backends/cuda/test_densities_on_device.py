"""The densities on the stand-in, and the count of their arithmetic that a dry run makes."""

from unittest import mock

import numpy as np
import pytest

import ctgpu
from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._backends.cuda import costs
from ctgpu._backends.cuda.cards import A100
from ctgpu._backends.cuda.cuda_backend import CudaBackend
from ctgpu._driver.dry_run import estimate_shape
from ctgpu._options import Options
from ctgpu._reference.ci import gram
from ctgpu._reference.ci.density_work import density_work
from ctgpu._reference.ci.wavefunction import CIStates, State
from ctgpu._solver.newton import Newton
from tests.backends.cuda import standin
from tests.backends.cuda.test_solve import reference
from tests.reference.test_densities import from_pyscf, random_ci


def built(backend, gpu, electrons, orbsym):
    """The operations that the three densities took, having checked them against PySCF's."""
    n, flops, contract = len(orbsym), [], CudaBackend.contract
    ci = random_ci(n, electrons, orbsym, parity=electrons[0] == electrons[1])

    def counted(self, spec, a, b):
        before = gpu.counts["dsyrk"]
        result = contract(self, spec, a, b)
        flops.append(a.size * (len(a) + 1 if gpu.counts["dsyrk"] > before else 2 * len(a)))
        return result

    states, orbsym = CIStates((State(ci, electrons),)), np.array(orbsym)
    with mock.patch.object(CudaBackend, "contract", counted):
        found = *states.dm12(orbsym, backend), backend.download(states.dm3(backend, orbsym))
    for ours, theirs in zip(found, from_pyscf(ci, n, electrons), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13, rtol=0)
    return sum(flops)


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(gram, "_BLOCKING_PAYS", 0)
    monkeypatch.setattr(gram, "_DEVICE_SKIPPING_PAYS", 2000)
    monkeypatch.setattr(costs, "SYRK_ORDER", 10)


@pytest.mark.parametrize("electrons", [(3, 3), (3, 2), (4, 4)], ids=str)
def test_the_arithmetic_without_symmetry_is_as_counted(backend, gpu, large, electrons):
    flops = built(backend, gpu, electrons, [0] * 6)
    assert gpu.counts["dsyrk"] > 0
    assert flops == pytest.approx(density_work([6], electrons, 3).flops, rel=1e-9)


def test_the_point_group_divides_the_arithmetic(backend, gpu, monkeypatch):
    monkeypatch.setattr(gram, "_BLOCKING_PAYS", 0)
    flops = built(backend, gpu, (3, 3), [0, 1, 0, 3, 2, 1])
    assert flops == pytest.approx(density_work([2, 2, 1, 1], (3, 3), 3).flops, rel=0.1)
    assert flops < density_work([6], (3, 3), 3).flops / 14


def test_a_solve_builds_no_density_on_the_host():
    with (
        standin.installed() as gpu,
        mock.patch.object(NumpyBackend, "gather_ci", side_effect=AssertionError),
        mock.patch.object(Newton, "solve", side_effect=KeyError("the iterations")),
        pytest.raises(KeyError, match="the iterations"),
    ):
        ctgpu.solve(**reference("small LiH"), backend="cuda")
    assert gpu.counts["gather_ci_float64"]


def test_a_dry_run_counts_the_densities():
    options = Options.parse({"backend": "cuda", "max_memory": 8e4})
    with_ci, without = (
        estimate_shape([0], [16], [4], options, n_electrons=electrons).estimated_seconds[A100.name]
        for electrons in ((8, 8), None)
    )
    assert with_ci - without == pytest.approx(density_work([16], (8, 8), 3).seconds(A100))


def test_sixteen_orbitals_without_symmetry():
    """As plain products, the 3-RDM alone would be 711 TFLOP."""
    work = density_work([16], (8, 8), 3)
    assert 0 < work.flops - density_work([16], (8, 8), 2).flops < 711e12 / 10
    assert work.seconds(A100) > work.flops / A100.float64
    assert density_work([16], (8, 8), 3, states=2).flops == 2 * work.flops
    assert density_work([0], (0, 0), 3) == (0, 0)
