"""Programs and files of release 42be918 keep working. If a test fails, change ctgpu.

each.root0.h5, each.root1.h5: `each_root()`, stopped after one step of each state.
lih-opt.json, lih-opt.xyz: `OPTIMIZE` with `--max-cycles 1`.
structure.json: the output of `OPTIMIZE` with `--frequencies`.
states.h5, scan.json: the checkpoint and the output of `SCAN`.
irrep.h5, irrep.csv: `H2_SCAN` with `irrep=B1u` in its file, stopped after the first point.
h2-opt.json, h2-opt.xyz: `H2_OPTIMIZE` with `irrep=B1u` in its file, and `--max-cycles 1`.
nuclei.h5: a scan of H2 with Gaussian nuclei.
result.json: the output of `EACH` with `--conv-tol 1e-8`.
"""

import json
import os
import shutil
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyscf import gto

import ctgpu
from tests.promises.kept import ENERGY, WITH_CASSCF, assert_extends, checksums

if os.environ.get("CTGPU_REQUIRE_EXTRAS") != "1":
    pytest.importorskip("geometric", reason="needs geomeTRIC: install ctgpu[optimize]")
program = import_module("tests.promises.release_42be918.program")

pytestmark = pytest.mark.filterwarnings("ignore::ctgpu.CTWarning")

FOLDER = Path(program.__file__).parent
SHA256 = {
    "each.root0.h5": "4c67c9ffcc9778b4f8275d452b2e134e606bc383479b5738c2569ba103b360eb",
    "each.root1.h5": "b5846a2d334a994c1a73d5034c7588b8325535458c126fde82d021ee50635e0a",
    "figures.json": "ea7af0251528e68f727f954f5e89c482addfbfc87d94cb7ff64a32043c970adb",
    "h2-opt.json": "a07442c950e543a1f0e0ad9b22ce488fb0ea2b4991b1b284a6f770586685b22c",
    "h2-opt.xyz": "2d496d08bed034e5fc8bd37b291aaf4de901e58dd21a9d2ce679a30e4e825c19",
    "irrep.csv": "4bd735084745b396bf83e683310f359910eaa95de358b041a0f832c98498e877",
    "irrep.h5": "8dc2f311d914431f21b2c8e74f566d74ff82df8c13c20ab243bad861626d6c53",
    "lih-opt.json": "d4bf4630c809ce1f8152ca15d08595dd201271d274f5e6a5ed92ad5adc76900c",
    "lih-opt.xyz": "c314ffaf51c5e6f560bfe8adcf38ec006cce75d2f55285f25d04c73efd73ee0a",
    "nuclei.h5": "8fa2a846505bb53dd5b2ecf1660d94232a3ba55208d2a24b2430e14f095a59f6",
    "program.py": "a24dfd1c087296164adbfa18fbe96b0d7d803ccab10175a1c9791ad03c746bb6",
    "result.json": "7ef74aae42563a544d7e15a64d53af9b4cf43121edf9831d4533621c46276647",
    "scan.json": "b10391b96acdf7eef73432046e7d47f51af7af66f15b49f9fc2cb6aa47097029",
    "states.h5": "9f8fbb85333cf7c1d5e1a0ea9e8951aea9d4ef7754e9445825918513c23dbdab",
    "structure.json": "5b7991ed19e8ddbfc10998706519282887c1d3cfb56e05e5b8de3986c1b33968",
}
H2_SCAN = "scan h2.xyz -b 6-31g --cas 2 2 --distances 0.7,0.8 -o irrep --plot irrep.svg"
H2_OPTIMIZE = "optimize h2.xyz -b 6-31g --cas 2 2"
H2_ENERGIES = [-1.15031561, -1.15016837]
QUICK = {"methods", "roots"}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(name):
    return json.loads((FOLDER / name).read_text("utf-8"))


def test_the_files_are_as_the_release_left_them():
    assert checksums(FOLDER) == SHA256


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, marks=[pytest.mark.thorough] * (x.__name__ not in QUICK))
        for x in program.CASES
    ],
)
def test_the_program_gives_the_same_figures(case):
    tolerance = ENERGY if case.__name__ in QUICK else WITH_CASSCF
    found, expected = case(), stored("figures.json")[case.__name__]
    if case is program.scanners_and_gradients:
        # The release's gradients were central differences, off by up to 4e-6 Eh/bohr themselves.
        for k in (4, 2):
            assert found.pop(k) == pytest.approx(expected.pop(k), abs=1e-5)
    assert found == pytest.approx(expected, abs=tolerance)


def test_the_checkpoints_of_each_root_resume():
    headers = []
    for root in range(2):
        with h5py.File(shutil.copy(FOLDER / f"each.root{root}.h5", ".")) as file:
            headers.append(json.loads(file.attrs["header"]))
    with pytest.raises(ctgpu.ConvergenceError) as stopped:
        program.each_root(checkpoint="each.h5", max_steps=0)
    for solve, header in zip(stopped.value.result._details.solves, headers, strict=True):
        assert solve.n_steps == header["step"] == 1
        assert solve.e_corr == pytest.approx(header["e_corr"], abs=1e-4)  # a loosely summed step
    finished = program.each_root(checkpoint="each.h5")
    assert finished.e_states == pytest.approx(stored("figures.json")["roots"][2:4], abs=ENERGY)


