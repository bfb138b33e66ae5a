"""The speed and memory targets, judged on the measurements of one run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bench.cases import CASES, GROWTH
from bench.timing import Record

TIME_LIMITS = (
    ("feo", "CASPT2", 1.0),
    ("n2", "CASPT2", 2.0),
    ("n2", "CCSD", 2.0),
    ("benzene", "CCSD", 0.2),
    ("benzene-c1", "CCSD", 2.0),
)


@dataclass(frozen=True)
class Verdict:
    case: str
    quantity: str
    target: str
    value: float | None
    outcome: str  # "pass", "miss" or "not run"


def judge(cases: dict[str, Record]) -> list[Verdict]:
    """One verdict per target. A failure of ctgpu is a miss; an absent measurement is not."""
    return list(_verdicts(cases))


def gemm_fraction(case: Record) -> float:
    """The commutators' rate over that of a large matrix product, precision by precision."""
    ours, rates = case["ctgpu"], case["gemm"]["rates"]
    ideal = sum(flops / rates[dtype] for dtype, flops in ours["stats"]["commutator_flops"].items())
    return ideal / ours["timings"]["commutators"]


def added_bytes(ours: Record) -> int:
    """How far the solve raised the process above what the reference already held."""
    return ours["peak_bytes"] - ours["bytes_before"]


def growth(cases: dict[str, Record], quantity: Callable[[Record], float]) -> float:
    """The least-squares exponent of ``quantity`` against the number of virtual orbitals."""
    sizes = [cases[name]["reference"]["virtual"] for name in GROWTH]
    values = [quantity(cases[name]["ctgpu"]) for name in GROWTH]
    return float(np.polyfit(np.log(sizes), np.log(values), 1)[0])


def _verdicts(cases: dict[str, Record]) -> Iterator[Verdict]:
    def verdict(
        names: tuple[str, ...],
        quantity: str,
        compute: Callable[[], float],
        low: float | None = None,
        high: float | None = None,
    ) -> Verdict:
        title = CASES[names[0]].title if len(names) == 1 else "N2/cc-pVTZ to 5Z, fitted"
        if low is None or high is None:
            target = f"≤ {high:g}" if low is None else f"≥ {low:g}"
        else:
            target = f"{low:g} to {high:g}"
        if any("error" in cases.get(name, {}).get("ctgpu", {}) for name in names):
            return Verdict(title, quantity, target, None, "miss")
        try:
            value = compute()
        except KeyError:
            return Verdict(title, quantity, target, None, "not run")
        met = (low is None or value >= low) and (high is None or value <= high)
        return Verdict(title, quantity, target, value, "pass" if met else "miss")

    def time_ratio(name: str, peer: str) -> float:
        return cases[name]["ctgpu"]["seconds"] / cases[name][peer]["seconds"]

    def memory_ratio(name: str) -> float:
        ours = cases[name]["ctgpu"]
        return ours["stats"]["predicted_bytes"] / max(added_bytes(ours), 1)

    for name, peer, limit in TIME_LIMITS:
        yield verdict((name,), f"time / {peer}", partial(time_ratio, name, peer), high=limit)
    yield verdict(
        ("benzene-c1",),
        "commutator rate / GEMM rate",
        lambda: gemm_fraction(cases["benzene-c1"]),
        low=0.6,
    )
    yield verdict(
        ("benzene-tz",),
        "peak of the process, GB",
        lambda: cases["benzene-tz"]["ctgpu"]["peak_bytes"] / 1e9,
        high=8,
    )
    yield verdict(
        GROWTH, "exponent of time in v", lambda: growth(cases, lambda r: r["seconds"]), high=4
    )
    yield verdict(
        GROWTH,
        "exponent of solver memory in v",
        lambda: growth(cases, lambda r: r["stats"]["solver_bytes"]),
        high=3,
    )
    for name, case in cases.items():
        if case["backend"] == "numpy":  # a process's size says nothing of a device's memory
            ratio = partial(memory_ratio, name)
            yield verdict((name,), "predicted / measured peak", ratio, low=0.8, high=1.2)
