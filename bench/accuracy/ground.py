"""Errors, smoothness and convergence along the curves of single states."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from bench.curves import pages
from bench.curves.catalogue import CURVES, HARDER, PAPER, WITH_FCI
from bench.curves.pages import milli, number
from bench.curves.store import Record, Store
from tests import data

Variants = dict[str, dict[str, Any]]
_FORMULAS = {"h2o": "H₂O", "hf": "HF", "oh": "OH", "n2": "N₂"}


def _span(values: list[float | None], digits: int = 2) -> str:
    """The least and the greatest, and how many are missing."""
    known = [value for value in values if value is not None]
    if not known:
        return pages.NOT_CONVERGED
    ends = dict.fromkeys(number(f(known), digits) for f in (min, max))
    missing = len(values) - len(known)
    return " to ".join(ends) + f" ({missing} {pages.NOT_CONVERGED})" * bool(missing)


def _against_fci(store: Store, docs: Path, variants: Variants, image: str) -> str:
    """The range of each variant's errors on each curve with FCI energies on file."""
    curves = data.load("fci")
    figure, axes = pages.panels(len(curves))
    cells: dict[str, list[str]] = {label: [] for label in variants}
    titles = [_FORMULAS[name.split("/")[0]] for name in curves]
    for (name, curve), title, plot in zip(curves.items(), titles, axes, strict=True):
        xs = [float(x) for x in curve]
        for label, options in variants.items():
            errors = [
                milli(store.point(name, x, **options)["energy"], figures["fci"])
                for x, figures in zip(xs, curve.values(), strict=True)
            ]
            cells[label].append(_span(errors))
            plot.plot(xs, np.array(errors, float), ".-", label=label.replace("`", ""))
        plot.set(title=title, xlabel="R/Re" if name.startswith("h2o") else "R (Å)")
    axes[0].set_ylabel("E − E(FCI) (mEh)")
    pages.save(figure, docs, image)
    return pages.table(["", *titles], ([label, *row] for label, row in cells.items()))


def methods(store: Store, docs: Path) -> str:
    variants = {
        "defaults": {},
        '`truncation="paper"`': {"truncation": "paper"},
        '`decomposition="cu"`': {"decomposition": "cu"},
    }
    return _against_fci(store, docs, variants, "fci")


def relaxation(store: Store, docs: Path) -> str:
    variants = {"defaults": {}} | {
        f'`relax="{how}"`': {"relax": how} for how in ("once", "iterate")
    }
    return _against_fci(store, docs, variants, "relax")


def contraction(store: Store, docs: Path) -> str:
    variants = {
        "full, exact (defaults)": {},
        "full, cumulant": {"overlap": "cumulant"},
        "strong, exact": {"contraction": "strong"},
        "strong, cumulant": {"contraction": "strong", "overlap": "cumulant"},
    }
    return _against_fci(store, docs, variants, "contraction")


def smoothness(store: Store, docs: Path) -> str:
    """Third differences of the correlation energy of N2, in steps of 0.02 Å."""
    grid = np.linspace(1.0, 1.62, 32).round(2)
    variants = {"defaults": {}, '`truncation="paper"`': {"truncation": "paper"}}
    figure, (curve, differences) = pages.panels(2)
    rows = []
    for label, options in variants.items():
        records = [store.point("n2/6-31g", r, **options) for r in grid]
        energies = np.array([milli(r["energy"], r["e_ref"]) for r in records], float)
        third = 1e3 * np.abs(np.diff(energies, 3))
        curve.plot(grid, energies, ".-", label=label.replace("`", ""))
        differences.semilogy(grid[:-3] + 0.03, third, ".-")
        rows.append([label, number(third.max(), 1)])
    curve.set(xlabel="R (Å)", ylabel="correlation energy (mEh)")
    differences.set(xlabel="R (Å)", ylabel="|third difference| (µEh)")
    pages.save(figure, docs, "smoothness")
    return pages.table(["", "largest third difference (µEh)"], rows)


def convergence(store: Store, docs: Path) -> str:
    """Every curve from cold starts with the defaults."""
    rows = []
    for name in HARDER | PAPER | WITH_FCI:
        curve = CURVES[name]
        records = {x: store.point(name, x) for x in curve.points}
        done = {x: record for x, record in records.items() if not record["failure"]}
        counts = (_span([r[key] for r in done.values()], 0) for key in ("steps", "commutators"))
        errors = ""
        if curve.fci:
            errors = _span([milli(r["energy"], store.fci(name, x)) for x, r in done.items()], 1)
        title = f"{curve.title} = {curve.points[0]:g} to {curve.points[-1]:g}"
        converged = f"{len(done)} of {len(records)}"
        rows.append([f"`{name}`", title, converged, *counts, errors, _trouble(records)])
    header = ["name", "curve", "converged", "steps", "commutators", "from FCI (mEh)", "trouble"]
    return pages.table(header, rows, labels=2)


def _trouble(records: dict[float, Record]) -> str:
    found = {
        word: ", ".join(f"{x:g}" for x, record in records.items() if record[key])
        for word, key in (("fails", "failure"), ("warns", "warnings"))
    }
    return "; ".join(f"{word} at {places}" for word, places in found.items() if places)