@pytest.mark.thorough
def test_an_optimisation_resumes_and_writes_the_same_format():
    for name in ("lih-opt.json", "lih-opt.xyz"):
        shutil.copy(FOLDER / name, ".")
    new, old = program.printed(f"{program.OPTIMIZE} --frequencies"), stored("structure.json")
    # Only steps that were read, and not computed again, are the same to the last bit.
    assert new["energies"][:2] == [energy for _, energy, _ in stored("lih-opt.json")["steps"]]
    assert_extends(new, old)
    assert all(new[key] == old[key] for key in ("format", "version", "symbols", "mode_irreps"))
    assert new["converged"] and set(new["files"]) >= set(old["files"])
    assert new["e_tot"] == pytest.approx(old["e_tot"], abs=WITH_CASSCF)
    assert np.array(new["coordinates"]) == pytest.approx(np.array(old["coordinates"]), abs=1e-4)
    assert new["frequencies"] == pytest.approx(old["frequencies"], abs=1)


def test_the_checkpoint_of_a_scan_of_several_states_is_read():
    shutil.copy(FOLDER / "states.h5", ".")
    new, old = program.printed(f"{program.SCAN} --checkpoint states.h5"), stored("scan.json")
    assert_extends(new, old | {"warnings": []})  # those of saved points stay with the points
    for point, saved in zip(new["points"], old["points"], strict=True):
        assert all(point[key] == saved[key] for key in ("e_states", "seconds", "warnings"))


@pytest.mark.parametrize("irrep", ["Ag", "B1u"])
def test_a_scan_whose_file_names_an_irrep_resumes_in_its_own_state(irrep):
    """The release ignored the comment, so its files are the same for either."""
    Path("h2.xyz").write_text(f"2\nirrep={irrep}\nH 0 0 0\nH 0 0 0.74\n")
    for name in ("irrep.h5", "irrep.csv"):
        shutil.copy(FOLDER / name, ".")
    for _ in range(2):  # the second time from the files that the first has saved
        new = program.printed(f"{H2_SCAN} --checkpoint irrep.h5")
        assert [x["e_tot"] for x in new["points"]] == pytest.approx(H2_ENERGIES, abs=WITH_CASSCF)
        assert round(new["points"][0]["seconds"], 2) == 0.46
        assert any("ignored irrep=" in text for text in new["warnings"]) == (irrep == "B1u")


@pytest.mark.thorough
def test_an_optimisation_whose_file_names_an_irrep_resumes_in_its_own_state():
    Path("h2.xyz").write_text("2\nirrep=B1u\nH 0 0 0\nH 0 0 0.9\n")
    for name in ("h2-opt.json", "h2-opt.xyz"):
        shutil.copy(FOLDER / name, ".")
    program.printed(f"{H2_OPTIMIZE} --max-cycles 2", 3)
    new = program.printed(H2_OPTIMIZE)  # from the files that today's code has saved
    assert new["energies"][:2] == [energy for _, energy, _ in stored("h2-opt.json")["steps"]]
    assert new["e_tot"] == pytest.approx(-1.15184915, abs=WITH_CASSCF)
    assert any("ignored irrep=" in text for text in new["warnings"])
    afresh = program.printed(f"{H2_OPTIMIZE} --overwrite --max-cycles 1", 3)
    assert afresh["reference"]["state_symmetry"] == "B1u"


def test_a_table_is_replaced_only_if_its_state_is_the_one_that_the_file_names():
    shutil.copy(FOLDER / "irrep.csv", ".")
    Path("h2.xyz").write_text("2\nirrep=B1u\nH 0 0 0\nH 0 0 0.74\n")
    assert "another scan" in program.printed(H2_SCAN, 2)["error"]["message"]
    Path("h2.xyz").write_text("2\nirrep=Ag\nH 0 0 0\nH 0 0 0.74\n")
    points = program.printed(H2_SCAN)["points"]
    assert [x["e_tot"] for x in points] == pytest.approx(H2_ENERGIES, abs=WITH_CASSCF)


def test_the_checkpoint_of_a_scan_with_gaussian_nuclei_is_read(monkeypatch):
    mol = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", nucmod="G", verbose=0)
    monkeypatch.delattr("ctgpu._scan.run.reference_at")
    with pytest.warns(ctgpu.CTWarning, match="which model of the nuclei"):
        curve = ctgpu.scan(mol, distances=[0.7], checkpoint=shutil.copy(FOLDER / "nuclei.h5", "."))
    assert curve.e_tot == pytest.approx([-1.13662135], abs=1e-8)


def test_the_json_of_several_states_keeps_its_keys_and_their_meaning():
    new, old = program.printed(f"{program.EACH} --conv-tol 1e-8"), stored("result.json")
    assert_extends(new, old)
    assert all(new[key] == old[key] for key in ("format", "version", "label", "converged"))
    for ours, theirs in zip([new, *new["solves"]], [old, *old["solves"]], strict=True):
        for key in "e_tot", "e_ref", "e_states", "natural_occupations":
            assert ours[key] == pytest.approx(theirs[key], abs=ENERGY)
    for ours, theirs in zip(new["states"], old["states"], strict=True):
        assert {key: ours[key] for key in theirs} == pytest.approx(theirs, abs=1e-5)
