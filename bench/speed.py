"""Time ctgpu beside CASPT2, NEVPT2, CCSD and an earlier release, and judge the targets.

Every run is a fresh process on all the cores that this one may use (limit them with taskset).
Each measurement joins those already in the report, so parts can be run one by one and an
interrupted run resumes. One that is there is taken again only if it failed, if ctgpu's source has
changed since, or with --fresh. The exit status is 1 if a target is missed or ctgpu fails.
"""

from __future__ import annotations

import argparse
import json
import platform
import sys
from collections.abc import Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import psutil

from bench import report, targets, timing
from bench.cases import CASES, GROWTH, PEERS, VARIANTS
from bench.molecules import OUT
from bench.race import Race
from bench.timing import Record, RunError

FORMAT_VERSION = 2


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
    add, everything = parser.add_argument, "default: all; empty for none"
    add("--cases", nargs="*", choices=[*CASES, "growth"], default=list(CASES), help=everything)
    add("--variants", nargs="*", choices=VARIANTS, default=list(VARIANTS), help=everything)
    add("--peers", nargs="*", choices=PEERS, default=PEERS, help=everything)
    add(
        "--release",
        type=lambda name: Path(name).resolve(),
        metavar="FOLDER",
        help="holds the ctgpu of the peer 'release', which the targets take to be 4a1bbd8: "
        "git worktree add ../old 4a1bbd8 && pip install --no-deps --target FOLDER ../old",
    )
    add("--backend", choices=("numpy", "cuda"), default="numpy", help="ctgpu's back end")
    add("--repeats", type=int, default=Race.repeats, help="runs behind a median (%(default)s)")
    add(
        "--budget",
        type=float,
        default=Race.budget,
        help="seconds for one method on one case, after which it is not run again (%(default)s)",
    )
    add(
        "--timeout",
        type=float,
        default=Race.timeout,
        help="seconds after which one run of NEVPT2 or CCSD is stopped (%(default)s)",
    )
    add("--fresh", action="store_true", help="take the chosen measurements again")
    add("--publish", action="store_true", help="write the tables of docs/validation/performance.md")
    add("--prepare", action="store_true", help="only converge and cache the references")
    add("--out", type=Path, default=OUT, help="folder for speed.md, speed.json and speed.png")
    arguments = parser.parse_args(argv)
    if arguments.repeats < 1:
        parser.error("--repeats must be 1 or more")
    if arguments.release and not (arguments.release / "ctgpu" / "__init__.py").exists():
        parser.error(f"{arguments.release} holds no ctgpu; --help shows how to put one there")
    if arguments.peers is not PEERS and "release" in arguments.peers and not arguments.release:
        parser.error("the peer 'release' needs --release FOLDER")
    return arguments


def _earlier(path: Path, header: Record) -> dict[str, Record]:
    """The measurements already taken, which must be comparable with those to come."""
    if not path.exists():
        return {}
    run = json.loads(path.read_text())
    if any(run.get(key) != value for key, value in header.items()):
        raise RunError(
            f"{path} is from another machine, back end or version. Delete it, or change --out."
        )
    return run["cases"]


def _write(header: Record, cases: dict[str, Record], folder: Path) -> Record:
    verdicts = [asdict(verdict) for verdict in targets.judge(cases)]
    run = header | {"cases": {n: cases[n] for n in CASES if n in cases}, "targets": verdicts}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "speed.part").write_text(json.dumps(run, indent=1) + "\n")
    (folder / "speed.part").replace(folder / "speed.json")
    (folder / "speed.md").write_text(report.markdown(run), "utf-8")
    return run


def main(argv: Sequence[str] | None = None) -> int:
    given = _arguments(argv)
    names = [n for chosen in given.cases for n in (GROWTH if chosen == "growth" else [chosen])]
    methods = [*given.variants, *given.peers]
    header = {"version": FORMAT_VERSION, "machine": _machine(given.backend)}
    cases = {} if given.prepare else _earlier(given.out / "speed.json", header)
    race = Race(cases, given.backend, given.release, given.repeats, given.budget, given.timeout)
    if given.prepare:
        for name in names:
            race.prepare(name, methods)
        return 0
    for name in cases.keys() & names if given.fresh else ():
        for method in race.methods(name, methods):
            cases[name].pop(method, None)
    for name in names:
        for _ in race.run(name, methods):
            _write(header, cases, given.out)
    run = _write(header, cases, given.out)
    report.plot(run, given.out / "speed.png")
    if given.publish:
        report.publish(run)
    print(report.markdown(run))
    failed = any(method in VARIANTS for _, method, _ in report.failures(cases))
    return int(failed or any(target["outcome"] == "miss" for target in run["targets"]))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except RunError as error:
        sys.exit(f"error: {error}")
