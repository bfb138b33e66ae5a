"""What a result shows of the parts of its energy and of a cut in the virtual space."""

import json
from dataclasses import replace

import pytest
from pyscf import gto

import ctgpu
from ctgpu._result import NaturalCut


@pytest.fixture(scope="module")
def result():
    return ctgpu.solve(gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0).RHF().run())


def having(result, **details):
    return replace(result, _details=replace(result._details, **details))


def test_the_parts_add_up_to_the_correlation_energy(result):
    parts = {"quadratic": 0.002, "triples": -0.005}
    split = having(result, parts=parts)
    assert split.parts == json.loads(json.dumps(split._as_dict()))["parts"] == parts
    lines = split.summary().splitlines()
    shown = [float(line.split(" Eh")[0].split()[-1]) for line in lines if " Eh  " in line]
    assert shown[1:] == [0.002, -0.005]
    assert sum(shown) == pytest.approx(result.e_corr, abs=2e-8)
    assert "E(total)" in lines[-1]


def test_the_cut_of_the_virtual_space_is_shown(result):
    cut = having(result, natural_virtuals=NaturalCut(1e-4, 2, 3))
    assert "2 of 3 natural virtual orbitals kept (threshold 0.0001)" in cut.summary()
    assert cut._as_dict()["natural_virtuals"] == {"threshold": 1e-4, "kept": 2, "total": 3}
    assert "natural virtual" not in result.summary()
