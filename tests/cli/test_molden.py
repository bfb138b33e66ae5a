"""`ctgpu run orbitals.molden`."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.tools import molden

import ctgpu
from ctgpu._files.molden import _element, read_molden
from ctgpu._molecule.molden_basis import molecule_and_orbitals

pytest.importorskip("iodata")


def mean_field(atoms, basis, **settings):
    mol = gto.M(atom=atoms, basis=basis, verbose=0, **{"symmetry": True} | settings)
    return scf.RHF(mol).run(conv_tol=1e-12)


def written(method, **settings):
    is_cas = hasattr(method, "ncas")
    (molden.from_mcscf if is_cas else molden.from_scf)(method, "x.molden", **settings)
    return Path("x.molden").read_text()


def coefficients(text, change):
    """The text with `change(index, value)` in place of the line of each coefficient."""
    head, body = text.split("[MO]")
    line = re.compile(r"^ *(\d+) +(\S+)\n", re.MULTILINE)
    return f"{head}[MO]{line.sub(lambda m: change(int(m[1]), float(m[2])), body)}"


@pytest.fixture(scope="module")
def lih():
    return mcscf.CASSCF(mean_field("Li 0 0 0; H .8 .9 1", "6-31g"), 2, 2).run(conv_tol=1e-12)


def test_a_casscf_survives_rounding_and_dialects(shell, lih):
    text = coefficients(written(lih), lambda k, x: f"{k} {x:.6f}\n" * (abs(x) > 5e-7))
    text = text.replace("Li ", "LI1 ").replace("[Atoms]", "[ATOMS]").replace("Occup=", "occup =")
    head, body = text.split("[MO]")
    kept = "Sym=".join(body.split("Sym=")[:4])  # no virtual orbitals, as Molpro writes by default
    Path("orbitals.txt").write_text(f"\n{head}[MO]{kept}".replace("\n", "\r\n"), "utf-16")
    data = shell.json("run orbitals.txt --frozen 1")
    assert data["e_tot"] == pytest.approx(ctgpu.solve(lih, frozen=1).e_tot, abs=1e-6)
    facts = data["reference"]
    assert (facts["method"], facts["group"], data["warnings"]) == ("CASCI(2e, 2o)", "C2v", [])


@pytest.mark.parametrize("cart", [False, True])
def test_functions_up_to_g_have_their_order_and_norm(shell, cart):
    basis = {"He": [[n, [1.3, 0.6], [0.4, 0.7]] for n in (4, 0, 2, 1, 3)], "H": "sto-3g"}
    mol = gto.M(atom="He 0 0 0; H .3 .5 .7; ghost-H 1 0 0", basis=basis, spin=1, cart=cart)
    values, axes = np.linalg.eigh(mol.intor("int1e_ovlp"))
    molden.from_mo(mol, "x.molden", axes / np.sqrt(values), occ=np.zeros(mol.nao))
    found, orbitals = molecule_and_orbitals("x.molden", read_molden("x.molden"), {})
    assert found.cart == cart and found.atom_charges().tolist() == [2, 1, 0]
    overlap = orbitals.T @ gto.intor_cross("int1e_ovlp", found, mol) @ axes / np.sqrt(values)
    np.testing.assert_allclose(overlap, np.eye(mol.nao), atol=1e-8)


@pytest.mark.thorough
def test_the_spin_and_the_irrep_come_from_the_occupations(shell):
    mf = mean_field("C 0 0 0; H 0 .99 .42; H 0 -.99 .42", "sto-3g", spin=2)
    mc = mcscf.CASSCF(mf, 6, 6).run(conv_tol=1e-10)
    written(mc, cas_natorb=True)
    assert "several open shells" in shell("run x.molden --cas 2 2 --dry-run").stderr
    data = shell.json("run x.molden --cas 6 6")
    assert (data["reference"]["spin"], data["reference"]["state_symmetry"]) == (2, "B1")
    assert data["e_ref"] == pytest.approx(mc.e_tot, abs=1e-7)


@pytest.mark.thorough
def test_another_state_or_hamiltonian_is_noticed(shell):
    mf = mean_field("Li 0 0 0; H 0 0 1.6", "sto-3g")
    mc = mcscf.CASSCF(mf, 2, 2).fix_spin_(ss=0).state_average_([0.5, 0.5]).run(conv_tol=1e-10)
    written(mc, cas_natorb=False)
    assert "give its --states" in shell("run x.molden", code=2).stderr
    assert shell.json("run x.molden --states 2")["e_ref"] == pytest.approx(mc.e_tot, abs=1e-7)
    relativistic = mean_field("Cl 0 0 0; H 0 0 1.3", "6-31g").sfx2c1e().run()
    written(relativistic)
    assert "add --x2c" in shell("run x.molden", code=2).stderr
    data = shell.json("run x.molden --x2c --frozen auto")
    assert data["e_ref"] == pytest.approx(relativistic.e_tot, abs=1e-7)
    mc = mcscf.CASSCF(relativistic, 2, 2)
    written(mc.run(mc.sort_mo([7, 10])))
    assert "not those of a converged CASSCF" in shell("run x.molden --frozen auto").stderr


@pytest.mark.thorough
def test_flags_choose_the_active_space_of_an_scf(shell, lih):
    written(lih._scf)
    assert shell.json("run x.molden --cas 2 2")["e_ref"] == pytest.approx(lih.e_tot, abs=1e-8)
    data = shell.json("run x.molden --active 2,6 --casci")
    casci = mcscf.CASCI(lih._scf, 2, 2)
    assert data["e_ref"] == pytest.approx(casci.run(casci.sort_mo([2, 6])).e_tot, abs=1e-8)


def test_an_implied_core_potential_must_be_named(shell):
    mf = mean_field("Na 0 0 0; H 0 0 1.9", "lanl2dz", ecp={"Na": "lanl2dz"})
    text = written(mf)
    data = shell.json("run x.molden --ecp lanl2dz")
    assert data["e_ref"] == pytest.approx(mf.e_tot, abs=1e-8)
    assert "10 of its electrons are missing" in shell("run x.molden", code=2).stderr
    unmarked = re.sub(r"\[core\]\n.*\n", "", re.sub(r"Na +1 +1 ", "Na 1 11 ", text))
    Path("x.molden").write_text(unmarked)
    assert "its basis has no core" in shell("run x.molden", code=2).stderr


@pytest.mark.parametrize(
    ("label", "charge", "symbol"),
    [("CA", 6, "C"), ("CA", 20, "Ca"), ("Bi", 5, "Bi"), ("H1A", 1, "H"), ("CL2", 7, "Cl")],
)
def test_labels(label, charge, symbol):
    assert _element(label, charge) == symbol


def test_refusals(shell, lih):
    text = written(lih)
    cases = {
        "not orthonormal": coefficients(text, lambda k, x: f"{k} {x + 1e-4 * (k == 2):.10f}\n"),
        "no [MO] section": text.split("[MO]")[0],
        "line 4": text.replace("Li ", "Li extra ", 1),
        "not those of a state": text.replace("Occup=    2.00000", "Occup=    1.50000"),
        "its unit": text.replace("(AU)", ""),
    }
    molden.from_scf(scf.UHF(gto.M(atom="Li", spin=1, basis="6-31g", verbose=0)).run(), "u.molden")
    for message, content in (cases | {"unrestricted": Path("u.molden").read_text()}).items():
        Path("bad.molden").write_text(content)
        assert message in shell("run bad.molden", code=2).stderr
    assert "does not apply" in shell("run x.molden --basis 6-31g", code=2).stderr
    assert "make it 0" in shell("run x.molden --charge 1", code=2).stderr


@pytest.mark.thorough
def test_a_mutated_file_is_read_or_refused(shell, lih):
    lines, random = written(lih).splitlines(), np.random.default_rng(0)
    words = ["", "0", "-1", "1e400", "nan", "x", "99999999999", "[MO]", "=", "1e-300", "sp"]
    for _ in range(150):
        changed, k = list(lines), random.integers(60)
        parts = changed[k].split() or [""]
        parts[random.integers(len(parts))] = random.choice(words)
        changed[k : k + 1] = [" ".join(parts)] * random.integers(3)
        Path("bad.molden").write_text("\n".join(changed))
        try:
            mol, orbitals = molecule_and_orbitals("bad.molden", read_molden("bad.molden"), {})
        except ctgpu.InputError:
            continue
        overlap = orbitals.T @ mol.intor("int1e_ovlp") @ orbitals
        np.testing.assert_allclose(overlap, np.eye(len(overlap)), atol=1e-3)


@pytest.mark.thorough
@pytest.mark.skipif(not shutil.which("pymolcas"), reason="needs OpenMolcas")
def test_a_casscf_from_openmolcas_has_the_energy_of_pyscfs(shell, tmp_path):
    Path("n2.input").write_text(
        "&GATEWAY\ncoord\n2\n\nN 0 0 0.55\nN 0 0 -0.55\nbasis=cc-pVTZ\ngroup=X Y Z\n&SEWARD\n&SCF\n"
        "&RASSCF\nnactel=6 0 0\ninactive=2 0 0 0 2 0 0 0\nras2=1 1 1 0 1 1 1 0\n"
    )
    settings = os.environ | {"MOLCAS_WORKDIR": str(tmp_path), "MOLCAS_PROJECT": "n2"}
    subprocess.run(["pymolcas", "n2.input"], env=settings, check=True, capture_output=True)
    mc = mcscf.CASSCF(mean_field("N 0 0 0; N 0 0 1.1", "cc-pvtz"), 6, 6).run(conv_tol=1e-11)
    data = shell.json("run n2.rasscf.molden --frozen auto")
    print(data["e_tot"] - ctgpu.solve(mc, frozen=2).e_tot)
    assert data["e_tot"] == pytest.approx(ctgpu.solve(mc, frozen=2).e_tot, abs=1e-5)
    assert not data["warnings"]


@pytest.mark.parametrize(
    "basis",
    ["sto-3g", pytest.param({"C": "ano-rcc@3s2p", "H": "ano-rcc@2s"}, marks=pytest.mark.slow)],
)
def test_relativity_shows_in_the_orbitals(shell, basis):
    """In a contracted basis the core cannot relax, so the gradient is small either way."""
    plain = mean_field("C 0 0 0; H 0 .87 .69; H 0 -.87 .69", basis)
    for mf, wrong, right, cure in (
        (plain, "--x2c", "", "leave out"),
        (plain.sfx2c1e().run(), "", "--x2c", "add"),
    ):
        written(mcscf.CASSCF(mf, 2, 2).run(conv_tol=1e-10))
        (warning,) = shell.json(f"run x.molden --dry-run {wrong}")["warnings"]
        assert warning.endswith(f"{cure} --x2c")
        assert not shell.json(f"run x.molden --dry-run {right}")["warnings"]


@pytest.mark.parametrize("ecp", ["ccecp", {"F": "ccecp"}])
def test_a_potential_that_replaces_no_electrons(shell, ecp):
    mf = mean_field("F 0 0 0; H 0 0 .92", "ccecp-cc-pvdz@2s1p", ecp=ecp)
    written(mf)
    assert "These would fit: ccecp, bfd" in shell("run x.molden", code=2).stderr
    data = shell.json("run x.molden --ecp F=ccecp")
    assert (data["e_ref"], data["warnings"]) == (pytest.approx(mf.e_tot, abs=1e-8), [])


def test_such_a_potential_is_noticed_where_there_is_no_other(shell):
    written(mean_field("H 0 0 0; H 0 0 .74", "ccecp-cc-pvdz", ecp="ccecp"))
    assert "add --ecp H=ccecp" in shell("run x.molden --cas 2 2 --dry-run").stderr


def test_placeholder_occupations(shell, lih):
    molden.from_mo(lih.mol, "x.molden", lih.mo_coeff)
    data = shell.json("run x.molden --cas 2 2 --casci")
    assert data["e_ref"] == pytest.approx(lih.e_tot, abs=1e-8)
    assert "read as charge 0 and 2S = 0" in data["warnings"][0]
    molden.from_mo(lih.mol, "blank.molden", lih.mo_coeff, occ=np.zeros(lih.mol.nao))
    for name in ("x", "blank"):
        data = shell.json(f"run {name}.molden --cas 2 2 --charge 0 --dry-run")
        assert (data["reference"]["active_orbitals"], data["warnings"]) == ([2, 3], [])
    anion = mean_field("O 0 0 0; H 0 0 1", "sto-3g", charge=-1)
    molden.from_mo(anion.mol, "x.molden", anion.mo_coeff)
    assert "give the --charge" in shell("run x.molden", code=2).stderr
    assert shell.json("run x.molden --charge -1")["e_ref"] == pytest.approx(anion.e_tot, abs=1e-8)


def test_a_true_ion_without_beta_electrons_is_no_placeholder(shell):
    mf = mean_field("H 0 0 0; H 0 0 1", "6-31g", charge=1, spin=1)
    molden.from_mo(mf.mol, "x.molden", mf.mo_coeff, occ=mf.mo_occ)
    data = shell.json("run x.molden --dry-run")
    assert (data["reference"]["charge"], data["warnings"]) == (1, [])


def test_a_file_that_ends_among_the_occupied_orbitals(shell):
    head, body = written(mean_field("F 0 0 0; H 0 0 .92", "6-31g")).split("[MO]")
    Path("x.molden").write_text(f"{head}[MO]{'Sym='.join(body.split('Sym=')[:5])}")
    assert "may be cut short" in shell("run x.molden --cas 2 2", code=2).stderr


def test_centres_that_are_no_atoms_and_isotopes(shell):
    basis = {"H": "6-31g", "X1": gto.load("sto-3g", "H")}
    mf = mean_field("H 0 0 0; X 0 0 3; H 0 0 .8; X1 0 0 .4", basis, symmetry=False)
    Path("x.molden").write_text(written(mf).replace("H   3", "D   3"))
    data = shell.json("run x.molden")
    assert data["e_ref"] == pytest.approx(mf.e_tot, abs=1e-8)
    assert (data["reference"]["formula"], data["reference"]["ghost_atoms"]) == ("HD", 1)


def test_functions_that_the_scf_dropped_as_dependent_stay_out(shell):
    mf = mean_field("H 0 0 0; H 0 0 .74", {"H": [*gto.load("6-31g", "H"), [0, [0.1613, 1.0]]]})
    written(mf)
    assert shell.json("run x.molden")["e_tot"] == pytest.approx(ctgpu.solve(mf).e_tot, abs=1e-7)


@pytest.mark.parametrize(
    ("is_pruned", "is_cas", "n_listed", "e_tot"),
    [
        (False, False, 2, -1.15292079),
        (False, True, 2, -1.15240179),
        (False, True, 4, None),
        (True, False, 2, None),
        (True, True, 4, None),
    ],
)
def test_a_nearly_dependent_basis_is_completed_to_that_of_the_reference(
    shell, monkeypatch, is_pruned, is_cas, n_listed, e_tot
):
    """Two of the six eigenvalues of the overlap are below 1e-6. `e_tot` is release 42be918's."""
    if is_pruned and not getattr(scf.hf, "remove_overlap_zero_eigenvalue", False):
        pytest.skip("this PySCF keeps every function")
    basis = {"H": [*gto.load("6-31g", "H"), [0, [0.1615, 1.0]]]}
    with monkeypatch.context() as patch:
        patch.setattr(scf.hf, "remove_overlap_zero_eigenvalue", is_pruned, raising=False)
        method = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 .74", basis=basis, verbose=0)).run()
    if is_cas:
        method = mcscf.CASSCF(method, 2, 2).run(natorb=True, conv_tol=1e-10)
    assert method.mo_coeff.shape == (6, 4 if is_pruned else 6)
    molden.from_mo(method.mol, "x.molden", method.mo_coeff[:, :n_listed], occ=method.mo_occ)
    found = shell.json("run x.molden")["e_tot"]
    assert found == pytest.approx(e_tot or ctgpu.solve(method).e_tot, abs=2e-6)
