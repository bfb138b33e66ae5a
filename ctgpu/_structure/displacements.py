"""The directions in which the atoms must be moved, and the symmetry that spares the others."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
from pyscf import gto

from ctgpu._arrays import Real
from ctgpu._carry.placement import (
    SAME_PLACE,
    atom_kinds,
    centred,
    character_table,
    group_operations,
    images,
)
from ctgpu._reference.symmetry import ABELIAN_SUBGROUP
from ctgpu._result import Result

_ASYMMETRY = 1e-4
"""The relative change of a density that still counts as none."""
_N_PROBES = 24
NEARLY_LINEAR = 0.02
"""In bohr. An optimised molecule whose atoms are so near a line vibrates as a linear one."""


def point_group(mol: gto.Mole, tolerance: float = SAME_PLACE) -> list[Real]:
    """Every orthogonal matrix that maps the atoms onto themselves; for a line, those of D2h."""
    coordinates = mol.atom_coords()
    here, kinds = centred(mol, coordinates), atom_kinds(mol)
    radii = np.linalg.norm(here, axis=1)
    if mol.natm == 1:
        return [np.eye(3)]
    first = int(radii.argmax())
    heights = np.linalg.norm(np.cross(here, here[first]), axis=1) / radii[first]
    second = int(heights.argmax())
    if heights[second] < tolerance:
        axes = mol._symm_axes if mol.symmetry else np.linalg.svd(here)[2]
        candidates = list(group_operations("D2h", axes))
    else:  # an operation is fixed by the images of two atoms and by its determinant
        like = [
            np.flatnonzero((kinds == kinds[a]) & (np.abs(radii - radii[a]) < tolerance))
            for a in (first, second)
        ]
        span = np.linalg.norm(here[first] - here[second])
        frame = _frame(here[first], here[second])
        candidates = [
            (_frame(here[a], here[b]).T * [1, 1, hand]) @ frame
            for a, b, hand in product(like[0], like[1], (1, -1))
            if abs(np.linalg.norm(here[a] - here[b]) - span) < 2 * tolerance
        ]
    return [x for x in candidates if images(mol, coordinates, x, tolerance) is not None]


def _frame(first: Real, second: Real) -> Real:
    normal = np.cross(first, second)
    rows = np.array([first, np.cross(normal, first), normal])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def respected(mol: gto.Mole, operations: Sequence[Real], result: Result) -> list[Real]:
    """The operations that leave the solved state and its orbital spaces as they are.

    One component of a degenerate state feels a Jahn-Teller force, which the symmetry of the nuclei
    alone would forbid. So the density of each space and the pair density of the active space are
    compared at some points and at their images.
    """
    solution = result._details.solution
    counts, orbitals = solution.amplitudes.counts, solution.amplitudes.orbitals
    spaces = np.concatenate([np.repeat(range(3), n) for n in zip(*counts, strict=True)])
    here = centred(mol, mol.atom_coords())
    origin = mol.atom_coords()[0] - here[0]
    noise = np.random.default_rng(0).standard_normal((_N_PROBES, 3))
    probes = np.resize(here, noise.shape) + 0.7 * noise

    def densities(points: Real) -> list[Real]:
        values = mol.eval_gto("GTOval", points + origin)
        parts = [values @ orbitals[:, spaces == k] for k in range(3)]
        pair = np.einsum("ip,iq,pqrs->irs", parts[1], np.roll(parts[1], 1, 0), solution.dm2)
        pair = np.einsum("irs,jr,js->ij", pair, parts[1], np.roll(parts[1], 1, 0))
        return [np.asarray(pair), *(x @ x.T for x in (*parts, values @ solution.frozen_orbitals))]

    plain = densities(probes)
    return [
        operation
        for operation in operations
        if all(
            np.abs(x - y).max() <= _ASYMMETRY * np.abs(x).max()
            for x, y in zip(plain, densities(probes @ operation.T), strict=True)
        )
    ]


def action(mol: gto.Mole, operation: Real) -> Real:
    """The matrix of a symmetry operation on the 3N displacements of the atoms."""
    permutation = np.eye(mol.natm)[:, images(mol, mol.atom_coords(), operation)]
    return np.asarray(np.kron(permutation, operation), dtype=np.float64)


def rigid_motions(mol: gto.Mole, straight: float) -> tuple[Real, Real]:
    """Orthonormal shifts and turns as `[motion, 3N]`, and the rotation vector of each.

    Atoms within `straight` of a line count as on it.
    """
    here, n = mol.atom_coords() - mol.atom_coords().mean(axis=0), mol.natm
    turns = np.array([np.cross(axis, here).ravel() for axis in np.eye(3)])
    axes, sizes, turns = np.linalg.svd(turns, full_matrices=False)
    kept = sizes > straight
    rigid = np.vstack([np.tile(np.eye(3), n) / n**0.5, turns[kept]])
    return rigid, np.vstack([np.zeros((3, 3)), axes.T[kept] / sizes[kept, None]])


def internal_motions(
    mol: gto.Mole,
    operations: Sequence[Real],
    signs: Sequence[float] | Real | None = None,
    straight: float = SAME_PLACE,
) -> Real:
    """Orthonormal `[direction, atom, axis]` that neither shift nor turn the molecule.

    Each operation multiplies them by its sign, which is 1 unless given.
    """
    rigid, n = rigid_motions(mol, straight)[0], mol.natm
    penalty = rigid.T @ rigid
    for k, operation in enumerate(operations):
        change = action(mol, operation) - np.eye(3 * n) * (1.0 if signs is None else signs[k])
        penalty += change.T @ change
    values, vectors = np.linalg.eigh(penalty)
    return _settled(vectors[:, values < 1e-3]).T.reshape(-1, n, 3)


def _settled(basis: Real) -> Real:
    """A basis of the same span that rounding does not change, so that a restart finds it again."""
    generic = np.random.default_rng(0).standard_normal(basis.shape)
    q, r = np.linalg.qr(basis @ (basis.T @ generic))
    return q * np.sign(r.diagonal())


def usable_group(mol: gto.Mole, operations: Sequence[Real]) -> tuple[str, Real]:
    """The molecule's own subgroup of D2h with its axes, if that is among `operations`, or C1."""
    if mol.symmetry:
        group = ABELIAN_SUBGROUP.get(mol.groupname, mol.groupname)
        own = group_operations(group, mol._symm_axes)
        if all(any(np.allclose(x, y, atol=1e-4) for y in operations) for x in own):
            return group, mol._symm_axes
    return "C1", np.eye(3)


def motions_by_irrep(mol: gto.Mole, group: str, axes: Real) -> dict[str, Real]:
    """All the vibrations. The totally symmetric irrep comes first."""
    operations = list(group_operations(group, axes))
    return {
        name: internal_motions(mol, operations, signs, NEARLY_LINEAR)
        for name, signs in character_table(group).items()
    }
