"""The triples, on random input, against their twin in spin orbitals and against each other."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyscf import lib

from ctgpu._backends.cpu import native_library
from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._backends.team import Team
from ctgpu._engine.machine import Machine
from ctgpu._equations import triples_batches
from ctgpu._equations.cumulants import mean_field
from ctgpu._equations.precision import DOUBLE, SINGLE, Precision
from ctgpu._equations.triples_energy import Triples, TriplesParts
from ctgpu._theory.orbitals import Orbitals
from tests.theory.random_system import RandomSystem
from tests.twin import triples as twin

SHAPES = {
    "two irreps": ([1, 0], [1, 1], [1, 1]),
    "no symmetry": ([1], [2], [2]),
    "no core": ([0], [3], [1]),
    "no virtual": ([2], [2], [0]),
    "a determinant": ([3], [0], [3]),
    "four irreps": ([1, 0, 0, 1], [1, 1, 1, 0], [2, 1, 0, 2]),
    "several tiles": ([1, 1], [1, 1], [19, 9]),
    "wide": ([2], [3], [18]),
}
SMALL = list(SHAPES)[:5]


@cache
def system_of(shape):
    return RandomSystem(SHAPES[shape])


def prepared(shape, backend=None, **how):
    """The integrals are always made on the CPU, and then moved to the `backend`."""
    system = system_of(shape)
    series = system.transformation(**how)
    machine, bare, t = series.machine, series.bare, series.t[DOUBLE]
    if backend is not None:
        machine, t, bare.head = (
            Machine(backend, Team()),
            [backend.upload(t[0])],
            backend.upload(bare.head),
        )
        for arrays in bare.operator.values():
            for k, chunk in enumerate(series.plans.operator.chunks):
                arrays[k] = arrays[k] if chunk.staged else backend.upload(arrays[k])
    fock = system.normal_ordered(system.h, system.v)
    problem = SimpleNamespace(fock=fock, occupations=system.occupations, dm2=system.dm2)
    return Triples(machine, bare, t, problem)


def summed(triples):
    return sum(map(triples.evaluate, triples.batches))


@cache
def plain(shape):
    """The sums of the NumPy twin of the kernel."""
    triples = prepared(shape)
    triples.machine.backend = NumpyBackend(native=False)
    return summed(triples)


def assert_same(sums, shape, tolerance=1e-11):
    assert_allclose(sums, plain(shape), rtol=0, atol=tolerance * np.abs(plain(shape)).max())


@pytest.mark.parametrize("shape", SMALL)
def test_the_triples_match_the_twin_in_spin_orbitals(shape):
    system = system_of(shape)
    kinds = sum(k * system.mask(system.orbitals, x) for k, x in enumerate("mue"))
    one_body = (system.normal_ordered(*x) for x in ((system.h, system.v), (system.t1, system.t2)))
    f, t1 = one_body
    active = kinds == 1
    cumulant = system.d2 - mean_field(system.occupations)
    by_active, in_cumulant = twin.energy(
        f, system.v, t1, system.t2, system.occupations, cumulant, kinds
    )
    parts = TriplesParts.of(plain(shape))
    assert abs(by_active.sum()) > 1e-4
    assert (abs(in_cumulant[2]) > 1e-6) == active.any()
    assert_allclose(parts.by_active, by_active, rtol=1e-10, atol=1e-13)
    assert_allclose(parts.cumulant, in_cumulant, rtol=1e-10, atol=1e-13)


@pytest.fixture(params=[0, 1, 2], ids=["quickest", "portable", "avx2"])
def instruction_set(request):
    native_library.library().ctgpu_choose_kernels(request.param)
    with lib.with_omp_threads(1 + request.param):
        yield
    native_library.library().ctgpu_choose_kernels(0)


@cache
def in_precision(shape, dtype):
    return prepared(shape, precision=Precision(dtype, dtype))


@pytest.mark.parametrize(
    ("shape", "dtype"), [*((shape, DOUBLE) for shape in SHAPES), ("wide", SINGLE)]
)
def test_the_kernels_match_their_twin(shape, dtype, instruction_set):
    assert_same(summed(in_precision(shape, dtype)), shape, 1e-11 if dtype is DOUBLE else 1e-5)


@pytest.fixture
def thin_tiles(monkeypatch):
    monkeypatch.setattr(triples_batches, "_SMALLEST_PANEL", 1)
    monkeypatch.setattr(triples_batches, "CELL", 4)


@pytest.mark.parametrize(
    "how",
    [{}, {"tiles": 3}, {"fitted": True, "lean": True}],
    ids=["whole", "staged", "rebuilt"],
)
def test_tiles_change_nothing(how, thin_tiles):
    expected, triples = plain("several tiles"), prepared("several tiles", **how)
    assert len(triples.batches) >= 20
    assert_allclose(summed(triples), expected, rtol=0, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("ranks", [1, 3, 7])
def test_the_ranks_count_each_triple_once(ranks, thin_tiles):
    orbitals = Orbitals([2, 1], [2, 1], [17, 6])
    counted = np.zeros((orbitals.all.size,) * 3)
    for batch in triples_batches.batches(orbitals):
        shares = np.array([triples_batches.share(batch, rank, ranks) for rank in range(ranks)])
        counted[np.ix_(*(tile.positions(orbitals.all) for tile in batch.tiles))] += shares.sum(0)
        for axis in range(1, 1 + min(batch.n_active, 2)):
            assert not np.ptp(shares, axis=axis).any()
    counted = sum(counted.transpose(x) for x in ((0, 1, 2), (1, 2, 0), (2, 0, 1)))
    particles = np.ix_(*[orbitals.particles.positions(orbitals.all)] * 3)
    assert ((counted + counted.swapaxes(0, 1))[particles] == 6).all()
