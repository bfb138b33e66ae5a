"""The tables and the plot of the speed benchmark."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from bench.cases import CASES, GROWTH
from bench.targets import added_bytes
from bench.timing import Record

METHODS = ("ctgpu", "CASPT2", "NEVPT2", "CCSD")


def markdown(run: Record) -> str:
    cases = run["cases"]
    ours = {CASES[name].title: case["ctgpu"] for name, case in _having(cases, "ctgpu")}
    stages = list(dict.fromkeys(stage for record in ours.values() for stage in record["timings"]))
    sections = [
        "# Speed of ctgpu",
        ", ".join(f"{key}: {value}" for key, value in run["machine"].items()),
        _table(
            "Targets",
            ("case", "quantity", "target", "measured", "outcome"),
            (
                (t["case"], t["quantity"], t["target"], _number(t["value"]), t["outcome"])
                for t in run["targets"]
            ),
        ),
        _table(
            "Median seconds from the converged reference (runs)",
            ("case", "core, active, virtual", *METHODS),
            (
                (
                    CASES[name].title,
                    "{core}, {active}, {virtual}".format(**case["reference"]),
                    *(_seconds(case.get(method, {})) for method in METHODS),
                )
                for name, case in cases.items()
            ),
        ),
        _table(
            "Energies, Eh",
            ("case", "CASSCF", "OpenMolcas's CASSCF − PySCF's", *METHODS),
            (
                (
                    CASES[name].title,
                    _number(case["reference"]["e_casscf"], ".7f"),
                    _number(case.get("CASPT2", {}).get("casscf_difference"), ".1e"),
                    *(_number(case.get(method, {}).get("energy"), ".7f") for method in METHODS),
                )
                for name, case in cases.items()
            ),
        ),
        _table(
            "Where ctgpu's seconds go",
            ("case", "steps", "commutator count", *stages),
            (
                (
                    title,
                    r["steps"],
                    r["commutators"],
                    *(_number(r["timings"].get(stage), ".2f") for stage in stages),
                )
                for title, r in ours.items()
            ),
        ),
        _table(
            "ctgpu's memory, MB",
            ("case", "solver", "predicted peak", "added to the process", "whole process"),
            ((title, *(f"{n / 1e6:.0f}" for n in _memory(r))) for title, r in ours.items()),
        ),
        _table(
            "The first solve, which compiles the GPU kernels",
            ("case", "seconds"),
            (
                (CASES[name].title, f"{case['compiling']['seconds']:.2f}")
                for name, case in _having(cases, "compiling")
            ),
        ),
        _table(
            "Error of density_fit=True",
            ("case", "mEh", "seconds"),
            (
                (
                    CASES[name].title,
                    f"{1e3 * case['fitted']['shift']:+.3f}",
                    _seconds(case["fitted"]),
                )
                for name, case in _having(cases, "fitted")
            ),
        ),
        _table(
            "Matrix products, Gflop/s",
            ("float64", "float32", "BLAS"),
            (
                (*(f"{rate / 1e9:.0f}" for rate in c["gemm"]["rates"].values()), c["gemm"]["blas"])
                for c in cases.values()
                if "rates" in c.get("gemm", {})
            ),
        ),
        _table(
            "Threads and BLAS kernels",
            ("case", "method", "settings tried", "quickest", "kernels"),
            (
                (
                    CASES[name].title,
                    method,
                    len(case[method]["tried"]),
                    " ".join(f"{k}={v}" for k, v in case[method]["setting"].items()),
                    case[method]["blas"],
                )
                for method in METHODS
                for name, case in _having(cases, method)
            ),
        ),
        _table("Failures and missing peers", ("case", "method", "cause"), failures(cases)),
    ]
    return "\n\n".join(section for section in sections if section) + "\n"


def failures(cases: dict[str, Record]) -> list[tuple[str, str, str]]:
    return [
        (CASES[name].title, method, record["error"])
        for name, case in cases.items()
        for method, record in case.items()
        if isinstance(record, dict) and "error" in record
    ]


def plot(run: Record, path: Path) -> None:
    """Bars of each method's time, and ctgpu's growth with the virtual space."""
    cases = run["cases"]
    raced = [name for name in cases if name not in GROWTH]
    series = [case for name, case in _having(cases, "ctgpu") if name in GROWTH]
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    bars, lines = figure.subplots(1, 2, width_ratios=(2, 1))
    for k, method in enumerate(METHODS):
        timed = {
            raced.index(n): c[method]["seconds"] for n, c in _having(cases, method) if n in raced
        }
        if timed:
            places = [place + 0.2 * (k - 1.5) for place in timed]
            drawn = bars.bar(
                places, list(timed.values()), 0.2, color=f"C{k}", label=method, log=True
            )
            bars.bar_label(drawn, fmt="%.3g", fontsize=8)
            bars.legend()
    bars.set_xticks(range(len(raced)), [CASES[name].title.replace(", ", "\n") for name in raced])
    bars.set_ylim(bottom=0.01)
    bars.set(ylabel="seconds", title="From the converged reference to the energy")
    bars.set_visible(bool(raced))
    lines.set_visible(bool(series))
    if series:
        sizes = [case["reference"]["virtual"] for case in series]
        for colour, label, power, values in (
            ("C0", "time", 4, [case["ctgpu"]["seconds"] for case in series]),
            ("C4", "solver memory", 3, [case["ctgpu"]["stats"]["solver_bytes"] for case in series]),
        ):
            lines.loglog(sizes, [y / values[0] for y in values], f"{colour}o-", label=label)
            limit = [(v / sizes[0]) ** power for v in sizes]
            lines.loglog(sizes, limit, f"{colour}:", label=f"$v^{power}$")
        lines.set_xticks(sizes, [str(v) for v in sizes])
        lines.set_xticks([], minor=True)
        lines.set(xlabel="virtual orbitals", ylabel="relative to the first", title="N2, fitted")
        lines.legend()
    figure.savefig(path, dpi=150)


def _having(cases: dict[str, Record], method: str) -> Iterator[tuple[str, Record]]:
    return ((name, case) for name, case in cases.items() if "seconds" in case.get(method, {}))


def _memory(ours: Record) -> tuple[int, ...]:
    stats = ours["stats"]
    return stats["solver_bytes"], stats["predicted_bytes"], added_bytes(ours), ours["peak_bytes"]


def _number(value: float | None, spec: str = ".3g") -> str:
    return "" if value is None else format(value, spec)


def _seconds(record: Record) -> str:
    if "seconds" not in record:
        return "see below" if record else ""
    return f"{record['seconds']:.2f} ({len(record['samples'])})"


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    if len(cells) == 1:
        return ""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
    return f"## {title}\n\n" + "\n".join(lines)
