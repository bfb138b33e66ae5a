"""The denominators of the perturbative terms: Koopmans energies, and a damped division."""

from __future__ import annotations

from typing import Any

import numpy as np

from ctgpu._arrays import Real

DAMPING = 0.2
"""In hartree."""
LEAST_FILLING = 1e-7
"""An active orbital with a smaller ν is no hole, and with a smaller η no particle."""


def damped_inverse(gap: Any) -> Any:
    """`g(Δ) = Δ³ / (Δ⁴ + DAMPING⁴)`, which is `1 / Δ` but stays finite for an intruder."""
    square = gap * gap
    return gap * square / (square * square + DAMPING**4)


def koopmans_matrices(f: Real, v: Real, cumulant: Real, nu: Real) -> tuple[Real, Real]:
    """The extended Koopmans matrices of holes and particles, from dense active arrays: (T1).

        K[u,w] = (f[u,w] (m[u] + m[w]) / 2 ± (κ[u,w] + κ[w,u]) / 4) / sqrt(m[u] m[w])

    `m` is ν or η. The rows and columns of orbitals that are left out are zero.
    """
    kappa = np.tensordot(v, cumulant, ((1, 2, 3), (1, 2, 3)))

    def matrix(m: Real, sign: float) -> Real:
        scale = (m >= LEAST_FILLING) / np.sqrt(np.maximum(m, LEAST_FILLING))
        return (f * (m[:, None] + m) / 2 + sign * (kappa + kappa.T) / 4) * np.outer(scale, scale)

    return matrix(nu, 1.0), matrix(1 - nu, -1.0)
