"""Sums the nested commutators to a tolerance, with as few and as cheap terms as will do."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, isfinite
from typing import NamedTuple

from ctgpu._solver.interface import Series

_SINGLE_ERROR = 3e-7
"""Twice the relative error that single precision leaves in a term and all that follow it."""
_LIGHT_ERROR = 0.1
"""The share of a term that comes from what a light term before it leaves out."""
_MOST_TERMS = 40


class Summed(NamedTuple):
    """The size of each term, and an estimate of what was left out: infinite if they diverge."""

    sizes: list[float]
    remainder: float


def _next(sizes: Sequence[float], earlier: Sequence[float]) -> float:
    """The likely size of the next term, from a similar series if that went so far."""
    k = len(sizes)
    if k < len(earlier) and (k == 0 or earlier[k - 1]):
        return earlier[k] * (sizes[-1] / earlier[k - 1] if k else 1.0)
    if k < 2:
        return sizes[0] if k else 10.0
    # Odd and even terms fall off differently, so the ratio before the last is the better guide.
    below, above = sizes[-3:-1] if k > 2 else sizes
    return sizes[-1] * (above / below if below else 1.0)


def sum_series(
    series: Series, tolerance: float, rounding: float, earlier: Sequence[float] = ()
) -> Summed:
    """Add terms until the next is expected below `tolerance`.

    Terms turn to single precision once that errs by less than `rounding`. `earlier` holds the
    sizes of the terms of a similar series, which foretell these.
    """
    sizes: list[float] = []
    expected, light = _next(sizes, earlier), False
    while len(sizes) < _MOST_TERMS:
        following = _next([*sizes, expected], earlier)
        last = light or (bool(sizes) and following < tolerance)
        after_light = light
        light = bool(sizes) and not last and _LIGHT_ERROR * following < tolerance
        light = light and _next([*sizes, expected, following], earlier) < tolerance
        sizes.append(series.add_term(expected * _SINGLE_ERROR < rounding, last, light))
        if not isfinite(sizes[-1]) or (len(sizes) > 3 and sizes[-1] > max(sizes[:2])):
            break
        growing = len(sizes) > 1 and sizes[-1] > sizes[-2]
        expected = sizes[-1] if growing else _next(sizes, earlier)
        if last or expected < tolerance:
            return Summed(sizes, max(expected, after_light * _LIGHT_ERROR * sizes[-1]))
    return Summed(sizes, inf)
