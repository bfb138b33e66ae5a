"""Drawing orbitals side by side. This needs no display, and leaves pyplot's state alone."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pyscf import gto

from ctgpu._arrays import Real
from ctgpu._files.isosurface import composed, lobes_layer, molecule_layer

ENCLOSED = 0.8
"""The part of an orbital's density that lies within its surface."""
_PIXELS, _POINTS, _CHUNK = 330, 60, 10_000
_FINEST = 0.2
"""In bohr: the spacing of a grid that resolves a 3d orbital."""
_MARGIN = 1.0
_AZIMUTH, _ELEVATION = np.radians(24), np.radians(32)


def draw_orbitals(mol: gto.Mole, orbitals: Real, rows: Sequence[dict[str, Any]]) -> Figure:
    """A panel for each column of `orbitals`, under its row of the table of orbitals.

    All have one view. A diffuse orbital has a smaller scale of its own.
    """
    view, centre = _view(mol)
    places = (mol.atom_coords() - centre) @ view
    lines = -(-len(rows) // 5)
    across = -(-len(rows) // lines)
    figure = Figure(figsize=(2.4 * across, 2.75 * lines), layout="constrained")
    panels = figure.subplots(lines, across, squeeze=False).ravel()
    boxes = _boxes(mol, orbitals, view, centre, places)
    for box in np.unique(boxes, axis=0):
        members = np.flatnonzero((boxes == box).all(axis=(1, 2)))
        counts = np.clip(np.ptp(box, axis=0) / _FINEST, _POINTS, 2 * _POINTS).astype(int)
        axes = [np.linspace(*x) for x in zip(*box, counts, strict=True)]
        pixel = np.ptp(box, axis=0)[:2].max() / _PIXELS
        up, right = (np.arange(low, high, pixel) for low, high in box.T[:2])
        molecule = molecule_layer(mol, places, up, right)
        grids = _values(mol, orbitals[:, members], axes, view, centre)
        for k, values in zip(members, grids, strict=True):
            picture = composed(molecule, lobes_layer(values, axes, up, right, _level(values)))
            panels[k].imshow(picture, origin="lower", interpolation="antialiased")
    for panel, row in zip(panels, rows, strict=False):
        words = [str(row["number"]), row["irrep"], row["kind"], f"({row['occupation']:.3f})"]
        panel.set_title("  ".join(filter(None, words)), fontsize=11)
        caption = "\n".join(
            textwrap.wrap(row["character"].replace(" ", "\xa0").replace(",\xa0", ", "), 34)
        )
        panel.text(0.5, 0, caption, ha="center", va="top", fontsize=8, transform=panel.transAxes)
    for panel in panels:
        panel.set_axis_off()
    return figure


def _view(mol: gto.Mole) -> tuple[Real, Real]:
    """The directions up, right and towards the viewer as columns, and the middle of the picture.

    The long axis lies across, and the plane is seen at a slant, so that neither a π orbital's nor
    an in-plane orbital's lobes hide each other.
    """
    centre = mol.atom_coords().mean(axis=0)
    places = mol.atom_coords() - centre
    # The file's own axes settle what the shape leaves open.
    moments = places.T @ places
    moments += 1e-3 * (np.trace(moments) + 1) * np.diag([3.0, 2.0, 1.0])
    normal, short, long = np.linalg.eigh(moments)[1].T
    right = np.cos(_AZIMUTH) * long + np.sin(_AZIMUTH) * short
    away = np.cross(normal, right)
    up = np.cos(_ELEVATION) * normal + np.sin(_ELEVATION) * away
    return np.transpose([up, right, np.cross(right, up)]), centre


def _boxes(mol: gto.Mole, orbitals: Real, view: Real, centre: Real, places: Real) -> Real:
    """`[orbital, lower or upper, axis]`: boxes that hold the atoms and each orbital's surface."""
    with mol.with_common_origin(centre):
        mean = np.sum(orbitals * (mol.intor_symmetric("int1e_r") @ orbitals), axis=1)
        square = np.sum(orbitals * (mol.intor_symmetric("int1e_r2") @ orbitals), axis=0)
    spread = np.sqrt(square - (mean**2).sum(axis=0))
    atoms = np.array([places.min(axis=0), places.max(axis=0)])
    outwards = np.array([[-1.0], [1.0]])
    survey = atoms + outwards * (2 * spread.max() + _MARGIN)
    axes = [np.linspace(low, high, 2 * _POINTS // 3) for low, high in survey.T]
    boxes = []
    for values in _values(mol, orbitals, axes, view, centre):
        inside = np.nonzero(np.abs(values) >= _level(values) / 2)
        reached = np.transpose(
            [axis[k][[k.argmin(), k.argmax()]] for axis, k in zip(axes, inside, strict=True)]
        )
        both = np.vstack([reached, atoms])
        boxes.append(np.array([both.min(axis=0), both.max(axis=0)]) + outwards * _MARGIN)
    found = np.array(boxes)
    sizes = np.ptp(found, axis=1).max(axis=1)
    for alike in (sizes <= 1.7 * sizes.min(), sizes > 1.7 * sizes.min()):
        if alike.any():
            found[alike] = found[alike, 0].min(axis=0), found[alike, 1].max(axis=0)
    return found


def _values(mol: gto.Mole, orbitals: Real, axes: list[Real], view: Real, centre: Real) -> Real:
    """`[orbital, up, right, depth]`."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3) @ view.T + centre
    chunks = np.array_split(points, len(points) // _CHUNK + 1)
    values = np.concatenate([mol.eval_gto("GTOval", chunk) @ orbitals for chunk in chunks])
    return values.T.reshape(-1, *map(len, axes))


def _level(values: Real) -> float:
    """The value on the surface that encloses the chosen part of the density."""
    squares = np.sort(values.ravel() ** 2)[::-1]
    sums = np.cumsum(squares)
    return float(np.sqrt(squares[np.searchsorted(sums, ENCLOSED * sums[-1])]))
