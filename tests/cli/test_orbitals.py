"""`ctgpu orbitals`, and Molden files that run again to the energy that they were written with."""

from pathlib import Path

import numpy as np
import pytest
from pyscf import fci, gto, mcscf
from pyscf.tools import molden

import ctgpu
from ctgpu._molecule.to_molden import save_orbitals
from ctgpu._reference.view.portrait import portrait_of

pytest.importorskip("iodata")
thorough = pytest.mark.thorough

POTENTIAL = "ECP\nLi nelec 2\nLi ul\n2 1.3 -0.4\nLi S\n2 1.1 5.5\n1 2.0 0.3\nEND\n"


@pytest.mark.parametrize(
    ("reference", "method"),
    [
        ("lih.xyz -b sto-3g --cas 2 4 --casci --states 1A1,3B1,1B2 --root 1", "--frozen auto"),
        ("oh.xyz -b sto-3g --cas 3 2 --active-irreps B1:1,B2:1 --state-symmetry B1", "--frozen 1"),
        ("lid.xyz -b sto-3g --charge 1 --x2c --symmetry off", ""),
        ("lih.xyz -b 6-31g --ecp Li=li.nw --cas 2 2 --casci", ""),
        pytest.param("lih.xyz -b ccecp-cc-pvdz --cas 2 2 --casci", "", marks=thorough),
        pytest.param("lih.xyz -b 6-31g* --cartesian --cas 2 2 --casci", "", marks=thorough),
        pytest.param("h2.xyz -b cc-pvdz --cas 2 2 --density-fit", "", marks=thorough),
        pytest.param("oh.xyz -b cc-pvdz --auto-cas", "--preset quick", marks=thorough),
        pytest.param(
            "lih.xyz -b sto-3g --cas 2 2 --symmetry off --states triplet,singlet:2",
            "--root each --quadratic",
            marks=thorough,
        ),
    ],
)
def test_a_written_file_runs_again(shell, reference, method):
    Path("li.nw").write_text(POTENTIAL)
    Path("lid.xyz").write_text("2\n\nLi 0 0 0\nD 0 0 2\n")
    first = shell.json(f"run {reference} {method} --write-molden a.molden")
    again = shell.json(f"run a.molden {method}")
    assert again["e_ref"] == pytest.approx(first["e_ref"], abs=1e-7)
    assert again["e_states"] == pytest.approx(first["e_states"], abs=1e-6)
    assert len(again["warnings"]) <= len(first["warnings"])
    for key in ("charge", "masses", "cartesian", "x2c", "core_potentials", "states", "group"):
        assert again["reference"][key] == first["reference"][key]


def test_a_file_from_python_serves_other_readers_and_this_one(shell):
    """With a ghost atom, f functions, a linear group and an excited state."""
    basis = {"H": [*gto.load("6-31g", "H"), [3, [0.9, 1.0]]], "ghost-He": "sto-3g"}
    mol = gto.M(atom="H 0 0 0; H 0 0 0.9; ghost-He 0 0 2", basis=basis, symmetry=True, verbose=0)
    mc = mcscf.CASCI(mol.RHF().run(), 2, 2).fix_spin_(ss=0, shift=2).state_specific_(1).run()
    result = ctgpu.solve(mc, quadratic=True, singles=False)
    result.write_molden("a.molden")
    theirs, _, orbitals, occupations, *_ = molden.load("a.molden")
    density = (orbitals * occupations) @ orbitals.T
    assert density == pytest.approx(mc.make_rdm1(), abs=2e-6) and theirs.nao == mol.nao
    again = shell.json("run a.molden --quadratic --no-singles")
    assert again["e_tot"] == pytest.approx(result.e_tot, abs=1e-6)
    assert again["reference"]["ghost_atoms"] == 1


def with_one_shell(momentum, cart=False):
    basis = [*gto.load("sto-3g", "He"), [momentum, [1.0, 1.0]]]
    atoms = {"atom": "He 0 0 0; H 0.3 0.4 0.6", "charge": 1, "cart": cart, "verbose": 0}
    return ctgpu.solve(gto.M(basis={"He": basis, "H": "sto-3g"}, **atoms).RHF().run())


@thorough
def test_high_angular_momenta_are_told_of_or_refused(shell):
    result = with_one_shell(5)
    with pytest.warns(ctgpu.CTWarning, match="h functions"):
        result.write_molden("h.molden")
    assert shell.json("run h.molden")["e_tot"] == pytest.approx(result.e_tot, abs=1e-7)
    for result, name in (with_one_shell(6), "no i"), (with_one_shell(5, True), "no Cartesian h"):
        with pytest.raises(ctgpu.InputError, match=name):
            result.write_molden("no.molden")
    assert not Path("no.molden").exists()


def test_a_hamiltonian_that_the_file_cannot_hold_is_noticed(shell):
    mf = gto.M(atom="H 0 0 0; H 0 0 0.8", basis="6-31g", verbose=0).RHF()
    core = mf.get_hcore() + 0.02 * mf.mol.intor("int1e_r")[2]
    mf.get_hcore = lambda *_: core
    ctgpu.solve(mcscf.CASCI(mf.run(), 2, 2).run()).write_molden("field.molden")
    assert "such as a field" in shell("run field.molden", 2).stderr
    assert "such as a field" in shell("run field.molden --preset quick").stderr
    text = Path("field.molden").read_text()
    Path("new.molden").write_text(text.replace("version = 1", "version = 2"))
    assert "upgrade" in shell("run new.molden", 2).stderr
    Path("bad.molden").write_text(text.replace("spin = 0", "spin = none"))
    assert "damaged" in shell("run bad.molden", 2).stderr


