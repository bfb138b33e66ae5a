"""Guarded Newton steps on the amplitude equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from time import perf_counter

from ctgpu._solver import diis, gmres
from ctgpu._solver.interface import Equations, Vector
from ctgpu._solver.series import sum_series

VECTOR_BYTES = 8 * (4 + diis.DEPTH) + 4 * (gmres.DEPTH + diis.DEPTH)
"""What the solver holds for each element of a vector, the amplitudes included."""

_RADIUS = 0.5
"""The most that one step may change any amplitude."""
_SETBACK = 2.0
"""A step that multiplies the residual by more than this is taken back."""
_MOST_SETBACKS = 6
_PATIENCE = 12
"""So many steps that fail to lower the residual by a fifth mean that there is no solution near."""
P = dict(forcing=0.03, first=0.05, noise=0.05, final=0.1, diis0=False)


@dataclass(frozen=True)
class Step:
    """One accepted point."""

    index: int
    energy: float
    residual: float
    seconds: float


@dataclass(frozen=True)
class Outcome:
    """Where the solver stopped. `failure` says why, unless it converged."""

    step: Step
    failure: str = ""


class Newton:
    """Solves for `y` in place. On success the equations hold the series of the solution."""

    def __init__(self, equations: Equations, tolerance: float) -> None:
        self.equations, self.tolerance = equations, tolerance
        self.gmres, self.diis = gmres.Gmres(equations), diis.Diis(equations)
        self.r, self.trial = equations.vector(), equations.vector()
        self.sizes: list[float] = []

    def _evaluate(self, y: Vector, expected: float) -> float:
        """The residual norm at `y`, only as accurately as its `expected` size calls for.

        A norm below the tolerance always comes from a series that is good enough for the answer.
        """
        eq = self.equations
        final = P["final"] * self.tolerance
        strict = expected < 3 * self.tolerance
        tolerance = final if strict else P["noise"] * expected
        while True:
            eq.begin(y)
            rounding = min(1e-8, final / 30) if strict else tolerance / 10
            sizes, remainder = sum_series(eq, tolerance, rounding, self.sizes)
            if remainder == inf:
                return inf
            self.sizes = sizes
            norm = self._residual(y)
            if norm >= self.tolerance or (strict and remainder < 4 * final):
                return norm
            tolerance, strict = min(tolerance / 4, final), True

    def _residual(self, y: Vector) -> float:
        self.equations.residual(self.r, y)
        return float(self.equations.dots(self.r, [self.r])[0]) ** 0.5

    def solve(
        self,
        y: Vector,
        max_steps: int,
        report: Callable[[Step], None],
        log: Callable[[str], None],
        resumed: Step | None = None,
    ) -> Outcome:
        """Start from zero or, if `resumed`, from `y`. `report` sees each point while `y` is there."""
        eq, clock = self.equations, perf_counter()
        norm = self._evaluate(y, resumed.residual) if resumed else inf
        if norm == inf:
            resumed = None
            eq.combine(y, [], [])
            eq.begin(y)
            norm = self._residual(y)
        start = resumed.index if resumed else 0
        rate, radius, setbacks, best = 0.1, _RADIUS, 0, Step(start, 0.0, inf, 0.0)
        for index in range(start, start + max_steps + 1):
            step = Step(index, eq.energy(y) if index else 0.0, norm, perf_counter() - clock)
            clock = perf_counter()
            report(step)
            if norm < self.tolerance:
                return Outcome(step)
            if index == start + max_steps:
                break
            if norm < 0.8 * best.residual:
                best = step
            elif index - best.index >= _PATIENCE:
                return Outcome(step, f"the residual has not fallen since step {best.index}")
            eq.linearise()
            target = max((P["forcing"] if index else P["first"]) * norm, 0.2 * self.tolerance)
            left = self.gmres.solve(self.trial, self.r, norm, target)
            if index or P["diis0"]:
                self.diis.extrapolate(self.trial, y, self.trial)
                eq.combine(self.trial, [1.0, -1.0], [self.trial, y])
            length = eq.largest(self.trial)
            scale = min(1.0, radius / length) if length else 1.0
            while True:
                eq.combine(self.trial, [scale, 1.0], [self.trial, y])
                new = self._evaluate(self.trial, max(rate * norm, left, (1 - scale) * norm))
                if new < _SETBACK * norm:
                    break
                cause = "the series for H̄ diverges" if new == inf else "the residual grows"
                setbacks += 1
                if setbacks > _MOST_SETBACKS:
                    return Outcome(step, f"{cause}, even with shorter steps")
                log(f"  step {index + 1} is shortened, because {cause}")
                self.diis.reset()
                eq.combine(self.trial, [1.0, -1.0], [self.trial, y])
                length, scale = length * scale, 0.3
                radius = max(length * scale, 0.02)
            radius = min(2 * radius, _RADIUS)
            rate, norm = min(max(new / norm, 0.02), 0.3), new
            eq.combine(y, [1.0], [self.trial])
        return Outcome(step, f"max_steps = {max_steps} was reached")
