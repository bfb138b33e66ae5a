"""Follow the reference's states into an effective Hamiltonian that has only four-fold symmetry."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from pyscf.fci import cistring, direct_nosym, direct_spin1, spin_op

from ctgpu._errors import ConvergenceError
from ctgpu._reference.problem import Index, Real
from ctgpu._reference.strings import determinant_irreps
from ctgpu._reference.wavefunction import State

DENSE_LIMIT = 400
"""Up to this many determinants of one irrep, the whole matrix is diagonalised."""
RESIDUAL = 1e-8
MAX_ITERATIONS = 500
_DEGENERATE = 1e-9


def follow_states(
    states: Sequence[State], orbsym: Index, h1: Real, eri: Real
) -> tuple[tuple[State, ...], tuple[float, ...], tuple[float, ...]]:
    """For each state, the eigenstate of its spin and irrep most like it, its energy and overlap."""
    if not sum(states[0].n_electrons):
        return tuple(states), (0.0,) * len(states), (1.0,) * len(states)
    n = len(orbsym)
    # States share one labelling, so that two can never be given the same eigenstate.
    for state in states:
        orbsym, _ = state.sector(orbsym)
    spins = [_spin(state, n) for state in states]
    mixed = {s.n_electrons for s, spin in zip(states, spins, strict=True) if spin is None}
    groups = defaultdict(list)
    for k, (state, spin) in enumerate(zip(states, spins, strict=True)):
        labels, irrep = state.sector(orbsym)
        key = (state.n_electrons, None if state.n_electrons in mixed else spin)
        groups[(*key, tuple(labels), irrep)].append(k)

    found = {}
    for (n_electrons, spin, irreps, irrep), members in groups.items():
        sector = _Sector(h1, eri, n_electrons, np.array(irreps), irrep, spin)
        targets = np.array([states[k].ci[sector.mask] for k in members])
        solve = _dense if targets.shape[1] <= DENSE_LIMIT else _davidson
        for k, target, energy, vector in zip(
            members, targets, *solve(sector, targets), strict=True
        ):
            overlap = float(target @ vector)
            ci = sector.expand(vector if overlap >= 0 else -vector)
            found[k] = State(ci, n_electrons), float(energy), min(abs(overlap), 1.0)
    new, energies, overlaps = zip(*(found[k] for k in range(len(states))), strict=True)
    return new, energies, overlaps


def _spin(state: State, n: int) -> float | None:
    """The total spin, or None for a real mixture of spins."""
    image = spin_op.contract_ss(state.ci, n, state.n_electrons).reshape(state.ci.shape)
    spin = round(float(np.sqrt(1 + 4 * np.vdot(state.ci, image))) - 1) / 2
    return spin if np.linalg.norm(image - spin * (spin + 1) * state.ci) < 0.1 else None


class _Sector:
    """The Hamiltonian on the determinants of one irrep, and the projector on one spin."""

    def __init__(
        self,
        h1: Real,
        eri: Real,
        n_electrons: tuple[int, int],
        orbsym: Index,
        irrep: int,
        spin: float | None,
    ) -> None:
        n, total = len(h1), sum(n_electrons)
        self.space = (n, n_electrons)
        self.mask = determinant_irreps(orbsym, n_electrons) == irrep
        self.links = tuple(cistring.gen_linkstr_index(range(n), k) for k in n_electrons)
        # H = sum w[p,q,r,s] E_pq E_rs, with the one-body part spread by the number operator.
        one_body = np.multiply.outer(h1 - np.einsum("prrq->pq", eri) / 2, np.eye(n)) / total
        self.w = np.ascontiguousarray(eri + one_body + one_body.transpose(2, 3, 0, 1)) / 2
        eightfold = np.ascontiguousarray(eri + eri.swapaxes(2, 3)) / 2
        diagonal = direct_spin1.make_hdiag(np.ascontiguousarray(h1), eightfold, n, n_electrons)
        self.diagonal = diagonal.reshape(self.mask.shape)[self.mask]
        lowest, highest = abs(n_electrons[0] - n_electrons[1]), min(total, 2 * n - total)
        self.wanted = None if spin is None else spin * (spin + 1)
        squares = [k * (k + 2) / 4 for k in range(highest, lowest - 1, -2)]
        self.unwanted = [] if spin is None else [s for s in squares if s != self.wanted]

    def expand(self, vector: Real) -> Real:
        ci = np.zeros(self.mask.shape)
        ci[self.mask] = vector
        return ci

    def apply(self, vector: Real) -> Real:
        image = direct_nosym.contract_2e(self.w, self.expand(vector), *self.space, self.links)
        return np.asarray(image).reshape(self.mask.shape)[self.mask]

    def spin_square(self, vector: Real) -> Real:
        image = spin_op.contract_ss(self.expand(vector), *self.space)
        return np.asarray(image).reshape(self.mask.shape)[self.mask]

    def project(self, vector: Real) -> Real:
        for square in self.unwanted:
            assert self.wanted is not None
            vector = (self.spin_square(vector) - square * vector) / (self.wanted - square)
        return vector


def _match(matrix: Real, targets: Real) -> tuple[Real, Real]:
    """The eigenpairs (as rows) of a small matrix that lie most in the targets' span, in order."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    energies, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    levels = np.split(np.arange(len(energies)), np.flatnonzero(np.diff(energies) > _DEGENERATE) + 1)
    for level in levels:
        if len(level) > 1:  # any basis of a degenerate level will do: take that nearest the targets
            overlaps = targets @ vectors[:, level]
            order = np.argsort(-np.linalg.norm(overlaps, axis=1).round(6), kind="stable")
            vectors[:, level] = vectors[:, level] @ np.linalg.qr(overlaps[order].T, "complete")[0]
    weights = (targets @ vectors) ** 2
    best = np.argsort(-weights.sum(axis=0), kind="stable")[: len(targets)]
    chosen = best[linear_sum_assignment(weights[:, best], maximize=True)[1]]
    return energies[chosen], vectors[:, chosen].T


