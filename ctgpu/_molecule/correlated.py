"""Cheap correlated densities of a determinant, which show the orbitals that should be active."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf import ao2mo

from ctgpu._arrays import Index, Real
from ctgpu._molecule.degenerate import eigh_within
from ctgpu._reference.atoms import core_shells

# In hartree. A smaller gap is widened to this, so that a broken bond's amplitudes stay below one.
_LEAST_GAP = 0.3
_SAME_LEVEL = 1e-5


class _Levels(NamedTuple):
    """The semicanonical holes or particles of one spin, as columns over the SCF orbitals."""

    columns: Real
    energies: Real
    irreps: Index


class Determinant:
    """The valence of an RHF or ROHF. Densities are summed over spins, and over the SCF orbitals."""

    def __init__(self, mf: Any, irreps: Index) -> None:
        self._mf, self._orbitals = mf, np.asarray(mf.mo_coeff)
        c, filling = self._orbitals, np.asarray(mf.mo_occ)
        self.is_closed = not (filling == 1).any()
        occupied = [filling > 0, filling > 1]
        coulomb, exchange = mf.get_jk(mf.mol, np.array([c[:, x] @ c[:, x].T for x in occupied]))
        focks = mf.get_hcore() + coulomb.sum(axis=0) - exchange
        self._focks = c.T @ focks @ c
        self.fock: Real = self._focks.mean(axis=0)
        metric = mf.get_ovlp()
        inner = core_shells(mf.mol, metric, focks.mean(axis=0)).T @ metric @ c
        self.is_inner = (np.sum(inner**2, axis=0) > 0.5) & (filling == 2)
        """Whether each orbital belongs to the chemical core."""

        def levels(fock: Real, members: Any) -> _Levels:
            energies, turn = eigh_within(fock[np.ix_(members, members)], irreps[members])
            return _Levels(np.eye(len(fock))[:, members] @ turn, energies, irreps[members])

        pairs = list(zip(self._focks, occupied, strict=True))
        self._holes = [levels(fock, x & ~self.is_inner) for fock, x in pairs]
        self._particles = [levels(fock, ~x) for fock, x in pairs]

    def _integrals(self, *sides: _Levels | Real) -> Real:
        """`(pq|rs)`, fitted if the SCF's are."""
        columns = [side.columns if isinstance(side, _Levels) else side for side in sides]
        mf, orbitals = self._mf, [self._orbitals @ x for x in columns]
        shape = [x.shape[1] for x in orbitals]
        if 0 in shape:
            return np.zeros(shape)
        if getattr(mf, "with_df", None):
            return np.reshape(mf.with_df.ao2mo(orbitals, compact=False), shape)
        source = mf.mol if mf._eri is None else mf._eri
        return np.reshape(ao2mo.general(source, orbitals, compact=False), shape)

    def _exchange(self, s: int, t: int) -> Real:
        """`(ia|jb)`, with `i` and `a` of spin `s`."""
        if self.is_closed or s != t:
            return self._opposite
        return self._integrals(*2 * [self._holes[s], self._particles[s]])

    @cached_property
    def _opposite(self) -> Real:
        return self._integrals(
            self._holes[0], self._particles[0], self._holes[1], self._particles[1]
        )

    def _gaps(self, s: int) -> Real:
        return self._particles[s].energies - self._holes[s].energies[:, None]

    def _widened(self, s: int) -> Real:
        gaps = self._gaps(s)
        return gaps + _LEAST_GAP - gaps.min(initial=_LEAST_GAP)

    def _doubles(self, s: int, t: int) -> Real:
        return -self._exchange(s, t) / np.add.outer(self._widened(s), self._widened(t))

    def _moved(self, s: int, amplitudes: Real) -> Real:
        """What amplitudes `[i, a, ...]` take from the holes of spin `s` and give its particles."""
        change = np.zeros_like(self.fock)
        for axis, side, sign in ((0, self._holes[s], -1), (1, self._particles[s], 1)):
            others = [k for k in range(amplitudes.ndim) if k != axis]
            block = np.tensordot(amplitudes, amplitudes, (others, others))
            change += sign * side.columns @ block @ side.columns.T
        return change

    def second_order(self) -> Real:
        """The change that MP2 makes among the holes and among the particles."""
        opposite, change = self._doubles(0, 1), np.zeros_like(self.fock)
        for s in range(2 - self.is_closed):
            same = self._doubles(s, s)
            coupling = self._holes[s].columns.T @ self._focks[s] @ self._particles[s].columns
            change += self._moved(s, same - same.transpose(0, 3, 2, 1)) / 2
            change += self._moved(s, opposite.transpose(2, 3, 0, 1) if s else opposite)
            change += self._moved(s, coupling / self._widened(s))
        return change * (1 + self.is_closed)

    def pair_amplitudes(self, full: Real, empty: Real) -> Real:
        """The size of the amplitude that takes both electrons of each column to each other one."""
        holes = [side.columns.T @ full for side in self._holes]
        particles = [side.columns.T @ empty for side in self._particles]
        pairs = np.einsum("iajb,ik,jk->kab", self._doubles(0, 1), *holes, optimize=True)
        return np.abs(np.sum((pairs @ particles[1]) * particles[0], axis=1))

    def into_open_shells(self) -> Real:
        """What the holes lose to the open shells, beside an alpha electron that goes anywhere."""
        is_open = np.asarray(self._mf.mo_occ) == 1
        amplitudes = np.tensordot(self._doubles(0, 1), self._particles[1].columns[is_open], (3, 1))
        block = np.tensordot(amplitudes, amplitudes, ((0, 1, 3), (0, 1, 3)))
        return self._holes[1].columns @ block @ self._holes[1].columns.T

    def pair_occupations(self, full: Real, empty: Real) -> Real:
        """The occupation of each empty column, by the CI of one pair with its full column.

        MP2 leaves the attraction of holes and particles out of its denominators, and so misses a
        near-degeneracy such as that of beryllium or methylene.
        """
        both, i = np.hstack([full, empty]), np.arange(full.shape[1])
        eri, a = self._integrals(*4 * [both]), i + len(i)
        levels = np.sum(both * (self.fock @ both), axis=0)
        coulomb, exchange = np.einsum("ppqq->pq", eri), eri[i, a, i, a]
        cost = 2 * (levels[a] - levels[i] + exchange) + coulomb[i, i] + coulomb[a, a]
        cost -= 4 * coulomb[i, a]
        return np.asarray(1 - np.cos(np.arctan2(2 * exchange, cost.clip(0))))

    def excitations(self, count: int, irrep: int | None, triplet: bool) -> Real:
        """The summed change of the density in the lowest `count` single excitations, by CIS.

        `irrep` is that of the excitation, or None for any. A degenerate level is taken whole.
        """
        spins = range(2 - self.is_closed)
        shapes = [self._gaps(s).shape for s in spins]
        kinds = np.concatenate(
            [(self._holes[s].irreps[:, None] ^ self._particles[s].irreps).ravel() for s in spins]
        )
        matrix, found = self._singles_matrix(triplet), []
        for kind in np.unique(kinds) if irrep is None else {irrep} & set(kinds.tolist()):
            members = np.flatnonzero(kinds == kind)
            lowest = (0, min(count + 2, len(members)) - 1)
            values, vectors = scipy.linalg.eigh(
                matrix[np.ix_(members, members)], subset_by_index=lowest
            )
            found += [(value, members, x) for value, x in zip(values, vectors.T, strict=True)]
        found.sort(key=lambda state: state[0])
        change = np.zeros_like(self.fock)
        for value, members, vector in found if count else ():
            if value < found[:count][-1][0] + _SAME_LEVEL:
                whole = np.zeros(len(kinds))
                whole[members] = vector
                for s, part in zip(spins, np.split(whole, [np.prod(shapes[0])]), strict=False):
                    change += self._moved(s, part.reshape(shapes[s]))
        return change

    def _singles_matrix(self, triplet: bool) -> Real:
        def square(block: Real) -> Real:
            return block.reshape(np.prod(block.shape[:2]), np.prod(block.shape[2:]))

        def own(s: int) -> Real:
            direct = self._integrals(*2 * [self._holes[s]], *2 * [self._particles[s]])
            coupling = self._exchange(s, s) - direct.transpose(0, 2, 1, 3)
            return np.diag(self._gaps(s).ravel()) + square(coupling)

        cross = square(self._opposite)
        if self.is_closed:
            return own(0) + (-cross if triplet else cross)
        return np.block([[own(0), cross], [cross.T, own(1)]])
