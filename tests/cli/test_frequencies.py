"""`ctgpu frequencies`, and what it shares with `ctgpu optimize`."""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.data import nist
from pyscf.hessian import thermo
from pyscf.tools import molden

from ctgpu._driver import pipeline
from ctgpu._files.xyz import read_xyz
from ctgpu._gradient.analytic import derivatives
from ctgpu._options import Options
from ctgpu._structure.force_field import ForceField

H2 = "h2.xyz --basis sto-3g --cas 2 2"
DEUTERIUM, PROTIUM = 2.014102, 1.007825


def stored(atoms, group="C1", **settings):
    """The RHF Hessian of a molecule in `a.hessian`, and what PySCF makes of it."""
    mol = gto.M(atom=atoms, basis="sto-3g", verbose=0, **settings)
    mf = scf.RHF(mol).run()
    hessian, n = mf.Hessian().kernel(), 3 * mol.natm
    masses = mol.atom_mass_list(mass_table=gto.elements.COMMON_ISOTOPE_MASSES)
    ForceField(
        *("RHF", {}, {}, mol.elements, 1, mf.e_tot, group, np.eye(3), masses, mol.atom_coords()),
        np.zeros(n),
        hessian.transpose(0, 2, 1, 3).reshape(n, n),
    ).save("a.hessian")

    def by_pyscf(masses, *conditions):
        mol.nucprop = {k: {"mass": mass} for k, mass in enumerate(masses, 1)}
        modes = thermo.harmonic_analysis(mol, hessian, imaginary_freq=False)
        model = SimpleNamespace(mol=mol, e_tot=mf.e_tot)
        return modes["freq_wavenumber"], thermo.thermo(model, modes["freq_au"], *conditions)

    return by_pyscf


def test_a_stored_hessian_gives_pyscfs_thermochemistry_for_any_isotopes(shell):
    by_pyscf = stored("O 0 0 0; H 0 .758 .636; H 0 -.758 .636", "C2v")
    data = shell.json("frequencies a.hessian --isotope O=18 --temperature 500 --pressure 2")
    frequencies, expected = by_pyscf([17.99916, PROTIUM, PROTIUM], 500, 202650)
    gas = data["thermochemistry"]
    assert data["frequencies"] == pytest.approx(frequencies, abs=0.01)
    assert (data["mode_irreps"], gas["symmetry_number"]) == (["A1", "A1", "B2"], 2)
    names = {
        "enthalpy": "H_tot",
        "free_energy": "G_tot",
        "entropy": "S_tot",
        "e_zero_kelvin": "E_0K",
    }
    for ours, theirs in names.items():
        assert gas[ours] == pytest.approx(expected[theirs][0], abs=1e-8)

    half = shell.json("frequencies a.hessian --isotope 2=D --relative-to a.hessian")
    frequencies, expected = by_pyscf([15.994915, DEUTERIUM, PROTIUM])
    assert half["frequencies"] == pytest.approx(frequencies, abs=0.01)
    assert half["mode_irreps"] == ["A'"] * 3
    # PySCF counts the twofold axis that HDO has lost.
    lost = 3.166812e-6 * np.log(2)
    assert half["thermochemistry"]["entropy"] == pytest.approx(
        expected["S_tot"][0] + lost, abs=1e-9
    )
    assert half["relative"]["free_energy"] == pytest.approx(0, abs=1e-12)
    assert "frequencies of O D H" in shell("frequencies a.hessian --isotope 2=D").stdout


@pytest.mark.parametrize(
    ("atoms", "n_modes", "number"),
    [
        ("H 0 0 0; H 0 0 0.8; H 0 0.002 -0.8", 4, 2),
        ("H 0 0.5 0; H 0.433 -0.25 0; H -0.433 -0.25 0", 3, 6),
    ],
)
def test_rounded_coordinates_keep_their_symmetry_number(shell, atoms, n_modes, number):
    stored(atoms, charge=1)
    data = shell.json("frequencies a.hessian")
    assert (len(data["modes"]), data["thermochemistry"]["symmetry_number"]) == (n_modes, number)


