"""`ctgpu run` on XYZ and FCIDUMP files."""

import json
import os
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
from pyscf import gto, mcscf, scf
from pyscf.tools import fcidump

import ctgpu
from ctgpu._cli import inputs
from ctgpu._cli.flags import SHARED, with_flags
from ctgpu._driver import pipeline
from ctgpu._options import Options
from tests import data

H2 = "run h2.xyz --basis 6-31g --cas 2 2"
N2 = "run n2.xyz --basis 6-31g"


def hydrogen():
    mol = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", symmetry="D2h", verbose=0)
    return scf.RHF(mol).run(conv_tol=1e-12)


@pytest.mark.parametrize(
    "choice",
    ["--cas 6 6 --frozen auto", "--active 5-10 --frozen 1,2", "--avas 'N 2p' --cas 6 6 --frozen 2"],
)
def test_nitrogen_meets_the_known_energy(shell, choice):
    found, known = shell.json(f"{N2} {choice}"), data.load("lctsd")["n2/6-31g"]["1"]
    assert found["e_ref"] == pytest.approx(known["casscf"], abs=1e-7)
    assert found["e_tot"] == pytest.approx(known["smooth mk"], abs=2e-6)
    assert found["warnings"] == []


def test_a_radical_chosen_by_irrep_meets_the_known_energy(shell):
    found = shell.json(
        "run oh.xyz --basis 6-31g --cas 5 4 --active-irreps A1:2,B1:1,B2:1 --state-symmetry B1 "
        "--frozen 1 --truncation paper --decomposition cu"
    )
    known = data.load("lctsd")["oh/6-31g"]["0.97"]["paper cu"]
    assert found["e_tot"] == pytest.approx(known, abs=2e-6)
    assert (found["reference"]["spin"], found["reference"]["state_symmetry"]) == (1, "B1")


def test_with_no_active_space_the_reference_is_the_scf(shell):
    known = data.load("single_reference")["lih"]["lctsd"]
    assert shell.json("run lih.xyz -b cc-pvdz")["e_tot"] == pytest.approx(known, abs=1e-6)


def test_an_atom_with_nothing_to_correlate(shell):
    Path("h.xyz").write_text("H 0 0 0")
    assert shell.json("run h.xyz -b sto-3g --cas 1 1")["e_tot"] == pytest.approx(
        -0.466582, abs=1e-6
    )


def test_a_checkpoint_resumes(shell):
    shell(f"{H2} --checkpoint h2.h5 --max-steps 1", 3)
    done = shell(f"{H2} --checkpoint h2.h5 --json")
    assert "step  0" not in done.stderr
    assert json.loads(done.stdout)["e_tot"] == pytest.approx(shell.json(H2)["e_tot"], abs=1e-7)


def test_the_hamiltonian_follows_the_flags(shell):
    Path("bohr.xyz").write_text("2\n\nLi 0 0 0\nH 0 0 3\n")
    found = shell.json(
        "run bohr.xyz --unit bohr -b sto-3g -b h=6-31g --charge 1 --x2c --auxbasis def2-svp-jkfit "
        "--symmetry off"
    )
    basis = {"Li": "sto-3g", "H": "6-31g"}
    mol = gto.M(atom="Li 0 0 0; H 0 0 3", unit="Bohr", basis=basis, charge=1, spin=1, verbose=0)
    expected = scf.ROHF(mol).sfx2c1e().density_fit("def2-svp-jkfit").run().e_tot
    assert found["e_ref"] == pytest.approx(expected, abs=1e-8)


def test_a_basis_set_brings_its_core_potential(shell):
    Path("rbh.xyz").write_text("2\n\nRb 0 0 0\nH 0 0 2.4\n")
    reference = shell.json("run rbh.xyz -b def2-svp --dry-run")["reference"]
    assert (reference["electrons"], reference["core_potentials"]) == (10, ["Rb"])


def test_results_go_to_stdout_and_plain_progress_to_stderr(shell):
    done = shell(H2)
    assert f"{shell.json(H2)['e_tot']:.8f}"[:-1] in done.stdout
    assert "CASSCF(2e, 2o)" in done.stdout
    assert "residual" in done.stderr
    assert "\x1b" not in done.output
    assert shell(f"{H2} --quiet").stderr == ""


def test_an_fcidump_gives_the_energy_of_its_casci(shell):
    mf = hydrogen()
    fcidump.from_scf(mf, "integrals")
    expected = ctgpu.solve(mcscf.CASCI(mf, 2, 2).run()).e_tot
    Path("saved.txt").write_text(Path("integrals").read_text(), "utf-16", newline="\r\n")
    for name in ("integrals", "saved.txt"):
        assert shell.json(f"run {name} --cas 2 2")["e_tot"] == pytest.approx(expected, abs=1e-7)


def test_the_effective_hamiltonian_is_written_and_not_taken_for_a_bare_one(shell):
    shell("run lih.xyz -b sto-3g --cas 2 2 --active 2,3 --write-fcidump out.fcidump")
    assert "eight-fold" in shell("run out.fcidump --cas 2 2", 2).stderr


def test_a_dry_run_does_no_long_work(shell, monkeypatch):
    monkeypatch.delattr(inputs, "converge_lowest")
    monkeypatch.delattr(pipeline, "run")
    line = f"{N2} --cas 6 6 --frozen auto --dry-run"
    found = shell.json(line)
    sizes = [sum(found["reference"][x]) for x in ("frozen", "core", "active", "virtual")]
    assert sizes == [2, 2, 6, 8]
    assert found["estimate"] != shell.json(line.replace("6-31g", "cc-pvdz"))["estimate"]
    assert "B1u" in shell(line).stdout


