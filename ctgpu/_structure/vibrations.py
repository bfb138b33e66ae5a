"""Normal modes and thermochemistry from a force field, for any masses."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto
from pyscf.data import nist
from pyscf.hessian import thermo

from ctgpu._arrays import Real
from ctgpu._carry.placement import subgroups
from ctgpu._molecule.mole import set_masses
from ctgpu._structure.displacements import (
    NEARLY_LINEAR,
    motions_by_irrep,
    point_group,
    rigid_motions,
)
from ctgpu._structure.force_field import ForceField

ROOM_TEMPERATURE, ATMOSPHERE = 298.15, 101325.0
"""In kelvin and pascals."""
_INTENSITY = np.pi / 3 * nist.AVOGADRO * nist.ALPHA**2 * nist.BOHR_SI / 1000
"""In km/mol, of a dipole derivative of one atomic unit along a normal coordinate."""
_SAME_SHAPE = 0.01
"""In bohr. A rotation that takes each atom so near another counts for the symmetry number."""


@dataclass(frozen=True, eq=False)
class Vibrations:
    """Normal modes by rising frequency."""

    frequencies: Real
    """In cm⁻¹. An imaginary one is negative."""
    irreps: list[str]
    """In the subgroup that the masses leave."""
    modes: Real
    """Cartesian displacements `[mode, atom, axis]`, each of length one."""
    intensities: Real | None
    """Of infrared absorption, in km/mol."""

    @property
    def zero_point_energy(self) -> float:
        """Of the real modes, in hartree."""
        return float(self.frequencies.clip(0).sum() / 2 / nist.HARTREE2WAVENUMBER)


def vibrations(field: ForceField) -> Vibrations:
    """Solve `H x = ω² M x` among the motions that carry no momentum or angular momentum.

    Those are `M⁻¹ b`, where `b` is orthogonal to every shift and turn (Eckart's conditions).
    """
    mol = _nuclei(field, field.coordinates)
    masses = np.repeat(field.masses, 3) * nist.AMU2AU
    group, axes = next(subgroups(mol, field.coordinates, field.group, field.axes))
    found = []
    for irrep, motions in motions_by_irrep(mol, group, axes).items():
        if len(motions):
            free = motions.reshape(len(motions), -1) / masses
            squares, vectors = scipy.linalg.eigh(
                free @ field.hessian @ free.T, free * masses @ free.T
            )
            found += [(x, mode, irrep) for x, mode in zip(squares, vectors.T @ free, strict=True)]
    squares, modes, irreps = map(np.array, zip(*sorted(found, key=lambda x: x[0]), strict=True))
    dipoles = field.dipole_derivatives
    return Vibrations(
        np.sign(squares) * np.abs(squares) ** 0.5 * nist.HARTREE2WAVENUMBER,
        irreps.tolist(),
        (modes / np.linalg.norm(modes, axis=1, keepdims=True)).reshape(len(modes), -1, 3),
        None if dipoles is None else _INTENSITY * ((modes @ dipoles) ** 2).sum(axis=1),
    )


def thermochemistry(
    field: ForceField, found: Vibrations, temperature: float, pressure: float
) -> dict[str, Any]:
    """Of an ideal gas of rigid rotors and harmonic oscillators, without any imaginary mode.

    The pressure is in atmospheres, energies in Eh, and the entropy and heat capacity in Eh/K.
    """
    here = field.coordinates - field.coordinates.mean(axis=0)
    linear = len(rigid_motions(_nuclei(field, here), NEARLY_LINEAR)[0]) == 5
    if linear:  # PySCF takes only an exactly straight molecule for one
        here = np.outer(here @ np.linalg.svd(here)[2][0], [0, 0, 1])
    mol = _nuclei(field, here)
    in_pyscfs_unit = found.frequencies / nist.HARTREE2WAVENUMBER * nist.AMU2AU**0.5
    model = SimpleNamespace(mol=mol, e_tot=field.e_tot)
    data = thermo.thermo(model, in_pyscfs_unit, temperature, pressure * ATMOSPHERE)
    # PySCF's symmetry number knows no isotopes, and needs coordinates that are exact to 1e-5.
    turns = sum(np.linalg.det(x) > 0 for x in point_group(mol, _SAME_SHAPE))
    number = int(turns) // (2 if linear else 1)
    entropy = data["S_tot"][0] + nist.BOLTZMANN / nist.HARTREE2J * np.log(
        data["sym_number"][0] / number
    )
    return {
        "temperature": temperature,
        "pressure": pressure,
        "symmetry_number": number,
        "multiplicity": field.multiplicity,
        "e_tot": field.e_tot,
        "e_zero_kelvin": float(data["E_0K"][0]),
        "enthalpy": float(data["H_tot"][0]),
        "free_energy": float(data["H_tot"][0] - temperature * entropy),
        "entropy": float(entropy),
        "heat_capacity": float(data["Cp_tot"][0]),
    }


def _nuclei(field: ForceField, coordinates: Real) -> gto.Mole:
    """A molecule whose atoms differ in basis where they differ in mass, and so in symmetry."""
    labels = [f"{symbol}{k}" for k, symbol in enumerate(field.symbols, 1)]
    basis = {x: [[0, [round(mass, 4), 1.0]]] for x, mass in zip(labels, field.masses, strict=True)}
    atoms = list(zip(labels, coordinates.tolist(), strict=True))
    mol = gto.M(atom=atoms, unit="Bohr", basis=basis, spin=None, verbose=0)
    mol.spin = field.multiplicity - 1
    set_masses(mol, field.masses.tolist())
    return mol