def test_refusals(shell):
    stored("H 0 0 0; H 0 0 0.7")
    for flags, message in [
        ("--isotope C=13", "must begin with an element"),
        ("--isotope H=7", "no known isotope"),
        ("--temperature nan", "above zero"),
        ("--basis sto-3g", "--basis does not apply to a stored Hessian"),
    ]:
        assert message in shell(f"frequencies a.hessian {flags}", 2).stderr
    assert "differs in basis" in shell(f"frequencies {H2} --relative-to a.hessian", 2).stderr
    shutil.copy("a.hessian", "h2-freq.hessian")
    assert "--overwrite" in shell(f"frequencies {H2}", 2).stderr
    saved = json.loads(Path("a.hessian").read_text())
    for change, message in [({"version": 2}, "newer ctgpu"), ({"e_tot": 0.0}, "damaged")]:
        Path("a.hessian").write_text(json.dumps(saved | change))
        assert message in shell("frequencies a.hessian", 2).stderr


def test_orbitals_and_the_hessian_of_another_job_are_not_replaced(shell):
    pytest.importorskip("geometric")
    stored("H 0 0 0; H 0 0 0.7")
    mol = gto.M(atom="H 0 0 0; H 0 0 0.7", basis="sto-3g", verbose=0)
    molden.from_scf(scf.RHF(mol).run(), "b.molden")
    for line in ("frequencies a.hessian", f"frequencies {H2}", f"optimize {H2} --frequencies"):
        assert "b.molden holds more than normal modes" in shell(f"{line} -o b", 2).stderr
    assert "a.hessian is not from this" in shell(f"optimize {H2} --frequencies -o a", 2).stderr
    shell("frequencies a.hessian -o b --overwrite")
    shell("frequencies a.hessian -o b")


def test_a_doubtful_isomer_is_told(shell):
    stored("H 0 0 0; H 0 0 0.7")
    other = replace(ForceField.load("a.hessian"), identity={"cas": [2, 2]}, gradient=np.ones(6))
    other.save("b.hessian")
    space, force = shell.json("frequencies a.hessian --relative-to b.hessian")["warnings"]
    assert "b.hessian has an active space of another size" in space
    assert "b.hessian is no stationary point" in force


def test_other_isotopes_cost_no_solve(shell, monkeypatch):
    light = shell.json(f"frequencies {H2}")
    assert "no stationary point" in light["warnings"][0]
    assert light["files"] == ["h2-freq.hessian", "h2-freq.molden"]
    assert not Path("h2-freq.json").exists()
    monkeypatch.delattr(pipeline, "run")
    Path("h2.xyz").write_text("D 0 0 0\nD 0 0 0.74\n")
    heavy = shell.json(f"frequencies {H2}")
    assert light["frequencies"][0] / heavy["frequencies"][0] == pytest.approx(
        (DEUTERIUM / PROTIUM) ** 0.5
    )


@pytest.mark.thorough
def test_an_isotope_in_the_file_reaches_the_frequency_and_the_geometry(shell):
    pytest.importorskip("geometric")
    Path("df.xyz").write_text("D 0 0 0\nF 0 0 0.947\n")
    data = shell.json("optimize df.xyz -b 6-31g --frozen auto --quadratic --frequencies")
    assert data["frequencies"] == pytest.approx([2676], abs=1)
    assert read_xyz("df-opt.xyz").masses[0] == DEUTERIUM
    light = shell.json("frequencies df-opt.hessian --isotope H=1")
    assert light["frequencies"] == pytest.approx([3691], abs=1)


@pytest.mark.thorough
def test_a_hessian_belongs_to_its_reference(shell):
    mf = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.8", basis="6-31g", verbose=0)).run()
    for name, electrons in (("singlet", (1, 1)), ("triplet", (2, 0))):
        mc = mcscf.CASCI(mf, 4, electrons).run(natorb=True)
        molden.from_mcscf(mc, f"h2.{name}.molden")
    assert shell.json("frequencies h2.singlet.molden")["thermochemistry"]["multiplicity"] == 1
    assert "spin and energies" in shell("frequencies h2.triplet.molden", 2).stderr
    again = shell.json("frequencies h2.triplet.molden --overwrite")
    assert again["thermochemistry"]["multiplicity"] == 3


