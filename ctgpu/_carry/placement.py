"""A molecule at another geometry, with as much of its point group as is left.

PySCF chooses the axes anew for each geometry, and may so exchange the names of irreps. Here they
stay with the molecule.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray
from pyscf import gto, symm
from pyscf.data import elements, radii
from pyscf.lib.exceptions import PointGroupSymmetryError
from pyscf.symm import param
from scipy.spatial.distance import cdist

from ctgpu._arrays import Index, Real
from ctgpu._reference.symmetry import ABELIAN_SUBGROUP, GROUPS

SAME_PLACE = 2e-5
"""In bohr: a little more than PySCF's own tolerance."""
_BONDED = 1.3
"""Two atoms are bonded within this multiple of the sum of their covalent radii."""


def centred(mol: gto.Mole, coordinates: Real) -> Real:
    """Coordinates from a point that every symmetry operation leaves in place."""
    return coordinates - _centre(mol, coordinates)


def _centre(mol: gto.Mole, coordinates: Real) -> Real:
    return np.average(coordinates, axis=0, weights=mol.atom_charges() + 1)


def images(
    mol: gto.Mole, coordinates: Real, operation: Real, tolerance: float = SAME_PLACE
) -> Index | None:
    """The atom that each one is taken to by an orthogonal matrix, if that is a symmetry."""
    here = centred(mol, coordinates)
    distances = cdist(here @ operation.T, here)
    targets = distances.argmin(axis=1)
    kinds = atom_kinds(mol)
    alike = np.array_equal(kinds[targets], kinds)
    return targets if alike and distances.min(axis=1).max() < tolerance else None


def atom_kinds(mol: gto.Mole) -> Index:
    """A number for each atom, the same for those that have one charge and one basis."""
    marks = [
        repr((mol.atom_charge(a), [mol.bas_exp(s).tolist() for s in mol.atom_shell_ids(a)]))
        for a in range(mol.natm)
    ]
    return np.unique(marks, return_inverse=True)[1]


def bonded(mol: gto.Mole) -> NDArray[np.bool_]:
    """Whether each pair of atoms is near enough for a bond."""
    here = mol.atom_coords()
    covalent = radii.COVALENT.take([elements.charge(x) for x in mol.elements], mode="clip")
    return cdist(here, here) < _BONDED * (covalent[:, None] + covalent)


def group_operations(group: str, axes: Real) -> Real:
    """The matrices of D2h or a subgroup that has the rows of `axes` as its x, y and z."""
    return np.array([axes.T @ param.D2H_OPS[name] @ axes for name in param.OPERATOR_TABLE[group]])


def character_table(group: str) -> dict[str, Real]:
    """The characters of each irrep, in the order of `group_operations`."""
    return {row[0]: np.array(row[1:], dtype=float) for row in param.CHARACTER_TABLE[group]}


def turn_onto(mol: gto.Mole, coordinates: Real) -> Real:
    """The rotation that brings a molecule closest to other coordinates."""
    return best_rotation(centred(mol, mol.atom_coords()), centred(mol, coordinates))


def best_rotation(old: Real, new: Real) -> Real:
    """The rotation that brings one set of centred coordinates closest to another (Kabsch)."""
    # A touch of the identity settles the turn about a linear molecule's axis.
    u, _, vt = np.linalg.svd(new.T @ old + 1e-7 * np.eye(3))
    u[:, -1] *= np.sign(np.linalg.det(u @ vt))
    rotation = u @ vt
    return np.eye(3) if np.abs(rotation - np.eye(3)).max() < 1e-7 else rotation


def placed(mol: gto.Mole, coordinates: Real, rotation: Real) -> gto.Mole:
    """A copy of `mol` at `coordinates` in bohr, whose symmetry axes have turned by `rotation`."""
    moved = mol.copy()
    moved.unit, moved.verbose = "Bohr", 0
    moved.set_geom_(np.array(coordinates, dtype=float), symmetry=False)
    moved.verbose = mol.verbose
    if not mol.symmetry:
        return moved
    moved._symm_orig = origin = _centre(mol, coordinates)
    for group, axes in _surviving(mol, coordinates, mol._symm_axes @ rotation.T):
        try:
            moved.symm_orb, moved.irrep_id = symm.symm_adapted_basis(moved, group, origin, axes)
        except (PointGroupSymmetryError, IndexError, ValueError):  # just beyond PySCF's tolerance
            continue
        break
    moved.groupname, moved._symm_axes = group, axes
    moved.irrep_name = [symm.irrep_id2name(group, irrep) for irrep in moved.irrep_id]
    if group != mol.groupname:
        moved.symmetry, moved.symmetry_subgroup, moved.topgroup = True, None, group
    return moved


def _surviving(mol: gto.Mole, coordinates: Real, axes: Real) -> Iterator[tuple[str, Real]]:
    """The subgroups of the molecule's own that the new geometry has, from the largest to C1."""
    parent = ABELIAN_SUBGROUP.get(mol.groupname, mol.groupname)
    found = list(subgroups(mol, coordinates, parent, axes))
    off_axis = np.abs(centred(mol, coordinates) @ axes[:2].T).max()
    if mol.groupname in ABELIAN_SUBGROUP and off_axis < SAME_PLACE:
        yield mol.groupname if found[0][0] == parent else "Coov", axes
    yield from found


def subgroups(
    mol: gto.Mole, coordinates: Real, parent: str, axes: Real
) -> Iterator[tuple[str, Real]]:
    """Those of a group on `axes` that the atoms have at `coordinates`, from the largest to C1."""
    held = [x for x in group_operations(parent, axes) if images(mol, coordinates, x) is not None]
    for group, shift in product((*GROUPS, "C1"), range(3)):
        turned = np.roll(axes, shift, axis=0)
        if all(any(np.allclose(x, y) for y in held) for x in group_operations(group, turned)):
            yield group, turned


def descended(irrep: int, old: gto.Mole, new: gto.Mole) -> int:
    """What an irrep of `old` is in the group of `new`, which `placed` has made from it."""
    if new.groupname == old.groupname:
        return irrep
    rotation = turn_onto(old, new.atom_coords())
    parent, child = (ABELIAN_SUBGROUP.get(mol.groupname, mol.groupname) for mol in (old, new))
    before = group_operations(parent, old._symm_axes @ rotation.T)
    places = [
        int(np.abs(before - x).sum(axis=(1, 2)).argmin())
        for x in group_operations(child, new._symm_axes)
    ]
    signs = character_table(parent)[symm.irrep_id2name(parent, irrep % 10)][places]
    name = next(x for x, row in character_table(child).items() if np.array_equal(row, signs))
    momentum = irrep - irrep % 10 if new.groupname in ABELIAN_SUBGROUP else 0
    return int(symm.irrep_name2id(child, name)) + momentum
