"""Sums the nested commutators to a tolerance, with as few and as cheap terms as will do."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, isfinite
from typing import NamedTuple

from ctgpu._solver.interface import FRESH_TERMS, Series

_SINGLE_ERROR = 3e-7
"""Twice the relative error that single precision leaves in a term and all that follow it."""
_MOST_TERMS = 40
TYPICAL = (1.0, 0.17, 0.006)
"""The sizes of the first terms of an ordinary series, which foretell the first that is summed."""


class Summed(NamedTuple):
    """The size of each term, and an estimate of what was left out: infinite if they diverge."""

    sizes: list[float]
    remainder: float
    whole: int = 0
    """So many of the first terms were computed with their ovvv blocks."""


def _ovvv_share(order: int) -> float:
    """The share of a term that comes from the ovvv block of the one before, whose order is given.

    For N₂, H₂O and benzene it is 0.07 to 0.13 after the second term, and under 0.06 otherwise.
    """
    return 0.1 if order == 2 else 0.05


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


def sum_series(
    series: Series, tolerance: float, rounding: float, earlier: Sequence[float] = ()
) -> Summed:
    """Add terms until the next is expected below `tolerance`.

    Terms turn to single precision once that errs by less than `rounding`. `earlier` holds the
    sizes of the terms of a similar series, which foretell these.
    """
    sizes: list[float] = []
    expected, lean = _next(sizes, earlier), False
    while len(sizes) < _MOST_TERMS:
        following = _next([*sizes, expected], earlier)
        last = lean or (bool(sizes) and following < tolerance)
        after_lean = lean
        lean = bool(sizes) and not last and _ovvv_share(len(sizes) + 1) * following < tolerance
        lean = lean and _next([*sizes, expected, following], earlier) < tolerance
        sizes.append(series.add_term(expected * _SINGLE_ERROR < rounding, last, lean))
        if not isfinite(sizes[-1]) or (len(sizes) > 3 and sizes[-1] > max(sizes[:2])):
            break
        growing = len(sizes) > 1 and sizes[-1] > sizes[-2]
        expected = sizes[-1] if growing else _next(sizes, earlier)
        if last or expected < tolerance:
            remainder = max(expected, after_lean * _ovvv_share(len(sizes) - 1) * sizes[-1])
            return Summed(sizes, remainder, len(sizes) - last - (after_lean or lean))
    return Summed(sizes, inf)


class Tail:
    """Lets a series take its late terms from an earlier one whose amplitudes were nearly the same.

    A term of order `k` changes by at most `k` times the relative change of the amplitudes. The
    ovvv blocks of the early terms are costly and matter little, so they may be taken over too.
    """

    def __init__(self, summed: Summed) -> None:
        self.sizes, self.remainder = list(summed.sizes), summed.remainder
        self.drifts = [0.0] * len(self.sizes)
        """How far the amplitudes have moved since each term was computed."""
        self.ovvv_drifts = [0.0] * summed.whole
        """The same for their ovvv blocks."""

    def move(self, distance: float) -> None:
        """Note a change of the amplitudes, relative to their norm."""
        self.drifts = [drift + distance for drift in self.drifts]
        self.ovvv_drifts = [drift + distance for drift in self.ovvv_drifts]

    def _error(self, fresh: int) -> float:
        """What reuse adds to the error, after so many new terms, the last in single precision."""
        stale = range(fresh, len(self.sizes))
        changes = sum((k + 1) * self.sizes[k] * self.drifts[k] for k in stale)
        return changes + _SINGLE_ERROR * self.sizes[fresh - 1]

    def _ovvv_error(self, whole: int, fresh: int) -> float:
        """What it adds that, of so many new terms, only the first `whole` have new ovvv blocks."""
        stale = range(whole + 1, fresh)
        return sum(k * _ovvv_share(k) * self.sizes[k] * self.ovvv_drifts[k - 1] for k in stale)

    def sum(self, series: Series, tolerance: float, rounding: float) -> Summed | None:
        """Add as few new terms as will do, and then the earlier ones. None if that cannot be."""
        counts = (n for n in FRESH_TERMS if n < len(self.sizes) and self._error(n) < tolerance)
        fresh = next(counts, None)
        if fresh is None:
            return None
        whole, room = fresh - 1, 2 * tolerance - self._error(fresh)
        for k in range(fresh):
            single, last = self.sizes[k] * _SINGLE_ERROR < rounding, k == fresh - 1
            orders = range(k + 1, fresh)
            held = all(n <= len(self.ovvv_drifts) and series.lends_ovvv(n) for n in orders)
            if k < whole and held and self._ovvv_error(k, fresh) < room:
                whole = k
            self.sizes[k] = series.add_term(single, last, whole <= k and not last)
            if whole <= k and not last:
                series.borrow_ovvv()
        series.add_earlier_terms()
        self.drifts[:fresh], self.ovvv_drifts[:whole] = [0.0] * fresh, [0.0] * whole
        error = self._error(fresh) + self._ovvv_error(whole, fresh)
        return Summed(list(self.sizes), max(self.remainder, error))
