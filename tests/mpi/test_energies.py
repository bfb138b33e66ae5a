"""Solves on NumPy under mpirun, against the same solves without MPI."""

from contextlib import suppress
from pathlib import Path

import pytest

import ctgpu
from ctgpu._backends.select import workspace
from tests.as_if_large import as_if_large
from tests.mpi.systems import (
    LIH,
    TIGHT,
    assert_agree,
    casci,
    compared,
)

pytestmark = pytest.mark.thorough


def tiled(comm):
    """Only the last rank is short of memory."""
    mc = casci(comm.rank, basis="cc-pvdz")
    with pytest.raises(ctgpu.ConvergenceError) as roomy:
        ctgpu.solve(mc, comm=comm, max_steps=0, backend="numpy")
    arrays = roomy.value.result._stats["predicted_bytes"] - workspace("numpy")
    limit = (0.95 * arrays + workspace("numpy")) / 1e6
    limit = limit if comm.rank == comm.size - 1 else None
    found = compared(comm, mc, {"max_memory": None}, max_memory=limit)
    return found | {"tiles with room": roomy.value.result._stats["tiles"]}


def resumed(comm):
    path, mc = Path(f"steps{comm.rank}.h5"), casci(comm.rank)
    with suppress(ctgpu.ConvergenceError):
        ctgpu.solve(mc, comm=comm, checkpoint=path, max_steps=2, **TIGHT)
    found = compared(comm, mc, {"checkpoint": None, "verbose": 0}, checkpoint=path, verbose=3)
    return found | {"wrote": path.exists()}


def large(comm):
    with as_if_large():
        return compared(comm, casci(comm.rank, symmetry=True))


def large_in_single_precision(comm):
    with as_if_large():
        return compared(comm, casci(comm.rank), frozen=1, density_fit=True, conv_tol=1e-5)


SCENARIOS = {
    "exact": lambda comm: compared(comm, casci(comm.rank)),
    "symmetry": lambda comm: compared(comm, casci(comm.rank, symmetry=True), frozen=1),
    "fitted": lambda comm: compared(comm, casci(comm.rank), frozen=1, density_fit=True),
    "fitted with symmetry": lambda comm: compared(
        comm, casci(comm.rank, symmetry=True), frozen=1, density_fit=True
    ),
    "lean, quadratic and fitted": lambda comm: compared(
        comm, casci(comm.rank), frozen=1, density_fit=True, lean=True, quadratic=True
    ),
    "natural virtuals": lambda comm: compared(
        comm, casci(comm.rank, symmetry=True), frozen=1, natural_virtuals=2e-3
    ),
    "accurate": lambda comm: compared(
        comm, casci(comm.rank), preset="accurate", natural_virtuals=2e-3
    ),
    "relaxed": lambda comm: compared(comm, casci(comm.rank, **LIH), frozen=1, relax="iterate"),
    "tiled": tiled,
    "as if large": large,
    "in single precision": large_in_single_precision,
    "resumed": resumed,
}


@pytest.fixture(params=[3, pytest.param(2, marks=pytest.mark.slow)], ids="{} ranks".format)
def found(request, job):
    """Three ranks have unequal shares. The other files run two."""
    return job("test_energies", request.param)


def test_a_communicator_of_one_rank_takes_the_path_without_mpi(job):
    assert_agree(job("test_energies", 1, "symmetry")["symmetry"], tolerance=0)


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_energy_is_that_of_the_first_ranks_reference(found, name):
    assert_agree(found[name], 1e-8 if name == "in single precision" else 1e-9)


def test_all_ranks_take_the_tiling_that_fits_the_smallest(found):
    (tiles,) = {each["tiles"] for each in found["tiled"]}
    assert tiles > found["tiled"][0]["tiles with room"]


def test_only_the_first_rank_uses_the_checkpoint(found):
    first, *others = found["resumed"]
    assert first["wrote"] and "Resuming from step 2" in first["log"]
    assert not any(each["wrote"] for each in others)
