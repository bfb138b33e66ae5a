"""Pictures of an orbital's lobes around a ball-and-stick molecule, by casting parallel rays.

Every array of pixels is `[up, right]`, and depth grows towards the viewer. Lengths are in bohr.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data import radii
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from ctgpu._arrays import Real

_LOBES = np.array([[0.16, 0.44, 0.82], [0.96, 0.56, 0.13]])
"""Blue and orange, which differ to every eye."""
_ELEMENTS = {
    1: (0.93, 0.93, 0.93),
    6: (0.35, 0.35, 0.35),
    7: (0.35, 0.30, 0.75),
    8: (0.85, 0.15, 0.15),
    9: (0.55, 0.80, 0.35),
    16: (0.90, 0.82, 0.20),
    17: (0.25, 0.70, 0.30),
}
_OTHER, _STICK = (0.62, 0.42, 0.62), (0.6, 0.6, 0.6)
_LIGHT = np.array([0.45, -0.35, 0.82])
_OPACITY, _BONDED = 0.8, 1.3


class Layer(NamedTuple):
    """A surface's colours, and its depth, which is -inf where a ray misses it."""

    colours: Real
    depth: Real


def molecule_layer(mol: gto.Mole, places: Real, up: Real, right: Real) -> Layer:
    """Atoms and bonds. `places` are `[atom, (up, right, depth)]`."""
    z = np.array([gto.charge(mol.atom_symbol(atom)) for atom in range(mol.natm)])
    reach = np.where(z > 0, radii.COVALENT[np.minimum(z, len(radii.COVALENT) - 1)], -np.inf)
    balls = [
        (places[atom], 0.26 if z[atom] == 1 else 0.38, _ELEMENTS.get(z[atom], _OTHER))
        for atom in np.flatnonzero(z)
    ]
    bonds = np.triu(cdist(places, places) < _BONDED * (reach[:, None] + reach), 1)
    for a, b in np.argwhere(bonds):
        balls += [(centre, 0.1, _STICK) for centre in np.linspace(places[a], places[b], 80)]
    colours, depth = np.ones((len(up), len(right), 3)), np.full((len(up), len(right)), -np.inf)
    for centre, radius, colour in balls:
        rows = slice(*np.searchsorted(up, [centre[0] - radius, centre[0] + radius]))
        columns = slice(*np.searchsorted(right, [centre[1] - radius, centre[1] + radius]))
        y, x = np.meshgrid(up[rows] - centre[0], right[columns] - centre[1], indexing="ij")
        height = np.sqrt((radius**2 - x**2 - y**2).clip(0))
        seen = (height > 0) & (centre[2] + height > depth[rows, columns])
        depth[rows, columns][seen] = centre[2] + height[seen]
        normals = np.stack([y, x, height], axis=-1)[seen] / radius
        colours[rows, columns][seen] = _shaded(np.array(colour), normals)
    return Layer(colours, depth)


def lobes_layer(values: Real, axes: list[Real], up: Real, right: Real, level: float) -> Layer:
    """The nearest surface on which an orbital is ±`level`, from its `values` on the grid `axes`."""
    front_first, depths = values[:, :, ::-1].astype(np.float32), axes[2][::-1]
    splines = [CubicSpline(axis, np.eye(len(axis))) for axis in axes[:2]]

    def refined(derivatives: tuple[int, int]) -> Real:
        rows = splines[0](up, derivatives[0]).astype(np.float32)
        columns = splines[1](right, derivatives[1]).astype(np.float32)
        return np.asarray(columns @ np.tensordot(rows, front_first, 1))

    field = refined((0, 0))
    inside = np.abs(field) >= level
    hit = np.nonzero(inside.any(axis=2))
    step = inside[hit].argmax(axis=1).clip(1)
    sign = np.sign(field[*hit, step])
    before, after = sign * field[*hit, step - 1], sign * field[*hit, step]
    part = ((level - before) / np.maximum(after - before, 1e-12)).clip(0, 1)
    spacing = depths[0] - depths[1]
    slopes = [refined((1, 0)), refined((0, 1)), -np.gradient(field, spacing, axis=2)]
    normals = np.stack(
        [-sign * ((1 - part) * x[*hit, step - 1] + part * x[*hit, step]) for x in slopes], axis=-1
    )
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)
    colours, depth = np.ones((*field.shape[:2], 3)), np.full(field.shape[:2], -np.inf)
    colours[hit] = _shaded(_LOBES[(sign < 0).astype(int)], normals)
    depth[hit] = depths[step - 1] - part * spacing
    return Layer(colours, depth)


def composed(molecule: Layer, lobes: Layer) -> Real:
    """The molecule shows faintly through a lobe in front of it."""
    covered = np.where(np.isfinite(molecule.depth), _OPACITY, 1.0) * (lobes.depth > molecule.depth)
    return covered[..., None] * lobes.colours + (1 - covered[..., None]) * molecule.colours


def _shaded(colours: Real, normals: Real) -> Real:
    light = (normals @ _LIGHT).clip(0)[:, None]
    rim = np.abs(normals[:, 2:]) ** 0.3
    return np.asarray((colours * (0.5 + 0.55 * light) * rim + 0.3 * light**30).clip(0, 1))
