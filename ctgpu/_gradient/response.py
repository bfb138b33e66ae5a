"""The response of an RHF, ROHF or CASSCF reference, with its frozen orbitals: (L6) to (L8).

A determinant is a CASSCF whose CI vector has one element. For any function of the orbitals, its
*orbital matrix* `F[p,q]` is the derivative by `U[p,q]` when the orbitals `C` become `C U`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pyscf import ao2mo
from pyscf.fci import direct_spin1
from scipy.linalg import null_space
from scipy.sparse.linalg import LinearOperator, gmres

from ctgpu._arrays import Index, Real
from ctgpu._gradient.action import density_derivative
from ctgpu._gradient.coverage import UncoveredError
from ctgpu._gradient.exact_forces import Separable
from ctgpu._reference.checks import largest
from ctgpu._reference.ci.wavefunction import CIStates, State
from ctgpu._reference.eri.repulsion import Direct, Fitted, Stored
from ctgpu._reference.problem import Problem
from ctgpu._reference.source import RawReference

FROZEN_CORE, CORE, ACTIVE, VIRTUAL, FROZEN_VIRTUAL = range(5)
_FROZEN = (FROZEN_CORE, CORE), (FROZEN_VIRTUAL, VIRTUAL)
_STATIONARY = 1e-3
"""The largest element of a converged reference's gradient, at PySCF's default thresholds."""
_CANONICAL = 1e-5
"""The largest element of a Fock matrix between frozen and correlated orbitals, in hartree."""
_EXACT = 1e-10
"""An occupation this near to 0 or 2 is so by the form of the wavefunction."""
_FLOOR = 0.02
"""The smallest denominator of the preconditioner, in hartree."""
_RESTART, _CYCLES = 150, 6
_LINEAR = "; a linear group holds the x and y orbitals alike, which C2v or D2h would not"


class Mixture(NamedTuple):
    """Some weights of the states, with their densities and Fock matrix."""

    weights: tuple[float, ...]
    density: Real
    """Over all orbitals."""
    cumulant: Real
    """Active, and with the order and the symmetry of the integrals `(pq|rs)`."""
    fock: Real


@dataclass(frozen=True, eq=False)
class RelaxedDensities:
    """The derivatives of the energy by the integrals over the basis."""

    one_body: Real
    weighted: Real
    """Minus that by the overlap matrix."""
    separable: Separable
    asymmetry: float
    """How far the Lagrangian is from stationary in any orbital rotation. It should be noise."""


class Response:
    """Works over all orbitals, of which the active ones are the caller's."""

    def __init__(self, source: RawReference, problem: Problem, root: int) -> None:
        """`source` has all the states of the reference, and `problem` is that of one."""
        assert isinstance(source.wavefunction, CIStates)
        self.source, self.states = source, source.wavefunction.states
        self.c, self.kinds = _all_orbitals(source, problem)
        self.active = self.kinds == ACTIVE
        self._aa = np.ix_(self.active, self.active)
        self.ppaa, self.papa = self._integrals()
        self.eri = self.ppaa[self._aa]
        self.average = self._mixture(source.wavefunction.weights)
        alone = tuple(float(k == root) for k in range(len(self.states)))
        self.own = self.average if alone == self.average.weights else self._mixture(alone)
        filled = np.clip(self.kinds, CORE, VIRTUAL)
        self.turns = filled[:, None] > filled
        """The rotations that change the reference."""
        self.varied = [k for k, state in enumerate(self.states) if state.ci.size > 1]
        self.h1 = self.own.fock[self._aa] - _field(self.eri, self.own.density[self._aa])
        self.energies = {}
        errors = [self._rotations(self._energy_matrix(self.average))]
        for k in self.varied:
            state = self.states[k]
            image = _applied(self.h1, self.eri, state)
            self.energies[k] = float(np.vdot(state.ci, image))
            errors.append(image - self.energies[k] * state.ci)
        self.error = error = max(map(largest, errors))
        """How far the reference is from converged."""
        if error > _STATIONARY:
            hint = _LINEAR * (source.mol is not None and source.mol.groupname in ("Coov", "Dooh"))
            raise UncoveredError(
                f"the reference is not stationary (its gradient is {error:.1e}{hint})"
            )
        self.canonical = self._canonical()

    # The reference

    def _integrals(self) -> tuple[Real, Real]:
        """`(pq|wx)` and `(pw|qx)`."""
        c, a, repulsion = self.c, self.c[:, self.active], self.source.repulsion

        def transformed(*sets: Real) -> Real:
            shape = [x.shape[1] for x in sets]
            if not a.size:
                return np.zeros(shape)
            if isinstance(repulsion, Fitted):
                return repulsion.with_df.ao2mo(sets, compact=False).reshape(shape)
            assert isinstance(repulsion, Stored | Direct)
            given = repulsion.eri if isinstance(repulsion, Stored) else repulsion.mol
            return ao2mo.general(given, sets, compact=False, verbose=0).reshape(shape)

        ppaa, papa = transformed(a, a, c, c), transformed(a, c, a, c)
        return ppaa.transpose(2, 3, 0, 1).copy(), papa.transpose(1, 0, 3, 2).copy()

    def _mean_field(self, density: Real) -> Real:
        return self.c.T @ self.source.repulsion.mean_field(self.c, density) @ self.c

    def _mixture(self, weights: tuple[float, ...]) -> Mixture:
        density: Real = np.diag(np.where(self.kinds < ACTIVE, 2.0, 0.0))
        n = len(self.eri)
        d1, d2 = CIStates(self.states, weights).dm12(np.zeros(n, dtype=np.intp))
        density[self._aa] = d1
        fock = self.c.T @ self.source.hcore @ self.c + self._mean_field(density)
        return Mixture(weights, density, _eightfold(d2.swapaxes(1, 2) - _product(d1, d1)), fock)

    def _by_cumulant(self, integrals: Real, cumulant: Real) -> Real:
        """The orbital matrix of `(uv|wx) cumulant[u,v,w,x] / 2`, from the `(pv|wx)`."""
        matrix = np.zeros_like(self.own.fock)
        matrix[:, self.active] = 2 * np.tensordot(integrals, cumulant, ((1, 2, 3), (1, 2, 3)))
        return matrix

    def _energy_matrix(self, mixture: Mixture) -> Real:
        by_cumulant = self._by_cumulant(self.ppaa[:, self.active], mixture.cumulant)
        return 2 * mixture.fock @ mixture.density + by_cumulant

    def _rotations(self, matrix: Real) -> Real:
        return (matrix - matrix.T)[self.turns]

    # The Lagrangian

    def relaxed(
        self, fock_bar: Real, turned: Real, bars: Sequence[Real], tolerance: float
    ) -> RelaxedDensities:
        """Make the Lagrangian stationary.

        Args:
            fock_bar: Its derivative by the Fock matrix, over the basis.
            turned: The `orbital_derivative` of its terms in the correlated two-electron integrals.
            bars: Its derivatives by D1, D2 and perhaps D3 in the caller's active orbitals, at a
                fixed Fock matrix. A determinant needs none.
            tolerance: On the norm of the residual of the response equations.
        """
        c, own, dual = self.c, self.own, self.source.metric @ self.c
        p = dual.T @ fock_bar @ dual
        field = self._mean_field(p)
        matrix = self._energy_matrix(own) + 2 * (own.fock @ p + field @ own.density)
        matrix += c.T @ turned @ dual
        canonical, m = self.canonical, self._frozen_multipliers(matrix)
        frozen_field = self._mean_field(m) if m.any() else m
        matrix += 2 * (canonical.fock @ m + frozen_field @ canonical.density)

        self._require_determined(matrix, tolerance)
        slopes = [self._rotations(matrix)]
        for k in self.varied:
            state, weight = self.states[k], own.weights[k]
            one_body = weight * field + canonical.weights[k] * frozen_field
            slope = density_derivative(one_body[self._aa], state)
            for bar in bars if weight else ():
                slope += density_derivative(bar, state)
            slopes.append(_orthogonal(slope, state))
        change = self._change(self._solved(np.concatenate(slopes, axis=None), tolerance))
        matrix += change.matrix
        pairs = [(own.density / 2 + p, own), (m, canonical), (change.density, self.average)]
        return RelaxedDensities(
            c @ (own.density + p + m + change.density) @ c.T,
            c @ (matrix + matrix.T) @ c.T / 4,
            self._separable(pairs, change),
            largest(matrix - matrix.T),
        )

    def _frozen_blocks(self) -> list[tuple[Index, ...]]:
        return [tuple(np.flatnonzero(self.kinds == kind) for kind in kinds) for kinds in _FROZEN]

    def _canonical(self) -> Mixture:
        """The mixture whose Fock matrix sets the frozen orbitals apart from the others."""

        def coupling(mixture: Mixture) -> float:
            return max(largest(mixture.fock[np.ix_(*block)]) for block in self._frozen_blocks())

        mixture = min((self.average, self.own), key=coupling)
        if coupling(mixture) > _CANONICAL + 10 * self.error:
            raise UncoveredError("the frozen orbitals are not canonical")
        for block in self._frozen_blocks():
            low, high = (np.linalg.eigvalsh(mixture.fock[np.ix_(x, x)]) for x in block)
            if (np.abs(low[:, None] - high) < _CANONICAL).any():
                raise UncoveredError("a frozen orbital is degenerate with a correlated one")
        return mixture

    def _frozen_multipliers(self, matrix: Real) -> Real:
        """(L6) They leave an orbital matrix symmetric between frozen and correlated orbitals."""
        fock, m = self.canonical.fock, np.zeros_like(matrix)
        for block in self._frozen_blocks():
            (low, u), (high, w) = (np.linalg.eigh(fock[np.ix_(x, x)]) for x in block)
            slope = u.T @ (matrix - matrix.T)[np.ix_(*block)] @ w
            m[np.ix_(*block)] = -u @ (slope / (low[:, None] - high)) @ w.T / 2
        return m + m.T

    def _require_determined(self, matrix: Real, tolerance: float) -> None:
        """A full active orbital can mix with the core at no cost to the reference, and an empty one
        with the virtuals. The correlation energy then belongs to no one surface.
        """
        occupations, natural = np.linalg.eigh(self.average.density[self._aa])
        slopes = (matrix - matrix.T)[:, self.active] @ natural
        for limit, others in ((2, self.kinds < ACTIVE), (0, self.kinds > ACTIVE)):
            slope = largest(slopes[others][:, np.abs(occupations - limit) < _EXACT])
            if slope > tolerance:
                raise UncoveredError(
                    f"an active orbital has an occupation of exactly {limit}, so the CASSCF does "
                    f"not fix it, and yet the energy depends on it (by {slope:.1e} Eh per radian). "
                    "Leave it out of the active space, or average over more states"
                )

    def _change(self, x: Real) -> _Change:
        """(L7) The constraints times the multipliers `x`, and their derivatives."""
        average, active, aa = self.average, self.active, self._aa
        rotations, *vectors = self._split(x)
        k = np.zeros_like(average.fock)
        k[self.turns] = rotations
        k -= k.T
        n, d1 = len(self.eri), average.density[aa]
        t1, t2 = np.zeros((n, n)), np.zeros((n,) * 4)
        for vector, state in zip(vectors, (self.states[i] for i in self.varied), strict=True):
            one, two = direct_spin1.trans_rdm12(vector, state.ci, n, state.n_electrons)
            t1, t2 = t1 + one + one.T, t2 + 2 * two
        cumulant = _eightfold(t2 - 2 * _product(t1, d1))
        density = k @ average.density - average.density @ k
        density[aa] += t1
        field, paaa, ka = self._mean_field(density), self.ppaa[:, active], k[:, active]

        last = np.tensordot(self.papa, ka, (2, 0))
        turned = np.tensordot(ka, self.ppaa, (0, 1)).swapaxes(0, 1) + last + last.swapaxes(2, 3)
        matrix = 2 * (average.fock @ density + field @ average.density)
        matrix += self._by_cumulant(paaa, cumulant) + self._by_cumulant(turned, average.cumulant)
        matrix += self._by_cumulant(paaa, average.cumulant) @ k.T

        eri = turned[active] + np.tensordot(ka, paaa, (0, 0))
        fock = (k.T @ average.fock + average.fock @ k + field)[aa] - _field(self.eri, t1)
        slopes = [self._rotations(matrix)]
        for i, vector in zip(self.varied, vectors, strict=True):
            state = self.states[i]
            slope = _applied(self.h1, self.eri, State(vector, state.n_electrons))
            slope -= self.energies[i] * vector
            if average.weights[i]:
                slope += average.weights[i] * _applied(fock - _field(eri, d1), eri, state)
            slopes.append(_orthogonal(2 * slope, state))
        return _Change(ka, density, cumulant, matrix, np.concatenate(slopes, axis=None))

    def _split(self, x: Real) -> list[Real]:
        """The rotations, and for each state a vector that is orthogonal to it."""
        states = [self.states[k] for k in self.varied]
        ends = np.cumsum([self.turns.sum(), *(state.ci.size for state in states)])
        rotations, *vectors = np.split(x, ends[:-1])
        pairs = zip(vectors, states, strict=True)
        return [rotations, *(_orthogonal(v.reshape(s.ci.shape), s) for v, s in pairs)]

    def _solved(self, slope: Real, tolerance: float) -> Real:
        """The multipliers of the reference's own equations. An excited state's are indefinite."""
        if not np.linalg.norm(slope) > tolerance:
            return np.zeros_like(slope)
        diagonal, shape = np.maximum(np.abs(self._diagonal()), _FLOOR), (len(slope),) * 2
        hessian = LinearOperator(shape, lambda x: self._change(x / diagonal).slope, dtype=float)
        x, failed = gmres(
            hessian, -slope, rtol=0, atol=tolerance, restart=_RESTART, maxiter=_CYCLES
        )
        if failed:
            raise UncoveredError(
                "the response of the reference does not converge, as at a crossing of its states"
            )
        return x / diagonal

    def _diagonal(self) -> Real:
        """Roughly that of the Hessian."""
        average = self.average
        half = 2 * np.outer(average.fock.diagonal(), average.density.diagonal())
        half -= self._energy_matrix(average).diagonal()
        parts = [(half + half.T)[self.turns]]
        for k in self.varied:
            n_electrons = self.states[k].n_electrons
            levels = direct_spin1.make_hdiag(self.h1, self.eri, len(self.eri), n_electrons)
            parts.append(2 * np.maximum(np.abs(levels - self.energies[k]), 0.1))
        return np.concatenate(parts, axis=None)

    def _separable(self, fields: list[tuple[Real, Mixture]], change: _Change) -> Separable:
        """(L8) Each matrix meets the mean field of a mixture, and the cumulants the integrals."""
        c, a, pairs = self.c, self.c[:, self.active], []
        for mixture in {id(mixture): mixture for _, mixture in fields}.values():
            total = sum(matrix for matrix, partner in fields if partner is mixture)
            pairs.append((c @ total @ c.T, c @ mixture.density @ c.T))
        left, right = ([pair[k] for pair in pairs] for k in range(2))
        cumulant, moved = (self.own.cumulant + change.cumulant) / 2, 2 * c @ change.active
        for w, x in zip(*np.tril_indices(a.shape[1]), strict=True):
            matrix = (a @ cumulant[w, x] + moved @ self.average.cumulant[w, x]) @ a.T
            outer = np.outer(a[:, w], a[:, x]) / (1 + (w == x))
            left.append((matrix + matrix.T) / 2)
            right.append(outer + outer.T)
        return Separable((np.array(left), np.array(right)), pairs)


