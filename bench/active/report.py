"""The tables, the plot and the verdicts."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from bench.active.chains import Chain
from bench.curves import pages
from bench.targets import added_bytes
from bench.timing import Record

Results = dict[Chain, dict[str, Record]]

GB = 1e9
MEMORY_LIMIT = 16 * GB
SMALL = 0.2 * GB
"""Below this, the plans themselves and the libraries' buffers are much of what a solve adds."""
METHODS = {"full": "full", "strong": "strong", "nevpt2": "NEVPT2"}


def outcome(record: Record) -> str:
    if "energy" in record:
        return f"{record['energy']:.7f} Eh, {record['cpu_seconds']:.1f} s of CPU"
    return record.get("error") or f"over {record['limit']:g} s"


def misses(results: Results) -> Iterator[str]:
    """What went wrong with the references and L-CTSD."""
    for chain, records in results.items():
        for method, record in records.items():
            if method == "nevpt2":
                continue
            name = f"{chain.name} {method}"
            if "error" in record:
                yield f"{name}: {record['error']}"
            elif record["process_bytes"] > MEMORY_LIMIT:
                yield f"{name}: took {record['process_bytes'] / GB:.1f} GB"
            elif "stats" in record:
                predicted, added = record["stats"]["predicted_bytes"], added_bytes(record)
                if max(predicted, added) > SMALL and abs(predicted - added) > 0.2 * added:
                    yield f"{name}: predicted {predicted / GB:.2f} GB, took {added / GB:.2f} GB"


def write(results: Results, machine: Record, docs: Path) -> None:
    """Rewrite the tables of the page, and its plot."""
    page = docs / "validation" / "active-spaces.md"
    pages.fill(page, "solves", f"{_solves(results)}\n\n{_conditions(results, machine)}")
    pages.fill(page, "references", _references(results))
    _plot(results, docs)


def _finished(results: Results, method: str) -> Iterator[tuple[Chain, Record]]:
    return ((c, r[method]) for c, r in results.items() if "energy" in r.get(method, {}))


def _cells(record: Record) -> list[object]:
    if "energy" not in record:
        return ["", "", f"over {record['limit']:g}" if "limit" in record else "failed", *[""] * 4]
    common = f"{1e3 * (record['energy'] - record['e_ref']):.1f}", record.get("steps", "")
    seconds, process = f"{record['seconds']:.1f}", f"{record['process_bytes'] / GB:.2f}"
    if "stats" not in record:
        return [*common, f"{seconds} + {record['fci_seconds']:.1f} FCI", "", "", "", process]
    memory = (f"{n / GB:.2f}" for n in (record["stats"]["predicted_bytes"], added_bytes(record)))
    return [*common, seconds, f"{record['timings']['overlaps']:.1f}", *memory, process]


def _solves(results: Results) -> str:
    header = ("method", "basis", "active", "virtual", "correlation, mEh", "steps", "seconds")
    memory = ("predicted GB", "measured GB", "process GB")
    rows = (
        (label, chain.basis, chain.atoms, records["dmrg"]["virtual"], *_cells(records[method]))
        for method, label in METHODS.items()
        for chain, records in results.items()
        if method in records and "energy" in records.get("dmrg", {})
    )
    return pages.table((*header, "of which overlaps", *memory), rows, labels=2)


def _conditions(results: Results, machine: Record) -> str:
    records = [record for method in METHODS for _, record in _finished(results, method)]
    threads = " or ".join(map(str, sorted({record["threads"] for record in records})))
    load = max((record["load"] for record in records), default=0)
    return (
        f"{machine['CPU']}, {machine['cores']} cores, {machine['memory']}, no GPU; PySCF "
        f"{machine['pyscf']}. One run each. Threads: {threads}. Highest load average: {load:.1f}."
    )


def _references(results: Results) -> str:
    header = ("basis", "active", "energy, Eh", "discarded weight", "minus FCI, Eh")
    rows = []
    for chain, record in _finished(results, "dmrg"):
        fci, seconds = results[chain].get("nevpt2", {}).get("e_ref"), record["seconds"]
        rows.append(
            (
                chain.basis,
                chain.atoms,
                f"{record['energy']:.6f}",
                f"{record['discarded']:.0e}",
                "" if fci is None else f"{record['energy'] - fci:.0e}",
                "1 to 3" if "dm3" in seconds else "1 and 2",
                f"{record['cpu_seconds']:.0f}",
                f"{record['process_bytes'] / GB:.2f}",
            )
        )
    return pages.table((*header, "RDMs", "CPU seconds", "process GB"), rows)


def _plot(results: Results, docs: Path) -> None:
    figure, (time, memory) = pages.panels(2)
    for k, (method, label) in enumerate(METHODS.items()):
        done = list(_finished(results, method))
        for basis, marker in zip(dict.fromkeys(c.basis for c, _ in done), "os", strict=False):
            sizes, records = zip(*((c.atoms, r) for c, r in done if c.basis == basis), strict=True)
            style = f"C{k}{marker}-"
            time.semilogy(sizes, [r["seconds"] for r in records], style, label=f"{label}, {basis}")
            memory.semilogy(sizes, [r["process_bytes"] / GB for r in records], style)
    memory.axhline(MEMORY_LIMIT / GB, color="grey", linestyle=":")
    time.set(xlabel="active orbitals", ylabel="seconds")
    memory.set(xlabel="active orbitals", ylabel="peak of the process, GB")
    pages.save(figure, docs, "active")
