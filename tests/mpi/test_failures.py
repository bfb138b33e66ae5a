"""Whatever goes wrong on one rank ends all of them, with its message."""

from pathlib import Path
from unittest import mock

import pytest

import ctgpu
from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from tests.mpi.systems import assert_agree, assert_all_raise, casci, compared, mean_field

STRETCHED = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.591"


def last_rank(reference=None, **options):
    """A solve in which the last rank alone has another reference or other options."""

    def scenario(comm):
        odd = comm.rank == comm.size - 1
        mc = reference() if odd and reference else casci(0)
        return {"energy": ctgpu.solve(mc, comm=comm, **(options if odd else {})).e_tot}

    return scenario


def damaged_checkpoint(comm):
    if comm.rank == 0:
        Path("notes.txt").write_text("not a checkpoint")
    ctgpu.solve(casci(0), comm=comm, checkpoint="notes.txt")


def failing(method, error):
    def scenario(comm):
        effect = error if comm.rank == 1 else getattr(NumpyBackend, method)
        with mock.patch.object(NumpyBackend, method, autospec=True, side_effect=effect):
            ctgpu.solve(casci(0), comm=comm, backend="numpy")

    return scenario


def shared_memory(comm):
    """What is free would do for one rank, but is all that the node has."""
    with pytest.raises(ctgpu.ConvergenceError) as roomy:
        ctgpu.solve(casci(0), comm=comm, backend="numpy", max_steps=0)
    free = 1.1 * max(comm.allgather(roomy.value.result._stats["predicted_bytes"]))
    with mock.patch.object(NumpyBackend, "free_memory", lambda self: free):
        ctgpu.solve(casci(0), comm=comm, backend="numpy")


def scanned(**options):
    def scenario(comm):
        given = {"distances": [0.7, 0.8], "cas": (2, 2)} | (options if comm.rank == 2 else {})
        ctgpu.scan(mean_field("H 0 0 0; H 0 0 0.74").mol, comm=comm, **given)

    return scenario


def outside(comm):
    from mpi4py import MPI

    ctgpu.solve(casci(0), comm=MPI.COMM_NULL)


REFUSALS = {
    "bad option": (last_rank(conv_tol=-1), "InputError", "On rank 2: conv_tol must be"),
    "other option": (last_rank(tau_s=0.1), "InputError", "differ in tau_s"),
    "other frozen": (last_rank(frozen=1), "InputError", "rank 2 has 1"),
    "no reference": (last_rank(lambda: "water"), "InputError", "On rank 2: The reference must"),
    "other geometry": (last_rank(lambda: casci(0, STRETCHED)), "InputError", "another molecule"),
    "other basis": (last_rank(lambda: casci(0, basis="sto-3g")), "InputError", "basis functions"),
    "other space": (last_rank(lambda: casci(0, active=(5, 4))), "InputError", "active orbitals"),
    "max_memory": (last_rank(max_memory=0.01), "MemoryLimitError", "On rank 2: This solve needs"),
    "shared memory": (shared_memory, "MemoryLimitError", "This solve needs"),
    "checkpoint": (damaged_checkpoint, "InputError", "On rank 0: The checkpoint notes.txt"),
    "eigensolver": (failing("eigh", ArithmeticError("stuck")), "CTError", "ArithmeticError: stuck"),
    "allocation": (failing("eigh", MemoryError("8 GiB")), "MemoryLimitError", "On rank 1: Memory"),
    "bad scan": (scanned(cas=(2, 99)), "InputError", "On rank 2: "),
    "other scan": (scanned(distances=[0.7]), "InputError", "differ in geometries"),
    "null": (outside, "InputError", "intracommunicator"),
}
SCENARIOS = {name: scenario for name, (scenario, *_) in REFUSALS.items()} | {
    "unconverged": lambda comm: ctgpu.solve(casci(comm.rank), comm=comm, max_steps=1, frozen=3),
    "afterwards": lambda comm: compared(comm, casci(comm.rank), frozen=3),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_every_rank_raises_the_same_error(job, name):
    assert_all_raise(job("test_failures", 3)[name], *REFUSALS[name][1:])


def test_every_rank_gets_the_last_result_of_a_solve_that_did_not_converge(job):
    outcomes = job("test_failures", 3)["unconverged"]
    assert_all_raise(outcomes, "ConvergenceError", "max_steps")
    (energy,) = {each["last"] for each in outcomes}
    assert energy < casci(0).e_tot


def test_the_communicator_still_works_after_the_errors(job):
    assert_agree(job("test_failures", 3)["afterwards"])


CRASH = """
import sys
from mpi4py import MPI
import ctgpu
from ctgpu._equations.system import Equations
from ctgpu._backends import mpi
from tests.mpi.systems import LIH, casci

mpi.PATIENCE = 0.1  # the other rank never fails

def jacobian(*arguments):
    raise {error}

if MPI.COMM_WORLD.rank == {rank}:
    Equations.jacobian = jacobian
try:
    ctgpu.solve(casci(0, **LIH), comm=MPI.COMM_WORLD, frozen=1)
except BaseException:
    pass
print("went on")
"""


@pytest.mark.parametrize(
    ("rank", "error", "message"),
    [
        (1, "ZeroDivisionError('in mid-iteration')", "ZeroDivisionError: in mid-iteration"),
        pytest.param(
            0,
            "MemoryError('8 GiB')",
            "MemoryLimitError: The host ran out of memory (8 GiB)",
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_an_error_in_mid_iteration_aborts_all_ranks(mpirun, tmp_path, rank, error, message):
    done = mpirun(2, ["-c", CRASH.format(rank=rank, error=error)], tmp_path)
    assert done.returncode != 0 and "went on" not in done.stdout
    assert f"rank {rank} failed, so all 2 ranks are stopped. {message}" in done.stderr
