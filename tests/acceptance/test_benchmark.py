"""The benchmark's own logic, on made-up measurements: a wrong verdict would go unnoticed."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, mcscf, mrpt, scf

from bench import molcas, molecules, race, speed, targets, timing, worker
from bench.cases import CASES, GROWTH


def solved(seconds, solver_bytes=1, energy=-1.0):
    return {
        "seconds": seconds,
        "energy": energy,
        "e_ref": -0.5,
        "steps": 4,
        "commutators": 30,
        "timings": {"commutators": seconds},
        "stats": {
            "commutator_flops": {"float64": 10, "float32": 40},
            "solver_bytes": solver_bytes,
            "predicted_bytes": 100e6,
            "tiles": 0,
        },
        "max_memory": None,
        "bytes_before": 50e6,
        "peak_bytes": 250e6,
        "blas": "",
    }


def verdicts(cases):
    found = targets.judge({name: case | {"backend": "numpy"} for name, case in cases.items()})
    names = {case.title: name for name, case in CASES.items()}
    return {(names.get(v.case), v.quantity): (v.value, v.outcome) for v in found}


def test_targets_pass_miss_or_are_not_run():
    found = verdicts(
        {
            "n2": {"exact": solved(3.0), "CASPT2": {"seconds": 1.0}, "CCSD": {"seconds": 2.0}},
            "feo": {"exact": solved(1.0), "CASPT2": {"error": "not installed"}},
            "benzene": {"exact": {"error": "diverged"}, "quadratic": solved(1.0)},
            "benzene-c1": {"exact": solved(4.0), "gemm": {"rates": {"float64": 10, "float32": 20}}},
            "h24": {"exact": solved(1.0, energy=-1 - 2e-7), "release": solved(4.0)},
        }
    )
    assert found["n2", "time, exact / CASPT2"] == (3.0, "miss")
    assert found["n2", "time, exact / CCSD"] == (1.5, "pass")
    assert found["n2", "time, quadratic / exact"] == (None, "not run")
    assert found["n2", "predicted / measured peak, exact"] == (0.5, "miss")
    assert found["feo", "time, exact / CASPT2"] == (None, "not run")
    assert found["benzene", "time, quadratic / exact"] == (None, "miss")
    assert found["benzene-c1", "commutator rate / GEMM rate"] == (0.75, "pass")
    assert found["h24", "time, exact / release"] == (0.25, "pass")
    assert found["h24", "energy, exact from release, Eh"] == (pytest.approx(2e-7), "miss")


def test_every_target_reads_what_its_case_measures():
    for target in targets._targets({}):
        for name, method in target.reads:
            case = CASES[name]
            assert method in ("reference", *["gemm"] * case.gemm, *case.variants, *case.peers)


def test_growth_is_the_exponent_in_the_virtual_space():
    cases = {
        name: {"reference": {"virtual": v}, "quadratic": solved(v**4.5, 7 * v**2)}
        for name, v in zip(GROWTH, (50, 100, 172), strict=True)
    }
    found = verdicts(cases)
    assert found[None, "exponent of time in v, quadratic"] == (pytest.approx(4.5), "miss")
    assert found[None, "exponent of solver memory in v, quadratic"] == (pytest.approx(2), "pass")


@pytest.fixture
def command(monkeypatch, tmp_path):
    """Runs the command with made-up workers, and returns the jobs that it started."""
    jobs = []

    def run_worker(method, case, setting, **options):
        if method == "describe":
            return {"e_casscf": -0.5, "core": 1, "active": 2, "virtual": 3}
        jobs.append((method, options))
        return (
            {"rates": {"float64": 1, "float32": 1}, "blas": ""} if method == "gemm" else solved(1)
        )

    def run(line):
        jobs.clear()
        speed.main([*line.split(), "--out", str(tmp_path)])
        return list(jobs)

    monkeypatch.setattr(race, "run_worker", run_worker)
    monkeypatch.setattr(race, "code_digest", lambda folder: "first")
    monkeypatch.setattr(speed.report, "plot", lambda run, path: None)
    return run


def test_parts_merge_and_nothing_is_measured_twice(command, monkeypatch, tmp_path):
    def count(line):
        return Counter(method for method, _ in command(f"--repeats 1 {line}"))

    assert count("--cases benzene --variants lean --peers CCSD").keys() == {"ctgpu", "CCSD"}
    both = "--cases benzene benzene-c1 --variants lean --peers CCSD"
    assert count(both) == {"ctgpu": 1}  # CCSD is the same without symmetry
    assert count(both) == {}
    assert count("--cases benzene --variants lean --peers --fresh") == {"ctgpu": 1}
    monkeypatch.setattr(race, "code_digest", lambda folder: "second")
    assert count(both) == {"ctgpu": 2}
    cases = json.loads((tmp_path / "speed.json").read_text())["cases"]
    assert all({"lean", "CCSD"} <= cases[name].keys() for name in ("benzene", "benzene-c1"))


def test_tiles_get_half_the_untiled_peak_and_long_cases_run_once(command):
    jobs = command("--cases benzene-tz --variants lean-tiled --peers --repeats 1")
    assert [(job["lean"], job.get("max_memory")) for _, job in jobs] == [(True, None), (True, 50)]
    jobs = command("--cases benzene-tz-c1 --variants lean --peers")
    assert [job["gigabytes"] for _, job in jobs] == [10]


def test_measurements_of_another_machine_are_not_merged(command, monkeypatch):
    command("--cases")
    monkeypatch.setattr(timing, "CORES", timing.CORES + 1)
    with pytest.raises(timing.RunError, match="another machine"):
        command("--cases")


def test_this_ctgpu_cannot_pass_for_the_release(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)  # restores the path afterwards
    with pytest.raises(RuntimeError, match="ctgpu is not in"):
        worker.use_release(tmp_path)


def test_openmolcas_is_given_the_pi_orbitals_without_symmetry():
    reference = {"frozen_irreps": ["Ag"] * 6, "active_in_scf": [16, 19, 20, 21, 22, 29]}
    casscf, caspt2 = molcas.inputs(CASES["benzene-c1"].source, reference)
    assert "alter\n2\n1 17 19\n1 30 24\n" in casscf
    assert "inactive=18\nras2=6\n" in casscf
    assert "frozen=6\n" in caspt2


def test_the_optimiser_of_large_references_finds_the_casscf_of_pyscf(monkeypatch, tmp_path):
    monkeypatch.setattr(molecules, "OUT", tmp_path)
    recipe = molecules.n2_recipe(1.1, "6-31g", density_fit=True)
    theirs, _ = molecules.build(recipe)
    for symmetry in (True, False):
        ours, _ = molecules.build(replace(recipe, cached=True, symmetry=symmetry))
        assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-9)
        np.testing.assert_allclose(ours.make_rdm1(), theirs.make_rdm1(), atol=1e-4)


def test_the_median_comes_from_the_quickest_setting_that_is_right():
    times = {"slow": [5.0], "wrong": [0.1], "quick": [1.0, 3.0, 2.0]}

    def run(setting):
        if setting["name"] == "broken":
            raise timing.RunError("illegal instruction")
        return {"seconds": times[setting["name"]].pop(0), "energy": setting["name"] == "wrong"}

    settings = [{"name": name} for name in ("slow", "broken", "wrong", "quick")]
    record = timing.measure(run, settings, repeats=3, budget=float("inf"))
    assert (record["seconds"], record["setting"]) == (2.0, {"name": "quick"})


def test_freezing_a_distant_atom_in_nevpt2_removes_just_its_correlation():
    def casscf(atom):
        mf = scf.RHF(gto.M(atom=atom, basis="6-31g", verbose=0)).run(conv_tol=1e-12)
        return mcscf.CASSCF(mf, 2, 2).run(conv_tol=1e-11)

    alone, beside = casscf("Li 0 0 0; H 0 0 1.6"), casscf("Li 0 0 0; H 0 0 1.6; He 900 0 0")
    beside.mo_coeff[:, [0, 1]] = beside.mo_coeff[:, [1, 0]]  # helium first
    correction = worker.nevpt2(beside, frozen=1)["energy"] - beside.e_tot
    assert correction == pytest.approx(mrpt.NEVPT(alone).kernel(), abs=1e-7)
