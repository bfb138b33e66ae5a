"""GMRES for products so costly that each one counts."""

from __future__ import annotations

import numpy as np

from ctgpu._arrays import Real
from ctgpu._solver.interface import Solvable, Vector

_NOISE = 1e-6
"""A new direction that is this small a part of its product is rounding: the space is exhausted."""
_STEADY = 0.5
"""Products foretell the next one if each of them has left less than this of the residual."""


class Gmres:
    """Right-preconditioned, with its basis in single precision and two reductions per product."""

    def __init__(self, equations: Solvable, depth: int) -> None:
        """`depth` is the most products for one Newton step. The next step is the restart."""
        self.equations = equations
        self.basis = [equations.vector(np.float32) for _ in range(depth)]
        self.work = equations.vector()

    def solve(
        self,
        out: Vector,
        r: Vector,
        norm: float,
        target: float,
        depth: int | None = None,
        foresight: bool = False,
    ) -> float:
        """Set `out` so that `|r + J out| <= target`, if it can be done. Returns that norm.

        With `foresight` the last product may be guessed, and the norm is then an estimate.
        """
        eq, basis, w = self.equations, self.basis, self.work
        depth = depth or len(basis)
        hessenberg = np.zeros((depth + 1, depth))
        left = norm
        eq.combine(basis[0], [-1 / norm], [r])
        for k in range(1, depth + 1):
            eq.precondition(out, basis[k - 1])
            eq.jacobian(w, out)
            column = np.zeros(k)
            # Gram-Schmidt twice: the better the preconditioner, the more the first pass cancels.
            for _ in range(2):
                products = eq.dots(w, [*basis[:k], w])
                if not np.isfinite(products).all():
                    eq.combine(out, [], [])
                    return norm
                overlaps = products[:k]
                eq.combine(w, [1.0, *-overlaps], [w, *basis[:k]])
                column += overlaps
            length = max(products[k] - overlaps @ overlaps, 0.0) ** 0.5
            hessenberg[: k + 1, k - 1] = *column, length
            before, (weights, left) = left, _least_squares(hessenberg[: k + 1, :k], norm)
            if left <= target or length <= _NOISE * np.linalg.norm(column):
                break
            foresight = foresight and left < _STEADY * before
            if foresight:
                guessed, likely = _least_squares(_continued(hessenberg[: k + 1, :k]), norm)
                if likely <= target:
                    weights, left = np.append(guessed[:k], guessed[k] / length), likely
                    break
            if k < depth:
                eq.combine(basis[k], [1 / length], [w])
        eq.combine(out, list(weights), [*basis[:k], w][: len(weights)])
        eq.precondition(out, out)
        return left


def _least_squares(hessenberg: Real, norm: float) -> tuple[Real, float]:
    """The best weights of the directions, and the norm of the residual that they leave."""
    rhs = norm * np.eye(len(hessenberg))[0]
    weights = np.linalg.lstsq(hessenberg, rhs)[0]
    return weights, float(np.linalg.norm(rhs - hessenberg @ weights))


def _continued(hessenberg: Real) -> Real:
    """With a guess of its next column: that of a symmetric Jacobian with constant diagonals."""
    longer = np.pad(hessenberg, (0, 1))
    diagonal, below = hessenberg[-2:, -1]
    longer[-3:, -1] = below, diagonal, below
    return longer
