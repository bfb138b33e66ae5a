"""`ctgpu scan`."""

import csv
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from pyscf import gto

import ctgpu
from ctgpu._cli import values
from ctgpu._molecule.mole import masses_of
from ctgpu._scan.geometry import lay_out

SCAN = "scan h2.xyz --basis 6-31g --cas 2 2"


def table(name="h2-scan.csv"):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0.9:1.2:0.1", [0.9, 1.0, 1.1, 1.2]),
        ("1:2:0.5,2:3:1, 5", [1, 1.5, 2, 3, 5]),
        ("2:1:0.5", [2, 1.5, 1]),
        ("1:2:0.4", [1, 1.4, 1.8]),
    ],
)
def test_distances(text, expected):
    assert values.distances(text) == expected


def test_a_scan_writes_its_table_its_plot_and_its_constants(shell):
    found = shell.json(f"{SCAN} --distances 0.66:0.82:0.04")
    energies = [point["e_tot"] for point in found["points"]]
    assert [float(row["e_tot"]) for row in table()] == pytest.approx(energies, abs=1e-10)
    single = shell.json("run h2.xyz --basis 6-31g --cas 2 2")["e_tot"]
    assert energies[2] == pytest.approx(single, abs=1e-7)
    assert 0.74 < found["constants"]["r_e"] < 0.76
    assert found["constants"]["d_e"] is None
    assert Path("h2-scan.png").read_bytes().startswith(b"\x89PNG")
    assert not Path("h2-scan.h5").exists()


def test_frames_with_a_bond_as_the_coordinate(shell):
    Path("h3.xyz").write_text("".join(f"3\n\nH 0 0 0\nH 0 0 0.8\nH 0 0 {z}\n" for z in (2.8, 2.6)))
    done = shell("scan h3.xyz -b sto-3g --cas 3 3 --bond 2 3 -o out --plot out.pdf")
    assert [row["r_angstrom"] for row in table("out.csv")] == ["2", "1.8"]
    assert Path("out.pdf").read_bytes().startswith(b"%PDF")
    assert "Wrote out.csv and out.pdf" in done.stdout
    assert "use ctgpu scan" in shell("run h3.xyz -b sto-3g", 2).stderr


def test_failed_points_give_exit_code_3_and_are_retried(shell):
    line = f"{SCAN} --distances 0.7,0.8"
    assert "failed" in shell(f"{line} --max-steps 1", 3).stdout
    assert [row["status"] for row in table()] == ["failed", "failed"]
    shell(line)
    assert [row["status"] for row in table()] == ["ok", "ok"]


@pytest.mark.thorough
def test_a_killed_scan_resumes_at_its_next_point(shell):
    line = f"{SCAN} --distances 0.7:1.1:0.1"
    command = [sys.executable, "-m", "ctgpu", *line.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, encoding="utf-8") as process:
        next(text for text in process.stderr if "point 3/5" in text)
        process.kill()
    assert len(table()) >= 2
    log = shell(line).stderr
    assert "Resuming" in log
    assert "point 2/5" not in log
    resumed = [float(row["e_tot"]) for row in table()]
    whole = [point["e_tot"] for point in shell.json(line)["points"]]
    assert resumed == pytest.approx(whole, abs=1e-7)


@pytest.mark.thorough
def test_a_terminal_gets_a_progress_bar(shell):
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "ctgpu", *SCAN.split(), "--distances", "0.7,0.8"]
    environment = {"TERM": "xterm", "COLUMNS": "100"}
    environment |= {k: v for k, v in os.environ.items() if "PATH" in k or "THREADS" in k}
    shown = b""
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        with suppress(OSError):  # how Linux says that the other end has closed
            while part := os.read(ours, 4096):
                shown += part
    os.close(ours)
    assert process.returncode == 0
    assert "━" in shown.decode()
    assert " s] " not in shown.decode()


def test_a_dry_run_lists_the_points_and_writes_nothing(shell):
    before = set(Path().iterdir())
    assert "3 points: H1-H2 = 1 1.5 2" in shell(f"{SCAN} --distances 1:2:0.5 --dry-run").stdout
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "needs --distances"),
        ("--distances 1:2", "FIRST:LAST:STEP"),
        ("--distances 1:2:0", "too small"),
        ("--distances 0:1:0.5", "positive"),
        ("--distances 1 --bond 1 3", "two different atoms"),
        ("--distances 1 --plot curve.doc", "picture format"),
        ("--distances 1 -o absent/curve", "does not exist"),
        ("--distances 1 --frozen 1", "--frozen"),
        ("--distances 1 --checkpoint n2.xyz", "not a checkpoint"),
    ],
)
def test_a_mistake_gets_its_cause_and_exit_code_2(shell, flags, cause):
    assert cause in shell(f"{SCAN} {flags}", 2).stderr


@pytest.mark.thorough
def test_overwrite_starts_afresh_whatever_the_checkpoint_holds(shell):
    line = "scan h2.xyz --basis sto-3g --checkpoint kept.h5 --plot a.svg --distances"
    shell(f"{line} 0.7")
    assert "Resuming" not in shell(f"{line} 0.7 --overwrite").stderr
    assert shell.json(f"{line} 0.8 --overwrite")["points"][0]["coordinate"] == 0.8


def test_the_irrep_and_isotopes_of_a_file_belong_to_its_scan(shell):
    def write(irrep):
        Path("a.xyz").write_text(f"2\nirrep={irrep}\nD 0 0 0\nD 0 0 0.74\n")

    line = "scan a.xyz --basis sto-3g --cas 2 2 --distances 0.74 --checkpoint a.h5 --plot a.svg"
    write("B1u")
    (point,) = shell.json(line)["points"]
    mol = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", symmetry=True, verbose=0)
    assert ctgpu.scan(mol, "a.xyz", cas=(2, 2)).e_tot == pytest.approx([point["e_tot"]], abs=1e-7)
    assert masses_of(lay_out(mol, "a.xyz", None, None).molecules[0]) == [2.014102] * 2
    assert not mol.nucprop
    write("Ag")
    assert "another scan" in shell(line, 2).stderr
    assert "irrep = 'B1u', not 'Ag'" in shell(f"{line} --output b", 2).stderr


def test_saved_orbitals_do_not_start_a_molecule_that_has_been_turned(shell):
    line = "scan a.xyz --basis 6-31g --distances 0.7,0.8 --plot a.svg"
    Path("a.xyz").write_text("H 0 0 0\nH 0 0 0.74\n")
    shell(f"{line} --max-steps 1", 3)
    Path("a.xyz").write_text("H 0 0 0\nH 0.74 0 0\n")
    assert "the orientation of its molecule" in shell(line, 2).stderr
    Path("a.xyz").write_text("H 1 0 0\nH 1 0 0.74\n")
    shell(line)


def test_an_open_shell_keeps_its_table_when_its_file_gains_its_own_irrep(shell):
    line = "scan a.xyz --basis sto-3g --cas 2 2 --spin 2 --distances 0.74 --plot a.svg"
    Path("a.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    shell(line)
    for irrep, code in (("B2u", 2), ("B1u", 0)):
        Path("a.xyz").write_text(f"2\nirrep={irrep}\nH 0 0 0\nH 0 0 0.74\n")
        assert ("another scan" in shell(line, code).stderr) == bool(code)