def test_half_a_degenerate_level_is_pointed_out(shell):
    assert "degenerate" in shell.json(f"{N2} --cas 2 2 --dry-run")["warnings"][0]


def test_every_solve_option_has_a_flag():
    assert {x.name for x in fields(Options)} - {flag.name for flag in SHARED} == {"comm"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run absent.xyz", "cannot read absent.xyz"),
        ("run .", "cannot read"),
        ("run n2.xyz", "set --basis"),
        ("run n2.xyz -b cc-pvqq", "'cc-pvqq' names no basis set"),
        ("run n2.xyz -b sto-3g -b Fe=sto-3g", "Fe, which is not in the molecule"),
        (f"{N2} --ecp nonsense", "no core potential"),
        (f"{N2} --auxbasis nonsense", "no auxiliary basis"),
        (f"{N2} --frozn 2", "--frozen"),
        (f"{N2} --spin 1", "not the multiplicity"),
        (f"{N2} --charge 14", "no electrons"),
        (f"{N2} --cas 5 6", "odd number"),
        (f"{N2} --cas 6 60", "only 14 orbitals above the core"),
        (f"{N2} --active 0-3", "count from 1"),
        (f"{N2} --active 5,19", "beyond the last"),
        (f"{N2} --active 5,8 --avas N", "give one"),
        (f"{N2} --cas 2 2 --active-irreps E1:2", "not among the irreps of D2h: Ag"),
        (f"{N2} --avas 'N 3d'", "matches none of N 1s, N 2s, N 2p"),
        (f"{N2} --avas '0 N 2p'", "break D2h symmetry"),
        (f"{N2} --avas 'N 2px' --cas 4 4", "too few orbitals"),
        (f"{N2} --cas 6 6 --frozen 5", "the core has 4"),
        (f"{N2} --cas 6 6 --frozen 1,5", "5 to 10"),
        (f"{N2} --cas 6 6 --root 1", "needs --states 2"),
        (f"{N2} --tau-s -1", "--tau-s"),
        (f"{N2} --conv-tol nan", "--conv-tol"),
        (f"{N2} --checkpoint absent/n2.h5", "does not exist"),
        (f"{N2} --checkpoint n2.xyz", "two purposes"),
        (f"{N2} --write-fcidump out", "needs an active space"),
        ("run oh.xyz -b sto-3g --symmetry D2h", "does not have D2h"),
        ("run FCIDUMP -b sto-3g", "--basis does not apply"),
        ("run FCIDUMP --frozen auto", "give a count"),
        ("run FCIDUMP", "line 2: the line is cut short"),
    ],
)
def test_a_mistake_gets_its_cause_and_exit_code_2(shell, line, cause):
    Path("FCIDUMP").write_text("&FCI NORB=2,NELEC=2 /\n0.5 1 1")
    done = shell(line, 2)
    assert cause in done.stderr
    assert done.stdout == ""


def test_other_failures_have_their_own_exit_codes(shell):
    found = shell.json(f"{H2} --max-steps 1 --conv-tol 1e-9", 3)
    assert (found["error"]["kind"], found["last"]["converged"]) == ("convergence", False)
    assert "e_tot" not in found
    Path("FCIDUMP").write_text("&FCI NORB=9000,NELEC=2 /\n")
    assert shell.json("run FCIDUMP", 4)["error"]["kind"] == "memory"


def test_keywords_in_messages_become_flags_and_file_names_stay():
    text = "max_steps.h5, a/tau_s and e_tot: raise max_steps or `cas`, or set overlap='cumulant'"
    assert with_flags(text) == (
        "max_steps.h5, a/tau_s and e_tot: raise --max-steps or --cas, or set --overlap cumulant"
    )


def test_nothing_in_a_geometry_or_basis_file_is_evaluated(shell):
    code = "open('evaluated','w').write('1')"
    Path("code.xyz").write_text(f"2\n\nH 0 0 0\nH 0 0 {code}\n")
    Path("code.nw").write_text(f"H S\n  {code} 1.0\n")
    Path("good.nw").write_text("H S\n  0.4 1.0\n")
    for line in ("code.xyz -b sto-3g", "h2.xyz -b code.nw", "h2.xyz -b sto-3g --auxbasis code.nw"):
        shell(f"run {line}", 2)
    assert not Path("evaluated").exists()
    assert sum(shell.json("run h2.xyz -b good.nw --dry-run")["reference"]["virtual"]) == 1


def test_a_real_process_prints_only_json_however_verbose(shell):
    command = [sys.executable, "-m", "ctgpu", *H2.split(), "--json", "--verbose", "4"]
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    assert json.loads(done.stdout)["converged"] is True
    assert "CASSCF energy" in done.stderr


def test_importing_the_library_imports_no_front_end():
    code = "import sys, ctgpu; print(sorted({'click', 'rich', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_the_selftest_reports_and_its_failure_shows_in_the_exit_code(shell, monkeypatch):
    from ctgpu._cli import selftest

    for error, code in ((0.0, 0), (1.0, 1)):
        report = selftest.Report(("machine",), (selftest.Verdict("check", error, 1e-9),))
        monkeypatch.setattr(selftest, "run", {"numpy": report}.get)
        assert shell("selftest --backend numpy", code).stdout.strip() == report.text()


def test_a_selftest_of_a_missing_gpu_is_a_missing_resource(shell, monkeypatch):
    def absent():
        raise ctgpu.BackendError("there is no driver")

    monkeypatch.setattr("ctgpu._backends.cuda.libraries.require_driver", absent)
    monkeypatch.setattr("ctgpu._cli.request.require_driver", absent)
    monkeypatch.setitem(sys.modules, "cupy", None)
    shell("selftest --backend cuda", code=4)
