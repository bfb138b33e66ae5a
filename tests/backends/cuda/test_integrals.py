"""The integral transformation on the stand-in, against the CPU's."""

from functools import cache
from unittest import mock

import numpy as np
import pytest
from pyscf import gto, scf

from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._backends.team import Team
from ctgpu._engine.layout import layout
from ctgpu._equations import sources
from ctgpu._reference.eri import on_device
from ctgpu._reference.eri.repulsion import Direct, Stored
from ctgpu._reference.prepare import prepare
from ctgpu._theory.orbitals import Orbitals

MOLECULES = {
    "D2h": {"atom": "N 0 0 0; N 0 0 1.1", "basis": "6-31g", "symmetry": True},
    "C2v": {"atom": "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", "basis": "6-31g*", "symmetry": True},
    "C1": {"atom": "O 0 0 0; H 0 0.7 0.6; H 0.1 -0.8 0.5", "basis": "6-31g"},
}


@cache
def problem_of(group, direct=False, density_fit=None):
    mf = scf.RHF(gto.M(**MOLECULES[group], verbose=0)).run()
    problem = prepare(mf, frozen=1, density_fit=density_fit)
    if direct:
        problem.integrals.repulsion = Direct(mf.mol)
    return problem, Orbitals(problem.n_core, problem.n_active, problem.n_virtual)


@pytest.mark.parametrize(
    "group", ["D2h", *(pytest.param(g, marks=pytest.mark.thorough) for g in ("C2v", "C1"))]
)
@pytest.mark.parametrize("direct", [False, True], ids=["stored", "direct"])
@pytest.mark.parametrize("room", [0, -1], ids=["ample", "least"])
def test_exact_blocks_are_those_of_the_cpu(backend, gpu, group, direct, room):
    problem, orbitals = problem_of(group, direct)
    shapes = [layout(orbitals.box(x[:2]), orbitals.box(x[2:])) for x in ("ijkl", "iefg", "efgh")]
    rooms = on_device.exact_memory(*problem.orbitals.shape)
    source = sources.OnDevice(backend, problem, orbitals, rooms[room], list(shapes))
    start, expected = (
        on_device.Halves.start,
        sources.OnHost(problem, sources.PairList(orbitals), None),
    )
    with mock.patch.object(on_device.Halves, "start", autospec=True, side_effect=start) as passes:
        for shape in shapes:
            found = backend.download(source.block(shape))
            np.testing.assert_allclose(found, expected.block(shape), atol=1e-12)
    assert (passes.call_count == 1) == (room == 0)
    assert gpu.peak <= rooms[room] + 8 * shapes[-1].size + 20 * 512


@pytest.mark.parametrize("host_keeps", [1.0, 0.5, 0.0])
def test_later_passes_compute_only_what_the_host_cannot_keep(backend, host_keeps):
    problem, _ = problem_of("C1", direct=True)
    halves = problem.integrals.halves(backend, on_device.exact_memory(*problem.orbitals.shape)[-1])
    count, full = len(halves._batches), np.arange(halves.capacity) % 3
    keeps, first = int(host_keeps * count), None
    with (
        mock.patch.object(Direct, "panel", autospec=True, side_effect=Direct.panel) as panel,
        mock.patch.object(
            on_device.host_memory, "available", lambda: 1e99 * (len(halves._kept) < keeps)
        ),
    ):
        for _ in range(3):
            halves.start(full, full)
            first = backend.download(halves._half) if first is None else first
            np.testing.assert_array_equal(backend.download(halves._half), first)
    assert panel.call_count == count + 2 * (count - keeps)


def test_a_single_pass_keeps_nothing(backend):
    problem, _ = problem_of("C1", direct=True)
    halves = problem.integrals.halves(backend, on_device.exact_memory(*problem.orbitals.shape)[0])
    halves.start(*np.tril_indices(problem.orbitals.shape[1]))
    assert not halves._kept


def test_stored_integrals_go_to_the_device_as_they_are(backend):
    problem, _ = problem_of("C1")
    halves = problem.integrals.halves(backend, on_device.exact_memory(*problem.orbitals.shape)[0])
    with mock.patch.object(Stored, "panel", side_effect=AssertionError):
        halves.start(np.arange(3), np.arange(3))


def test_the_host_makes_a_batch_while_the_device_has_the_last_one_queued(backend, gpu):
    problem, _ = problem_of("C2v", direct=True)
    halves, events = problem.integrals.halves(backend, 1 << 19), []
    panel = Direct.panel

    def noted(*args):
        events.append(gpu.queued - waited[-1])
        return panel(*args)

    waited, wait = [gpu.queued], gpu.synchronise
    with (
        mock.patch.object(Direct, "panel", noted),
        mock.patch.object(gpu, "synchronise", lambda: (waited.append(gpu.queued), wait())),
    ):
        halves.start(np.arange(3), np.arange(3))
    assert len(events) > 3 and min(events[1:]) >= 4


@pytest.mark.parametrize("group", MOLECULES)
def test_fitted_blocks_are_those_of_the_cpu(backend, group):
    problem, orbitals = problem_of(group, density_fit=True)

    def products(backend):
        factors = sources.Factors(problem.integrals.factors, orbitals, Team(), backend)
        shape = layout((factors.space,), orbitals.box("pq"))
        return [b.T @ b for b in shape.matrices(backend.download(factors.block(shape)))]

    for found, expected in zip(products(backend), products(NumpyBackend()), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11)


def test_fitted_factors_of_the_pairs_with_a_hole(backend):
    fitted = problem_of("C2v", density_fit=True)[0].integrals
    p, q = np.tril_indices(fitted.orbitals.shape[1])
    some = np.isin(p, [0, 9]) | np.isin(q, [0, 9])
    given = backend, fitted.build(), fitted.orbitals, fitted.n_fitting, (p[some], q[some])
    with mock.patch.object(on_device, "_TwoIndex", wraps=on_device._TwoIndex) as made:
        found = backend.download(on_device.fitted_factors(*given))
    np.testing.assert_allclose(found, fitted.factors()[:, some], atol=1e-12)
    assert made.call_args.args[2].shape[1] == 2
