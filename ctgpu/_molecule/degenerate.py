"""Degenerate orbitals, which a diagonalisation leaves in any orientation."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctgpu._arrays import Index, Real

_DEGENERATE = 1e-6
# In hartree: how far coordinates of four decimals split a level of the one-electron Hamiltonian.
_ROUNDED = 2e-3
# The least area of two partners, and how near to the best one a third partner's is.
_PARTNERS, _AS_GOOD = 0.9, 0.03


def align(values: Real, sets: Index, target: Real) -> tuple[Real, Real]:
    """Turn each level so that its first orbitals lie as nearly as they can in `target`.

    A level is the orbitals of one set with the same value, and `target` has columns over the
    orbitals. Returns the values, made equal within each level, and the rotation.
    """
    order = np.lexsort((values, sets))
    is_new = (np.diff(values[order]) > _DEGENERATE) | (np.diff(sets[order]) != 0)
    values, turn = np.array(values), np.eye(len(values))
    for level in map(np.sort, np.split(order, np.flatnonzero(is_new) + 1)):
        if len(level) > 1 and target.size:
            values[level] = values[level].mean()
            turn[np.ix_(level, level)] = np.linalg.svd(target[level])[0]
    return values, turn


def eigh_within(matrix: Real, sets: Index) -> tuple[Real, Real]:
    """Diagonalise the block of each set of orbitals, in its place."""
    values, vectors = np.zeros(len(matrix)), np.zeros_like(matrix)
    for label in np.unique(sets):
        block = np.ix_(sets == label, sets == label)
        values[sets == label], vectors[block] = np.linalg.eigh(matrix[block])
    return values, vectors


def symmetry_partners(mf: Any, orbitals: Real) -> NDArray[np.bool_]:
    """Whether each two columns belong to one degenerate set of the nuclei's whole point group.

    An open shell splits such a set, so energies and occupations do not tell. But the one-electron
    Hamiltonian keeps the symmetry, and within each of its levels two partners have parts of equal
    length at right angles. The areas that those parts span then sum to one.
    """
    basis = np.asarray(mf.mo_coeff)
    energies, states = np.linalg.eigh(basis.T @ mf.get_hcore() @ basis)
    parts = (basis @ states).T @ mf.get_ovlp() @ orbitals
    area = np.zeros(2 * parts.shape[1:])
    for level in np.split(parts, np.flatnonzero(np.diff(energies) > _ROUNDED) + 1):
        if len(level) > 1:
            products = level.T @ level
            squares = np.outer(products.diagonal(), products.diagonal()) - products**2
            area += np.sqrt(squares.clip(0))
    is_best = area > area.max(axis=1, keepdims=True) - _AS_GOOD
    return np.asarray((area > _PARTNERS) & is_best & is_best.T)
