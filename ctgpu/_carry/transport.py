"""Orbitals taken from one geometry to another, and matched with those found there."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from pyscf import gto, symm
from scipy.optimize import linear_sum_assignment

from ctgpu._arrays import Index, Real
from ctgpu._carry.placement import placed, turn_onto


def transport(old: gto.Mole, new: gto.Mole) -> Real:
    """The matrix that takes orbitals from one geometry to another, and keeps them orthonormal.

    They turn with the molecule, and keep their coefficients over Löwdin's atomic orbitals.
    """
    return lowdin(new)[1] @ to_lowdin(old, turn_onto(old, new.atom_coords()))


def lowdin(mol: gto.Mole) -> tuple[Real, Real]:
    """The square root of the overlap matrix, and its inverse."""
    values, axes = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
    values = np.maximum(values, 1e-12)
    return (axes * values**0.5) @ axes.T, (axes * values**-0.5) @ axes.T


def to_lowdin(mol: gto.Mole, rotation: Real) -> Real:
    """Takes orbitals to Löwdin's atomic orbitals of the molecule after a rotation."""
    turned = mol.copy()
    turned.symmetry = False
    turned = placed(turned, mol.atom_coords() @ rotation.T, rotation)
    return lowdin(turned)[0] @ ao_rotation(mol, rotation)


def ao_rotation(mol: gto.Mole, rotation: Real) -> Real:
    """Acts on the coefficients of orbitals as `rotation` does on positions."""
    return mol.ao_rotation_matrix(rotation.T)  # PySCF turns the axes, not the molecule


def _orthonormal(orbitals: Real, metric: Real) -> Real:
    values, axes = np.linalg.eigh(orbitals.T @ metric @ orbitals)
    return orbitals @ (axes * np.maximum(values, 1e-12) ** -0.5) @ axes.T


def purified(mol: gto.Mole, orbitals: Real, metric: Real) -> Real:
    """Orthonormal orbitals, without the traces of other irreps that rounding has left."""
    if mol.symmetry:
        orbitals = np.asarray(symm.symmetrize_orb(mol, orbitals, s=metric))
    return _orthonormal(orbitals, metric)


def most_like(overlap: Real, groups: list[Index]) -> list[Index]:
    """For each group of rows, as many columns: those that lie most within it."""
    weights = [np.tile((overlap[rows] ** 2).sum(axis=0), (len(rows), 1)) for rows in groups]
    picked = linear_sum_assignment(np.vstack(weights), maximize=True)[1]
    return np.split(picked, np.cumsum([len(rows) for rows in groups])[:-1])


def pinned(carried: Real, canonical: Real, groups: list[Index], metric: Real) -> Real:
    """`carried`, with each group of columns made of the `canonical` orbitals most like it."""
    overlap, orbitals = carried.T @ metric @ canonical, carried.copy()
    for columns, picked in zip(groups, most_like(overlap, groups), strict=True):
        if columns.size:
            turn = scipy.linalg.polar(overlap[np.ix_(columns, picked)])[0]
            orbitals[:, columns] = canonical[:, picked] @ turn.T
    taken = np.concatenate(groups)
    rest = np.setdiff1d(np.arange(carried.shape[1]), taken)
    fixed, free = orbitals[:, taken], carried[:, rest]
    orbitals[:, rest] = _orthonormal(free - fixed @ (fixed.T @ metric @ free), metric)
    return orbitals