class _Change(NamedTuple):
    """What multipliers add to the Lagrangian."""

    active: Real
    """The change of the active orbitals."""
    density: Real
    cumulant: Real
    matrix: Real
    slope: Real
    """The derivative by the reference's variables: the Hessian times the multipliers."""


def _all_orbitals(source: RawReference, problem: Problem) -> tuple[Real, Index]:
    """The columns, and the kind of each."""
    counts = np.transpose([problem.n_core, problem.n_active, problem.n_virtual])
    kinds = np.repeat(np.tile([CORE, ACTIVE, VIRTUAL], len(counts)), counts.ravel())
    parts = [problem.frozen_orbitals, problem.orbitals[:, kinds == CORE]]
    parts += [source.orbitals[:, source.active], problem.orbitals[:, kinds == VIRTUAL]]
    overlaps = np.hstack(parts).T @ source.metric @ source.orbitals
    parts.append(source.orbitals @ null_space(overlaps, rcond=0.1))
    return np.hstack(parts), np.repeat(np.arange(5), [part.shape[1] for part in parts])


def _product(first: Real, second: Real) -> Real:
    """The 2-RDM of two 1-RDMs, in the order of `(pq|rs)`."""
    return np.einsum("pq,rs->pqrs", first, second) - np.einsum("ps,rq->pqrs", first, second) / 2


def _eightfold(tensor: Real) -> Real:
    for order in ((1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1)):
        tensor = (tensor + tensor.transpose(order)) / 2
    return tensor


def _field(eri: Real, density: Real) -> Real:
    return np.tensordot(eri - eri.transpose(0, 3, 2, 1) / 2, density)


def _applied(h1: Real, eri: Real, state: State) -> Real:
    sizes = len(h1), state.n_electrons
    operator = direct_spin1.absorb_h1e(h1, np.ascontiguousarray(eri), *sizes, 0.5)
    return np.asarray(direct_spin1.contract_2e(operator, state.ci, *sizes)).reshape(state.ci.shape)


def _orthogonal(vector: Real, state: State) -> Real:
    return vector - np.vdot(state.ci, vector) * state.ci
