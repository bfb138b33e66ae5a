"""The geometries of a scan, as molecules that share one orientation and one point group."""

from __future__ import annotations

import os
from collections.abc import Sized
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from pyscf import gto, symm
from pyscf.lib.exceptions import PointGroupSymmetryError
from scipy.sparse.csgraph import connected_components

from ctgpu._arrays import Real
from ctgpu._carry.placement import best_rotation, bonded
from ctgpu._errors import InputError
from ctgpu._files import limits
from ctgpu._files.text import PathLike
from ctgpu._files.xyz import read_xyz
from ctgpu._molecule.mole import (
    expect_irrep,
    moved,
    require_apart,
    require_within_limits,
    set_masses,
    with_symmetry,
)
from ctgpu._molecule.recipe import whole_numbers
from ctgpu._molecule.state import charge_and_spin, in_angstrom


@dataclass(frozen=True, eq=False)
class Route:
    """The molecules along a curve, and the coordinate to plot them against."""

    molecules: list[gto.Mole]
    coordinates: Real
    bond: str | None
    """Such as `N1-N2`, if the coordinate is its length in ångström and not a frame number."""


def require_molecule(mol: Any) -> None:
    """Refuse what cannot be scanned."""
    if not isinstance(mol, gto.Mole) or hasattr(type(mol), "lattice_vectors") or mol.natm < 2:
        raise InputError("a scan needs a built PySCF molecule of two or more atoms")
    require_within_limits(mol)


def lay_out(mol: gto.Mole, geometries: Any, bond: Any, distances: Any) -> Route:
    """Copies of `mol` at the `geometries`, or with `bond` stretched to each of the `distances`."""
    require_molecule(mol)
    if (geometries is None) == (distances is None):
        raise InputError("a scan needs either `distances` for a bond, or several geometries")
    if bond is not None:
        bond = whole_numbers("bond", bond, least=0, count=2)
        if max(bond) >= mol.natm or bond[0] == bond[1]:
            raise InputError(f"`bond` must name two different atoms among the {mol.natm}")
    elif mol.natm == 2:
        bond = (0, 1)
    if isinstance(geometries, str | os.PathLike):
        mol, geometries = _from_file(mol, geometries)
    if distances is None:
        frames = _aligned(_frames(mol, geometries))
    elif bond is None:
        raise InputError("`distances` needs `bond`, the two atoms to move apart")
    else:
        frames = _stretched(mol, bond, _numbers("distances", distances))
    for frame in frames:
        require_apart(frame)
    molecules = _in_common_group([moved(mol, frame) for frame in frames])
    if bond is None:
        return Route(molecules, np.arange(1.0, len(frames) + 1), None)
    lengths = np.linalg.norm(frames[:, bond[0]] - frames[:, bond[1]], axis=1).round(10)
    return Route(molecules, lengths, "-".join(f"{mol.atom_pure_symbol(a)}{a + 1}" for a in bond))


def _numbers(name: str, values: Any) -> Real:
    if isinstance(values, Sized) and getattr(values, "shape", None) != ():
        limits.require_at_most(len(values), limits.POINTS, "points", "split the scan")
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must be an array of numbers, in ångström") from None
    if not array.size or not (np.abs(array) <= limits.COORDINATE).all():
        raise InputError(
            f"`{name}` is empty, or holds a number that is not finite or is beyond "
            f"{limits.COORDINATE:,.0f}"
        )
    return array


def _from_file(mol: gto.Mole, path: PathLike) -> tuple[gto.Mole, Real]:
    """A copy of `mol` with the file's irrep, and its isotopes if `mol` has none. Also frames."""
    read, mol = read_xyz(path), mol.copy()
    if list(read.symbols) != mol.elements:
        raise InputError(f"{path} must have the molecule's atoms, in the same order")
    charge_and_spin(read, mol.charge, abs(mol.spin))  # warns if the file says otherwise
    said = read.stated
    if said.charge in (None, mol.charge) and said.unpaired in (None, abs(mol.spin)):
        expect_irrep(mol, said.irrep)
    if not mol.nucprop:
        set_masses(mol, read.masses)
    return mol, in_angstrom(read)


def _frames(mol: gto.Mole, geometries: Any) -> Real:
    frames = _numbers("geometries", geometries)
    if frames.shape[1:] != (mol.natm, 3):
        raise InputError(f"geometries needs the shape (points, {mol.natm}, 3), not {frames.shape}")
    return frames


def _stretched(mol: gto.Mole, bond: tuple[int, ...], distances: Real) -> Real:
    """Move the second atom along the bond, with whatever hangs on it alone."""
    if distances.ndim != 1 or distances.min() <= 0:
        raise InputError("`distances` must be a list of positive lengths")
    fixed, moving = bond
    start = mol.atom_coords(unit="Angstrom")
    require_apart(start)
    joined = bonded(mol)
    joined[fixed, moving] = joined[moving, fixed] = False
    fragments = connected_components(joined)[1]
    moves = fragments == fragments[moving]
    if moves[fixed]:  # a ring
        moves = np.arange(mol.natm) == moving
    axis = start[moving] - start[fixed]
    shifts = np.outer(distances / np.linalg.norm(axis) - 1, axis)
    return start + moves[:, None] * shifts[:, None, :]


def _aligned(frames: Real) -> Real:
    """Turn each frame onto the one before it, since orbitals do not turn with atoms."""
    aligned = frames - frames.mean(axis=1, keepdims=True)
    for before, frame in pairwise(aligned):
        frame[:] = frame @ best_rotation(frame, before).T
    return aligned


def _in_common_group(molecules: list[gto.Mole]) -> list[gto.Mole]:
    """Give all the group and axes of the least symmetric, so that each irrep keeps its meaning."""
    least = min(molecules, key=lambda mol: len(symm.param.IRREP_ID_TABLE[mol.groupname]))
    if least.symmetry:
        group, axes = least.groupname, least._symm_axes
        try:
            for mol in molecules:
                mol.symm_orb, mol.irrep_id = symm.symm_adapted_basis(
                    mol, group, mol._symm_orig, axes
                )
                mol.irrep_name = [symm.irrep_id2name(group, irrep) for irrep in mol.irrep_id]
                mol.groupname, mol._symm_axes = group, axes
        except (PointGroupSymmetryError, IndexError, ValueError):
            pass
        else:
            return molecules
    return [with_symmetry(mol, False) for mol in molecules]
