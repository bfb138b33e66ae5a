"""The Cartesian Hessian, from differences along the vibrations of each irrep."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ctgpu._arrays import Real
from ctgpu._structure.displacements import (
    NEARLY_LINEAR,
    motions_by_irrep,
    rigid_motions,
    usable_group,
)
from ctgpu._structure.surface import Surface

HESSIAN_STEP = 0.01
"""In bohr. Its truncation error and that of energies good to 1e-9 Eh are each below 1 cm⁻¹."""


class Curvature(NamedTuple):
    """Derivatives by the 3N coordinates, in atomic units."""

    gradient: Real
    hessian: Real
    group: str
    """The subgroup of D2h whose irreps the Hessian does not couple."""
    axes: Real


def curvature(surface: Surface, step: float = HESSIAN_STEP) -> Curvature:
    """At the surface's centre, which need not be a stationary point."""
    mol = surface.site.mol
    group, axes = usable_group(mol, surface.symmetry())
    gradient, hessian = along(surface, list(motions_by_irrep(mol, group, axes).values()), step)
    rigid, turns = rigid_motions(mol, NEARLY_LINEAR)
    # A shift leaves the gradient as it is, and a turn takes it along.
    response = np.cross(turns[:, None], gradient.reshape(-1, 3)).reshape(len(rigid), -1)
    mixed = response.T @ rigid
    hessian += mixed + mixed.T - rigid.T @ (rigid @ mixed)
    return Curvature(gradient, (hessian + hessian.T) / 2, group, axes)


def along(surface: Surface, blocks: list[Real], step: float = HESSIAN_STEP) -> tuple[Real, Real]:
    """The gradient and the Hessian within orthonormal motions, which are given irrep by irrep.

    The curvature along `d` is `(E(d) + E(-d) - 2 E(0)) / h²`. It is found for each direction of an
    irrep and for each sum of two, which gives `H_ii + H_jj + 2 H_ij`. The first irrep is the
    totally symmetric one; in the others `E(-d) = E(d)`.
    """
    lines = [[*x, *(a + b for a, b in combinations(x, 2))] for x in blocks]
    steps = [-line for line in lines[0]] + [line for block in lines for line in block]
    rises = surface.energies(step * np.array(steps)) - surface.energy()
    backward, *forward = np.split(rises, np.cumsum([len(x) for x in (lines[0], *lines[:-1])]))
    slopes = (forward[0] - backward)[: len(blocks[0])] / (2 * step)
    gradient = np.tensordot(slopes, blocks[0], 1).ravel()
    forward[0] = (forward[0] + backward) / 2
    hessian = np.zeros((gradient.size,) * 2)
    for motions, rise in zip(blocks, forward, strict=True):
        n, curvatures = len(motions), 2 * rise / step**2
        block, (i, j) = np.diag(curvatures[:n]), np.triu_indices(n, 1)
        block[i, j] = block[j, i] = (curvatures[n:] - curvatures[i] - curvatures[j]) / 2
        rows = motions.reshape(n, gradient.size)
        hessian += rows.T @ block @ rows
    return gradient, hessian
