"""Two ranks on the CUDA stand-in, and its NCCL against the installed CuPy's."""

import inspect
import os
from contextlib import contextmanager
from unittest import mock

import pytest

import ctgpu
from ctgpu._backends.cuda.nccl import import_nccl
from ctgpu._driver import ranks
from tests.backends.cuda import standin
from tests.backends.cuda.forcing import tiled
from tests.backends.cuda.standin import nccl
from tests.backends.cuda.test_real_cupy import assert_accepts, parameters
from tests.mpi.systems import LIH, assert_agree, assert_all_raise, casci, compared


@contextmanager
def gpus(comm, devices=2, missing=False, without=()):
    with (
        standin.installed(devices=devices, without=without) as gpu,
        nccl.installed(gpu, comm, missing),
    ):
        yield gpu


def solved(symmetry=False, basis="sto-3g", **options):
    def scenario(comm):
        with gpus(comm) as gpu:
            found = compared(
                comm, casci(comm.rank, basis=basis, symmetry=symmetry, **LIH), **options
            )
        return found | {"device": gpu.device, "counts": gpu.counts}

    return scenario


def streamed(comm):
    mc = casci(comm.rank, basis="6-31g", **LIH)
    with gpus(comm), tiled(comm.size, staged=True):
        return compared(comm, mc, backend="cuda", frozen=1)


def refused(backend="cuda", devices=2, **on_second):
    def scenario(comm):
        with gpus(comm, devices, **(on_second if comm.rank else {})):
            ctgpu.solve(casci(0, **LIH), comm=comm, backend=backend)

    return scenario


def failing(comm):
    """Every rank fails, but none knows that the others do."""
    with (
        gpus(comm) as gpu,
        pytest.raises(KeyError),
        ranks.joined(comm) as team,
        ranks.started("cuda", team, lambda line: None),
    ):
        raise KeyError
    return dict(gpu.counts)


def first_use(connecting):
    """NCCL's buffers and kernels, of 100 MB each, against the free memory that a plan would see."""

    def scenario(comm):
        with gpus(comm) as gpu, mock.patch.dict(os.environ, connecting):
            names = (*nccl.ALGORITHMS, "nccl float32", "nccl float64")
            gpu.first_use = dict.fromkeys(names, 10**8)
            with ranks.joined(comm) as team, ranks.started("cuda", team, print) as backend:
                taken = (8 << 30) - backend.free_memory()
                return {"taken": taken, "variable": os.environ.get("NCCL_RUNTIME_CONNECT")}

    return scenario


def under_slurm(devices):
    def scenario(comm):
        with gpus(comm, devices) as gpu, mock.patch.dict(os.environ, SLURM_STEP_ID="0"):
            gpu.first_card = comm.rank if devices == 1 else 0
            with ranks.joined(comm) as team, ranks.started("cuda", team, lambda line: None):
                return {}

    return scenario


SOLVES = {
    "exact": solved(basis="6-31g", backend="cuda"),
    "fitted with symmetry": solved(symmetry=True, backend="auto", density_fit=True),
    "lean, with natural virtuals and triples": solved(
        backend="cuda", density_fit=True, lean=True, natural_virtuals=1e-4, triples=True
    ),
}
REFUSALS = {
    "one GPU": (refused(devices=1), "Ranks 0 and 1 would share the GPU", "2 ranks for 1 GPU."),
    "no NCCL": (refused(missing=True), "On rank 1: Several GPUs need NCCL", "pip install"),
    "no driver": (refused(without=["driver"]), "On rank 1: No NVIDIA driver"),
    "mixed": (refused("auto", without=["driver"]), "Rank 0 has a usable GPU and rank 1 has none"),
}
SCENARIOS = SOLVES | {"streamed": streamed} | {name: x[0] for name, x in REFUSALS.items()}
SCENARIOS |= {"failing": failing, "confined": under_slurm(1), "not confined": under_slurm(2)}
SCENARIOS |= {"first use": first_use({}), "lazy": first_use({"NCCL_RUNTIME_CONNECT": "1"})}


@pytest.mark.thorough
@pytest.mark.parametrize("name", SOLVES)
def test_two_gpus_give_the_energy_of_one_cpu(job, name):
    outcomes = job("test_gpus", 2)[name]
    assert_agree(outcomes)
    assert [(each["backend"], each["device"]) for each in outcomes] == [("cuda", 0), ("cuda", 1)]
    for each in outcomes:
        assert each["counts"]["nccl calls"] > 100 and each["counts"]["nccl open"] == 0


@pytest.mark.thorough
def test_tiles_can_wait_on_the_host(job):
    outcomes = job("test_gpus", 2)["streamed"]
    assert_agree(outcomes)
    assert all(each["staged_bytes"] for each in outcomes)


@pytest.mark.thorough
def test_nccl_takes_its_memory_before_the_free_memory_is_read(job):
    for name, expected in (("first use", (5e8, None)), ("lazy", (4e8, "1"))):
        for each in job("test_gpus", 2)[name]:
            assert (each["taken"], each["variable"]) == expected


@pytest.mark.thorough
def test_nccl_is_aborted_after_a_failure(job):
    for counts in job("test_gpus", 2)["failing"]:
        assert (counts["nccl aborted"], counts["nccl open"]) == (1, 0)


@pytest.mark.thorough
def test_the_first_rank_warns_if_slurm_hides_the_other_gpus(job):
    (warning,), second = (each["warnings"] for each in job("test_gpus", 2)["confined"])
    assert "--gpus-per-task" in warning and not second
    assert not any(each["warnings"] for each in job("test_gpus", 2)["not confined"])


@pytest.mark.thorough
@pytest.mark.parametrize("name", REFUSALS)
def test_every_rank_learns_what_is_missing(job, name):
    assert_all_raise(job("test_gpus", 2)[name], "BackendError", *REFUSALS[name][1:])


def test_the_standins_nccl_is_cupys(cupy):
    real, fake = import_nccl(), nccl.build(standin.Gpu(0, 1), None)
    assert {name: getattr(real, name) for name in nccl.CONSTANTS} == nccl.CONSTANTS
    assert parameters(real.get_unique_id) == []
    assert_accepts(real.NcclCommunicator, parameters(fake.NcclCommunicator), "NcclCommunicator")
    methods = dict(inspect.getmembers(fake.NcclCommunicator, inspect.isfunction))
    for name in (name for name in methods if not name.startswith("_")):
        assert parameters(getattr(real.NcclCommunicator, name)) == parameters(methods[name]), name
    assert parameters(cupy.cuda.runtime.deviceGetPCIBusId) == parameters(nccl.deviceGetPCIBusId)
