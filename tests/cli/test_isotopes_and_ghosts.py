"""Isotopes and ghost atoms are used, and come back from the files that ctgpu writes."""

from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, scf

from ctgpu._errors import CTWarning, InputError
from ctgpu._files.xyz import read_xyz
from ctgpu._molecule import mole
from ctgpu._molecule.description import formula

DEUTERIUM, CARBON_13 = 2.014102, 13.003355  # AME 2020


def molecule(text, basis="sto-3g"):
    Path("given.xyz").write_text(text)
    x = read_xyz("given.xyz")
    return mole.build(x.symbols, x.coordinates[0], {"default": basis}, {}, masses=x.masses)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        *(f"{x} 0 0 0\nF 0 0 1" for x in ("D", "d1", "2H", "H(Iso=2)", "H(iso=2.014102,Spin=2)")),
        *(f"H{x}\nF 0 0 1" for x in ("@2.014102 0 0 0", " 0 0 0 M 2.014102", " 0 0 0 M=2.014102")),
        "2\nProperties=species:S:1:pos:R:3:masses:R:1\nH 0 0 0 2.014102\nF 0 0 1 18.998403",
        "2\nProperties=species:S:1:Z:I:1:pos:R:3\nD 1 0 0 0\nF 9 0 0 1",
    ],
)
def test_an_isotope_in_any_spelling_reaches_pyscf(shell, text):
    mol = molecule(text)
    assert mol.atom_mass_list(isotope_avg=True) == pytest.approx([DEUTERIUM, 18.998403], abs=1e-6)
    assert formula(mol) == "FD"


def test_an_atom_under_a_potential_keeps_its_mass(shell):
    assert molecule("D 0 0 0\nI 0 0 1.6", "def2-svp").atom_mass_list()[1] == pytest.approx(
        126.9045, abs=1e-4
    )


def test_a_doubtful_isotope_is_pointed_out_or_refused(shell):
    assert not molecule("1O 0 0 0\n2H 0 0 1\n3H 0 1 0").nucprop
    assert not molecule("OW 0 0 0\n1H 0 0 1\n2H 0 1 0").nucprop
    with pytest.warns(CTWarning, match="read as isotopes"):
        molecule("O 0 0 0\n1H 0 0 1\n2H 0 1 0")
    with pytest.warns(CTWarning, match="'18F' is no known isotope"):
        molecule("H 0 0 0\n18F 0 0 1")
    with pytest.warns(CTWarning, match="exact mass of F-18"):
        assert mole.masses_of(molecule("H 0 0 0\nF(Iso=18) 0 0 1"))[1] == 18
    with pytest.warns(CTWarning, match="frames differ in their isotopes"):
        assert not molecule("1\n\nH 0 0 0\n1\n\nD 0 0 0").nucprop
    for text, cause in {
        "C(Iso=40) 0 0 0": "no isotope of C",
        "C(Iso=heavy) 0 0 0": "no element",
        "C 0 0 0 Z = 6.5": "changes one atom's charge",
        "C 0 0 0 Z=6.0e-1": "changes one atom's charge",
        "C 0 0 0 Z=6,5": "changes one atom's charge",
        "1\n\nH 0 0 0\n1\n\n@H 0 0 0": "the atoms of the first",
        "@He 0 0 0": "only dummy atoms or ghosts",
    }.items():
        with pytest.raises(InputError, match=cause):
            molecule(text)


@pytest.mark.parametrize(("carbon", "mass"), [("C", 12), ("13C", CARBON_13), ("C@12.011", 12.011)])
def test_a_saved_geometry_reads_back(shell, carbon, mass):
    mol = molecule(f"{carbon} 0 0 0\nD 0 0 1.1\nH 0 1.1 0\n@He 3 0 0")
    mol.charge = 2
    mole.save_geometry("saved.xyz", mol, 2, 'A"', "e_tot=-1.0")
    again = molecule(Path("saved.xyz").read_text())
    assert mole.masses_of(again) == pytest.approx([mass, DEUTERIUM, 1.007825, 0], abs=1e-6)
    assert again.elements == mol.elements
    np.testing.assert_allclose(again.atom_coords(), mol.atom_coords(), atol=1e-9)
    stated = read_xyz("saved.xyz").stated
    assert (stated.charge, stated.unpaired, stated.irrep) == (2, 2, 'a"')


def test_a_checkpoint_keeps_its_isotopes(shell):
    mol = gto.M(atom="H 0 0 0; H 0 0 .74", verbose=0)
    mol.nucprop = {2: {"mass": DEUTERIUM}}
    scf.RHF(mol).run(chkfile="hd.chk")
    assert shell.json("run hd.chk --dry-run")["reference"]["formula"] == "HD"


@pytest.mark.parametrize(
    "label", ["ghost-He", "GHOST_HE", "X-He", "@He", "Gh(He)", "He:", "He :", "He-Bq", "bqHe", "2:"]
)
def test_a_ghost_in_any_spelling(shell, label):
    mol = molecule(f"2\n\nXe 0 0 0\n{label} 0 0 3", "def2-svp")
    assert (mol.elements, mol.nelectron) == (["Xe", "GHOST-He"], 26)


def test_a_ghost_lends_its_functions(shell):
    Path("g.xyz").write_text("H 0 0 0\nH 0 0 0.74\n@H 0 0 2\n")
    mol = gto.M(atom="H 0 0 0; H 0 0 .74; ghost-H 0 0 2", basis="6-31g", verbose=0)
    found = shell.json("run g.xyz -b H=6-31g")
    assert found["e_ref"] == pytest.approx(scf.RHF(mol).run().e_tot, abs=1e-8)
    fitted = shell.json("run g.xyz -b 6-31g --density-fit --avas 'H 1s' --dry-run")["reference"]
    assert (fitted["formula"], fitted["method"]) == ("H2", "CASSCF(2e, 2o)")


@pytest.mark.parametrize(
    ("atoms", "hill"),
    [("O H H", "H2O"), ("O O H H C Cl", "CH2ClO2"), ("N D 13C C H", "C[13C]HDN"), ("H Br", "BrH")],
)
def test_formulas_are_in_hills_order(shell, atoms, hill):
    text = "".join(f"{x} 0 0 {2 * k}\n" for k, x in enumerate(atoms.split()))
    assert formula(molecule(text)) == hill