@pytest.mark.thorough
def test_intensities_are_those_of_the_dipole_along_each_mode(shell):
    """H2D+ is an ion, has two electrons, and has less symmetry than its Hessian."""
    Path("a.xyz").write_text("3\ncharge=1\nH 0 1 2.75\nD 0 1.42 2\nH 0 0.58 2\n")
    data = shell.json("frequencies a.xyz -b 6-31g --cas 2 3")
    by_energies = shell.json("frequencies a.xyz -b 6-31g --cas 2 3 --differences -o b")
    assert by_energies["frequencies"] == pytest.approx(data["frequencies"], abs=1)
    assert by_energies["intensities"] is None

    def dipole(coordinates):
        mol = gto.M(atom=[("H", x) for x in coordinates], basis="6-31g", charge=1, verbose=0)
        mc = mcscf.CASSCF(scf.RHF(mol).run(), 3, 2).run(conv_tol=1e-12)
        return derivatives(mc, Options(verbose=0)).dipole * nist.AU2DEBYE

    here = np.array(data["coordinates"])
    for mode, intensity in zip(np.array(data["modes"]), data["intensities"], strict=True):
        slope = (dipole(here + 0.01 * mode) - dipole(here - 0.01 * mode)) / 0.02
        mass = np.dot(data["masses"], (mode**2).sum(axis=1))
        assert intensity == pytest.approx(42.2561 * slope @ slope / mass, rel=0.01)  # km/mol


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "flags", "with_symmetry", "without"),
    [
        ("O 0 0 0\nH 0 .78 .66\nH 0 -.78 .66", "--cas 6 5 --root 0", "1A1,1B1,1A2", "3"),
        ("C 0 0 0\nH 0 .97 .5\nH 0 -.97 .5", "--cas 6 6", "3B1", "triplet"),
        ("C 0 0 0\nH 0 .97 .5\nH 0 -.97 .5", "--cas 6 6 --root 0", "1A1,3B1", "singlet,triplet"),
    ],
)
def test_frequencies_agree_with_and_without_symmetry(shell, atoms, flags, with_symmetry, without):
    Path("a.xyz").write_text(atoms)
    line = f"frequencies a.xyz -b sto-3g --frozen auto --quadratic {flags} --overwrite --states"
    found = shell.json(f"{line} {with_symmetry}")["frequencies"]
    assert found == pytest.approx(
        shell.json(f"{line} {without} --symmetry off")["frequencies"], abs=1
    )


@pytest.mark.slow
def test_on_an_anharmonic_surface_the_two_converge_with_the_square_of_the_step(shell, monkeypatch):
    """The B2 mode of this triplet is 7150i cm⁻¹, and the two displace along different lines."""
    Path("a.xyz").write_text("O 0 0 0\nH 0 .78 .66\nH 0 -.78 .66")
    line = "frequencies a.xyz -b sto-3g --frozen auto --quadratic --cas 6 5 --root 1 --overwrite"
    gaps = []
    for step in (0.005, 0.0025):
        monkeypatch.setattr("ctgpu._structure.curvature._OF_GRADIENTS", step)
        found, without = (
            np.array(shell.json(f"{line} --states {states}")["frequencies"])
            for states in ("1A1,3B1", "singlet,triplet --symmetry off")
        )
        gaps.append(np.abs(found - without).max())
    assert gaps[1] < 1 and gaps[0] / gaps[1] == pytest.approx(4, rel=0.2)


@pytest.mark.thorough
def test_a_transition_state_whose_way_down_breaks_its_symmetry(shell):
    pytest.importorskip("geometric")
    Path("h3.xyz").write_text("H 0 0 0\nH 0 0 0.95\nH 0 0 -0.95\n")
    data = shell.json("optimize h3.xyz -b sto-3g --cas 3 3 --transition-state --frequencies")
    assert [x["length"] for x in data["bonds"]] == pytest.approx([0.94] * 2, abs=0.02)
    assert (data["mode_irreps"][0], sum(x < 0 for x in data["frequencies"])) == ("B1u", 1)
    assert not data["warnings"]
    Path("ion.xyz").write_text("3\ncharge=1\nH 0 0 0\nH 0 0 0.88\nH 0 0 -0.88\n")
    (warning,) = shell.json("optimize ion.xyz -b sto-3g --transition-state")["warnings"]
    assert "has 2 imaginary modes" in warning
