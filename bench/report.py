"""The tables and the plot of the speed benchmark."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from pathlib import Path

from matplotlib.figure import Figure
from pyscf.data import nist

from bench.cases import CASES, GROWTH, PEERS, VARIANTS
from bench.curves import pages
from bench.targets import added_bytes
from bench.timing import Record

METHODS = (*VARIANTS, *PEERS)
PLOTTED = ("quick", "accurate", "exact", "quadratic", *PEERS)
_MEMORY = ("solver", "predicted peak", "added to the process", "whole process")
PAGE = Path(__file__).parents[1] / "docs" / "validation" / "performance.md"
_PRESETS = {"quick": "quick", "accurate": "accurate", "CASPT2": "CASPT2"}
_WHOLE = {"exact": "L-CTSD", "lean": "lean L-CTSD", "quadratic": "L-CTSD(Q)"}


def publish(run: Record) -> None:
    """Write into the manual's page those rows that have been measured whole."""
    cases = run["cases"]

    def having(methods: Iterable[str]) -> list[tuple[str, Record]]:
        whole = (
            name for name in cases if all("seconds" in cases[name].get(x, {}) for x in methods)
        )
        return [(CASES[name].title, cases[name]) for name in whole]

    def kept(record: Record) -> str:
        return f"{record['kept_virtuals']['kept']}; {record['peak_bytes'] / 1e9:.1f} GB"

    for part, methods in (("times", _PRESETS), ("whole", _WHOLE)):
        rows = [(t, *(f"{c[x]['seconds']:.3g}" for x in methods)) for t, c in having(methods)]
        pages.fill(PAGE, part, pages.table(("case", *methods.values()), rows))
    presets, spaces = ("quick", "accurate"), "{core}, {active}, {virtual}"
    sizes = [
        (title, spaces.format(**case["reference"]), *(kept(case[x]) for x in presets))
        for title, case in having(presets)
    ]
    judged = [
        (t["case"], t["quantity"], t["target"], _number(t["value"]), "**missed**" * missed)
        for t in run["targets"]
        if t["value"] is not None
        and ((missed := t["outcome"] == "miss") or t["quantity"].startswith(("time", "peak")))
    ]
    pages.fill(PAGE, "sizes", pages.table(("case", "core, active, virtual", *presets), sizes, 2))
    pages.fill(
        PAGE, "targets", pages.table(("case", "quantity", "target", "measured", ""), judged, 2)
    )
    spins = [cases.get(f"iron-{spin}", {}) for spin in ("singlet", "quintet")]
    gaps = {
        title: (spins[0][x]["energy"] - spins[1][x]["energy"]) * nist.HARTREE2EV
        for x, title in _PRESETS.items()
        if all("energy" in case.get(x, {}) for case in spins)
    }
    if gaps:
        pages.fill(PAGE, "gaps", pages.table(list(gaps), [[f"{x:.2f}" for x in gaps.values()]], 0))