def _dense(sector: _Sector, targets: Real) -> tuple[Real, Real]:
    basis = np.eye(targets.shape[1])
    if sector.unwanted:
        squares, vectors = np.linalg.eigh(np.array([sector.spin_square(row) for row in basis]))
        basis = vectors[:, np.abs(squares - sector.wanted) < 0.1].T
    images = np.array([sector.apply(row) for row in basis])
    energies, coefficients = _match(basis @ images.T, targets @ basis.T)
    return energies, coefficients @ basis


def _davidson(sector: _Sector, targets: Real) -> tuple[Real, Real]:
    """Davidson's method, homing on the targets. Restarts keep the neighbouring roots too."""
    count, size = targets.shape
    capacity = 40 + 10 * count
    basis, images = np.empty((capacity, size)), np.empty((capacity, size))
    used, norms = 0, np.full(count, np.inf)
    fresh = list(targets)
    for _ in range(MAX_ITERATIONS):
        before = used
        for vector in fresh:
            vector = sector.project(vector / np.linalg.norm(vector))
            for _ in range(2):
                vector = vector - (basis[:used] @ vector) @ basis[:used]
            if (norm := np.linalg.norm(vector)) > 1e-6:
                basis[used] = vector / norm
                images[used] = sector.apply(basis[used])
                used += 1
        matrix = basis[:used] @ images[:used].T
        energies, coefficients = _match(matrix, targets @ basis[:used].T)
        vectors = coefficients @ basis[:used]
        residuals = coefficients @ images[:used] - energies[:, None] * vectors
        norms = np.linalg.norm(residuals, axis=1)
        if norms.max() < RESIDUAL:
            return energies, vectors
        # If preconditioning gave nothing new, the residuals themselves will.
        stalled = used == before
        fresh = [
            residual if stalled else residual / np.maximum(np.abs(sector.diagonal - energy), 0.05)
            for residual, energy, norm in zip(residuals, energies, norms, strict=True)
            if norm >= RESIDUAL
        ]
        if used + len(fresh) > capacity:
            values, ritz = np.linalg.eigh((matrix + matrix.T) / 2)
            distance = np.abs(values[:, None] - energies).min(axis=1)
            kept = ritz[:, np.argsort(distance)[: capacity // 2]].T
            basis[: len(kept)], images[: len(kept)] = kept @ basis[:used], kept @ images[:used]
            used = len(kept)
    raise ConvergenceError(
        f"The effective Hamiltonian's eigenstates did not converge (residual {norms.max():.1e}). "
        "Another state may be mixing in: add it to the state average."
    )
