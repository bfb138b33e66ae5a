"""Sums the nested commutators to a tolerance, with as few and as cheap terms as will do."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, isfinite
from typing import NamedTuple

from ctgpu._solver.interface import Series

_SINGLE_ERROR = 1e-6
"""A bound on the relative error that single precision leaves in a term and all that follow it."""
_MOST_TERMS = 40


class Summed(NamedTuple):
    """The size of each term, and an estimate of what was left out: infinite if they diverge."""

    sizes: list[float]
    remainder: float


def _ratio(sizes: Sequence[float]) -> float:
    """How fast the terms fall off, judged by the last three. Odd and even terms can differ."""
    if len(sizes) < 2 or not sizes[-2]:
        return 1.0
    ratio = sizes[-1] / sizes[-2]
    if len(sizes) > 2 and sizes[-3]:
        ratio = max(ratio, (sizes[-1] / sizes[-3]) ** 0.5)
    return ratio


def sum_series(
    series: Series, tolerance: float, rounding: float, earlier: Sequence[float] = ()
) -> Summed:
    """Add terms until the next is expected below `tolerance`.

    Terms turn to single precision once that errs by less than `rounding`. `earlier` holds the
    sizes of the terms of a similar series, which foretell these.
    """
    sizes: list[float] = []
    while len(sizes) < _MOST_TERMS:
        k = len(sizes)
        if k + 1 < len(earlier) and (k == 0 or earlier[k - 1]):
            scale = sizes[-1] / earlier[k - 1] if k else 1.0
            this, following = scale * earlier[k], scale * earlier[k + 1]
        elif k:
            this = sizes[-1] * _ratio(sizes)
            following = this * _ratio(sizes)
        else:
            this, following = 10.0, inf
        last = k > 0 and following < tolerance
        sizes.append(series.add_term(single=this * _SINGLE_ERROR < rounding, last=last))
        if not isfinite(sizes[-1]) or (k >= 3 and sizes[-1] > max(sizes[:2])):
            break
        remainder = sizes[-1] * _ratio(sizes)
        if last or remainder < tolerance:
            return Summed(sizes, remainder)
    return Summed(sizes, inf)
