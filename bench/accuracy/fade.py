"""How smooth the error of the natural virtual orbitals is along a curve."""

from __future__ import annotations

from pathlib import Path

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


def third_differences(store: Store, docs: Path) -> str:
    """The largest of each curve and threshold, for L-CTSD(Q)."""
    rows = []
    for name, (first, last) in _RANGES.items():
        grid = np.arange(first, last + _STEP / 2, _STEP).round(2)
        variants = [{}, *({"natural_virtuals": tau} for tau in _THRESHOLDS.values())]
        energies = np.array(
            [
                [
                    store.point(name, x, quadratic=True, conv_tol=1e-6, **v)["energy"]
                    for v in variants
                ]
                for x in grid
            ]
        )
        third = np.abs(np.diff(energies[:, 1:] - energies[:, :1], 3, axis=0)).max(axis=0)
        title = f"{CURVES[name].title} = {first:g} to {last:g}"
        rows.append([title, *(pages.number(1e6 * x, 1) for x in third)])
    return pages.table(["µEh", *_THRESHOLDS], rows)
