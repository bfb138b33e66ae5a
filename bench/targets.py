"""The speed and memory targets, judged on the measurements of one run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bench.cases import CASES, GROWTH, UNTILED, VARIANTS
from bench.timing import Record

_IRON = ("iron-quintet", "iron-singlet")
TIME_LIMITS = (
    ("benzene-tz", "quick", "CASPT2", 1.5),
    ("benzene-tz-c1", "quick", "CASPT2", 1.5),
    ("naphthalene", "quick", "CASPT2", 2.0),
    ("benzene-qz", "quick", "CASPT2", 0.7),
    ("benzene-tz", "quick", "quadratic", 0.15),
    ("benzene-tz", "accurate", "CCSD(T)", 0.2),
    *((name, preset, "CASPT2", None) for name in _IRON for preset in ("quick", "accurate")),
    ("feo", "exact", "CASPT2", 0.3),
    ("n2", "exact", "CASPT2", 0.7),
    ("n2", "exact", "CCSD", 2.0),
    ("benzene", "exact", "CASPT2", 3.0),
    ("benzene", "lean", "CASPT2", 2.0),
    ("benzene", "exact", "CCSD", 0.2),
    ("benzene-c1", "exact", "CCSD", 1.2),
    ("benzene-c1", "lean", "CCSD", 0.7),
    ("benzene-tz", "exact", "release", 0.6),
    ("benzene-tz", "lean", "release", 0.33),
    ("h24", "exact", "release", 0.5),
    *((name, *pair, 1.3) for name in ("benzene-c1", "benzene-tz") for pair in UNTILED.items()),
    ("benzene", "quadratic", "exact", 1.4),
    ("n2", "quadratic", "exact", 2.0),
    ("feo", "quadratic", "CASPT2", 1.0),
    ("benzene-c1", "exact", "CASPT2", None),
    ("benzene-tz", "exact", "CASPT2", None),
    ("naphthalene", "lean", "CASPT2", None),
)
"""The most that a variant's time may be over another method's. With None it must just be known."""

PEAK_LIMITS = (
    ("benzene-tz", "exact", 8),
    *(
        (name, variant, case.limit(variant))
        for name, case in CASES.items()
        for variant in case.variants
        if case.gigabytes
    ),
)
SAME_AS_RELEASE = 1e-7  # Eh


@dataclass(frozen=True)
class Verdict:
    case: str
    quantity: str
    target: str
    value: float | None
    outcome: str  # "pass", "miss" or "not run"


@dataclass(frozen=True)
class Target:
    """Bounds on ``compute`` of the records that ``reads`` names by case and method."""

    quantity: str
    reads: Sequence[tuple[str, str]]
    compute: Callable[..., float]
    high: float | None = None
    low: float | None = None

    def verdict(self, cases: dict[str, Record]) -> Verdict:
        """A failure of ctgpu is a miss. An absent measurement or a failure of a peer is not."""
        records = [cases.get(name, {}).get(method) for name, method in self.reads]
        failed = {m for name, m in self.reads if "error" in cases.get(name, {}).get(m, {})}
        value, outcome = None, "miss" if failed & VARIANTS.keys() else "not run"
        if not failed and None not in records:
            value = self.compute(*records)
            above = self.low is None or value >= self.low
            outcome = "pass" if above and (self.high is None or value <= self.high) else "miss"
        name = self.reads[0][0]
        series = len({name for name, _ in self.reads}) > 1
        title = "N2/cc-pVTZ to 5Z, fitted" if series else CASES[name].title
        return Verdict(title, self.quantity, self._bounds(), value, outcome)

    def _bounds(self) -> str:
        if self.low is None:
            return "measured" if self.high is None else f"≤ {self.high:g}"
        return f"≥ {self.low:g}" if self.high is None else f"{self.low:g} to {self.high:g}"


def judge(cases: dict[str, Record]) -> list[Verdict]:
    return [target.verdict(cases) for target in _targets(cases)]


def gemm_fraction(ours: Record, gemm: Record) -> float:
    """The commutators' rate over that of a large matrix product, precision by precision."""
    flops = ours["stats"]["commutator_flops"]
    ideal = sum(count / gemm["rates"][dtype] for dtype, count in flops.items())
    return ideal / ours["timings"]["commutators"]


def added_bytes(ours: Record) -> int:
    """How far the solve raised the process above what the reference already held."""
    return ours["peak_bytes"] - ours["bytes_before"]


def _growth(quantity: str, of: Callable[[Record], float], limit: float) -> Target:
    """The least-squares exponent against the number of virtual orbitals."""

    def exponent(*records: Record) -> float:
        sizes = [reference["virtual"] for reference in records[::2]]
        return float(np.polyfit(np.log(sizes), np.log([of(r) for r in records[1::2]]), 1)[0])

    reads = [(name, key) for name in GROWTH for key in ("reference", "quadratic")]
    return Target(f"exponent of {quantity} in v, quadratic", reads, exponent, limit)


def _targets(cases: dict[str, Record]) -> Iterator[Target]:
    for name, variant, other, limit in TIME_LIMITS:
        yield Target(
            f"time, {variant} / {other}",
            [(name, variant), (name, other)],
            lambda ours, theirs: ours["seconds"] / theirs["seconds"],
            limit,
        )
    for preset in ("quick", "accurate"):
        yield Target(f"time, {preset}, s", [("benzene-5z", preset)], lambda ours: ours["seconds"])
    for name, variant, limit in PEAK_LIMITS:
        yield Target(
            f"peak of the process, {variant}, GB",
            [(name, variant)],
            lambda ours: ours["peak_bytes"] / 1e9,
            limit,
        )
    for name, case in CASES.items():
        if "release" in case.peers:
            yield Target(
                "energy, exact from release, Eh",
                [(name, "exact"), (name, "release")],
                lambda ours, theirs: abs(ours["energy"] - theirs["energy"]),
                SAME_AS_RELEASE,
            )
    reads = [("benzene-c1", "exact"), ("benzene-c1", "gemm")]
    yield Target("commutator rate / GEMM rate", reads, gemm_fraction, low=0.6)
    yield _growth("time", lambda ours: ours["seconds"], 4)
    yield _growth("solver memory", lambda ours: ours["stats"]["solver_bytes"], 3)
    for name, case in cases.items():
        if case["backend"] == "numpy":  # a process's size says nothing of a device's memory
            for variant in (v for v in VARIANTS if v in case and v != "fitted"):
                yield Target(
                    f"predicted / measured peak, {variant}",
                    [(name, variant)],
                    lambda ours: ours["stats"]["predicted_bytes"] / max(added_bytes(ours), 1),
                    high=1.2,
                    low=0.8,
                )
