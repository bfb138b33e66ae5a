"""Both methods on further curves, atoms and metals, against the best energies at hand."""

from __future__ import annotations

from pathlib import Path

from bench.accuracy import work
from bench.curves import pages
from bench.curves.catalogue import CURVES
from bench.curves.pages import milli, number, span
from bench.curves.store import METHODS, Store
from bench.paper.published import TABLES
from tests import data


def curves(store: Store, docs: Path) -> str:
    """The curves whose FCI is quick, and those for which the paper has FCI or MRCI+Q."""
    known = {
        name: ("FCI", {x: store.fci(name, x) for x in curve.points})
        for name, curve in CURVES.items()
        if curve.fci
    }
    for name, table in TABLES.items():
        if name not in data.load("fci"):
            known[name] = table.benchmark, dict(zip(table.points, table.energies, strict=True))
    rows = []
    for name, (benchmark, exact) in known.items():
        both = [store.along(name, exact, **options) for options in METHODS.values()]
        points = [x for x in exact if all(x in records for records in both)]
        if not points:
            continue
        ends = " to ".join(dict.fromkeys(f"{x:g}" for x in points[:1] + points[-1:]))
        errors = ([milli(records[x]["energy"], exact[x]) for x in points] for records in both)
        rows.append([f"{CURVES[name].title} = {ends}", benchmark, *(span(e, 1) for e in errors)])
    return pages.table(["", "against", *METHODS], rows, labels=2)


def _errors(store: Store, group: work.Group) -> list[list[str]]:
    """A row for the reference and one for each method, with a column for each system."""
    systems, exact = group.systems(), [item.exact for item in group.items]
    rows = []
    for label, options in (METHODS | {"L-CTSD(QT)": {"triples": True}}).items():
        records = [store.solve(system.label, system.build, **options) for system in systems]
        rows.append([label, *_cells([record["energy"] for record in records], exact)])
    return [["reference", *_cells([record["e_ref"] for record in records], exact)], *rows]


def _cells(energies: list[float | None], exact: list[float]) -> list[str]:
    return [number(milli(*pair), 1) for pair in zip(energies, exact, strict=True)]


def atoms(store: Store, docs: Path) -> str:
    """Cr, Mn and Fe against FCI."""
    group = work.atoms(store)
    return pages.table(["", *(item.name for item in group.items)], _errors(store, group))


def chain(store: Store, docs: Path) -> str:
    """H10 against the published DMRG, beside other published energies."""
    known = data.load("h10")
    exact = [figures["DMRG"] for figures in known.values()]
    rows = _errors(store, work.chain(store))
    for method in ("MRCI+Q", "PC-NEVPT2", "SC-NEVPT2"):
        energies = [figures[method] for figures in known.values()]
        rows.append([f"{method}, published", *_cells(energies, exact)])
    return pages.table(["spacing (bohr)", *known], rows)


def metals(store: Store, docs: Path) -> str:
    """The total energies of Cr2 and of the iron complex, which have no benchmark here."""
    rows = []
    for name in ("cr2", "fe-h2o6-quintet", "fe-h2o6-singlet"):
        curve = CURVES[name]
        both = [store.along(name, curve.points, **options) for options in METHODS.values()]
        for x in (x for x in curve.points if all(x in records for records in both)):
            energies = [both[0][x]["e_ref"], *(records[x]["energy"] for records in both)]
            rows.append([f"{curve.title} = {x:g}", *(number(energy, 5) for energy in energies)])
    return pages.table(["Eh", "CASSCF", *METHODS], rows)
