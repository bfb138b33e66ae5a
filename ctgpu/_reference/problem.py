"""A reference in the orbitals that the solver works in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ctgpu._arrays import Index, Real
from ctgpu._backends.base import Array, Backend

Pairs = tuple[Index, Index]


class Integrals(Protocol):
    """Two-electron integrals over the working orbitals, transformed on demand and not kept."""

    n_fitting: int
    """The number of fitting functions, or 0 for exact integrals."""

    def pairs(self, p: Index, q: Index, among: Pairs | None = None) -> Real:
        """Exact integrals: row `k` holds `(p[k] q[k]|rs)` for the pairs `r >= s` of its irrep.

        They keep PySCF's order, and zeros pad the rows to one length. `among` lists the pairs
        `r >= s` in that order, if not all are wanted.
        """

    def factors(self, backend: Backend | None = None, among: Pairs | None = None) -> Array:
        """Fitted integrals: `B[Q, pairs p >= q]`, with `(pq|rs) = sum_Q B[Q, pq] B[Q, rs]`.

        `among` lists the pairs that are wanted, in any order.
        Given a GPU, the factors are transformed and left there.
        """


@dataclass(frozen=True, eq=False)
class States:
    """The eigenstates of an effective Hamiltonian that match the reference's own."""

    energies: tuple[float, ...]
    """One for each state of the reference, in its order."""
    overlaps: tuple[float, ...]
    """The absolute overlap of each with the state that it replaces."""
    problem: Callable[[], Problem]
    """Builds the problem that has these states as its reference."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The correlated orbitals, with the frozen ones folded away.

    Working orbitals are ordered by irrep, and within an irrep as core, active, virtual. Core and
    virtual orbitals diagonalise the Fock matrix; active orbitals are natural. Irreps multiply by
    XOR, and their number is 1, 2, 4 or 8. Arrays over active orbitals keep the working order.
    """

    n_core: tuple[int, ...]
    n_active: tuple[int, ...]
    n_virtual: tuple[int, ...]
    n_frozen: int
    irrep_names: tuple[str, ...]
    e_ref: float
    """The (weighted mean) energy of the reference, checked against integrals and densities."""
    weights: tuple[float, ...]
    """The weight of each state in the densities: `(1.0,)` unless they are state-averaged."""
    fock: Real
    """`h[p,q] + sum_r D1[r,r] ((pq|rr) - (pr|rq) / 2)`, with the frozen orbitals' field in `h`."""
    occupations: Real
    """The diagonal of the spin-summed 1-RDM over all working orbitals, from 0 to 2."""
    dm2: Real
    """Active `D2[p,q,r,s] = <E^{pq}_{rs}>`, where p pairs with r and q with s."""
    dm3: Callable[[Backend], Array] | None
    """Builds the active `D3[p,q,r,s,t,u] = <E^{pqr}_{stu}>` in a back end, if the source can."""
    integrals: Integrals
    orbitals: Real
    """The working orbitals as columns, in the source's basis (AOs, or a record's orbitals)."""
    metric: Real
    """The overlap matrix of the source's basis."""
    frozen_orbitals: Real
    """The occupied frozen orbitals as columns, in the source's basis."""
    labels: Index
    """For each working orbital, the index of the caller's orbital that it overlaps most."""
    active_rotation: Real
    """`[i, x]`: the coefficient of the caller's i-th active orbital in working active orbital x."""
    n_electrons: tuple[int, int]
    """Active alpha and beta electrons (of the first state)."""
    rediagonalise: Callable[[float, Real, Real], States] | None
    """Solves `(constant, h1, eri)` in the caller's active orbitals, if the source has a solver.

    `eri[p,q,r,s] = (pq|rs)` has only four-fold symmetry: `(pq|rs) = (rs|pq) = (qp|sr)`.
    """
