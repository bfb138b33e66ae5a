"""Programs and files of release 4a1bbd8 keep working.

The folder holds a program and what that release made of it. If a test here fails, change ctgpu and
not the folder; a result that was wrong is corrected in `expected_figures`. A later release or
format gets a folder of its own.

solve.h5: `water()` with `frozen=1`, stopped after one step.
scan.h5, scan_command.h5: `hydride_curve()` and `SCAN`, interrupted after three of five points.
result.json: the output of `RUN` with `--conv-tol 1e-8`. scan.json, scan.csv: that of `SCAN`.
"""

import csv
import json
import shutil
from pathlib import Path

import h5py
import pytest

import ctgpu
from tests.promises.kept import ENERGY, WITH_CASSCF, assert_extends, checksums
from tests.promises.release_4a1bbd8 import program

pytestmark = pytest.mark.filterwarnings("ignore::ctgpu.CTWarning")

FOLDER = Path(program.__file__).parent
SHA256 = {
    "figures.json": "21f5b6013504ed9da65b89f49150a54be94dca58cf5e55956ccdc16b3f7cd146",
    "program.py": "30ea8ed2e43392f04784c8a662c51030d8a98667eff8ef0568ab9f855cce51ca",
    "result.json": "3ad1a57d0806ef65190f79737e8a97d856e2781e02aa2ca0d51ad6947ad62a18",
    "scan.csv": "7f0d8f56e06863655b6c7ab9e36938969fd30cce50e1e561bb7db8d27c0c84db",
    "scan.h5": "a188015a5a2b78d49541ba7a1096630b05ea21f4f0eac5b236ba45bc42e0ac73",
    "scan.json": "d58576f45f666e643506754612b9d6b4345033d02e03404f2c2c56615b15ec15",
    "scan_command.h5": "3194344cb630e6cdce02e5cdb0bb0f722b0b140c038c58c830e44a22fcfa173e",
    "solve.h5": "5920e50814085b7d558a743b1010e0c204066936507dc3c1939f9d41eecf425e",
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(name):
    return json.loads((FOLDER / name).read_text("utf-8"))


def expected_figures():
    """The release's, but for those that were wrong."""
    figures = stored("figures.json")
    # A CASCI scan fell back from the AVAS orbitals to the SCF's after its first point. The right
    # energy is the one that the release itself gave for a single point there.
    figures["curves"][18] = figures["flags_of_the_molecule"][4]
    return figures


def assert_resumed(name, points):
    """The saved points come back as they were, timings included, and the rest are computed."""
    with h5py.File(FOLDER / name) as file:
        saved = list(json.loads(file["json"][()].tobytes())["points"].values())
    assert len(saved) == 3
    for point, old in zip(points, saved, strict=False):
        assert all(point[key] == old[key] for key in ("e_ref", "e_tot", "overlap", "seconds"))
    for point, old in zip(points, stored("scan.json")["points"], strict=True):
        assert point["e_tot"] == pytest.approx(old["e_tot"], abs=WITH_CASSCF)
        # The fourth point has an overlap only if it started from the saved orbitals.
        assert point["overlap"] == pytest.approx(old["overlap"], abs=1e-5)


def test_the_files_are_as_the_release_left_them():
    assert checksums(FOLDER) == SHA256


@pytest.mark.parametrize("case", program.CASES)
def test_the_program_gives_the_same_figures(case):
    optimises_orbitals = case.__name__ in {"states", "flags_of_the_molecule", "flags_of_a_scan"}
    tolerance = WITH_CASSCF if optimises_orbitals else ENERGY
    assert case() == pytest.approx(expected_figures()[case.__name__], abs=tolerance)


def test_the_checkpoint_of_a_solve_resumes():
    path = shutil.copy(FOLDER / "solve.h5", ".")
    with h5py.File(path) as file:
        header = json.loads(file.attrs["header"])
    with pytest.raises(ctgpu.ConvergenceError) as stopped:
        ctgpu.solve(program.water(), frozen=1, checkpoint=path, max_steps=0)
    assert stopped.value.result.n_steps == header["step"] == 1
    # An early step sums its series loosely: the release itself resumes 3e-5 Eh from the saved
    # energy, which is 5e-4 Eh from the solution.
    assert stopped.value.result.e_corr == pytest.approx(header["e_corr"], abs=1e-4)
    finished = ctgpu.solve(program.water(), frozen=1, checkpoint=path)
    assert finished.e_tot == pytest.approx(stored("result.json")["e_tot"], abs=ENERGY)


def test_the_checkpoint_of_a_scan_resumes():
    curve = program.hydride_curve(checkpoint=shutil.copy(FOLDER / "scan.h5", "."))
    assert_resumed("scan.h5", [vars(point) for point in curve.points])


def test_the_scan_command_resumes_and_writes_the_same_formats():
    shutil.copy(FOLDER / "scan_command.h5", "lih-scan.h5")
    new, old = json.loads(program.command(f"{program.SCAN} --json")), stored("scan.json")
    assert_resumed("scan_command.h5", new["points"])
    assert_extends(new, old)
    assert all(new[key] == old[key] for key in ("format", "version", "bond", "csv", "plot"))
    assert new["constants"]["r_e"] == pytest.approx(old["constants"]["r_e"], abs=1e-4)
    new_rows, old_rows = (
        list(csv.DictReader(path.read_text("utf-8").splitlines()))
        for path in (Path("lih-scan.csv"), FOLDER / "scan.csv")
    )
    assert_extends(new_rows, old_rows)
    assert [float(row["e_tot"]) for row in new_rows] == pytest.approx(
        [float(row["e_tot"]) for row in old_rows], abs=WITH_CASSCF
    )


def test_the_json_result_keeps_its_keys_and_their_meaning():
    new = json.loads(program.command(f"{program.RUN} --conv-tol 1e-8 --json"))
    old = stored("result.json")
    assert_extends(new, old)
    assert all(new[key] == old[key] for key in ("format", "version", "converged", "directions"))
    for key in "e_tot", "e_ref", "e_corr", "e_unrelaxed", "e_states":
        assert new[key] == pytest.approx(old[key], abs=ENERGY)
    for key in "method", "orbitals", "reference":
        assert {name: new[key][name] for name in old[key]} == old[key]
