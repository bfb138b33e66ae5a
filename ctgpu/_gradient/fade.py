"""How the Lagrangian depends on the densities through the overlaps and their fade: (L5)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ctgpu._arrays import Real
from ctgpu._engine import dense
from ctgpu._equations.spectra import Eigenbasis, Spectra, inverse_root
from ctgpu._theory.truncation import Truncation

_ROW, _COLUMN = "uwx", "pqr"
_STEP = 1e-5
"""Relative to the threshold, half the narrowest interval of a divided difference."""


class Sides(NamedTuple):
    """A class's part of four vectors, as `[outer labels, operators]`. They are used up."""

    amplitudes: Real
    multipliers: Real
    residual: Real
    """Without the shift: the derivative of the Lagrangian by the multipliers."""
    bar: Real
    """The same by the amplitudes."""


def overlap_derivatives(spectra: Spectra, k: int, sides: Sides) -> Iterator[dict[str, Real]]:
    """A class's shares of the derivative by each density. `spectra` has no symmetry."""
    overlap, truncation, (basis,) = spectra.overlap(k), spectra.truncation, spectra.solved(k, True)
    excitation, starts = overlap.excitation, overlap.starts[0]
    n, at = starts[1] * excitation.has_singles, slice(basis.skipped, None)
    ordering = overlap.ordering()[0] if n else np.zeros((0, starts[-1]))
    x, z, g, b = sides
    if not truncation.smooth:  # the cut is among the bare operators
        for coefficients, slopes in ((x, g), (z, b)):
            coefficients[:, :n] += coefficients[:, n:] @ ordering.T
            slopes[:, n:] -= slopes[:, :n] @ ordering
    bar = np.zeros((starts[-1],) * 2)
    bar[at, at] = _by_overlap(
        basis, Sides(*(side[:, at] for side in sides)), truncation, excitation.threshold
    )
    if truncation.smooth:
        singles = overlap.matrices()[0][:n]
        singles[:, n:] += singles[:, :n] @ ordering
        ordering_bar = 2 * singles @ bar[:, n:]
        bar[:n] += ordering @ bar[n:]
        bar[:, :n] += bar[:, n:] @ ordering.T
    else:
        ordering_bar = -b[:, :n].T @ x[:, n:] - g[:, :n].T @ z[:, n:]

    def share(text: str, row: int, column: int, block: Real) -> dict[str, Real]:
        labels = _ROW[: len(overlap.boxes[row])] + _COLUMN[: len(overlap.boxes[column])]
        shaped, densities = block.reshape((overlap.extent,) * len(labels)), overlap.densities
        return dense.differentiate(densities.terms(text), labels, shaped, densities.tensors)

    for (i, j), text in excitation.overlap.items():
        block = bar[starts[i] : starts[i + 1], starts[j] : starts[j + 1]]
        yield share(text, i, j, block * (1 + (i != j)))
    for j, text in excitation.ordering.items():
        yield share(text, 0, j, ordering_bar[:, starts[j] - n : starts[j + 1] - n])


def _by_overlap(basis: Eigenbasis, sides: Sides, truncation: Truncation, threshold: str) -> Real:
    """The derivative by the overlap matrix. It holds however close its eigenvalues are."""
    tau = getattr(truncation, threshold)

    def fade(values: Real) -> Real:
        return tau / (tau + truncation.shifts(values, threshold) * np.maximum(values, 1e-300))

    values, down = basis.eigenvalues, inverse_root(basis.vectors.T, basis.partners, axis=0)
    up = 4 * down - 2 * down[basis.partners]
    left = sides.bar @ down / tau - sides.multipliers @ up
    right = sides.residual @ down / tau - sides.amplitudes @ up
    gaps, faded, step = values[:, None] - values, fade(values), _STEP * tau
    close = np.abs(gaps) < 2 * step
    differences = (faded[:, None] - faded) / np.where(close, 1.0, gaps)
    middles = (values[:, None] + values)[close] / 2
    differences[close] = (fade(middles + step) - fade(middles - step)) / (2 * step)
    products = left.T @ right
    return down @ (-tau / 2 * differences * (products + products.T)) @ down.T
