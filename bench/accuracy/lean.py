"""What ``lean=True`` does to the energy."""

from __future__ import annotations

from pathlib import Path

from bench.curves import pages
from bench.curves.catalogue import CURVES
from bench.curves.pages import milli, number
from bench.curves.store import METHODS, Store

CASES = (
    ("h2o/cc-pvtz", 1),
    ("h2o-diffuse", 2),
    ("n2/cc-pvtz", 1),
    ("n2/cc-pvtz", 2),
    ("o2", 1.21),
    ("f2", 1.41),
    ("ethylene", 90),
    ("o3-bend", 116.8),
    ("h10", 1.8),
    ("feo", 1.65),
)


def errors(store: Store, docs: Path) -> str:
    """The lean energy less the full one, in mEh and as a share of the correlation energy."""
    rows = []
    for name, x in CASES:
        rows.append([f"{CURVES[name].title} = {x:g}"])
        for options in METHODS.values():
            full, lean = (store.point(name, x, **options, **more) for more in ({}, {"lean": True}))
            error = milli(lean["energy"], full["energy"])
            share = error and 100 * abs(error / milli(full["energy"], full["e_ref"]))
            rows[-1] += [number(error), number(share)]
    return pages.table(["", *(x for label in METHODS for x in (f"{label} (mEh)", "%"))], rows)
