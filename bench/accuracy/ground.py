"""Errors against FCI, and smoothness, along the curves of single states."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from bench.curves import pages
from bench.curves.pages import milli, number, span
from bench.curves.store import METHODS, Store
from tests import data

Variants = dict[str, dict[str, Any]]
_WITH_TRIPLES = METHODS | {"L-CTSD(QT)": {"triples": True}}
_FORMULAS = {"h2o": "H₂O", "hf": "HF", "oh": "OH", "n2": "N₂"}


def _against_fci(
    store: Store, docs: Path, variants: Variants, image: str, n2_to: float = 1.8
) -> str:
    """The range of each variant's errors on each curve with FCI energies on file."""
    curves = data.load("fci")
    curves["n2/6-31g"] = {x: at for x, at in curves["n2/6-31g"].items() if float(x) <= n2_to}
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
            cells[label].append(span(errors))
            plot.plot(xs, np.array(errors, float), ".-", label=label.replace("`", ""))
        plot.set(title=title, xlabel="R/Re" if name.startswith("h2o") else "R (Å)")
    axes[0].set_ylabel("E − E(FCI) (mEh)")
    pages.save(figure, docs, image)
    return pages.table(["", *titles], ([label, *row] for label, row in cells.items()))


def methods(store: Store, docs: Path) -> str:
    return _against_fci(store, docs, _WITH_TRIPLES, "fci", n2_to=np.inf)


def as_published(store: Store, docs: Path) -> str:
    variants = {
        "defaults": {},
        '`truncation="paper"`': {"truncation": "paper"},
        '`decomposition="cu"`': {"decomposition": "cu"},
    }
    return _against_fci(store, docs, variants, "variants")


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
    lean = {f"lean {label}": options | {"lean": True} for label, options in METHODS.items()}
    variants = _WITH_TRIPLES | lean | {'`truncation="paper"`': {"truncation": "paper"}}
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
