"""The error of the natural virtual orbitals along a curve: how smooth it is, and how large."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from bench.curves import pages
from bench.curves.catalogue import CURVES
from bench.curves.store import Store

_STEP = 0.02
_RANGES = {
    "h2o/cc-pvtz": (1.0, 1.24),
    "n2/cc-pvtz": (1.0, 1.3),
    "hf-diffuse": (0.86, 1.16),
    "h2o-diffuse": (1.0, 1.24),
    "o2": (1.12, 1.42),
}
_THRESHOLDS = {"τ = 2·10⁻⁴": 2e-4, "τ = 10⁻⁴": 1e-4, "τ = 5·10⁻⁵": 5e-5}
_HARD = ("h2o/cc-pvtz", "n2/cc-pvtz", "hf-diffuse", "o2", "feo", "fe-h2o6-quintet")
_CUTS = {"(Q), τ = 2·10⁻⁴": ("quadratic", 2e-4), "(QT), τ = 5·10⁻⁵": ("triples", 5e-5)}


def _error(store: Store, name: str, x: float, tau: float, **options: Any) -> float | None:
    cut, whole = (store.point(name, x, **options, **v) for v in ({"natural_virtuals": tau}, {}))
    return pages.milli(cut["energy"], whole["energy"])


def roughness(store: Store, name: str, tau: float) -> float:
    """The largest third difference of the cut's error in L-CTSD(Q), in µEh."""
    first, last = _RANGES[name]
    grid = np.arange(first, last + _STEP / 2, _STEP).round(2)
    errors = [_error(store, name, x, tau, quadratic=True, conv_tol=1e-6) for x in grid]
    return 1e3 * float(np.abs(np.diff(errors, 3)).max())


def third_differences(store: Store, docs: Path) -> str:
    """For each curve and threshold."""
    rows = [
        [
            f"{CURVES[name].title} = {first:g} to {last:g}",
            *(pages.number(roughness(store, name, tau), 1) for tau in _THRESHOLDS.values()),
        ]
        for name, (first, last) in _RANGES.items()
    ]
    return pages.table(["µEh", *_THRESHOLDS], rows)


def hard_cases(store: Store, docs: Path) -> str:
    """The range of each preset's cut over whole curves, and for metals."""
    rows = []
    for name in _HARD:
        title, points = CURVES[name].title, CURVES[name].points
        cells = (
            pages.span([_error(store, name, x, tau, **{method: True}) for x in points])
            for method, tau in _CUTS.values()
        )
        ends = " to ".join(f"{x:g}" for x in sorted({min(points), max(points)}))
        rows.append([f"{title} = {ends}", *cells])
    return pages.table(["mEh", *_CUTS], rows)
