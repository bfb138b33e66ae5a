"""Unusual references, unlike ranks, and the caller's own use of MPI, on three ranks."""

from unittest import mock

import numpy as np
import pytest

import ctgpu
from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._equations import budget
from tests.mpi.systems import TIGHT, assert_agree, averaged, casci, compared, mean_field, record

pytestmark = pytest.mark.thorough


def batched(comm):
    """One rank has no room for its share of the transformed integrals."""
    with mock.patch.object(budget.Cost, "batch", 2 if comm.rank == comm.size - 1 else None):
        return compared(comm, casci(comm.rank), frozen=3)


def direct(comm):
    """The first rank stores the integrals over basis functions, and the others compute them."""
    mc = casci(comm.rank)
    with mock.patch.object(mc._scf, "_eri", None if comm.rank else mc._scf._eri):
        return compared(comm, mc, frozen=3)


def unequal_rounding(comm):
    """As on unlike processors: the last digits of each rank's own sums differ."""
    dots, noise = NumpyBackend.dots, 1 + 1e-3 * comm.rank
    with mock.patch.object(NumpyBackend, "dots", lambda *given: noise * dots(*given)):
        return compared(comm, casci(comm.rank), frozen=3)


def small_messages(comm):
    """Vectors go in pieces, as those of more than 2^31 elements must."""
    with mock.patch("ctgpu._backends.mpi.PIECE", 1000):
        return compared(comm, casci(comm.rank), frozen=3)


def amid_messages(comm):
    """A receive that the caller has pending gets the caller's message, and nothing else."""
    pending = comm.irecv()
    found = compared(comm, casci(comm.rank), frozen=2)
    comm.send("the caller's", dest=(comm.rank + 1) % comm.size)
    return found | {"received": pending.wait()}


def split(comm):
    """Two communicators solve different problems side by side."""
    half = comm.Split(comm.rank % 2)
    return compared(half, casci(half.rank), frozen=2 + comm.rank % 2)


def dipole(comm):
    mc = casci(comm.rank)
    z, result = mc.mol.intor("int1e_r")[2], ctgpu.solve(mc, comm=comm, frozen=2, **TIGHT)
    if comm.rank == 0:
        return {"alone": ctgpu.solve(mc, frozen=2, **TIGHT).expectation(z)}
    return {"value": result.expectation(z)} if comm.rank == comm.size - 1 else {}


def warned(comm):
    mc = casci(comm.rank)
    with mock.patch.object(mc, "converged", False):
        ctgpu.solve(mc, comm=comm, frozen=3, verbose=3)
    return {}


ENERGIES = {
    "strong": lambda comm: compared(
        comm, casci(comm.rank), frozen=3, contraction="strong", overlap="cumulant"
    ),
    "averaged": lambda comm: compared(comm, averaged(comm.rank), frozen=3),
    "record": lambda comm: compared(comm, record(comm.rank), frozen=2),
    "one hole": lambda comm: compared(comm, mean_field("H 0 0 0; H 0 0 0.74", "cc-pvdz")),
    "one virtual": lambda comm: compared(comm, mean_field("H 0 0 0; H 0 0 0.74", "sto-3g")),
    "no virtual": lambda comm: compared(comm, casci(comm.rank, basis="sto-3g"), frozen=1),
    "batched": batched,
    "direct": direct,
    "unequal rounding": unequal_rounding,
    "small messages": small_messages,
    "amid messages": amid_messages,
}
SCENARIOS = ENERGIES | {"split": split, "dipole": dipole, "warned": warned}


@pytest.fixture
def found(job):
    return job("test_special_cases", 3)


@pytest.mark.parametrize("name", ENERGIES)
def test_the_energy_is_that_of_the_first_ranks_reference(found, name):
    assert_agree(found[name])


def test_only_the_first_rank_logs_and_warns(found):
    first, *others = found["warned"]
    assert "E(L-CTSD)" in first["log"] and "not converged" in first["warnings"][0]
    assert not any(each["log"] or each["warnings"] for each in others)


def test_the_callers_messages_are_left_alone(found):
    assert {each["received"] for each in found["amid messages"]} == {"the caller's"}


def test_communicators_work_side_by_side(found):
    for half in filter(None, (found["split"][::2], found["split"][1::2])):
        assert_agree(half)


def test_any_one_rank_can_compute_a_property(found):
    first, last = found["dipole"][0], found["dipole"][-1]
    np.testing.assert_allclose(last["value"], first["alone"], rtol=0, atol=1e-7)
