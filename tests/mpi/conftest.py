import json
import os
import shutil
from functools import cache
from importlib.util import find_spec

import pytest

from bench import mpirun as launcher
from tests.backends.cuda.conftest import cupy  # noqa: F401

SECONDS = 600
"""Only a hang takes this long."""


@pytest.fixture(scope="session")
def mpirun():
    """Runs Python on several ranks. This process itself never starts MPI."""
    if shutil.which("mpirun") is None or find_spec("mpi4py") is None:
        reason = "needs mpirun and mpi4py: install an MPI library and 'ctgpu[mpi]'"
        if os.environ.get("CTGPU_REQUIRE_EXTRAS") == "1":
            pytest.fail(reason)
        pytest.skip(reason)
    with pytest.MonkeyPatch.context() as patch:
        # A rank that waits would otherwise spin, and keep its core from the other tests.
        patch.setenv("OMPI_MCA_mpi_yield_when_idle", "1")
        yield lambda ranks, arguments, cwd: launcher.mpirun(ranks, arguments, SECONDS, cwd)


@pytest.fixture(scope="session")
def job(mpirun, tmp_path_factory):
    """`job(module, ranks)[name]` lists what a scenario gave on each rank.

    A job runs once, with all the module's scenarios unless some are named.
    """

    @cache
    def launch(module, ranks, names):
        folder = tmp_path_factory.mktemp(f"{module}{ranks}")
        return folder, mpirun(ranks, ["-m", "tests.mpi.ranks", module, *names], folder)

    def outcomes(module, ranks, *names):
        folder, done = launch(module, ranks, names)
        assert done.returncode == 0, done.stdout + done.stderr
        every = [json.loads((folder / f"rank{k}.json").read_text()) for k in range(ranks)]
        return {name: [each[name] for each in every] for name in every[0]}

    return outcomes
