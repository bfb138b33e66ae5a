"""An optimised structure, for JSON and as text."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
from pyscf import gto
from scipy.spatial.distance import cdist

from ctgpu._carry.placement import bonded
from ctgpu._structure.journal import Visit
from ctgpu._structure.vibrations import Vibrations

JSON_VERSION = 1


def as_dict(
    label: str, mol: gto.Mole, visits: list[Visit], converged: bool, found: Vibrations | None
) -> dict[str, Any]:
    """`docs/structures.md` describes it. `mol` is at the last of the `visits`."""
    here = mol.atom_coords(unit="Angstrom")
    lengths = cdist(here, here) + np.diag(np.full(mol.natm, np.inf))
    nearest = lengths < 1.01 * lengths.min(axis=0)
    joined = bonded(mol) | nearest | nearest.T
    np.fill_diagonal(joined, False)
    angles = []
    for centre in range(mol.natm):
        for a, b in combinations(np.flatnonzero(joined[centre]).tolist(), 2):
            u, v = here[a] - here[centre], here[b] - here[centre]
            angle = np.degrees(np.arctan2(np.linalg.norm(np.cross(u, v)), u @ v))
            angles.append({"atoms": [a + 1, centre + 1, b + 1], "degrees": float(angle)})
    return {
        "format": "ctgpu structure",
        "version": JSON_VERSION,
        "label": label,
        "converged": converged,
        "e_tot": visits[-1].energy,
        "energies": [visit.energy for visit in visits],
        "symbols": mol.elements,
        "coordinates": here.tolist(),
        "gradient": visits[-1].gradient.tolist(),
        "bonds": [
            {"atoms": [a + 1, b + 1], "length": float(lengths[a, b])}
            for a, b in np.argwhere(np.triu(joined)).tolist()
        ],
        "angles": angles,
        "frequencies": found and found.frequencies.tolist(),
        "mode_irreps": found and found.irreps,
        "modes": found and found.modes.tolist(),
        "zero_point_energy": found and found.zero_point_energy,
    }


def as_text(data: dict[str, Any]) -> str:
    """What `as_dict` gives, ending with the structure or with its frequencies."""

    def named(atoms: list[int]) -> str:
        return "-".join(f"{data['symbols'][k - 1]}{k}" for k in atoms)

    verdict = "converged" if data["converged"] else "NOT CONVERGED"
    force = np.linalg.norm(data["gradient"], axis=1).max()
    lines = [
        f"{data['label']} structure: {verdict} after {len(data['energies']) - 1} steps, largest "
        f"force {force:.1e} Eh/bohr",
        f"  {'E(total)':<15}{data['e_tot']:18.8f} Eh",
        "",
        "  coordinates / Å",
    ]
    for k, row in enumerate(data["coordinates"], 1):
        lines.append(f"  {named([k]):<5}" + "".join(f"{x:z14.6f}" for x in row))
    lines += [""] * bool(data["bonds"])
    lines += [f"  {named(x['atoms']):<14}{x['length']:10.5f} Å" for x in data["bonds"]]
    lines += [f"  {named(x['atoms']):<14}{x['degrees']:10.3f} deg" for x in data["angles"]]
    if data["frequencies"] is not None:
        lines += ["", f"  zero-point energy {data['zero_point_energy']:.6f} Eh"]
        lines.append("  mode  irrep  harmonic frequency / cm-1")
        for k, (w, irrep) in enumerate(zip(data["frequencies"], data["mode_irreps"], strict=True)):
            lines.append(f"  {k + 1:4d}  {irrep:>5}  {abs(w):10.1f}" + " i" * (w < 0))
    return "\n".join(lines)
