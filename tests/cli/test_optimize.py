"""`ctgpu optimize`."""

import json
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.hessian import thermo
from pyscf.tools import molden

from ctgpu._files.envelope import Envelope
from ctgpu._structure.constraints import Constraints
from ctgpu._structure.surface import Surface

pytest.importorskip("geometric")

H2 = "optimize h2.xyz --basis sto-3g --cas 2 2"


@pytest.mark.thorough
def test_a_stopped_optimisation_resumes_and_repeats_nothing(shell, monkeypatch):
    real, calls = Surface._displaced, []

    def counted(self, coordinates):
        if len(calls) == 3 and not Path("stopped").exists():
            Path("stopped").touch()
            raise KeyboardInterrupt
        calls.append(tuple(coordinates.round(7).ravel()))
        return real(self, coordinates)

    monkeypatch.setattr(Surface, "_displaced", counted)
    done = shell(H2, code=130)
    assert "Each takes 3 solves" in done.stderr and "resume from h2-opt.json" in done.stderr
    data = shell.json(H2)
    assert len(calls) == len(set(calls)) == 2 * len(data["energies"])
    calls.clear()
    more = shell.json(f"{H2} --frequencies")
    assert len(calls) == more["solves_for_frequencies"] == 2

    scan = shell.json("scan h2.xyz --basis sto-3g --cas 2 2 --distances 0.68:0.8:0.02")
    assert more["bonds"][0]["length"] == pytest.approx(scan["constants"]["r_e"], abs=2e-4)
    assert more["frequencies"] == pytest.approx([scan["constants"]["omega_e"]], abs=2)
    assert f"[FREQ]\n{more['frequencies'][0]:.2f}" in Path("h2-opt.molden").read_text()
    final = shell.json("run h2-opt.xyz --basis sto-3g --cas 2 2")
    assert final["e_tot"] == pytest.approx(more["e_tot"], abs=1e-8)

    other = "optimize h2.xyz --basis 6-31g --cas 2 2"
    assert "--overwrite" in shell(other, code=2).stderr
    assert "differs in basis" in shell(f"{other} -o new --checkpoint h2-opt.json", code=2).stderr
    saved = json.loads(Path("h2-opt.json").read_text())
    saved["steps"][0][1] += 1e-3
    Path("h2-opt.json").write_text(json.dumps(saved))
    assert "damaged" in shell(H2, code=2).stderr


@pytest.mark.thorough
def test_frequencies_are_those_of_analytic_gradients(shell):
    """H3+ with every orbital active is FCI, whose Hessian PySCF's gradients give independently."""
    Path("h3.xyz").write_text("3\ncharge=1\nH 0 0 0.84\nH 0 0.5 0\nH 0 -0.5 0\n")
    data = shell.json("optimize h3.xyz --basis sto-3g --cas 2 3 --frequencies")
    here = np.array(data["coordinates"]) / 0.52917721092

    def casci(coordinates):
        atoms = [("H", x) for x in coordinates]
        mol = gto.M(atom=atoms, unit="Bohr", charge=1, verbose=0)
        return mcscf.CASCI(scf.RHF(mol).run(conv_tol=1e-13), 3, 2).run()

    def gradient(shift):
        return casci(here + shift).nuc_grad_method().kernel()

    rows = [(gradient(d) - gradient(-d)) / 2e-3 for d in 1e-3 * np.eye(9).reshape(9, 3, 3)]
    hessian = np.reshape(rows, (3, 3, 3, 3)).transpose(0, 2, 1, 3)
    exact = thermo.harmonic_analysis(casci(here).mol, hessian, mass=np.full(3, 1.007825))
    assert data["frequencies"] == pytest.approx(exact["freq_wavenumber"], abs=1)
    breathing = exact["norm_mode"][2] / np.linalg.norm(exact["norm_mode"][2])
    assert abs(np.vdot(data["modes"][2], breathing)) == pytest.approx(1, abs=1e-4)
    assert sorted(data["mode_irreps"]) == ["A1", "A1", "B2"]
    assert [x["atoms"] for x in data["bonds"]] == [[1, 2], [1, 3], [2, 3]]


@pytest.mark.thorough
def test_a_saddle_point_and_a_want_of_steps_are_told(shell):
    Path("h3.xyz").write_text("3\ncharge=1\nH 0 0 0\nH 0 0 0.8\nH 0 0 -0.8\n")
    line = "optimize h3.xyz --basis sto-3g --cas 2 3 --frequencies"
    done = shell(f"{line} --max-cycles 1", code=3)
    assert "NOT CONVERGED" in done.stdout and "converged=F" in Path("h3-opt.xyz").read_text()
    data = shell.json(line)
    assert len(data["frequencies"]) == 4 and "is no minimum" in data["warnings"][0]
    assert data["frequencies"][0] == pytest.approx(data["frequencies"][1], abs=0.5)
    assert data["frequencies"][1] < 0 < data["frequencies"][2]


def test_a_dry_run_counts_the_solves(shell):
    Path("h2o.xyz").write_text("O 0 0 0\nH 0 .76 .6\nH 0 -.76 .6\n")
    line = "optimize h2o.xyz --basis sto-3g --frequencies --dry-run"
    for flags, solves in (("", (1, 5)), ("--differences", (5, 7)), ("--cas 2 2 --casci", (5, 7))):
        data = shell.json(f"{line} {flags}")
        assert (data["solves_per_step"], data["solves_for_frequencies"]) == solves
    assert "by differences, because the orbitals of a CASCI" in shell(f"{line} {flags}").stdout
    assert not list(Path().glob("*-opt*"))


