"""Displacements spread over ranks, and a solve for each state on all of them."""

import json
import shlex
from unittest.mock import patch

import numpy as np
import pytest
from pyscf import gto, mcscf, scf

import ctgpu
from ctgpu._structure.surface import Surface
from tests.cli.conftest import shell  # noqa: F401

pytestmark = pytest.mark.thorough


def _h3():
    mol = gto.M(atom="H 0 0 0; H 0 0 0.9; H 0 0.8 0.3", basis="6-31g", charge=1, verbose=0)
    return scf.RHF(mol).run(conv_tol=1e-12)


def gradient(comm):
    with patch.object(Surface, "_displaced", autospec=True, side_effect=Surface._displaced) as spy:
        found = ctgpu.LCTSD(_h3(), comm=comm).nuc_grad_method().set(differences=True).kernel()
    return {"gradient": found.tolist(), "displacements": spy.call_count}


def each(comm):
    mc = mcscf.CASCI(_h3(), 3, 2)
    mc.fcisolver.nroots = 2
    result = ctgpu.solve(mc.run(), root="each", comm=comm)
    return {"energies": result.e_states, "states": result._as_dict()["states"]}


SCENARIOS = {"gradient": gradient, "each": each}


def test_each_rank_takes_half_the_displacements(job):
    alone = gradient(None)
    for rank in job("test_structures", 2)["gradient"]:
        np.testing.assert_allclose(rank["gradient"], alone["gradient"], atol=1e-6)
        assert (rank["displacements"], alone["displacements"]) == (3, 6)


def test_the_ranks_share_the_solve_of_each_state(job):
    first, second = job("test_structures", 2)["each"]
    assert first["energies"] == pytest.approx(each(None)["energies"], abs=1e-7)
    assert [x["multiplicity"] for x in second["states"]] == [1, 3]


def test_an_optimisation_on_two_ranks(mpirun, shell, tmp_path):  # noqa: F811
    pytest.importorskip("geometric")
    line = "optimize h2.xyz --basis sto-3g --cas 2 2 --frequencies"
    done = mpirun(2, ["-m", "ctgpu", *shlex.split(line), "-o", "two", "--mpi", "--json"], tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["frequencies"] == pytest.approx(
        shell.json(line)["frequencies"], abs=0.1
    )
