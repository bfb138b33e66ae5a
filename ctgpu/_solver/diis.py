"""Extrapolation over the Newton steps, which makes up for the approximate Jacobian."""

from __future__ import annotations

import numpy as np

from ctgpu._solver.interface import Solvable, Vector


class Diis:
    """Keeps the last few targets `y + step`, and mixes them so that the steps cancel.

    Only the latest is in double precision. The others are reached by the moves between them,
    which are as small as the steps and so lose nothing in single precision.
    """

    def __init__(self, equations: Solvable, depth: int) -> None:
        self.equations, self.depth = equations, depth
        self.target = equations.vector()
        self.moves = [equations.vector(np.float32) for _ in range(depth - 1)]
        """From the latest back, each target minus the one after it."""
        self.steps = [equations.vector(np.float32) for _ in range(depth)]
        self.gram = np.zeros((depth, depth))
        self.count = 0

    def reset(self) -> None:
        """Forget the earlier steps."""
        self.count = 0

    def extrapolate(self, out: Vector, y: Vector, step: Vector) -> None:
        """Record a step from `y`, and set `out` to the best next point. `out` may be `step`."""
        eq, at = self.equations, self.count % self.depth
        self.count += 1
        n = min(self.count, self.depth)
        if n > 1:
            self.moves.insert(0, self.moves.pop())
            eq.combine(self.moves[0], [1.0, -1.0, -1.0], [self.target, y, step])
        eq.combine(self.target, [1.0, 1.0], [y, step])
        eq.combine(self.steps[at], [1.0], [step])
        self.gram[at, :n] = self.gram[:n, at] = eq.dots(self.steps[at], self.steps[:n])
        weights = np.eye(n)[at]
        lengths = self.gram.diagonal()[:n] ** 0.5
        if lengths.all():
            cosines = self.gram[:n, :n] / np.outer(lengths, lengths)
            weights = np.linalg.solve(cosines + 1e-8 * np.eye(n), 1 / lengths) / lengths
        by_age = weights[(at - np.arange(n)) % self.depth] / weights.sum()
        beyond = by_age[::-1].cumsum()[::-1][1:]
        eq.combine(out, [1.0, *beyond], [self.target, *self.moves[: n - 1]])
