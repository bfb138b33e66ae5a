"""Guarded Newton steps on the amplitude equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ctgpu._solver import diis, gmres
from ctgpu._solver.interface import Solvable, Vector
from ctgpu._solver.series import TYPICAL, Tail, sum_series


class Depths(NamedTuple):
    """How many vectors GMRES and DIIS remember."""

    gmres: int
    diis: int

    @property
    def vectors(self) -> tuple[Any, ...]:
        """The precision of each vector that the solver holds, the amplitudes among them."""
        return (np.float64,) * 5 + (np.float32,) * (self.gmres + 2 * self.diis - 1)


DEEP, SHALLOW = Depths(16, 6), Depths(8, 3)
"""The second is for when memory is short. It is all that an easy solve of four steps uses."""

_FORCING = 0.03
"""How far GMRES lowers the residual. More is lost on an approximate Jacobian."""
_EASY_DRESSING, _EASY_RATE, _EASY_PRODUCTS = 0.6, 0.15, 6
"""The Jacobian is a commutator with `H + dressing (H̄ - H)`. The exact derivative of the series is
nearest to a dressing of a little over 1/2, but a dressing of 1 is safer near a soft mode. A solve
is *easy*, and uses the first, while each step multiplies the residual by less than `_EASY_RATE`
and needs at most `_EASY_PRODUCTS` products."""
_SERIES_ERROR = 0.05
"""What a series may leave out, relative to the residual that is expected of it."""
_FINAL_ERROR = 0.1
"""The same for the series that gives the answer, relative to the tolerance."""
_LENDING_RATE = _FORCING
"""A step is taken to be the last but one if this factor would bring it below the tolerance."""
_RADIUS = 0.5
"""The most that one step may change any amplitude."""
_SETBACK = 2.0
"""A step is shortened if the residual exceeds the last three by this factor. Some growth has to be
allowed, because along a soft mode the residual can rise before it falls."""
_MOST_SETBACKS = 4
_PATIENCE = 12
"""So many steps that fail to lower the residual by a fifth mean that no solution is near."""
_SHORT_PATIENCE, _MOST_MISSES, _MISS, _FAR = 6, 3, 0.1, 1e-4
"""While the residual is above `_FAR`, an impatient solver must halve it within so many steps. It
also stops at the third step in which GMRES leaves a tenth: the Jacobian is then nearly singular."""


@dataclass(frozen=True)
class Step:
    """One accepted point."""

    index: int
    energy: float
    residual: float
    seconds: float
    final: bool = False
    """Whether both the residual and the energy have converged."""


@dataclass(frozen=True)
class Outcome:
    """Where the solver stopped. `failure` says why, unless it converged."""

    step: Step
    failure: str = ""
    stalled: bool = True
    """Of a failure: whether more steps would be of no use."""


class Newton:
    """Solves for `y` in place. On success the equations hold the series of the solution."""

    def __init__(
        self,
        equations: Solvable,
        tolerance: float,
        impatient: bool = False,
        depths: Depths = DEEP,
        foresight: bool = False,
    ) -> None:
        """With `foresight`, GMRES may guess a product while the solve is easy."""
        self.foresight = foresight
        self.equations, self.tolerance, self.impatient = equations, tolerance, impatient
        self.gmres, self.diis = (
            gmres.Gmres(equations, depths.gmres),
            diis.Diis(equations, depths.diis),
        )
        self.r, self.trial = equations.vector(), equations.vector()
        self.sizes: list[float] = []
        """The terms of the latest series."""
        self.tail: Tail | None = None
        self.norms: list[float] = []
        """The residual at each accepted point."""
        self.energies: list[float] = []
        self.radius, self.easy, self.misses = _RADIUS, True, 0

    def solve(
        self,
        y: Vector,
        max_steps: int,
        report: Callable[[Step], None],
        log: Callable[[str], None],
        resumed: Step | None = None,
    ) -> Outcome:
        """Start from zero or, if `resumed`, from `y`. `report` sees each point while `y` is it."""
        eq, clock = self.equations, perf_counter()
        norm = self._evaluate(y, resumed.residual) if resumed and resumed.index else inf
        start = resumed.index if resumed and norm < inf else 0
        if norm == inf:
            eq.combine(y, [], [])
            eq.begin(y)
            norm = self._residual(y)
            self.sizes = [norm * size for size in TYPICAL]
        index, best = start, Step(start, 0.0, inf, 0.0)
        while True:
            self.norms.append(norm)
            self.energies.append(eq.energy(y, (self.trial, self.gmres.work)) if index else 0.0)
            finished = index == start and resumed is not None and resumed.final
            final = bool(norm < self.tolerance and (finished or self._settled()))
            step = Step(index, self.energies[-1], norm, perf_counter() - clock, final)
            report(step)
            clock = perf_counter()
            out_of_steps = index == start + max_steps
            if final or (norm < self.tolerance and out_of_steps):
                return Outcome(step)
            hurried = self.impatient and best.residual > _FAR
            if norm < (0.5 if hurried else 0.8) * best.residual:
                best = step
            if index - best.index >= (_SHORT_PATIENCE if hurried else _PATIENCE):
                return Outcome(step, f"the residual has not fallen since step {best.index}")
            if self.impatient and self.misses >= _MOST_MISSES:
                return Outcome(step, "the Jacobian is nearly singular")
            if out_of_steps:
                return Outcome(step, f"max_steps = {max_steps} was reached", index - best.index > 3)
            norm, failure = self._advance(y, self._propose(y, extrapolate=index > 0), log)
            if failure:
                return Outcome(step, f"{failure}, even with shorter steps")
            index += 1

    def _settled(self) -> bool:
        """Whether the energy has converged too. Along a soft mode it lags behind the residual.

        Its error is estimated as its last change times the residual's rate of decrease. Unless
        the solve is easy, the estimate from the step before must pass as well.
        """
        energies, norms = self.energies, self.norms
        errors = [
            abs(energies[k] - energies[k - 1]) * norms[-1] / norms[k - 1]
            for k in range(max(len(norms) - (1 if self.easy else 2), 1), len(norms))
        ]
        return min(max(errors, default=inf), norms[-1]) < self.tolerance / 100

    def _propose(self, y: Vector, extrapolate: bool) -> float:
        """Put a step in `trial`, and return the residual that is expected after it."""
        eq, norms = self.equations, self.norms
        rate = norms[-1] / norms[-2] if len(norms) > 1 else _FORCING
        target, left = max(_FORCING * norms[-1], 0.2 * min(self.tolerance, norms[-1])), inf
        if self.easy and extrapolate and rate < _EASY_RATE:
            eq.linearise(_EASY_DRESSING)
            left = self.gmres.solve(
                self.trial, self.r, norms[-1], target, _EASY_PRODUCTS, self.foresight
            )
        if left > 2 * target:
            self.easy = not extrapolate
            eq.linearise(1.0)
            left = self.gmres.solve(
                self.trial, self.r, norms[-1], target, foresight=self.foresight and self.easy
            )
        self.misses += norms[-1] > _FAR and left > max(_MISS * norms[-1], target)
        if extrapolate:
            self.diis.extrapolate(self.trial, y, self.trial)
            eq.combine(self.trial, [1.0, -1.0], [self.trial, y])
        return max(min(max(rate, _FORCING), 0.3) * norms[-1], left)

    def _advance(self, y: Vector, expected: float, log: Callable[[str], None]) -> tuple[float, str]:
        """Take as much of the step as is safe. Returns the new residual, or what went wrong."""
        eq, trial = self.equations, self.trial
        length = eq.largest(trial)
        scale, taken = min(1.0, self.radius / length) if length else 1.0, 1.0
        if self.tail is not None and self.easy:
            moved, whole = (float(eq.dots(x, [x])[0]) for x in (trial, y))
            self.tail.move((moved / whole) ** 0.5 if whole else inf)
        else:
            self.tail = None
        for _ in range(_MOST_SETBACKS + 1):
            taken *= scale
            eq.combine(trial, [scale, 1.0], [trial, y])
            norm = self._evaluate(trial, max(expected, (1 - taken) * self.norms[-1]))
            if norm < _SETBACK * max(self.norms[-3:]):
                eq.combine(y, [1.0], [trial])
                self.radius = min(2 * self.radius, _RADIUS)
                return norm, ""
            cause = "the series for H̄ diverges" if norm == inf else "the residual grows"
            log(f"  the step is shortened, because {cause}")
            self.diis.reset()
            self.tail = None
            eq.combine(trial, [1.0, -1.0], [trial, y])
            scale = 0.3
            self.radius = length * taken * scale
        return inf, cause

    def _evaluate(self, y: Vector, expected: float) -> float:
        """The residual norm at `y`, only as accurately as its `expected` size calls for.

        A norm below the tolerance always comes from a series that is good enough for the answer.
        """
        eq, final = self.equations, _FINAL_ERROR * self.tolerance
        strict = expected < (3 if self.tail or not self.easy else 1) * self.tolerance
        # The series before the last is made long enough to lend it its late terms.
        lends = self.easy and _LENDING_RATE * expected < self.tolerance
        tolerance = final if strict or lends else _SERIES_ERROR * expected
        while True:
            eq.begin(y)
            rounding = min(1e-8, self.tolerance / 1000) if strict else _SERIES_ERROR * expected / 3
            summed = None if self.tail is None else self.tail.sum(eq, tolerance, rounding)
            if summed is None:
                summed = sum_series(eq, tolerance, rounding, self.sizes)
                self.tail = Tail(summed) if lends and summed.remainder < inf else None
            sizes, remainder = summed
            if remainder == inf:
                return inf
            self.sizes = sizes
            norm = self._residual(y)
            if norm < self.tolerance and not strict:
                tolerance, strict = final, True
            elif remainder > (2 * final if norm < self.tolerance else 20 * tolerance):
                self.sizes, self.tail = [], None  # they foretold this series badly
                tolerance /= 4
            else:
                return norm

    def _residual(self, y: Vector) -> float:
        self.equations.residual(self.r, y)
        return float(self.equations.dots(self.r, [self.r])[0]) ** 0.5