def markdown(run: Record) -> str:
    cases = run["cases"]
    timed = [
        (CASES[name].title, method, case[method])
        for name, case in cases.items()
        for method in METHODS
        if "seconds" in case.get(method, {})
    ]
    ours = {(title, method): record for title, method, record in timed if "code" in record}
    stages = list(dict.fromkeys(stage for record in ours.values() for stage in record["timings"]))
    sections = [
        "# Speed of ctgpu",
        ", ".join(f"{key}: {value}" for key, value in run["machine"].items()),
        _mixed({r["code"] for (_, variant), r in ours.items() if variant in VARIANTS}),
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
                    _number(case["reference"].get("e_casscf"), ".7f"),
                    _number(case.get("CASPT2", {}).get("casscf_difference"), ".1e"),
                    *(_number(case.get(method, {}).get("energy"), ".7f") for method in METHODS),
                )
                for name, case in cases.items()
            ),
        ),
        _table(
            "Where ctgpu's seconds go",
            ("case", "variant", "source", "steps", "commutator count", *stages),
            (
                (
                    *title,
                    r["code"],
                    r["steps"],
                    r["commutators"],
                    *(_number(r["timings"].get(stage), ".2f") for stage in stages),
                )
                for title, r in ours.items()
            ),
        ),
        _table(
            "ctgpu's memory, MB",
            ("case", "variant", "tiles", "max_memory", *_MEMORY),
            (
                (
                    *title,
                    r["stats"]["tiles"],
                    _number(r["max_memory"], ".0f"),
                    *(f"{n / 1e6:.0f}" for n in _memory(r)),
                )
                for title, r in ours.items()
            ),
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
            "Shift of the energy from the exact variant's",
            ("case", "variant", "mEh"),
            (
                (title, variant, f"{1e3 * (r['energy'] - ours[title, 'exact']['energy']):+.5f}")
                for (title, variant), r in ours.items()
                if variant != "exact" and (title, "exact") in ours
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
                    title,
                    method,
                    len(record["tried"]),
                    " ".join(f"{k}={v}" for k, v in record["setting"].items()),
                    record["blas"],
                )
                for title, method, record in timed
            ),
        ),
        _table("Failures and missing peers", ("case", "method", "cause"), failures(cases)),
    ]
    return "\n\n".join(section for section in sections if section) + "\n"


def _mixed(sources: set[str]) -> str:
    if len(sources) < 2:
        return ""
    return "**ctgpu's source changed between these measurements.** See the column 'source' below."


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
    series = [case for name, case in _having(cases, "quadratic") if name in GROWTH]
    figure = Figure(figsize=(14, 4.5), layout="constrained")
    bars, lines = figure.subplots(1, 2, width_ratios=(7, 2))
    present = [[m for m in PLOTTED if "seconds" in cases[name].get(m, {})] for name in raced]
    width = 0.9 / len(PLOTTED)
    for k, method in enumerate(PLOTTED):
        timed = {
            place + width * (methods.index(method) - (len(methods) - 1) / 2): cases[name][method]
            for place, (name, methods) in enumerate(zip(raced, present, strict=True))
            if method in methods
        }
        if timed:
            seconds = [record["seconds"] for record in timed.values()]
            drawn = bars.bar(list(timed), seconds, width, color=f"C{k}", label=method, log=True)
            bars.bar_label(drawn, fmt="%.3g", fontsize=7, rotation=90, padding=2)
            bars.legend(ncols=2)
    bars.set_xticks(range(len(raced)), [CASES[name].title.replace(", ", "\n") for name in raced])
    bars.tick_params(axis="x", labelsize=8)
    bars.set_ylim(0.05, 4 * bars.get_ylim()[1])  # room for the labels
    bars.set(ylabel="seconds", title="From the converged reference to the energy")
    bars.set_visible(bool(raced))
    lines.set_visible(bool(series))
    if series:
        sizes = [case["reference"]["virtual"] for case in series]
        for colour, label, power, values in (
            ("C0", "time", 4, [case["quadratic"]["seconds"] for case in series]),
            (
                "C4",
                "solver memory",
                3,
                [case["quadratic"]["stats"]["solver_bytes"] for case in series],
            ),
        ):
            lines.loglog(sizes, [y / values[0] for y in values], f"{colour}o-", label=label)
            limit = [(v / sizes[0]) ** power for v in sizes]
            lines.loglog(sizes, limit, f"{colour}:", label=f"$v^{power}$")
        lines.set_xticks(sizes, [str(v) for v in sizes])
        lines.set_xticks([], minor=True)
        lines.set(
            xlabel="virtual orbitals", ylabel="relative to the first", title="N2, fitted, quadratic"
        )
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
    """Without the columns that are empty."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    if len(cells) == 1:
        return ""
    filled = [any(column[1:]) for column in zip(*cells, strict=True)]
    cells = [list(compress(row, filled)) for row in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
    return f"## {title}\n\n" + "\n".join(lines)
