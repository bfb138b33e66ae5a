"""An active-space Hamiltonian with four-fold symmetry, acting on CI vectors."""

from __future__ import annotations

from functools import cached_property
from math import comb
from typing import Any

import numpy as np
from pyscf.fci import cistring, direct_spin1
from scipy import sparse

from ctgpu._arrays import Index, Mask, Real
from ctgpu._reference.ci.strings import determinant_irreps


class _Excitations:
    """The operators `E_pq` on the strings of one spin, with `pq` numbered as in a matrix."""

    def __init__(self, orbsym: Index, n_electrons: int) -> None:
        n = len(orbsym)
        table = cistring.gen_linkstr_index(range(n), n_electrons)
        self.size = len(table)
        p, q, bra, sign = table.reshape(-1, 4).T
        ket = np.repeat(np.arange(self.size), table.shape[1])
        pair = p * n + q
        products = (orbsym[:, None] ^ orbsym).ravel()
        self.irreps: list[int] = products.tolist()
        self.links = [(bra[k], ket[k], sign[k]) for k in (pair == pq for pq in range(n * n))]
        self._patterns = {}
        for irrep in set(self.irreps):
            k = np.flatnonzero(products[pair] == irrep)
            k = k[np.argsort(bra[k], kind="stable")]
            starts = np.searchsorted(bra[k], np.arange(self.size + 1))
            self._patterns[irrep] = pair[k], sign[k], ket[k], starts

    def combine(self, weights: Real, irrep: int) -> Any:
        """The sparse matrix of `sum weights[r, s] E_rs` over the pairs of one irrep."""
        pair, sign, ket, starts = self._patterns[irrep]
        return sparse.csr_array((weights.ravel()[pair] * sign, ket, starts), (self.size,) * 2)

    def hamiltonian(self, h1: Real, eri: Real) -> Any:
        """The sparse matrix of the Hamiltonian for this spin alone."""
        total = self.combine(h1 - np.einsum("prrq->pq", eri) / 2, 0).copy()
        for (bra, ket, sign), row, irrep in zip(
            self.links, eri.reshape(-1, h1.size), self.irreps, strict=True
        ):
            operator = sparse.csr_array((sign / 2, (bra, ket)), total.shape)
            total += operator @ self.combine(row, irrep)
        return total


def _raising(n: int, n_alpha: int, n_beta: int, mask: Mask) -> Any:
    """The sparse matrix of S₊, up to its sign, on the determinants of a mask."""
    if n_alpha == n or not n_beta:
        return sparse.csc_array((0, int(mask.sum())))
    up = cistring.gen_cre_str_index(range(n), n_alpha)
    down = cistring.gen_des_str_index(range(n), n_beta)
    rows, columns, signs = [], [], []
    places, width = mask.cumsum().reshape(mask.shape) - 1, comb(n, n_beta - 1)
    for p in range(n):
        (a, i), (b, j) = np.nonzero(up[..., 0] == p), np.nonzero(down[..., 1] == p)
        x, y = np.nonzero(mask[np.ix_(a, b)])
        rows.append(up[a, i, 2].astype(np.intp)[x] * width + down[b, j, 2][y])
        columns.append(places[a[x], b[y]])
        signs.append(up[a, i, 3].astype(float)[x] * down[b, j, 3][y])
    entries = np.concatenate(signs), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csc_array(entries, (comb(n, n_alpha + 1) * width, int(mask.sum())))


class Sector:
    """The Hamiltonian on the determinants of one irrep, and the projector on one spin.

    PySCF's fast solvers assume `(pq|rs) = (qp|rs)`, and its general one ignores the point group.
    """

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
        self._rows = eri.reshape(n * n, n * n)
        self._alpha, self._beta = (_Excitations(orbsym, count) for count in n_electrons)
        self._same_spin = [each.hamiltonian(h1, eri) for each in (self._alpha, self._beta)]
        self.mask = determinant_irreps(orbsym, n_electrons) == irrep
        self._n, self._electrons = n, n_electrons
        eightfold = np.ascontiguousarray(eri + eri.swapaxes(2, 3)) / 2
        diagonal = direct_spin1.make_hdiag(np.ascontiguousarray(h1), eightfold, n, n_electrons)
        self.diagonal = diagonal.reshape(self.mask.shape)[self.mask]
        """Close to the diagonal of the Hamiltonian."""
        lowest, highest = abs(n_electrons[0] - n_electrons[1]), min(total, 2 * n - total)
        squares = [k * (k + 2) / 4 for k in range(highest, lowest - 1, -2)]
        self.wanted = 0.0 if spin is None else spin * (spin + 1)
        self.unwanted = [] if spin is None else [s for s in squares if s != self.wanted]
        """The eigenvalues of S² that `project` removes."""

    def expand(self, vector: Real) -> Real:
        ci = np.zeros(self.mask.shape)
        ci[self.mask] = vector
        return ci

    def apply(self, vector: Real) -> Real:
        ci = self.expand(vector)
        image = self._same_spin[0] @ ci + (self._same_spin[1] @ ci.T).T
        alpha = self._alpha
        for (bra, ket, sign), row, irrep in zip(alpha.links, self._rows, alpha.irreps, strict=True):
            image[bra] += (self._beta.combine(row, irrep) @ (ci[ket].T * sign)).T
        return image[self.mask]

    @cached_property
    def _raising(self) -> Any:
        return _raising(self._n, *self._electrons, self.mask)

    def spin_square(self, vector: Real) -> Real:
        """`S² = S₋S₊ + Sz(Sz + 1)` on a vector, or on the columns of a matrix."""
        m = (self._electrons[0] - self._electrons[1]) / 2
        return self._raising.T @ (self._raising @ vector) + m * (m + 1) * vector

    def project(self, vector: Real) -> Real:
        for square in self.unwanted:
            vector = (self.spin_square(vector) - square * vector) / (self.wanted - square)
        return vector

    def matrices(self) -> tuple[Real, Real]:
        """The dense matrices of the Hamiltonian and of S², for a small space."""
        a, b = np.nonzero(self.mask)
        first, second = (each.toarray() for each in self._same_spin)
        same_a, same_b = a[:, None] == a, b[:, None] == b
        hamiltonian = first[np.ix_(a, a)] * same_b + second[np.ix_(b, b)] * same_a
        alpha = self._alpha
        for (bra, ket, sign), row, irrep in zip(alpha.links, self._rows, alpha.irreps, strict=True):
            operator = np.zeros_like(first)
            operator[bra, ket] = sign
            other = self._beta.combine(row, irrep).toarray()
            hamiltonian += operator[np.ix_(a, a)] * other[np.ix_(b, b)]
        return hamiltonian, self.spin_square(np.eye(len(a)))
