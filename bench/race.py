"""Takes the measurements of the speed benchmark that a run still lacks."""

from __future__ import annotations

import hashlib
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bench import molcas, timing
from bench.cases import CASES, UNTILED, VARIANTS
from bench.molecules import Recipe
from bench.timing import ALL_CORES, OverrunError, Record, RunError, Setting, run_worker

ROOT = Path(__file__).parent.parent
SAME_ENERGY = 1e-6  # Eh, between two programs' CASSCF
FITTING_ERROR = 2e-3  # the same, where each fits the integrals in its own way


def code_digest(folder: Path) -> str:
    """Identifies the ctgpu in a checkout or an installation by its source."""
    digest = hashlib.sha256()
    for pattern in ("ctgpu/**/*.py", "kernels/*.c*", "kernels/*.h"):
        for path in sorted(folder.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


@dataclass
class Race:
    """Adds to ``cases``, which holds a record for each method of each case."""

    cases: dict[str, Record]
    backend: str = "numpy"
    release: Path | None = None
    repeats: int = 3
    budget: float = 30
    timeout: float = 120

    def methods(self, name: str, chosen: Collection[str]) -> list[str]:
        """Those of ``chosen`` that a case has, and what goes with them, in running order."""
        case = CASES[name]
        variants = [variant for variant in case.variants if variant in chosen]
        # The CPU's kernels are compiled when ctgpu is installed.
        compiling = ["compiling"] * (self.backend == "cuda" and bool(variants) and not case.long)
        gemm = ["gemm"] * (case.gemm and "exact" in variants)
        peers = [p for p in case.peers if p in chosen and (p != "release" or self.release)]
        return compiling + variants + gemm + peers

    def run(self, name: str, chosen: Collection[str]) -> Iterator[str]:
        """Measure what is missing or out of date, and yield each method when it is recorded."""
        untiled = [UNTILED[variant] for variant in chosen if variant in UNTILED]
        needed = untiled if UNTILED.keys() & CASES[name].variants else []
        for method in self.methods(name, [*chosen, *needed]):
            if self._is_current(name, method):
                continue
            found, stamp = self._described(name), self._stamp(method)
            try:
                record = self._measure(name, method)
            except OverrunError as error:
                record = {"error": str(error), "timeout": self.timeout}
            except RunError as error:
                record = {"error": str(error)}
            found[method] = record | stamp
            note = f"{record['seconds']:.2f} s" if "seconds" in record else record.get("error")
            print(f"{CASES[name].title}: {method}: {note or 'done'}", file=sys.stderr, flush=True)
            yield method

    def prepare(self, name: str, chosen: Collection[str]) -> None:
        """Converge and cache the references of a case, and time nothing."""
        self._described(name)
        if "CASPT2" in self.methods(name, chosen):
            molcas.converged(CASES[name].source, self.cases[name]["reference"])

    def _described(self, name: str) -> Record:
        if name not in self.cases:
            reference = run_worker("describe", name, timing.pyscf_settings()[0])
            self.cases[name] = {"backend": self.backend, "reference": reference}
        return self.cases[name]

    def _stamp(self, method: str) -> Record:
        if method == "release":
            return {"code": code_digest(self.release)}
        return {"code": code_digest(ROOT)} if method in (*VARIANTS, "compiling") else {}

    def _is_current(self, name: str, method: str) -> bool:
        record = self.cases.get(name, {}).get(method)
        if record is None or not self._stamp(method).items() <= record.items():
            return False
        return "error" not in record or record.get("timeout", 0) >= self.timeout

    def _measure(self, name: str, method: str) -> Record:
        if method == "gemm":
            return run_worker("gemm", name, ALL_CORES, backend=self.backend)
        if method == "compiling":
            return self._compiling(name)
        if method == "release":
            return self._ctgpu(name, release=str(self.release))
        if method in VARIANTS:
            return self._ctgpu(name, **VARIANTS[method], **self._memory(name, method))
        if method == "CASPT2":
            return self._caspt2(name)
        if method == "CCSD" and (twin := self._twin(name)):
            return self.cases[twin]["CCSD"]
        run = partial(run_worker, method, name, timeout=self.timeout)
        return self._tuned(name, method, run, timing.pyscf_settings())

    def _twin(self, name: str) -> str | None:
        """A case with CCSD that differs only in symmetry, of which PySCF's CCSD makes no use."""
        recipe = CASES[name].source
        other = replace(recipe, symmetry=not recipe.symmetry)
        alike = (twin for twin, case in CASES.items() if case.source == other)
        return next((twin for twin in alike if self._is_current(twin, "CCSD")), None)

    def _memory(self, name: str, variant: str) -> Record:
        if variant not in UNTILED:
            return {"gigabytes": CASES[name].limit(variant)} if self.backend == "numpy" else {}
        untiled = self.cases[name][UNTILED[variant]]
        if "error" in untiled or untiled["stats"]["tiles"]:
            raise RunError("there is no untiled solve to compare with")
        return {"max_memory": untiled["stats"]["predicted_bytes"] / 2e6}

    def _compiling(self, name: str) -> Record:
        """A solve with an empty cache of GPU kernels. A second one fills the usual cache."""
        options = VARIANTS[CASES[name].variants[0]]
        run = partial(run_worker, "ctgpu", name, backend=self.backend, **options)
        with tempfile.TemporaryDirectory() as cache:
            cold = run(ALL_CORES | {"CUPY_CACHE_DIR": cache})
        run(ALL_CORES)
        return {"seconds": cold["seconds"]}

    def _ctgpu(self, name: str, **options: object) -> Record:
        run = partial(run_worker, "ctgpu", name, backend=self.backend, **options)
        record = self._timed(name, run, [ALL_CORES])
        refitted = options.get("density_fit")
        return self._same_casscf(name, record, FITTING_ERROR if refitted else SAME_ENERGY)

    def _caspt2(self, name: str) -> Record:
        recipe = CASES[name].source
        with molcas.prepared(recipe, self.cases[name]["reference"]) as folder:
            run = partial(molcas.caspt2, folder)
            record = self._tuned(name, "CASPT2", run, timing.molcas_settings())
        return self._same_casscf(name, record, FITTING_ERROR if recipe.density_fit else SAME_ENERGY)

    def _tuned(
        self, name: str, peer: str, run: Callable[[Setting], Record], settings: list[Setting]
    ) -> Record:
        """Start with the setting that won the peer's longest search so far."""
        records = (case.get(peer, {}) for case in self.cases.values())
        searched = [record for record in records if len(record.get("tried", ())) > 1]
        if searched:
            favourite = max(searched, key=lambda record: record["seconds"])["setting"]
            settings = sorted(settings, key=lambda setting: setting != favourite)
        return self._timed(name, run, settings)

    def _timed(
        self, name: str, run: Callable[[Setting], Record], settings: list[Setting]
    ) -> Record:
        def steady(setting: Setting) -> Record:
            return timing.undisturbed(partial(run, setting))

        if CASES[name].long:
            return timing.measure(steady, settings[:1], 1, self.budget)
        return timing.measure(steady, settings, self.repeats, self.budget)

    def _same_casscf(self, name: str, record: Record, tolerance: float) -> Record:
        if not isinstance(CASES[name].source, Recipe):
            return record
        difference = record["e_ref"] - self.cases[name]["reference"]["e_casscf"]
        if abs(difference) > tolerance:
            raise RunError(f"its CASSCF energy differs from PySCF's by {difference:.1e} Eh")
        return record | {"casscf_difference": difference}
