"""Time each rule for speed or memory alone, by turning it off in one solve where it applies.

A rule must save a tenth of the time or of the memory, or it goes. The exit status is 1 if
one does not, or if it moves the energy by over 1e-7 Eh. The solves with and without it run at once,
in fresh processes that take turns on one core, so that a busy host slows both alike. The figures
are kept until the source changes.
"""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np

from bench.cases import CASES
from bench.curves import pages
from bench.molecules import OUT, build
from bench.race import ROOT, code_digest
from bench.targets import added_bytes
from bench.timing import ALL_CORES, run_worker
from ctgpu._driver.dry_run import estimate
from ctgpu._equations.precision import DOUBLE, Precision
from ctgpu._solver.newton import DEEP

PAGE = Path(__file__).parents[1] / "docs" / "validation" / "performance.md"
_MOST_RUNS, _ONE_CORE = 7, dict.fromkeys(ALL_CORES, "1")
_CHOSEN = Precision.chosen


@dataclass(frozen=True)
class Rule:
    case: str
    off: dict[str, Any]
    """What is replaced in ``ctgpu`` to do without it."""
    options: dict[str, Any] = field(default_factory=dict)
    tightest: bool = False
    """Whether it serves only a solve that is short of memory. Its least need is then compared."""


def _double_integrals(*given: Any, **named: Any) -> Precision:
    return replace(_CHOSEN(*given, **named), integrals=DOUBLE)


_QUICK, _P = {"preset": "quick"}, "_equations.precision."
RULES = {
    "a guessed last product": Rule("benzene-c1", {"_solver.gmres._STEADY": 0}, _QUICK),
    "rare garbage collection": Rule("n2", {"_driver.collector._RARELY": 0}, _QUICK),
    "late terms from the step before": Rule("benzene-tz", {"_solver.newton._LENDING_RATE": inf}),
    "single precision for small terms": Rule("benzene", {_P + "ROUNDING": inf}, {"conv_tol": 9e-6}),
    "single precision for a large series": Rule("benzene", {_P + "_MANY": inf}),
    "single precision for fitted integrals": Rule(
        "benzene-tz", {_P + "Precision.chosen": _double_integrals}, _QUICK
    ),
    "single precision for large overlaps": Rule("h24", {_P + "_LARGE": inf}),
    "the preconditioner in windows": Rule("h20", {"_equations.directions._WINDOW": 10**9}),
    "no room for dropped directions": Rule(
        "feo-c1", {"_equations.directions._WORTH_TRIMMING": inf}
    ),
    "fitted blocks are kept": Rule("benzene-tz", {"_equations.budget._LEAN_SHARE": 0}, _QUICK),
    "second order in tiles": Rule(
        "benzene-qz-c1", {"_equations.perturbation._TILE": inf}, _QUICK | {"natural_virtuals": 1e-3}
    ),
    "exact integrals in single precision only": Rule(
        "benzene-c1", {_P + "Precision.short_of_memory": lambda self: self}, tightest=True
    ),
    "a shorter history": Rule(
        "benzene-c1",
        {"_driver.estimate.SHALLOW": DEEP},
        {"lean": True},
        tightest=True,
    ),
}


@contextmanager
def without(name: str | None) -> Iterator[None]:
    """A context in which one rule, or none, is off."""
    with ExitStack() as stack:
        for target, value in (RULES[name].off if name else {}).items():
            stack.enter_context(patch(f"ctgpu.{target}", value))
        yield


def _once(rule: Rule, off: str | None) -> tuple[float, int, float]:
    """Seconds, bytes and the energy."""
    options = {"backend": "numpy", **rule.options}
    if not rule.tightest:
        record = run_worker("ctgpu", rule.case, _ONE_CORE, without=off, **options)
        return record["processor_seconds"], added_bytes(record), record["energy"]
    mc, frozen = build(CASES[rule.case].source)
    with without(off):
        return 1.0, estimate(mc, frozen=frozen, max_memory=1, **options).peak_bytes, 0.0


def savings(name: str, budget: float) -> tuple[float, float, float]:
    """The shares of the time and the memory that a rule saves, and its change of the energy."""
    rule, start = RULES[name], perf_counter()
    budget = 0 if rule.tightest else budget
    runs: list[list[tuple[float, int, float]]] = []
    with ThreadPoolExecutor(1 if rule.tightest else 2) as pool:
        while not runs or (len(runs) < _MOST_RUNS and perf_counter() - start < budget):
            runs.append(list(pool.map(partial(_once, rule), (name, None))))
    off, on = np.mean(runs, axis=0).tolist()
    return 1 - on[0] / off[0], 1 - on[1] / off[1], abs(on[2] - off[2])


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.rules", description=__doc__)
    parser.add_argument(
        "--budget", type=float, default=20, help="seconds in which a rule is repeated"
    )
    parser.add_argument("--fresh", nargs="*", choices=RULES, help="time these again, or all")
    given, rows, passed = parser.parse_args(), [], True
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    path = OUT / f"rules-{code_digest(ROOT)}.json"
    known = json.loads(path.read_text()) if path.exists() and given.fresh != [] else {}
    OUT.mkdir(exist_ok=True)
    for name, rule in RULES.items():
        if name not in known or name in (given.fresh or ()):
            known[name] = savings(name, given.budget)
            path.write_text(json.dumps(known))
        time, memory, change = known[name]
        passed &= max(time, memory) >= 0.1 and change <= 1e-7
        options = "".join(f", `{key}={value!r}`" for key, value in rule.options.items())
        timed = ("–", "–") if rule.tightest else (f"{100 * time:z.0f}", f"{change:.0e}")
        case = CASES[rule.case].title + options
        rows.append((name, case, timed[0], f"{100 * memory:z.0f}", timed[1]))
        print(*rows[-1], sep="; ", file=sys.stderr, flush=True)
    header = "rule", "case", "time saved, %", "memory saved, %", "energy moves by, Eh"
    pages.fill(PAGE, "rules", pages.table(header, rows, labels=2))
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
