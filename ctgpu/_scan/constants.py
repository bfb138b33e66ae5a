"""The spectroscopic constants of a diatomic molecule, from points on its curve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from pyscf import gto
from pyscf.data import nist

from ctgpu._arrays import Real
from ctgpu._errors import InputError
from ctgpu._molecule.mole import masses_of

# As ratios to the distance of the lowest point: the fit takes every point within the first, and
# adds the nearest within the second until it has one for each coefficient.
_NEAR, _FAR = 1.2, 1.5
_DEGREE, _FEWEST = 6, 5
# The curve has levelled off if its last slope, kept up for this many ångström, would add less
# than this part of the well's depth; or else if it ends at this multiple of Re.
_FURTHER, _LEVEL, _APART = 0.5, 0.01, 4.0


@dataclass(frozen=True)
class Constants:
    """The constants of one curve, for the molecule's isotopes."""

    r_e: float
    """The equilibrium distance, in ångström."""
    omega_e: float
    """The harmonic frequency, in cm⁻¹."""
    omega_e_x_e: float
    """The anharmonicity, in cm⁻¹."""
    d_e: float | None
    """The rise in eV from the minimum to the longest distance, if the curve has levelled off."""
    e_min: float
    """The energy at `r_e`, in hartree."""


def reduced_mass(mol: gto.Mole) -> float | None:
    """In daltons, if `mol` is a diatomic molecule."""
    masses = masses_of(mol)
    return masses[0] * masses[1] / sum(masses) if len(masses) == 2 and all(masses) else None


def fit(distances: Real, energies: Real, mass: float) -> Constants:
    """Fit a polynomial in 1/R around the minimum, and read off Dunham's coefficients.

    With `E = E_min + a0 x² (1 + a1 x + a2 x²)` and `x = R/Re - 1`, `ωe = 2 sqrt(a0 Be)` and
    `ωeχe = 3/2 Be (5/4 a1² - a2)`. Distances are in ångström, and the mass in daltons.
    """
    known = np.isfinite(energies)
    r, first = np.unique(distances[known], return_index=True)
    e = energies[known][first]
    if len(r) < 3 or e.argmin() in (0, len(r) - 1):
        raise InputError("the curve needs points on both sides of a minimum")
    lowest = int(e.argmin())
    ratios = np.maximum(r / r[lowest], r[lowest] / r).round(9)
    count = min(max((ratios <= _NEAR).sum(), _DEGREE + 1), (ratios <= _FAR).sum())
    used = np.argsort(ratios, kind="stable")[:count]
    if count < _FEWEST or not used.min() < lowest < used.max():
        raise InputError(
            f"the fit needs {_FEWEST} points between {r[lowest] / _FAR:.2f} and "
            f"{r[lowest] * _FAR:.2f} Å, on both sides of the minimum"
        )
    curve = Polynomial.fit(1 / r[used], e[used] - e[lowest], min(_DEGREE, count - 1))
    roots = curve.deriv().roots()
    minima = [
        y
        for y in roots[np.isreal(roots)].real
        if 1 / r[lowest + 1] < y < 1 / r[lowest - 1] and curve.deriv(2)(y) > 0
    ]
    if len(minima) != 1:
        raise InputError("the curve is not smooth enough around its minimum to be fitted")
    y = float(minima[0])
    r_e, e_min = 1 / y, float(e[lowest] + curve(y))
    # 1/R - 1/Re = (-x + x² - x³ + x⁴) / Re, to fourth order.
    step = Polynomial([0, -1, 1, -1, 1]) * y
    a0, cubic, quartic = curve.convert()(y + step).coef[2:5]
    b_e = 1 / (2 * mass * nist.AMU2AU * (r_e / nist.BOHR) ** 2)
    depth, slope = float(e[-1] - e_min), (e[-1] - e[-2]) / (r[-1] - r[-2])
    level = r[-2] > _FAR * r_e and abs(slope) * _FURTHER < _LEVEL * depth
    anharmonicity = 1.5 * b_e * (1.25 * (cubic / a0) ** 2 - quartic / a0)
    return Constants(
        r_e=r_e,
        omega_e=float(2 * np.sqrt(a0 * b_e) * nist.HARTREE2WAVENUMBER),
        omega_e_x_e=float(anharmonicity * nist.HARTREE2WAVENUMBER),
        d_e=depth * nist.HARTREE2EV if level or r[-1] >= _APART * r_e else None,
        e_min=e_min,
    )
