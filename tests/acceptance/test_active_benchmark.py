"""The benchmark of large active spaces, on a chain that FCI can check."""

import json

import numpy as np
import pytest
from pyscf import mcscf, scf

import ctgpu
from bench.active import __main__ as benchmark
from bench.active import chains, report

pytest.importorskip("pyblock2")

CHAIN = chains.Chain(4, "cc-pVDZ")
OPTIONS = {"full": {}, "strong": {"contraction": "strong", "overlap": "cumulant"}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("active")


@pytest.fixture(scope="module")
def command(folder):
    arguments = ["--threads", "1", "--out", str(folder), "--docs", str(folder)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(benchmark, "FULL", [CHAIN])
        patch.setattr(benchmark, "CHAINS", {CHAIN.name: CHAIN})
        yield lambda *more: benchmark.main([*arguments, *more])


@pytest.fixture(scope="module")
def records(command, folder):
    assert command() == 0
    return json.loads((folder / "active.json").read_text())["chains"][CHAIN.name]


@pytest.mark.thorough
def test_the_stored_densities_give_the_energies_of_an_fci_reference(records, folder):
    mc = mcscf.CASCI(scf.RHF(CHAIN.mol).run(), 4, 4)
    mc.kernel(chains.natural_orbitals(CHAIN, folder / CHAIN.name))
    assert records["dmrg"]["energy"] == pytest.approx(records["nevpt2"]["e_ref"], abs=1e-7)
    for method, options in OPTIONS.items():
        expected = ctgpu.solve(mc, **options)
        assert records[method]["energy"] == pytest.approx(expected.e_tot, abs=1e-6)
        assert f"{1e3 * expected.e_corr:.1f}" in (
            folder / "validation" / "active-spaces.md"
        ).read_text("utf-8")
    assert (folder / "images" / "active.png").exists()


@pytest.mark.thorough
def test_localised_orbitals_without_symmetry_give_the_same_energy(records):
    local, virtual = CHAIN.orbitals()
    integrals = CHAIN.integrals(np.hstack([local, virtual]))
    with chains.dmrg(CHAIN, local) as (driver, mps, _):
        result = ctgpu.solve(ctgpu.Reference.from_block2(driver, mps, **integrals))
    assert result.e_tot == pytest.approx(records["full"]["energy"], abs=1e-6)


@pytest.mark.thorough
def test_a_run_resumes_and_a_fresh_one_keeps_the_densities(records, command, monkeypatch):
    jobs = []
    monkeypatch.setattr(benchmark, "run", lambda job, *_: jobs.append(job) or records[job])
    assert (command(), jobs) == (0, [])
    assert (command("--fresh"), jobs) == (0, ["strong", "full", "nevpt2"])


@pytest.mark.thorough
def test_a_job_reports_its_failure_or_its_time_limit(tmp_path):
    assert "reference.npz" in benchmark.run("full", CHAIN, tmp_path, 1)["error"]
    assert benchmark.run("nevpt2", CHAIN, tmp_path, 1, limit=1e-3) == {"limit": 1e-3}


def test_failures_excess_memory_and_wrong_predictions_are_misses():
    def misses(predicted, added, before=1e8):
        record = {"stats": {"predicted_bytes": predicted}, "bytes_before": before}
        record["peak_bytes"] = record["process_bytes"] = before + added
        return list(report.misses({CHAIN: {"full": record, "nevpt2": {"limit": 1}}}))

    assert not misses(5.5e9, 5e9)
    assert misses(7e9, 5e9) == ["h4-cc-pvdz full: predicted 7.00 GB, took 5.00 GB"]
    assert misses(1e8, 5e9)
    assert misses(9e9, 9e9, before=8e9) == ["h4-cc-pvdz full: took 17.0 GB"]
    assert list(report.misses({CHAIN: {"strong": {"error": "diverged"}}}))
