"""Sums the nested commutators to a tolerance, with as few and as cheap terms as will do."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, isfinite
from typing import NamedTuple

from ctgpu._solver.interface import FRESH_TERMS, Series

_MOST_TERMS = 40
TYPICAL = (1.0, 0.17, 0.006)
"""The sizes of the first terms of an ordinary series, which foretell the first that is summed."""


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
    # The first ratio is not, because the second term is large in every series.
    if k == 3 and sizes[1]:
        return sizes[2] * sizes[2] / sizes[1]
    below, above = sizes[-3:-1] if k > 2 else sizes
    return sizes[-1] * (above / below if below else 1.0)


def _slack(rounding: float, size: float) -> float:
    return rounding / size if size else inf if rounding else 0.0


def sum_series(
    series: Series, tolerance: float, rounding: float, earlier: Sequence[float] = ()
) -> Summed:
    """Add terms until the next is expected below `tolerance`.

    Each term may have the error `rounding`. `earlier` holds the sizes of the terms of a similar
    series, which foretell these.
    """
    sizes: list[float] = []
    expected = _next(sizes, earlier)
    while len(sizes) < _MOST_TERMS:
        last = bool(sizes) and _next([*sizes, expected], earlier) < tolerance
        sizes.append(series.add_term(_slack(rounding, expected), last))
        if not isfinite(sizes[-1]) or (len(sizes) > 3 and sizes[-1] > max(sizes[:2])):
            break
        growing = len(sizes) > 1 and sizes[-1] > sizes[-2]
        expected = sizes[-1] if growing else _next(sizes, earlier)
        if last or expected < tolerance:
            return Summed(sizes, expected)
    return Summed(sizes, inf)


class Tail:
    """Lets a series take its late terms from an earlier one whose amplitudes were nearly the same.

    A term of order `k` changes by at most `k` times the relative change of the amplitudes.
    """

    def __init__(self, summed: Summed) -> None:
        self.sizes, self.remainder = list(summed.sizes), summed.remainder
        self.drifts = [0.0] * len(self.sizes)
        """How far the amplitudes have moved since each term was computed."""

    def move(self, distance: float) -> None:
        """Note a change of the amplitudes, relative to their norm."""
        self.drifts = [drift + distance for drift in self.drifts]

    def sum(self, series: Series, tolerance: float, rounding: float) -> Summed | None:
        """Add as few new terms as will do, and then the earlier ones. None if that cannot be."""

        def error(fresh: int) -> float:
            stale = range(fresh, len(self.sizes))
            changes = sum((k + 1) * self.sizes[k] * self.drifts[k] for k in stale)
            return changes + series.rounding * self.sizes[fresh - 1]

        fresh = next((n for n in FRESH_TERMS if n < len(self.sizes) and error(n) < tolerance), None)
        if fresh is None:
            return None
        for k in range(fresh):
            self.sizes[k] = series.add_term(_slack(rounding, self.sizes[k]), k == fresh - 1)
        series.add_earlier_terms(len(self.sizes))
        self.drifts[:fresh] = [0.0] * fresh
        return Summed(list(self.sizes), max(self.remainder, error(fresh)))
