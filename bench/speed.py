"""Time ctgpu beside OpenMolcas's CASPT2 and PySCF's NEVPT2 and CCSD, and judge the targets.

Every run is a fresh process on all the cores that this one may use (limit them with taskset).
The exit status is 1 if a target is missed or ctgpu fails. The first use also converges and caches
the references, which adds about ten minutes.
"""

from __future__ import annotations

import argparse
import json
import platform
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import psutil

from bench import molcas, report, targets, timing
from bench.cases import CASES, GROWTH
from bench.molecules import OUT
from bench.timing import ALL_CORES, Record, RunError, Setting, run_worker

FORMAT_VERSION = 1
PEERS = ("CASPT2", "NEVPT2", "CCSD")
SAME_ENERGY = 1e-6  # Eh, between two programs' CASSCF


class Race:
    """Measures cases in turn, trying first the setting with which each peer last did best."""

    def __init__(
        self, backend: str, peers: Sequence[str], repeats: int, budget: float, timeout: float
    ) -> None:
        self.backend, self.peers, self.timeout = backend, peers, timeout
        self.measure = partial(timing.measure, repeats=repeats, budget=budget)
        self.favourite: dict[str, Setting] = {}
        self.ccsd: dict[str, Record] = {}

    def run(self, name: str) -> Record:
        case = CASES[name]
        reference = run_worker("describe", name, ALL_CORES)
        found: Record = {"backend": self.backend, "reference": reference}

        def attempt(key: str, job: Callable[[], Record]) -> None:
            try:
                found[key] = job()
                note = f"{found[key]['seconds']:.2f} s" if "seconds" in found[key] else "done"
            except RunError as error:
                found[key], note = {"error": str(error)}, str(error)
            print(f"{case.title}: {key}: {note}", file=sys.stderr, flush=True)

        if self.backend == "cuda":  # the CPU's kernels are compiled when ctgpu is installed
            attempt("compiling", partial(self._compiling, name))
        attempt("ctgpu", partial(self._ours, name, reference))
        if case.gemm:
            attempt("gemm", partial(run_worker, "gemm", name, ALL_CORES, backend=self.backend))
        if case.fitting_error and "energy" in found["ctgpu"]:
            attempt("fitted", partial(self._fitted, name, found["ctgpu"]["energy"]))
        for peer in case.peers:
            if peer in self.peers:
                attempt(peer, partial(self._peer, peer, name, reference))
        return found

    def _compiling(self, name: str) -> Record:
        """A solve with an empty cache of GPU kernels. A second one fills the usual cache."""
        with tempfile.TemporaryDirectory() as cache:
            setting = ALL_CORES | {"CUPY_CACHE_DIR": cache}
            cold = run_worker("ctgpu", name, setting, backend=self.backend)
        run_worker("ctgpu", name, ALL_CORES, backend=self.backend)
        return {"seconds": cold["seconds"]}

    def _ours(self, name: str, reference: Record) -> Record:
        run = partial(run_worker, "ctgpu", name, backend=self.backend)
        return _same_casscf(self.measure(run, [ALL_CORES]), reference)

    def _fitted(self, name: str, exact: float) -> Record:
        run = partial(run_worker, "ctgpu", name, backend=self.backend, density_fit=True)
        record = self.measure(run, [ALL_CORES], repeats=1)
        return record | {"shift": record["energy"] - exact}

    def _peer(self, peer: str, name: str, reference: Record) -> Record:
        recipe = CASES[name].recipe
        if peer == "CASPT2":
            with molcas.prepared(recipe, reference["frozen_irreps"]) as folder:
                record = self._tuned(peer, partial(molcas.caspt2, folder), timing.molcas_settings())
            return _same_casscf(record, reference)
        run = partial(run_worker, peer, name, timeout=self.timeout)
        tuned = partial(self._tuned, peer, run, timing.pyscf_settings())
        if peer == "NEVPT2":
            return tuned()
        key = repr(replace(recipe, symmetry=True))  # PySCF's CCSD makes no use of symmetry
        if key not in self.ccsd:
            self.ccsd[key] = tuned()
        return self.ccsd[key]

    def _tuned(
        self, peer: str, run: Callable[[Setting], Record], settings: list[Setting]
    ) -> Record:
        settings.sort(key=lambda setting: setting != self.favourite.get(peer))
        record = self.measure(run, settings)
        self.favourite[peer] = record["setting"]
        return record


def _same_casscf(record: Record, reference: Record) -> Record:
    difference = record["e_ref"] - reference["e_casscf"]
    if abs(difference) > SAME_ENERGY:
        raise RunError(f"its CASSCF energy differs from PySCF's by {difference:.1e} Eh")
    return record | {"casscf_difference": difference}


def _machine(backend: str) -> Record:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "CPU": models[0] if models else platform.machine(),
        "cores": timing.CORES,
        "memory": f"{psutil.virtual_memory().total / 1e9:.0f} GB",
        "back end": backend,
        **{package: version(package) for package in ("ctgpu", "pyscf", "numpy")},
    }


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.speed", description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", choices=[*CASES, "growth"], default=list(CASES), help="default: all")
    add("--peers", nargs="*", choices=PEERS, default=PEERS, help="default: all; empty for none")
    add("--backend", choices=("numpy", "cuda"), default="numpy", help="ctgpu's back end")
    add("--repeats", type=int, default=3, help="runs behind each median (default: 3)")
    add(
        "--budget",
        type=float,
        default=60,
        help="seconds for one method on one case, after which it is not run again (default: 60)",
    )
    add(
        "--timeout",
        type=float,
        default=120,
        help="seconds after which one run of NEVPT2 or CCSD is stopped (default: 120)",
    )
    add("--out", type=Path, default=OUT, help="folder for speed.md, speed.json and speed.png")
    arguments = parser.parse_args(argv)
    if arguments.repeats < 1:
        parser.error("--repeats must be 1 or more")
    return arguments


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _arguments(argv)
    chosen = {*arguments.cases, *(GROWTH if "growth" in arguments.cases else ())}
    arguments.out.mkdir(parents=True, exist_ok=True)
    race = Race(
        arguments.backend, arguments.peers, arguments.repeats, arguments.budget, arguments.timeout
    )
    run: Record = {"version": FORMAT_VERSION, "machine": _machine(arguments.backend), "cases": {}}
    for name in CASES:
        if name in chosen:  # written after each case, so that an interrupted run leaves its figures
            run["cases"][name] = race.run(name)
            run["targets"] = [asdict(verdict) for verdict in targets.judge(run["cases"])]
            (arguments.out / "speed.json").write_text(json.dumps(run, indent=1) + "\n")
            (arguments.out / "speed.md").write_text(report.markdown(run), "utf-8")
    report.plot(run, arguments.out / "speed.png")
    print(report.markdown(run))
    failed = any(method in ("ctgpu", "fitted") for _, method, _ in report.failures(run["cases"]))
    return int(failed or any(target["outcome"] == "miss" for target in run["targets"]))


if __name__ == "__main__":
    sys.exit(main())
