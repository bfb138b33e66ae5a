"""The molecule and the Hamiltonian are those that were meant, and every run says which."""

import gzip
from pathlib import Path

import pytest
from pyscf import gto, scf
from pyscf.gto.basis.parse_nwchem import convert_basis_to_nwchem, convert_ecp_to_nwchem

from ctgpu._errors import CTWarning, InputError
from ctgpu._files.xyz import read_xyz
from ctgpu._molecule import mole
from ctgpu._molecule.state import charge_and_spin, in_angstrom

OH = "O 0 0 0\nH 0 0 0.97\n"


def built(symbols, basis, ecp=None):
    frames = read_xyz_text("".join(f"{x} 0 0 {2 * k}\n" for k, x in enumerate(symbols)))
    tables = [x if isinstance(x, dict) else {"default": x} if x else {} for x in (basis, ecp)]
    return mole.build(frames.symbols, frames.coordinates[0], *tables)


def read_xyz_text(text):
    Path("given.xyz").write_text(text)
    return read_xyz("given.xyz")


def without_headings(*pairs):
    blocks = (convert_basis_to_nwchem(x, gto.load(name, x)) for x, name in pairs)
    return "".join(block.partition("\n")[2] + "\n" for block in blocks)


@pytest.mark.thorough
def test_a_column_before_the_coordinates(shell):
    rows = "C 6 0 0 0\nO 8 0 0 1.128\n"
    Path("co.xyz").write_text(f"2\nProperties=species:S:1:Z:I:1:pos:R:3\n{rows}")
    assert shell.json("run co.xyz -b 6-31g --cas 6 6")["e_tot"] == pytest.approx(
        -112.885085, abs=2e-6
    )


def test_the_files_charge_is_used_and_stated(shell):
    Path("oh.xyz").write_text(f"2\nProperties=species:S:1:pos:R:3 charge=-1\n{OH}")
    found = shell.json("run oh.xyz -b sto-3g")
    anion = scf.RHF(gto.M(atom=OH, charge=-1, verbose=0)).run().e_tot
    assert found["e_ref"] == pytest.approx(anion, abs=1e-8)
    facts = {"formula": "HO", "charge": -1, "spin": 0, "electrons": 10, "core_potentials": []}
    assert (facts | {"basis": {"O": "sto-3g", "H": "sto-3g"}}).items() <= found["reference"].items()
    assert shell("run oh.xyz -b sto-3g --dry-run").stdout.startswith(
        "Molecule: HO, charge -1, 2S = 0, 10 electrons\n"
        "Basis: sto-3g, 6 functions; no core potential\n"
    )