def test_refusals(shell):
    Path("he.xyz").write_text("He 0 0 0\n")
    assert "two or more atoms" in shell("optimize he.xyz --basis 6-31g", code=2).stderr
    assert "one state" in shell(f"{H2} --states 2", code=2).stderr
    assert "two purposes" in shell(f"{H2} -o h2", code=2).stderr


@pytest.mark.thorough
def test_a_restart_belongs_to_its_reference(shell):
    """Two files of one molecule, which differ only in their orbitals and occupations."""
    mf = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.8", basis="6-31g", verbose=0)).run()
    for name, electrons in (("singlet", (1, 1)), ("triplet", (2, 0))):
        mc = mcscf.CASCI(mf, 4, electrons).run(natorb=True)
        molden.from_mcscf(mc, f"h2.{name}.molden")
    singlet, triplet = (f"optimize h2.{x}.molden --max-cycles 1" for x in ("singlet", "triplet"))
    first = shell.json(singlet, code=3)["energies"][0]
    kept = Path("h2-opt.json").read_text()
    assert "spin and energies" in shell(triplet, code=2).stderr

    older = {k: x for k, x in json.loads(kept).items() if k in ("identity", "steps", "energies")}
    Envelope("ctgpu optimisation checkpoint", 1, "optimisation").write_json("h2-opt.json", older)
    assert "energy of its first geometry" in shell(triplet, code=2).stderr
    Path("h2-opt.json").unlink()
    assert "not from this optimisation" in shell(triplet, code=2).stderr

    Path("h2-opt.json").write_text(kept)
    assert shell.json(f"{triplet} --overwrite", code=3)["energies"][0] > first + 0.2
    assert "multiplicity=3" in Path("h2-opt.xyz").read_text()
    assert "Resuming" not in shell(f"{triplet} --overwrite", code=3).stderr
    assert "Resuming" in shell(triplet, code=3).stderr


def test_a_written_geometry_has_the_spin_and_the_irrep_of_its_root(shell):
    data = shell.json(f"{H2} --states 1Ag,3B1u --root 1 --max-cycles 1", code=3)
    assert "multiplicity=3 irrep=B1u" in Path("h2-opt.xyz").read_text()
    again = shell.json("run h2-opt.xyz --basis sto-3g --cas 2 2")
    assert again["e_tot"] == pytest.approx(data["e_tot"], abs=1e-8)


@pytest.mark.thorough
def test_a_transition_state_has_one_imaginary_frequency(shell, monkeypatch):
    """The exchange H2 + H, with every orbital active, passes through the symmetric line."""
    Path("h3.xyz").write_text("H 0 0 0\nH 0 0 0.9\nH 0 0 -1.0\n")
    line = "optimize h3.xyz -b sto-3g --cas 3 3 --transition-state --frequencies"
    data = shell.json(line)
    first, second = (bond["length"] for bond in data["bonds"])
    assert first == pytest.approx(second, abs=1e-3)
    assert data["frequencies"][0] < -1000 and data["frequencies"][1] > 0
    assert (data["goal"], data["warnings"]) == ("transition state", [])
    assert "--overwrite" in shell("optimize h3.xyz -b sto-3g --cas 3 3", code=2).stderr
    monkeypatch.delattr(Surface, "_displaced")
    assert shell.json(line)["frequencies"] == pytest.approx(data["frequencies"])


@pytest.mark.thorough
def test_a_constraint_is_met_even_against_the_symmetry(shell):
    Path("h3.xyz").write_text("3\ncharge=1\nH 0 0 0.84\nH 0 0.5 0\nH 0 -0.5 0\n")
    Path("held.txt").write_text("$set\ndistance 1 2 1.1  # one of two that are alike\n")
    data = shell.json("optimize h3.xyz --basis sto-3g --cas 2 3 --constraints held.txt")
    here = np.array(data["coordinates"])
    assert np.linalg.norm(here[0] - here[1]) == pytest.approx(1.1, abs=1e-5)
    assert np.linalg.norm(here[0] - here[2]) == pytest.approx(
        np.linalg.norm(here[1] - here[2]), abs=1e-3
    )
    assert np.abs(data["gradient"][2]).max() < 5e-5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("$scan\ndistance 1 2 0.7 0.9 3", "not for one optimisation"),
        ("$freeze", "no constraint"),
        ("$set\ndistance 1 2 -1", "must be above zero"),
        ("$freeze\ndistance 1 3", "cannot read a constraint"),
        ("$freeze\nlength 1 2", "cannot read a constraint"),
        ("$set\ndistance 1 2 nan", "has no value"),
    ],
)
def test_bad_constraints_are_refused(shell, text, message):
    Path("held.txt").write_text(text)
    assert message in shell(f"{H2} --constraints held.txt", code=2).stderr


def test_a_constraint_that_is_not_met_is_no_result(shell, monkeypatch):
    Path("h3.xyz").write_text("3\ncharge=1\nH 0 0 0\nH 0 0 0.88072\nH 0 0 -0.88072\n")
    Path("held.txt").write_text("$set\nangle 2 1 3 120\n")
    line = "optimize h3.xyz --basis sto-3g --constraints held.txt"
    assert "Angle 2-1-3 cannot change without breaking" in shell(line, code=2).stderr
    monkeypatch.setattr(Constraints, "require_within_reach", lambda *_: None)
    monkeypatch.setattr("geometric.optimize.Optimize", lambda *_: None)
    assert "Angle 2-1-3 away from its value" in shell(line, code=3).stderr
