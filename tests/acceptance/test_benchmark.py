"""The benchmark's own logic, on made-up measurements: a wrong verdict would go unnoticed."""

import pytest
from pyscf import gto, mcscf, mrpt, scf

from bench import targets, timing, worker
from bench.cases import CASES, GROWTH


def solved(seconds, solver_bytes=1):
    return {
        "seconds": seconds,
        "timings": {"commutators": seconds},
        "stats": {
            "commutator_flops": {"float64": 10, "float32": 40},
            "solver_bytes": solver_bytes,
            "predicted_bytes": 100,
        },
        "bytes_before": 50,
        "peak_bytes": 250,
    }


def verdicts(cases):
    found = targets.judge({name: case | {"backend": "numpy"} for name, case in cases.items()})
    return {(v.case, v.quantity): (v.value, v.outcome) for v in found}


def test_targets_pass_miss_or_are_not_run():
    found = verdicts(
        {
            "n2": {"ctgpu": solved(3.0), "CASPT2": {"seconds": 1.0}, "CCSD": {"seconds": 2.0}},
            "feo": {"ctgpu": solved(1.0), "CASPT2": {"error": "not installed"}},
            "benzene": {"ctgpu": {"error": "diverged"}, "CCSD": {"seconds": 9.0}},
            "benzene-c1": {"ctgpu": solved(4.0), "gemm": {"rates": {"float64": 10, "float32": 20}}},
        }
    )
    assert found[CASES["n2"].title, "time / CASPT2"] == (3.0, "miss")
    assert found[CASES["n2"].title, "time / CCSD"] == (1.5, "pass")
    assert found[CASES["n2"].title, "predicted / measured peak"] == (0.5, "miss")
    assert found[CASES["feo"].title, "time / CASPT2"] == (None, "not run")
    assert found[CASES["benzene"].title, "time / CCSD"] == (None, "miss")
    assert found[CASES["benzene-c1"].title, "commutator rate / GEMM rate"] == (0.75, "pass")


def test_growth_is_the_exponent_in_the_virtual_space():
    cases = {
        name: {"reference": {"virtual": v}, "ctgpu": solved(v**4.5, 7 * v**2)}
        for name, v in zip(GROWTH, (50, 100, 172), strict=True)
    }
    found = {quantity: result for (_, quantity), result in verdicts(cases).items()}
    assert found["exponent of time in v"] == (pytest.approx(4.5), "miss")
    assert found["exponent of solver memory in v"] == (pytest.approx(2), "pass")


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
