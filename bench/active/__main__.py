"""Time and memory of L-CTSD on DMRG references of hydrogen chains, beside NEVPT2.

Every job runs in a fresh process and is stored, so an interrupted run resumes. Exits with 1 if a
reference or a solve fails, takes more than 16 GB, or misses its predicted memory by over 20 %.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from bench import timing
from bench.active import report
from bench.active.chains import Chain
from bench.speed import _machine
from bench.timing import Record

ROOT = Path(__file__).parents[2]
FORMAT_VERSION = 1
FULL = [Chain(n, "cc-pVDZ") for n in (8, 10, 12, 16, 20, 24)]
"""These get every method, and the rest only strong contraction."""
CHAINS = {chain.name: chain for chain in (*FULL, *(Chain(n, "6-31G") for n in (16, 24, 32, 40)))}


def run(job: str, chain: Chain, folder: Path, threads: int, limit: float | None = None) -> Record:
    """The job's record, its ``error``, or the ``limit`` in seconds that it ran into."""
    # PySCF's OpenMP threads compete with NumPy's BLAS threads unless they stand back.
    setting = timing.pyscf_settings()[0] if job == "nevpt2" else {}
    arguments = [job, str(chain.atoms), chain.basis, str(folder.resolve())]
    try:
        done = subprocess.run(
            [sys.executable, "-m", "bench.active.worker", *arguments],
            cwd=ROOT,
            env=timing.environment(setting | dict.fromkeys(timing.ALL_CORES, str(threads))),
            capture_output=True,
            text=True,
            timeout=limit,
        )
    except subprocess.TimeoutExpired:
        return {"limit": limit}
    if done.returncode:
        lines = done.stderr.strip().splitlines()
        return {"error": lines[-1] if lines else f"exit status {done.returncode}"}
    return json.loads(done.stdout.splitlines()[-1]) | {"warnings": done.stderr.strip()}


def stored(folder: Path) -> dict[str, Record]:
    """The records of one chain, by method."""
    return {path.stem: json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))}


def measure(chain: Chain, arguments: argparse.Namespace) -> None:
    """Run the jobs of a chain that have no record yet."""
    folder = arguments.out / chain.name
    folder.mkdir(parents=True, exist_ok=True)
    smaller = [stored(arguments.out / c.name) for c in FULL if c.atoms < chain.atoms]
    hopeless = any(c.get("nevpt2", {}).get("limit", 0) >= arguments.limit for c in smaller)
    for method in ("dmrg", *(m for m in arguments.methods if m == "strong" or chain in FULL)):
        path, old = folder / f"{method}.json", stored(folder).get(method)
        done = old and "error" not in old and old.get("limit", arguments.limit) >= arguments.limit
        if done and (method == "dmrg" or not arguments.fresh):
            continue
        path.unlink(missing_ok=True)
        if method == "nevpt2" and hopeless:
            continue
        job = "dmrg3" if method == "dmrg" and chain in FULL else method
        limit = arguments.limit if method == "nevpt2" else None
        record = run(job, chain, folder, arguments.threads, limit)
        path.with_suffix(".part").write_text(json.dumps(record))
        path.with_suffix(".part").replace(path)
        print(f"{chain.name} {method}: {report.outcome(record)}", flush=True)
        if method == "dmrg" and "error" in record:
            return


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _arguments(argv)
    for name, chain in CHAINS.items():
        if name in arguments.chains:
            measure(chain, arguments)
    results = {chain: found for n, chain in CHAINS.items() if (found := stored(arguments.out / n))}
    machine = _machine("numpy")
    chains = {chain.name: records for chain, records in results.items()}
    summary = {"version": FORMAT_VERSION, "machine": machine, "chains": chains}
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "active.json").write_text(json.dumps(summary, indent=1) + "\n")
    report.write(results, machine, arguments.docs)
    misses = list(report.misses(results))
    print("\n".join(misses) or "Every solve converged within its memory.")
    return int(bool(misses))


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.active", description=__doc__)
    add, methods = parser.add_argument, ("strong", "full", "nevpt2")
    add("--chains", nargs="*", choices=CHAINS, default=list(CHAINS), help="default: all")
    add("--methods", nargs="*", choices=methods, default=methods, help="default: all")
    add("--fresh", action="store_true", help="time the solves again, with the stored densities")
    add("--threads", type=int, default=timing.CORES, help="default: all cores")
    add("--limit", type=float, default=120, help="seconds for FCI and NEVPT2 (default: 120)")
    add("--out", type=Path, default=ROOT / "bench/out/active", help="for densities and records")
    add("--docs", type=Path, default=ROOT / "docs", help="where the page and the plot go")
    return parser.parse_args(argv)


if __name__ == "__main__":
    sys.exit(main())
