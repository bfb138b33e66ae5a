"""A Hessian with all else that frequencies and thermochemistry need, and its file.

`docs/structures.md` describes the format.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ctgpu._arrays import Real
from ctgpu._carry.placement import character_table
from ctgpu._files.envelope import Envelope
from ctgpu._files.text import PathLike, first_bytes
from ctgpu._molecule.mole import masses_of
from ctgpu._structure.curvature import curvature
from ctgpu._structure.surface import Surface

HESSIAN_FILE = Envelope("ctgpu hessian", 1, "calculation", "Hessian file")


@dataclass(frozen=True, eq=False)
class ForceField:
    """In atomic units, but for the masses in daltons. Derivatives are by the 3N coordinates."""

    label: str
    identity: dict[str, Any]
    reference: dict[str, Any]
    """The fingerprint of the reference."""
    symbols: list[str]
    multiplicity: int
    e_tot: float
    group: str
    """The subgroup of D2h, on these `axes`, whose irreps the Hessian does not couple."""
    axes: Real
    masses: Real
    coordinates: Real
    gradient: Real
    hessian: Real
    dipole_derivatives: Real | None = None

    @classmethod
    def of(cls, surface: Surface, identity: dict[str, Any]) -> ForceField:
        """Compute it at the surface's centre."""
        site = surface.site
        return cls(
            label=surface.options.label,
            identity=identity,
            reference=site.fingerprint(),
            symbols=site.mol.elements,
            multiplicity=site.spin + 1,
            e_tot=surface.energy(),
            masses=np.array(masses_of(site.mol)),
            coordinates=site.mol.atom_coords(),
            **curvature(surface)._asdict(),
        )

    def save(self, path: PathLike) -> None:
        content = {x.name: getattr(self, x.name) for x in fields(self)}
        arrays = {name: x.tolist() for name, x in content.items() if isinstance(x, np.ndarray)}
        HESSIAN_FILE.write_json(path, content | arrays)

    @classmethod
    def load(cls, path: PathLike) -> ForceField:
        with HESSIAN_FILE.reading_json(path) as saved:
            n = len(saved["symbols"])
            shapes = {
                "axes": (3, 3),
                "masses": (n,),
                "coordinates": (n, 3),
                "gradient": (3 * n,),
                "hessian": (3 * n, 3 * n),
            }
            if saved["dipole_derivatives"] is not None:
                shapes["dipole_derivatives"] = (3 * n, 3)
            for name, shape in shapes.items():
                saved[name] = np.array(saved[name], dtype=float).reshape(shape)
            character_table(saved["group"])
            return cls(**{x.name: saved[x.name] for x in fields(cls)})


def is_hessian_file(path: PathLike) -> bool:
    """Whether a file begins as one."""
    start = first_bytes(path, 200).lstrip()
    return start.startswith(b"{") and f'"{HESSIAN_FILE.format}"'.encode() in start
