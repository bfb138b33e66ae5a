import tracemalloc

import numpy as np
import pytest
from pyscf import fci

from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._reference.ci import gram
from ctgpu._reference.ci.densities import densities, density_memory, rotate


def random_ci(n, electrons, orbsym, parity=0, seed=0):
    rng = np.random.default_rng(seed)
    irreps = [
        np.array(
            [
                np.bitwise_xor.reduce([0, *(orbsym[p] for p in range(n) if string >> p & 1)])
                for string in fci.cistring.make_strings(range(n), count)
            ]
        )
        for count in electrons
    ]
    product = irreps[0][:, None] ^ irreps[1]
    ci = rng.normal(size=product.shape) * (product == product[0, -1])
    if parity:
        ci = ci + parity * ci.T
    return ci / np.linalg.norm(ci)


def from_pyscf(ci, n, electrons):
    """PySCF's normal-ordered densities, which keep each pair of operators together."""
    raw = fci.rdm.make_dm123("FCI3pdm_kern_sf", ci, ci, n, electrons)
    d1, d2, d3 = fci.rdm.reorder_dm123(*raw)
    return d1, d2.transpose(0, 2, 1, 3), d3.transpose(0, 2, 4, 1, 3, 5)


def check(backend, n, electrons, orbsym, parity=0):
    ci = random_ci(n, electrons, orbsym, parity)
    before = ci.copy()
    found = densities(backend, ci, n, electrons, orbsym, (1, 2, 3))
    for ours, theirs in zip(found, from_pyscf(ci, n, electrons), strict=True):
        assert ours.flags.c_contiguous
        np.testing.assert_allclose(ours, theirs, atol=1e-13, rtol=0)
    np.testing.assert_array_equal(ci, before)


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_every_filling(n):
    for alpha in range(n + 1):
        for beta in range(n + 1):
            check(NumpyBackend(), n, (alpha, beta), [0] * n)


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize(
    ("electrons", "parity"),
    [((3, 3), 0), ((3, 3), 1), ((3, 3), -1), ((5, 5), 1), ((5, 2), 0), ((1, 6), 0), ((7, 0), 0)],
)
@pytest.mark.parametrize("orbsym", [[0, 1, 0, 3, 2, 0, 3], [0, 5, 6, 7, 2, 3, 5]])
@pytest.mark.thorough
def test_symmetry_blocks_in_small_chunks(monkeypatch, native, electrons, parity, orbsym):
    monkeypatch.setattr(gram, "_BLOCKING_PAYS", 0)
    monkeypatch.setattr(gram, "_HOST_CHUNK", 500)
    check(NumpyBackend(native), 7, electrons, orbsym, parity)


@pytest.mark.parametrize("orbsym", [[0] * 6, [0, 1, 0, 3, 2, 0]], ids=["C1", "C2v"])
@pytest.mark.parametrize("electrons", [(3, 3), (5, 2), (2, 4), (6, 3)], ids=str)
def test_string_by_string(monkeypatch, orbsym, electrons):
    monkeypatch.setattr(gram, "_BLOCKING_PAYS", 0)
    monkeypatch.setattr(gram, "_HOST_SKIPPING_PAYS", 0)
    check(NumpyBackend(), 6, electrons, orbsym)


def test_nearly_symmetric_vector_is_not_taken_for_symmetric():
    ci = random_ci(4, (2, 2), [0] * 4, 1) + 1e-9 * random_ci(4, (2, 2), [0] * 4, seed=1)
    (d2,) = densities(NumpyBackend(), ci, 4, (2, 2), [0] * 4, [2])
    np.testing.assert_allclose(d2, from_pyscf(ci, 4, (2, 2))[1], atol=1e-13, rtol=0)


def test_no_orbitals():
    backend = NumpyBackend()
    d1, d3 = densities(backend, np.ones((1, 1)), 0, (0, 0), [], (1, 3))
    assert d1.shape == (0, 0)
    assert rotate(backend, d3, np.zeros((0, 0))).shape == (0,) * 6


@pytest.mark.parametrize("new", [3, 4])
def test_rotate(new):
    rng = np.random.default_rng(0)
    density, u = rng.normal(size=(4,) * 4), rng.normal(size=(4, new))
    expected = np.einsum("pqrs,pa,qb,rc,sd->abcd", density, u, u, u, u)
    np.testing.assert_allclose(rotate(NumpyBackend(), density, u), expected, atol=1e-12)


@pytest.mark.parametrize("ranks", [(1, 2), (1, 2, 3)])
@pytest.mark.parametrize(("n", "electrons"), [(8, (4, 4)), (10, (7, 4)), (9, (7, 6))])
def test_memory_is_predicted(n, electrons, ranks):
    backend, ci = NumpyBackend(), random_ci(n, electrons, [0] * n)
    tracemalloc.start()
    try:
        found = densities(backend, ci, n, electrons, [0] * n, ranks)
        rotate(backend, found[-1], np.eye(n))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= density_memory(n, electrons, ranks) <= 3 * peak
