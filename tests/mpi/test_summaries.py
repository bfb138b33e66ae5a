"""Every rank describes the orbitals and states of rank 0, whose reference was solved."""

import pickle

import pytest

import ctgpu
from tests.mpi.systems import TIGHT, averaged

pytestmark = pytest.mark.thorough


def described(comm):
    result = ctgpu.solve(averaged(comm.rank), comm=comm, root="each", frozen=3, **TIGHT)
    copy = pickle.loads(pickle.dumps(result))
    tables = copy.summary().partition("natural occupations")[2]
    return {"tables": tables, "dipoles": copy.transition_dipoles().tolist()}


SCENARIOS = {"described": described}


def test_the_ranks_give_the_same_tables(job):
    first, second = job("test_summaries", 2)["described"]
    assert first["tables"] == second["tables"] and "n→σ*" in first["tables"]
    assert first["dipoles"] == second["dipoles"]
