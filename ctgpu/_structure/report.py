"""An optimised structure and its harmonic analysis, for JSON and as text."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data import nist
from scipy.spatial.distance import cdist

from ctgpu._carry.placement import bonded
from ctgpu._files.isotopes import isotope_name
from ctgpu._molecule.mole import masses_of
from ctgpu._structure.force_field import ForceField
from ctgpu._structure.journal import Visit
from ctgpu._structure.vibrations import Vibrations

JSON_VERSION = 1
_KILOJOULES = nist.HARTREE2J * nist.AVOGADRO / 1000
_CALORIE = 4.184
_HARMONIC = (
    "frequencies",
    "mode_irreps",
    "modes",
    "intensities",
    "zero_point_energy",
    "thermochemistry",
)
_ENERGIES = {
    "e_tot": "electronic energy",
    "e_zero_kelvin": "with zero point",
    "enthalpy": "enthalpy",
    "free_energy": "free energy",
}


def as_dict(label: str, mol: gto.Mole, visits: list[Visit], converged: bool) -> dict[str, Any]:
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
        "masses": masses_of(mol),
        "coordinates": here.tolist(),
        "gradient": visits[-1].gradient.tolist(),
        "bonds": [
            {"atoms": [a + 1, b + 1], "length": float(lengths[a, b])}
            for a, b in np.argwhere(np.triu(joined)).tolist()
        ],
        "angles": angles,
        **dict.fromkeys(_HARMONIC),
    }


def frequencies_dict(field: ForceField) -> dict[str, Any]:
    """The geometry at which a Hessian was computed."""
    return {
        "format": "ctgpu frequencies",
        "version": JSON_VERSION,
        "label": field.label,
        "e_tot": field.e_tot,
        "symbols": field.symbols,
        "coordinates": (field.coordinates * nist.BOHR).tolist(),
        "gradient": field.gradient.reshape(-1, 3).tolist(),
    }


def harmonic_dict(field: ForceField, found: Vibrations, gas: dict[str, Any]) -> dict[str, Any]:
    """What frequencies add to either of the above."""
    return {
        "masses": field.masses.tolist(),
        "frequencies": found.frequencies.tolist(),
        "mode_irreps": found.irreps,
        "modes": found.modes.tolist(),
        "intensities": None if found.intensities is None else found.intensities.tolist(),
        "zero_point_energy": found.zero_point_energy,
        "thermochemistry": gas,
    }


def relative_dict(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    """The differences of two thermochemistries, in Eh."""
    return {name: ours[name] - theirs[name] for name in _ENERGIES}


def as_text(data: dict[str, Any]) -> str:
    """What `as_dict` gives, ending with the structure or with its frequencies."""

    def named(atoms: list[int]) -> str:
        return "-".join(f"{_names(data)[k - 1]}{k}" for k in atoms)

    verdict = "converged" if data["converged"] else "NOT CONVERGED"
    kind = "structure" if data["goal"] == "minimum" else data["goal"]
    force = f"largest force {_largest_force(data)}"
    lines = [
        f"{data['label']} {kind}: {verdict} after {len(data['energies']) - 1} steps, "
        + (f"under constraints, with a {force}" if data["constraints"] else force),
        f"  {'E(total)':<15}{data['e_tot']:18.8f} Eh",
        "",
        "  coordinates / Å",
    ]
    for k, row in enumerate(data["coordinates"], 1):
        lines.append(f"  {named([k]):<5}" + "".join(f"{x:z14.6f}" for x in row))
    lines += [""] * bool(data["bonds"])
    lines += [f"  {named(x['atoms']):<14}{x['length']:10.5f} Å" for x in data["bonds"]]
    lines += [f"  {named(x['atoms']):<14}{x['degrees']:10.3f} deg" for x in data["angles"]]
    return "\n".join(lines + ([] if data["frequencies"] is None else _harmonic_lines(data)))


def frequencies_text(data: dict[str, Any]) -> str:
    """What `frequencies_dict` and `harmonic_dict` give."""
    head = f"{data['label']} frequencies of {' '.join(_names(data))}"
    return "\n".join([f"{head}, largest force {_largest_force(data)}", *_harmonic_lines(data)])


def _names(data: dict[str, Any]) -> list[str]:
    return [isotope_name(*atom) for atom in zip(data["symbols"], data["masses"], strict=True)]


def _largest_force(data: dict[str, Any]) -> str:
    return f"{np.linalg.norm(data['gradient'], axis=1).max():.1e} Eh/bohr"


def _harmonic_lines(data: dict[str, Any]) -> list[str]:
    gas, relative = data["thermochemistry"], data.get("relative")
    strengths = data["intensities"]
    lines = [
        "",
        "  mode  irrep  harmonic frequency / cm-1" + "  infrared / km/mol" * bool(strengths),
    ]
    for k, (w, irrep) in enumerate(zip(data["frequencies"], data["mode_irreps"], strict=True)):
        line = f"  {k + 1:4d}  {irrep:>5}  {abs(w):10.1f}" + " i" * (w < 0)
        lines.append(f"{line:<42}{strengths[k]:10.2f}" if strengths else line)
    lines += [
        "",
        f"  ideal gas at {gas['temperature']:g} K and {gas['pressure']:g} atm: symmetry number "
        f"{gas['symmetry_number']}, multiplicity {gas['multiplicity']}"
        + ", without imaginary modes"
        * (data["frequencies"][0] < 0),
        f"  {'zero-point energy':<18}{data['zero_point_energy']:16.6f} Eh",
        *(f"  {title:<18}{gas[name]:16.6f} Eh" for name, title in _ENERGIES.items()),
    ]
    for name, title in (("entropy", "entropy"), ("heat_capacity", "heat capacity Cp")):
        lines.append(f"  {title:<18}{gas[name] * _KILOJOULES * 1000:16.3f} J/(mol K)")
    if relative:
        lines += [
            "",
            f"  relative to {relative['to']}",
            f"  {'':<18}{'kJ/mol':>12}{'kcal/mol':>12}",
        ]
        for name, title in _ENERGIES.items():
            value = relative[name] * _KILOJOULES
            lines.append(f"  {title:<18}{value:z12.2f}{value / _CALORIE:z12.2f}")
    return lines
