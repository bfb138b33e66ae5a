"""GMRES for products so costly that each one counts."""

from __future__ import annotations

import numpy as np

from ctgpu._solver.interface import Solvable, Vector

_NOISE = 1e-6
"""A new direction that is this small a part of its product is rounding: the space is exhausted."""


class Gmres:
    """Right-preconditioned, with its basis in single precision and two reductions per product."""

    def __init__(self, equations: Solvable, depth: int) -> None:
        """`depth` is the most products for one Newton step. The next step is the restart."""
        self.equations = equations
        self.basis = equations.spare_vectors(depth)
        self.work = equations.vector()

    def solve(
        self, out: Vector, r: Vector, norm: float, target: float, depth: int | None = None
    ) -> float:
        """Set `out` so that `|r + J out| <= target`, if it can be done. Returns that norm."""
        eq, basis, w = self.equations, self.basis, self.work
        depth = depth or len(basis)
        hessenberg = np.zeros((depth + 1, depth))
        rhs = np.zeros(depth + 1)
        rhs[0] = norm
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
            matrix = hessenberg[: k + 1, :k]
            weights = np.linalg.lstsq(matrix, rhs[: k + 1])[0]
            left = float(np.linalg.norm(rhs[: k + 1] - matrix @ weights))
            if left <= target or k == depth or length <= _NOISE * np.linalg.norm(column):
                break
            eq.combine(basis[k], [1 / length], [w])
        eq.combine(out, list(weights), basis[:k])
        eq.precondition(out, out)
        return left
