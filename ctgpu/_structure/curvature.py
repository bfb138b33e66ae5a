"""The Cartesian Hessian, from differences along the vibrations of each irrep."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ctgpu._arrays import Real
from ctgpu._carry.placement import character_table, group_operations
from ctgpu._structure.displacements import (
    NEARLY_LINEAR,
    motions_by_irrep,
    rigid_motions,
    usable_group,
)
from ctgpu._structure.surface import Surface

_OF_GRADIENTS, _OF_ENERGIES = 0.005, 0.01
"""Steps in bohr. The errors of truncation and of convergence are then each below 1 cm⁻¹."""


class Curvature(NamedTuple):
    """Derivatives by the 3N coordinates, in atomic units."""

    gradient: Real
    hessian: Real
    dipole_derivatives: Real | None
    """`[coordinate, axis]`. They come only with analytic gradients."""
    group: str
    """The subgroup of D2h whose irreps the Hessian does not couple."""
    axes: Real


class Internal(NamedTuple):
    """Derivatives along orthonormal motions."""

    gradient: Real
    """This one is by the 3N coordinates."""
    hessian: Real
    dipoles: list[Real] | None = None
    """For each irrep, `[motion, axis]`. Only the components of that irrep are derivatives."""


def curvature(surface: Surface, step: float | None = None) -> Curvature:
    """At the surface's centre, which need not be a stationary point.

    Shifts and turns cost no solve: a turn takes the gradient and the dipole along, and a shift
    changes only an ion's dipole.
    """
    mol = surface.site.mol
    group, axes = usable_group(mol, surface.symmetry())
    blocks = list(motions_by_irrep(mol, group, axes).values())
    found, rows = along(surface, blocks, step), np.concatenate(blocks).reshape(-1, 3 * mol.natm)
    rigid, turns = rigid_motions(mol, NEARLY_LINEAR)
    response = np.cross(turns[:, None], found.gradient.reshape(-1, 3)).reshape(rigid.shape)
    mixed = response.T @ rigid
    hessian = rows.T @ found.hessian @ rows + mixed + mixed.T - rigid.T @ (rigid @ mixed)
    dipoles, slope = None, surface.slope()
    if found.dipoles is not None and slope is not None:
        operations = group_operations(group, axes)
        pure = [
            x @ np.tensordot(signs / len(signs), operations, 1)
            for x, signs in zip(found.dipoles, character_table(group).values(), strict=True)
        ]
        moment = slope[-3:] - mol.charge * mol.atom_coords().mean(axis=0)
        shifts = rigid.reshape(len(rigid), -1, 3).mean(axis=1)
        dipoles = rows.T @ np.vstack(pure) + rigid.T @ (
            np.cross(turns, moment) + mol.charge * shifts
        )
    return Curvature(found.gradient, (hessian + hessian.T) / 2, dipoles, group, axes)


def along(surface: Surface, blocks: list[Real], step: float | None = None) -> Internal:
    """Within motions that are given irrep by irrep, the totally symmetric first.

    In the other irreps, a step backwards is the image of the step forwards, and is not taken.
    """
    return _from_gradients(surface, blocks, step or _OF_GRADIENTS) or _from_energies(
        surface, blocks, step or _OF_ENERGIES
    )


def _from_gradients(surface: Surface, blocks: list[Real], step: float) -> Internal | None:
    """What is even in a step is totally symmetric, so the other irreps' components are odd."""
    slopes = surface.slopes(step * np.concatenate([-blocks[0], *blocks]))
    if slopes is None:
        return None
    slopes = slopes - np.asarray(surface.slope())
    backward, *forward = np.split(slopes, np.cumsum([len(x) for x in (blocks[0], *blocks[:-1])]))
    changes = [x / step for x in ((forward[0] - backward) / 2, *forward[1:])]
    parts = [
        x[:, :-3] @ motions.reshape(len(x), x.shape[1] - 3).T
        for x, motions in zip(changes, blocks, strict=True)
    ]
    hessian = scipy.linalg.block_diag(*parts)
    return Internal(
        surface.gradient().ravel(), (hessian + hessian.T) / 2, [x[:, -3:] for x in changes]
    )


def _from_energies(surface: Surface, blocks: list[Real], step: float) -> Internal:
    """The curvature along `d` is `(E(d) + E(-d) - 2 E(0)) / h²`. It is found for each direction of
    an irrep and for each sum of two, which gives `H_ii + H_jj + 2 H_ij`."""
    lines = [[*x, *(a + b for a, b in combinations(x, 2))] for x in blocks]
    steps = [-line for line in lines[0]] + [line for block in lines for line in block]
    rises = surface.rises(step * np.array(steps))
    backward, *forward = np.split(rises, np.cumsum([len(x) for x in (lines[0], *lines[:-1])]))
    slopes = (forward[0] - backward)[: len(blocks[0])] / (2 * step)
    forward[0] = (forward[0] + backward) / 2
    parts = []
    for motions, rise in zip(blocks, forward, strict=True):
        n, curvatures = len(motions), 2 * rise / step**2
        part, (i, j) = np.diag(curvatures[:n]), np.triu_indices(n, 1)
        part[i, j] = part[j, i] = (curvatures[n:] - curvatures[i] - curvatures[j]) / 2
        parts.append(part)
    return Internal(np.tensordot(slopes, blocks[0], 1).ravel(), scipy.linalg.block_diag(*parts))
