"""The series for H̄ and the paper's Newton iteration."""

from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator, gmres

from .excitations import groups
from .spin_free import commutator, expectation, gradient


@dataclass(frozen=True)
class Solution:
    e_tot: float
    e_ref: float
    t1: np.ndarray
    t2: np.ndarray
    hbar: tuple  # (e, h, v)


def solve(
    system,
    decomposition="mk",
    truncation="smooth",
    overlap="exact",
    singles=True,
    tau_s=None,
    tau_d=None,
    conv_tol=1e-8,
):
    """Solve ``R + σ y = 0``, with ``R_μ = 1/2 <[H̄, Ω_μ − Ω_μ†]_{1,2}>`` and ``T = Σ y Ω``."""
    smooth = {"smooth": True, "paper": False}[truncation]
    if tau_s is None:
        tau_s = (0.3 if overlap == "cumulant" else 0.05) if smooth else 0.1
    if tau_d is None:
        tau_d = 0.005 if smooth else 0.01
    found = groups(system, smooth, overlap, singles)
    operators = [op for group in found for op in group.operators]
    columns, shifts = zip(*(g.directions(truncation, tau_s, tau_d) for g in found), strict=True)
    basis, sigma = block_diag(*columns), np.concatenate(shifts)
    d1, d2 = system.densities

    def amplitudes(y):
        t = {2: np.zeros_like(d1), 4: np.zeros_like(d2)}
        for op, coefficient in zip(operators, basis @ y, strict=True):
            t[len(op)][op] = coefficient
        return t[2], t[4] + t[4].transpose(1, 0, 3, 2)

    def residual(h, v):
        r = dict(zip((2, 4), gradient(h, v, d1, d2), strict=True))
        return np.array([r[len(op)][op] for op in operators]) @ basis

    def newton_step(h, v, error):
        def product(y):
            change = commutator(h, v, *amplitudes(y), d1, d2, decomposition)
            return residual(*change[1:]) + sigma * y

        jacobian = LinearOperator((len(sigma),) * 2, lambda z: product(z / scale), dtype=float)
        return gmres(jacobian, -error, rtol=0.05, restart=40, maxiter=1)[0] / scale

    scale = _typical_gaps(system, operators, basis) + sigma
    y, trials, steps = np.zeros(len(sigma)), [], []
    for _ in range(60):
        t1, t2 = amplitudes(y)
        hbar = transform(system, t1, t2, decomposition, conv_tol / 100)
        error = residual(*hbar[1:]) + sigma * y
        if np.linalg.norm(error) < conv_tol:
            e_ref = expectation(system.e, system.h, system.v, d1, d2)
            return Solution(expectation(*hbar, d1, d2), e_ref, t1, t2, hbar)
        steps.append(newton_step(*hbar[1:], error))
        trials.append(y + steps[-1])
        y = _diis(np.array(trials[-8:]), np.array(steps[-8:]))
    raise RuntimeError(f"the twin stopped at a residual of {np.linalg.norm(error):.1e}")


def transform(system, t1, t2, decomposition, tolerance=1e-11):
    """H̄ = Σ C_k, with C_0 = H and C_k = [C_{k−1}, T − T†]_{1,2} / k."""
    total = term = (system.e, system.h, system.v)
    for k in count(1):
        term = [x / k for x in commutator(*term[1:], t1, t2, *system.densities, decomposition)]
        total = tuple(a + b for a, b in zip(total, term, strict=True))
        if max(np.abs(x).max() for x in term) < tolerance:
            return total
        if k == 100:
            raise RuntimeError("the twin's series diverges")


def _diis(trials, steps):
    weights = np.linalg.lstsq((steps[-1] - steps[:-1]).T, steps[-1])[0]
    return trials[-1] - weights @ (trials[-1] - trials[:-1])


def _typical_gaps(system, operators, basis):
    """A rough excitation energy for each direction. It affects only the speed of convergence."""
    d1, v = system.densities[0], system.v
    fock = system.h + np.einsum("prqs,rs->pq", v, d1) - np.einsum("prsq,rs->pq", v, d1) / 2
    energies = np.diag(fock)
    gaps = [energies[list(op)] @ np.repeat([1, -1], len(op) // 2) for op in operators]
    return np.maximum(gaps @ basis**2 / np.sum(basis**2, axis=0), 0.5)
