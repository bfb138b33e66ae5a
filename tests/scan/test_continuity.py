"""Whatever chose the orbitals at the first point holds at the next."""

import json

import h5py
import numpy as np
import pytest
from pyscf import gto

import ctgpu
from ctgpu._errors import CTWarning, InputError
from ctgpu._scan import geometry

N2 = {"atom": "N 0 0 0; N 0 0 1.1", "basis": "6-31g"}
LIH = {"atom": "Li 0 0 0; H 0 0 1.6", "basis": "6-31g"}
OH = {"atom": "O 0 0 0; H 0 0 1.0", "basis": "6-31g", "spin": 1}

WAYS = {
    "determinant": {},
    "cas": {"cas": (2, 2)},
    "part of a level": {"cas": (2, 3)},
    "active": {"active": [1, 5]},
    "irreps": {"cas": (2, 2), "active_irreps": {"A1": 2}, "core_irreps": {"A1": 1}},
    "avas": {"avas": ["Li 2s", "H 1s"]},
    "avas and cas": {"avas": ["Li 2s", "H 1s"], "avas_threshold": 0.9, "cas": (2, 2)},
    "states": {"cas": (2, 2), "states": 2},
}
QUICK = [("determinant", True), ("avas", False)]


def jump(molecule, symmetry=True, **options):
    mol = gto.M(**molecule, symmetry=symmetry, verbose=0)
    length = mol.atom_coords(unit="Angstrom")[1, 2]
    first, second = ctgpu.scan(mol, distances=[length, length + 1e-6], **options).e_tot
    return abs(first - second)


def cases():
    for way in WAYS:
        for casscf in (True, False)[: 1 + (way != "determinant")]:
            for symmetry in (True, False)[: 1 + (way != "irreps")]:
                marks = () if symmetry and (way, casscf) in QUICK else pytest.mark.thorough
                yield pytest.param(way, casscf, symmetry, marks=marks)


@pytest.mark.filterwarnings("ignore:.*degenerate")
@pytest.mark.parametrize(("way", "casscf", "symmetry"), list(cases()))
def test_two_points_a_hair_apart_agree(way, casscf, symmetry):
    assert jump(LIH, symmetry, **WAYS[way], casscf=casscf, frozen={0, 7, 10}) < 1e-5


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("molecule", "options"),
    [
        (N2, {"cas": (6, 6), "frozen": [0, 1, 16, 17]}),
        (N2, {"avas": ["N 2p"], "casscf": False, "frozen": "auto"}),
        (OH, {"avas": ["O 2p", "H 1s"], "casscf": False, "frozen": [0, 9, 10]}),
    ],
)
def test_larger_references_hold_too(molecule, options):
    assert jump(molecule, **options) < 1e-5


def test_a_file_from_before_orbitals_were_held_is_not_trusted_for_frozen_virtuals(tmp_path):
    path = tmp_path / "scan.h5"
    mol = gto.M(atom="H 0 0 0; H 0 0 1", basis="6-31g", verbose=0)
    options = {"distances": [0.7], "frozen": [3], "checkpoint": path}
    expected = ctgpu.scan(mol, **options).e_tot
    with h5py.File(path, "r+") as file:
        saved = json.loads(file.pop("json")[()].tobytes())
        del saved["held"], saved["cas"]
        saved["points"]["0"]["e_tot"] = 0.0
        file["json"] = np.frombuffer(json.dumps(saved).encode(), np.uint8)
    with pytest.warns(CTWarning, match="computed again"):
        assert ctgpu.scan(mol, **options).e_tot == pytest.approx(expected, abs=1e-8)


def test_the_plot_and_the_json_say_what_was_computed():
    mol = gto.M(atom="Na 0 0 0; H 0 0 2", basis="lanl2dz", ecp={"Na": "lanl2dz"}, verbose=0)
    curve = ctgpu.scan(mol, distances=[1.9], avas=["Na 3s", "H 1s"], casscf=False, quadratic=True)
    assert curve.plot().axes[0].get_title() == "HNa: L-CTSD(Q) on CASCI(2e, 2o), lanl2dz"
    assert curve._as_dict()["reference"]["ecp"] == {"Na": {"name": "lanl2dz", "electrons": 10}}
    assert "core potential lanl2dz for 10 electrons of Na" in curve.summary()


def test_a_scan_does_not_read_the_molecules_text_again(tmp_path):
    path = tmp_path / "b.nw"
    path.write_text("H S\n 0.4 1.0\n")
    mol = gto.M(atom="H 0 0 0; H 0 0 1", basis=str(path), symmetry=True, verbose=0)
    path.write_text("H S\n 1/0 1.0\n")
    assert geometry.lay_out(mol, None, None, [0.8]).molecules[0]._basis == mol._basis


def test_too_many_points_are_refused_at_once(monkeypatch):
    monkeypatch.delattr(geometry, "moved")
    with pytest.raises(InputError, match="10,000,000 points are more than"):
        ctgpu.scan(gto.M(atom="H 0 0 0; H 0 0 1", verbose=0), distances=range(1, 10**7 + 1))
