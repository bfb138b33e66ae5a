"""The basis and the orbitals of a Molden file, as a PySCF molecule and orthonormal columns."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto
from pyscf.data import nist
from scipy.optimize import linear_sum_assignment

from ctgpu._arrays import Index, Real
from ctgpu._errors import InputError
from ctgpu._files.basis_sets import Named
from ctgpu._files.molden import MoldenOrbitals
from ctgpu._files.shells import by_atom, expansion
from ctgpu._files.text import PathLike
from ctgpu._molecule.mole import require_apart, set_masses

_COARSEST = 2e-2
"""No number of digits excuses an overlap that is off by this much."""
DEPENDENT, DROPPED = 1e-9, 1e-6
"""Eigenvalues of the overlap: the least that is of use, and the least that PySCF's SCF keeps."""
_TRACE = 1e-8
"""More weight than rounding gives orbitals in functions that they were made without."""
_IMPURE = 1e-6
"""The weight that an orbital may have in other irreps. The energy moves by about as much."""


def molecule_and_orbitals(
    path: PathLike, data: MoldenOrbitals, potentials: dict[str, Any]
) -> tuple[gto.Mole, Real]:
    """A neutral molecule with no symmetry, and the file's orbitals over its functions.

    Molpro, Turbomole and others write a spherical basis in Cartesian functions. If the orbitals
    show that, the molecule is spherical.
    """
    require_apart(data.coordinates * nist.BOHR)
    mol = _molecule(data, potentials)
    functions, metric = expansion(data.shells, data.coordinates)
    orbitals = functions @ data.coefficients
    allowed = np.minimum(data.rounding[:, None] + data.rounding, _COARSEST)
    errors = np.abs(orbitals.T @ metric @ orbitals - np.eye(len(allowed)))
    if not (errors <= allowed).all():
        i, j = np.unravel_index((errors / allowed).argmax(), errors.shape)
        raise InputError(
            f"the orbitals in {path} are not orthonormal: the overlap of {i + 1} and {j + 1} is "
            f"off by {errors[i, j]:.1e}, and the file's digits allow {allowed[i, j]:.1e}. It is "
            "damaged, or follows conventions that are not known"
        )
    to_cartesian = mol.cart2sph_coeff()
    spherical = np.linalg.lstsq(to_cartesian, orbitals, rcond=None)[0]
    if (np.abs(orbitals - to_cartesian @ spherical).max(axis=0) <= data.rounding).all():
        mol.cart = False
        return mol.build(False, False), spherical
    if any(shell.pure for shell in data.shells):
        raise InputError(f"{path} mixes spherical and Cartesian shells, which PySCF cannot")
    return mol, orbitals


def _molecule(data: MoldenOrbitals, potentials: dict[str, Any]) -> gto.Mole:
    """In Cartesian functions. Atoms of one element are numbered if their basis sets differ."""
    own = by_atom(data.shells, len(data.symbols))
    if [] in own:
        raise InputError(f"atom {own.index([]) + 1} has no basis functions")
    pairs = zip(data.symbols, data.charges, strict=True)
    names = [x if charge or x == "X" else f"GHOST-{x}" for x, charge in pairs]
    variants = list(dict.fromkeys(zip(names, map(repr, own), strict=True)))
    counts = Counter(name for name, _ in variants)
    labels = [
        name if counts[name] == 1 else f"{name}{variants.index((name, repr(basis))) + 1}"
        for name, basis in zip(names, own, strict=True)
    ]
    mol = gto.M(
        atom=list(zip(labels, data.coordinates.tolist(), strict=True)),
        unit="Bohr",
        basis={label: Named(x, "the file's") for label, x in zip(labels, own, strict=True)},
        ecp=potentials,
        spin=None,
        cart=True,
        verbose=0,
    )
    set_masses(mol, data.masses)
    return mol


def orthonormalised(orbitals: Real, spaces: list[Index], metric: Real) -> Real:
    """Löwdin's orbitals within each space, after the earlier spaces are projected out."""
    done, result = np.zeros((len(metric), 0)), orbitals.copy()
    for columns in spaces:
        block = orbitals[:, columns] - done @ (done.T @ metric @ orbitals[:, columns])
        values, axes = np.linalg.eigh(block.T @ metric @ block)
        result[:, columns] = block @ (axes * values**-0.5) @ axes.T
        done = np.hstack([done, result[:, columns]])
    return result


def complement(orbitals: Real, metric: Real, least: float) -> Real:
    """Orthonormal columns for all that the basis holds beyond some orthonormal `orbitals`.

    Eigenvectors of the overlap count if their eigenvalue is above `least`.
    """
    values, axes = np.linalg.eigh(metric)
    whole = (axes / np.sqrt(values.clip(least)))[:, values > least]
    return whole @ scipy.linalg.null_space(orbitals.T @ metric @ whole)


def is_pruned_set(orbitals: Real, metric: Real) -> bool:
    """Whether orthonormal `orbitals` span just what PySCF's SCF keeps of the basis."""
    values, axes = np.linalg.eigh(metric)
    is_dropped = values <= DROPPED
    weight = values[is_dropped] @ (axes[:, is_dropped].T @ orbitals) ** 2
    return bool(orbitals.shape[1] == np.sum(~is_dropped) and weight.sum() < _TRACE)


def adapted(mol: gto.Mole, orbitals: Real, spaces: list[Index], metric: Real) -> Real | None:
    """The orbitals, mixed within each space only so far that each has one irrep, if that can be."""
    projectors = [
        block @ np.linalg.solve(block.T @ metric @ block, block.T @ metric)
        for block in mol.symm_orb
    ]
    counter = sum(k * metric @ projector for k, projector in enumerate(projectors))
    result = orbitals.copy()
    for columns in (space for space in spaces if space.size):
        block = orbitals[:, columns]
        # The small diagonal keeps an orbital that is already pure as it is.
        ranks = np.diag(np.linspace(0, 1e-4, len(columns)))
        values, mixing = np.linalg.eigh(block.T @ counter @ block + ranks)
        places = linear_sum_assignment(mixing**2, maximize=True)[1]
        for column, k in zip(columns, places, strict=True):
            pure = projectors[round(values[k])] @ block @ mixing[:, k]
            if 1 - pure @ metric @ pure > _IMPURE:
                return None
            result[:, column] = pure
    return orthonormalised(result, spaces, metric)