@pytest.mark.parametrize(
    ("head", "state"),
    [
        ("2\nhydroxyl\n", (0, None)),
        ('2\nCharge="+1" multiplicity=3\n', (1, 2)),
        ("2\ncharge: -1, mult: 1\n", (-1, 0)),
        ("2\nan anion of charge -1\n", (-1, None)),
        ("2\ntotal_charge=-1.0 spin=0\n", (-1, 0)),
        ("2\nspin=1.5\n", (0, 3)),
        ("2\nuhf=3 mulliken_charge=0.4\n", (0, 3)),
        ("2\n0 2\n", (0, None)),
        ("1 3\n", (1, 2)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_charge_and_spin_as_programs_write_them(shell, head, state):
    assert charge_and_spin(read_xyz_text(head + OH), None, None) == state


def test_a_doubtful_state_is_refused_and_the_flags_win(shell):
    for comment in ("-1 1", "charge=0.4", "multiplicity=1"):
        with pytest.raises(InputError, match="`charge`"):
            charge_and_spin(read_xyz_text(f"2\n{comment}\n{OH}"), None, None)
    with pytest.warns(CTWarning, match="the charge is -1, but 0 is used"):
        assert charge_and_spin(read_xyz_text(f"2\ncharge=-1 mult=1\n{OH}"), 0, None) == (0, None)
    with pytest.warns(CTWarning, match="read as 2 unpaired"):
        assert charge_and_spin(read_xyz_text(f"2\ncharge=1 spin=3\n{OH}"), None, None) == (1, 2)
    found = in_angstrom(read_xyz_text(f"2\nunits=Bohr\n{OH}"))[0, 1, 2]
    assert found == pytest.approx(0.97 * 0.529177, abs=1e-6)


@pytest.mark.parametrize(
    ("symbols", "basis", "ecp", "electrons"),
    [
        (["Zn"], "aug-cc-pvdz-pp", None, 20),
        (["Zn"], "unc-cc-pwCVDZ-PP", None, 20),
        (["N", "N"], "ccecp-cc-pvdz", None, 10),
        (["Cl", "Cl"], "ccecp-he-cc-pvdz", None, 30),
        (["N", "N"], "bfd-vdz@2s2p", None, 10),
        (["H", "I"], "def2-mtzvp", None, 26),
        (["Cu", "I"], {"default": "def2-svp", "Cu": "stuttgart-rsc"}, "stuttgart-rsc", 44),
        (["H", "I"], "sto-3g", None, 54),
        (["Au", "H"], "ano", None, 80),
        (["Cl", "H"], "def2-tzvpp", None, 18),
        (["Ne"], "cc-pcvdz", None, 10),
        (["Ne"], "6-31g(2df,p)", None, 10),
    ],
)
def test_a_basis_brings_the_potential_that_it_was_made_for(shell, symbols, basis, ecp, electrons):
    assert built(symbols, basis, ecp).nelectron == electrons


@pytest.mark.parametrize(
    ("symbol", "basis"),
    [
        ("H", "gth-dzvp"),
        ("Cu", "cc-pvdz-pp-nr"),
        ("Ce", "ma-def2-svp"),
        ("I", "minao"),
        ("Zn", "bfd-vtz"),
    ],
)
def test_a_valence_basis_whose_potential_is_unknown_is_refused(shell, symbol, basis):
    with pytest.raises(InputError, match=f"only the outer electrons of {symbol}"):
        built([symbol], basis)


def test_a_file_brings_its_potential_or_is_refused(shell):
    shells = without_headings(("Cl", "lanl2dz"))
    Path("b.nw").write_text(shells)
    with pytest.raises(InputError, match="only the outer electrons of Cl"):
        built(["Cl"], "b.nw")
    potential = convert_ecp_to_nwchem("Cl", gto.basis.load_ecp("lanl2dz", "Cl"))
    Path("b.nw").write_text(f"{shells}END\nECP\n{potential}\nEND\n")
    expected = built(["Cl"], "lanl2dz").intor("ECPscalar")
    assert built(["Cl"], "b.nw").intor("ECPscalar") == pytest.approx(expected, abs=1e-8)


def test_a_basis_file_gives_each_element_its_own_shells(shell):
    Path("lih.xyz").write_text("Li 0 0 0\nH 0 0 1.6\n")
    Path("b.nw").write_text(without_headings(("H", "6-31g"), ("Li", "6-31g")))
    named, found = (shell.json(f"run lih.xyz -b {x}") for x in ("6-31g", "b.nw"))
    assert found["e_tot"] == pytest.approx(named["e_tot"], abs=1e-8)
    assert found["e_tot"] == pytest.approx(-7.999160, abs=1e-6)
    assert found["reference"]["basis"] == {"Li": "b.nw", "H": "b.nw"}
    assert "no basis functions for O, only for H, Li" in shell("run oh.xyz -b b.nw", 2).stderr


def test_the_kind_of_a_file_is_told_from_its_content(shell):
    text = Path("h2.xyz").read_bytes()
    Path("h2_dump.txt").write_bytes(text)
    Path("h2.xyz.gz").write_bytes(gzip.compress(text, mtime=0))
    Path("model.gz").write_bytes(
        gzip.compress(b"&FCI NORB=1,NELEC=2 /\n1 1 1 1 1\n1 1 1 0 0\n0 0 0 0 0")
    )
    for name in ("h2_dump.txt", "h2.xyz.gz"):
        assert shell(f"run {name} -b sto-3g --dry-run").stdout.startswith("Molecule: H2,")
    assert shell("run model.gz --dry-run").stdout.startswith("Integrals: 1 orbitals")


def test_the_dry_run_freezes_what_the_solve_does(shell):
    line = "run n2.xyz -b sto-3g --active 2,7,8,9 --casci --frozen auto"
    planned, solved = shell.json(f"{line} --dry-run")["reference"], shell.json(line)["orbitals"]
    assert {name: sum(planned[name]) for name in solved} == solved
    assert solved["frozen"] == 1


def test_orbitals_in_a_message_are_numbered_as_they_are_typed(shell):
    (warning,) = shell.json("run n2.xyz -b sto-3g --frozen 1,3 --dry-run")["warnings"]
    assert "valence orbital 3 (counting from 1)" in warning
    assert "core orbital 2 (counting from 1)" in warning


def test_an_occupied_orbital_is_not_emptied_unawares(shell):
    Path("h2o.xyz").write_text("O 0 0 0\nH 0 0.757 0.587\nH 0 -0.757 0.587\n")
    line = "run h2o.xyz -b 6-31g --dry-run"
    found = shell.json(f"{line} --cas 4 4 --active-irreps A1:2,B2:2")
    assert (found["reference"]["core"], found["warnings"]) == ([2, 0, 1, 0], [])
    (warning,) = shell.json(f"{line} --cas 4 2 --active 6,7")["warnings"]
    assert "orbitals 4, 5 (counting from 1) will be left empty" in warning
