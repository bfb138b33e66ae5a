"""The paper's curves, and its comparison of the two overlaps."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bench.curves import pages
from bench.curves.pages import milli, number
from bench.curves.store import Store
from bench.paper.published import CUMULANT_SHIFTS, TABLES, thresholds

Errors = dict[str, list[float | None]]
_SENSITIVE = (
    ("h2o/cc-pvtz", 0),
    *((f"n2/{basis}", k) for basis in ("6-31g", "cc-pvdz", "cc-pvtz") for k in range(3)),
    ("feo", 2),
)


def errors(store: Store, name: str) -> Errors:
    """The rows of one curve, the paper's and ours, in mEh from the paper's benchmark."""
    table = TABLES[name]
    rows: Errors = {"CASSCF, paper": list(table.casscf), "CASSCF, ctgpu": []}
    rows |= {f"{row.label}, {whose}": [] for row in table.rows for whose in ("paper", "ctgpu")}
    rows["ctgpu's defaults"] = []
    for k, (x, zero) in enumerate(zip(table.points, table.energies, strict=True)):
        default = store.point(name, x)
        rows["CASSCF, ctgpu"].append(milli(default["e_ref"], zero))
        rows["ctgpu's defaults"].append(milli(default["energy"], zero))
        for row in table.rows:
            ours = store.point(name, x, **row.options[k])
            rows[f"{row.label}, paper"].append(row.errors[k])
            rows[f"{row.label}, ctgpu"].append(milli(ours["energy"], zero))
    return rows


def curves(molecule: str, store: Store, docs: Path) -> str:
    """The tables of one molecule. It also writes their plot."""
    names = [name for name in TABLES if name.split("/")[0] == molecule]
    figure, axes = pages.panels(len(names))
    texts = []
    for name, plot in zip(names, axes, strict=True):
        table, rows = TABLES[name], errors(store, name)
        header = [f"{table.title}, from {table.benchmark}; {table.axis}", *table.points]
        cells = ([label, *map(number, row)] for label, row in rows.items())
        texts.append(pages.table(header, cells))
        styles = {
            f"{row.label}, {whose}": f"C{k}{style}"
            for k, row in enumerate(table.rows)
            for whose, style in (("paper", "o:"), ("ctgpu", ".-"))
        }
        for label, style in (styles | {"ctgpu's defaults": "k.-"}).items():
            fill = "none" if "paper" in label else "full"
            plot.plot(
                table.points, np.array(rows[label], float), style, label=label, fillstyle=fill
            )
        plot.set(title=table.title, xlabel=table.axis, ylabel=f"E − E({table.benchmark}) (mEh)")
    pages.save(figure, docs, f"paper-{molecule}")
    return "\n\n".join(texts)


def overlaps(store: Store, docs: Path) -> str:
    """What the cumulant overlap adds to the energy of N2."""
    rows = []
    for name, shifts in CUMULANT_SHIFTS.items():
        table = TABLES[name]
        rows.append([table.title, "paper", *map(number, shifts)])
        for label, options in (("ctgpu", thresholds("mk")), ("ctgpu's defaults", {})):
            exact, cumulant = (
                [store.point(name, x, **options, **more)["energy"] for x in table.points]
                for more in ({}, {"overlap": "cumulant"})
            )
            rows.append(["", label, *map(number, map(milli, cumulant, exact))])
    return pages.table(["", "", "1 Å", "2 Å", "3 Å"], rows, labels=2)


def sensitivity(store: Store, docs: Path) -> str:
    """How far L-CTSD(MK) is from the paper's, with its thresholds and with half of them."""
    rows = []
    for name, k in _SENSITIVE:
        table = TABLES[name]
        row, x = table.rows[0], table.points[k]
        printed = table.energies[k] + row.errors[k] / 1e3
        given = row.options[k]
        halved = given | {key: given[key] / 2 for key in ("tau_s", "tau_d")}
        energies = (store.point(name, x, **options)["energy"] for options in (given, halved))
        label = f"{table.title}, {table.axis} = {x:g}"
        rows.append([label, *(number(milli(energy, printed)) for energy in energies)])
    return pages.table(["MK, ctgpu − paper", "thresholds as printed", "halved"], rows)