def test_flags_win_over_what_a_file_states(shell):
    shell("run h2.xyz -b 6-31g --cas 2 2 --write-molden a.molden")
    larger = shell.json("run a.molden --cas 2 4")
    assert larger["e_ref"] == pytest.approx(shell.json("run h2.xyz -b 6-31g --cas 2 4")["e_ref"])
    assert shell.json("run a.molden --spin 2 --dry-run")["reference"]["spin"] == 2
    assert "CASSCF(2e, 2o)" in shell("optimize a.molden --dry-run").stdout


def test_the_listed_numbers_are_those_that_active_takes(shell):
    listed = shell.json("orbitals n2.xyz -b sto-3g")["orbitals"]
    pi = [row for row in listed if row["kind"] in ("π", "π*")]
    assert [row["occupation"] for row in pi] == [2, 2, 0, 0]
    assert np.all(np.diff([row["energy"] for row in listed]) > -1e-8)
    numbers = ",".join(str(row["number"]) for row in pi)
    found = shell.json(f"run n2.xyz -b sto-3g --active {numbers} --casci --frozen auto")
    assert {(x["irrep"], x["kind"]) for x in found["active_orbitals"]} == {
        (x["irrep"], x["kind"]) for x in pi
    }
    chosen = shell.json("orbitals n2.xyz -b sto-3g --cas 6 6 --avas 'N 2p'")["active"]
    assert sorted(row["kind"] for row in chosen) == ["π", "π", "π*", "π*", "σ", "σ*"]


@thorough
def test_pictures_are_written(shell):
    shell("orbitals h2.xyz -b sto-3g --show 2 --plot-orbitals a.svg --write-molden a.molden")
    shell("run a.molden --cas 2 2 --plot-orbitals b.png")
    assert "σ*" in Path("a.svg").read_text("utf-8") and Path("b.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run h2.xyz -b sto-3g --plot-orbitals a.png", "--cas"),
        ("run h2.xyz -b sto-3g --cas 2 2 --plot-orbitals a.doc", "picture format"),
        ("orbitals h2.xyz -b sto-3g --show 3", "last of the 2"),
        ("orbitals h2.xyz -b sto-3g --write-molden h2.xyz", "two purposes"),
    ],
)
def test_what_cannot_be_shown_is_refused(shell, line, words):
    assert words in shell(line, 2).stderr


def hydrogen(basis="6-31g", **settings):
    return gto.M(atom="H 0 0 0; H 0 0 0.8", basis=basis, verbose=0, **settings).RHF()


def fewer_virtuals():
    mf = hydrogen().run()
    return mcscf.CASCI(mf, 2, 2).run(mf.mo_coeff[:, :3])


def selected():
    mc = mcscf.CASCI(hydrogen().run(), 2, 2)
    mc.fcisolver = fci.SCI(mc.mol)
    return mc.run()


def with_its_cation():
    mc = mcscf.CASCI(hydrogen().run(), 2, 2)
    neutral, cation = (fci.direct_spin1.FCI(mc.mol) for _ in range(2))
    cation.charge = cation.spin = 1
    return mcscf.state_average_mix(mc, [neutral, cation], [0.5, 0.5]).run()


UNSAID = {
    "unequal weights": lambda: mcscf.CASCI(hydrogen().run(), 2, 2).state_average([0.7, 0.3]).run(),
    "GTH": lambda: hydrogen("gth-szv", pseudo="gth-pade").run(),
    "no one name": lambda: hydrogen().density_fit({"H": gto.load("weigend", "H")}).run(),
    "do not span": fewer_virtuals,
    "full CI": selected,
    "differ in charge": with_its_cation,
    "no electrons": lambda: mcscf.CASCI(hydrogen().run(), 1, 0).run(),
}


@pytest.mark.parametrize("fault", UNSAID)
def test_a_file_that_cannot_give_its_energy_again_says_so(tmp_path, fault):
    portrait = portrait_of(UNSAID[fault]())
    filling = sum(portrait.n_electrons) / max(len(portrait.active), 1)
    natural = portrait.natural(filling * np.eye(len(portrait.active)))
    with pytest.warns(ctgpu.CTWarning, match=fault) as caught:
        save_orbitals(tmp_path / "a.molden", portrait, natural, None, shared=True)
    assert sum(each.category is ctgpu.CTWarning for each in caught) == 1


@pytest.mark.parametrize("fitted", [False, True])
def test_a_fit_of_the_hessian_alone_is_not_stated(shell, fitted):
    mf = hydrogen().density_fit().newton() if fitted else hydrogen().newton().density_fit()
    result = ctgpu.solve(mf.run())
    result.write_molden("a.molden")
    assert shell.json("run a.molden")["e_tot"] == pytest.approx(result.e_tot, abs=1e-7)


def test_the_orbital_energies_of_a_file_are_the_scfs(tmp_path):
    mf = hydrogen().sfx2c1e().run()
    portrait = portrait_of(mf)
    save_orbitals(tmp_path / "a.molden", portrait, portrait.natural(np.eye(0)), None, shared=True)
    assert molden.load(tmp_path / "a.molden")[1] == pytest.approx(mf.mo_energy, abs=1e-6)
