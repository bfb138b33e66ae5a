"""L-CTSD(QT) under mpirun, against the same solves without MPI."""

from unittest import mock

import pytest

from ctgpu._engine.tiling import Tiling
from ctgpu._equations import budget, economy, triples_batches
from ctgpu._equations.plans import Plans
from tests.mpi.systems import assert_agree, casci, compared

pytestmark = pytest.mark.thorough


def solved(comm, mc, **options):
    """With tiles so thin that there are batches of every kind."""
    with mock.patch.multiple(triples_batches, _SMALLEST_PANEL=1, CELL=1):
        return compared(comm, mc, triples=True, **options)


def rebuilt(comm):
    """With memory to spare, a solve would keep the ovvv block."""

    def choose(shape, resources, team):
        assert shape.rebuilds_ovvv
        tiling = Tiling(tuple(shape.orbitals.holes.split(4)), team.size)
        return budget.Cost(Plans(shape, tiling, team.rank), resources)

    with mock.patch.object(economy, "cheapest_fit", choose):
        return solved(comm, casci(comm.rank), frozen=1, density_fit=True, lean=True)


SCENARIOS = {
    "exact, with symmetry": lambda comm: solved(comm, casci(comm.rank, symmetry=True), frozen=1),
    "rebuilt": rebuilt,
}


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_ranks_share_the_triples(job, ranks, name):
    assert_agree(job("test_triples", ranks)[name])
