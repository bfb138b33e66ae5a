"""Time each rule for speed or memory alone, by turning it off in one solve where it applies.

A rule must save a tenth of the time or of the predicted memory, or it goes. The exit status is 1 if
one does not, or if it moves the energy by over 1e-7 Eh.
"""

from __future__ import annotations

import argparse
import sys
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from math import inf
from pathlib import Path
from typing import Any
from unittest.mock import patch

import ctgpu
from bench.cases import CASES
from bench.curves import pages
from bench.molecules import build
from ctgpu._driver.dry_run import estimate
from ctgpu._equations.precision import DOUBLE, Precision
from ctgpu._solver.newton import DEEP

PAGE = Path(__file__).parents[1] / "docs" / "validation" / "performance.md"
_CHOSEN = Precision.chosen


@dataclass(frozen=True)
class Rule:
    case: str
    off: dict[str, Any]
    """What is replaced in ``ctgpu`` to do without it."""
    options: dict[str, Any] = field(default_factory=dict)
    symmetry: bool = True
    tightest: bool = False
    """Whether it serves only a solve that is short of memory. Its least need is then compared."""


def _double_integrals(*given: Any, **named: Any) -> Precision:
    return replace(_CHOSEN(*given, **named), integrals=DOUBLE)


_QUICK, _P = {"preset": "quick"}, "_equations.precision."
RULES = {
    "late terms from the step before": Rule("benzene", {"_solver.newton._LENDING_RATE": inf}),
    "no ovvv block in the last terms": Rule(
        "benzene", {"_equations.plans.Plans.skips_ovvv": False}, {"conv_tol": 9e-6}
    ),
    "single precision for small terms": Rule("benzene", {_P + "ROUNDING": inf}, {"conv_tol": 9e-6}),
    "single precision for a large series": Rule("benzene", {_P + "_MANY": inf}),
    "single precision for fitted integrals": Rule(
        "benzene-tz", {_P + "Precision.chosen": _double_integrals}, _QUICK
    ),
    "single precision for large overlaps": Rule("feo", {_P + "_LARGE": inf}, symmetry=False),
    "the preconditioner in windows": Rule(
        "feo", {"_equations.directions._WINDOW": 10**9}, symmetry=False
    ),
    "no room for dropped directions": Rule(
        "feo", {"_equations.directions._WORTH_TRIMMING": inf}, symmetry=False
    ),
    "fitted blocks are kept": Rule("benzene-tz", {"_equations.budget._LEAN_SHARE": 0}, _QUICK),
    "GMRES in the series' memory": Rule(
        "benzene-tz", {"_equations.system._idle_places": lambda plans: []}, _QUICK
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


def _once(rule: Rule, reference: tuple[Any, int], on: bool) -> tuple[float, int, float]:
    """Seconds, predicted bytes and the energy."""
    mc, frozen = reference
    options = {"frozen": frozen, "backend": "numpy", **rule.options}
    with ExitStack() as stack:
        for name, value in ({} if on else rule.off).items():
            stack.enter_context(patch(f"ctgpu.{name}", value))
        if rule.tightest:
            return 1.0, estimate(mc, **options, max_memory=1).peak_bytes, 0.0
        result = ctgpu.solve(mc, **options)
    return result.timings["total"], result._stats["predicted_bytes"], result.e_tot


def savings(rule: Rule, repeats: int) -> tuple[float, float, float]:
    """The shares of the time and the memory that it saves, and its change of the energy."""
    source = CASES[rule.case].source
    reference = build(replace(source, symmetry=source.symmetry and rule.symmetry))
    runs = [[_once(rule, reference, on) for on in (True, False)] for _ in range(repeats)]
    on, off = (min(each) for each in zip(*runs, strict=True))
    return 1 - on[0] / off[0], 1 - on[1] / off[1], abs(on[2] - off[2])


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.rules", description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the quickest of these counts")
    repeats, rows, passed = parser.parse_args().repeats, [], True
    for name, rule in RULES.items():
        time, memory, change = savings(rule, 1 if rule.tightest else repeats)
        passed &= max(time, memory) >= 0.1 and change <= 1e-7
        options = "".join(f", `{key}={value!r}`" for key, value in rule.options.items())
        case = CASES[rule.case].title + ", no symmetry" * (not rule.symmetry) + options
        timed = ("", "") if rule.tightest else (f"{100 * time:z.0f}", f"{change:.0e}")
        rows.append((name, case, timed[0], f"{100 * memory:z.0f}", timed[1]))
        print(*rows[-1], sep="; ", file=sys.stderr, flush=True)
    header = "rule", "case", "time saved, %", "memory saved, %", "energy moves by, Eh"
    pages.fill(PAGE, "rules", pages.table(header, rows, labels=2))
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
