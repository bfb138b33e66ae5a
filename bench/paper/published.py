"""Figures from Yanai and Chan, J. Chem. Phys. 127, 104107 (2007). ``None`` did not converge."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


def thresholds(decomposition: str, tau_s: float = 0.1, tau_d: float = 0.01) -> dict[str, Any]:
    """The keywords of ``solve`` for the paper's method."""
    return {"truncation": "paper", "decomposition": decomposition, "tau_s": tau_s, "tau_d": tau_d}


@dataclass(frozen=True)
class Row:
    """One L-CTSD row: its distance in mEh from the benchmark, and the options at each point."""

    label: str
    errors: tuple[float | None, ...]
    options: tuple[dict[str, Any], ...]


@dataclass(frozen=True)
class Table:
    """One curve. ``energies`` are the benchmark's, and ``casscf`` is in mEh above them."""

    title: str
    axis: str
    benchmark: str
    points: tuple[float, ...]
    energies: tuple[float, ...]
    casscf: tuple[float, ...]
    rows: tuple[Row, ...]


def _row(label: str, errors: tuple[float | None, ...], *taus: float) -> Row:
    return Row(label, errors, (thresholds(label[:2].lower(), *taus),) * len(errors))


TABLES = {
    "h2o/cc-pvdz": Table(
        "H₂O, cc-pVDZ",
        "R/Re",
        "FCI",
        (1, 2, 3, 4),
        (-76.23885, -75.94558, -75.91003, -75.90872),
        (162.99, 131.96, 123.02, 122.59),
        (
            _row("MK", (-0.77, -1.28, -1.92, -1.92), 0.01),
            _row("CU", (0.29, -0.97, -1.71, -1.72), 0.01),
        ),
    ),
    "h2o/cc-pvtz": Table(
        "H₂O, cc-pVTZ",
        "R/Re",
        "MRCI+Q",
        (1, 2, 3, 4),
        (-76.32847, -76.01591, -75.97484, -75.97345),
        (222.28, 182.79, 168.80, 168.15),
        (_row("MK", (1.86, -0.04, -1.02, -1.03)), _row("CU", (2.14, 0.58, -0.81, -0.84))),
    ),
    "n2/6-31g": Table(
        "N₂, 6-31G",
        "R (Å)",
        "FCI",
        (1, 2, 3),
        (-109.04667, -108.85968, -108.83905),
        (85.51, 86.23, 74.72),
        (_row("MK", (0.82, -1.87, -2.50)), _row("CU", (1.42, -1.65, -1.73))),
    ),
    "n2/cc-pvdz": Table(
        "N₂, cc-pVDZ",
        "R (Å)",
        "MRCI+Q",
        (1, 2, 3),
        (-109.22891, -108.98376, -108.96035),
        (184.53, 194.13, 183.16),
        (_row("MK", (1.17, 1.62, 0.26)), _row("CU", (1.18, 0.24, -0.45))),
    ),
    "n2/cc-pvtz": Table(
        "N₂, cc-pVTZ",
        "R (Å)",
        "MRCI+Q",
        (1, 2, 3),
        (-109.33774, -109.05871, -109.03045),
        (254.75, 250.35, 235.71),
        (
            _row("MK", (2.49, 1.62, 0.35)),
            Row(
                "CU",
                (4.53, -0.06, -0.51),
                (thresholds("cu", 0.5, 0.02), thresholds("cu"), thresholds("cu")),
            ),
        ),
    ),
    "feo": Table(
        "FeO",
        "R (Å)",
        "MRCI+Q",
        (1.5, 1.57, 1.65, 1.72, 2),
        (-1337.65843, -1337.67007, -1337.67302, -1337.66923, -1337.62980),
        (299.22, 294.87, 290.00, 284.82, 265.74),
        (
            _row("MK 0.3", (3.09, 2.73, 3.00, 3.85, 3.52), 0.3, 0.05),
            _row("MK 0.15", (0.83, 1.21, 1.66, 2.25, -0.16), 0.15, 0.05),
            _row("CU 0.3", (None, None, 9.17, 9.43, 7.67), 0.3, 0.05),
            _row("CU 0.15", (None, None, 6.85, 6.85, 3.51), 0.15, 0.05),
        ),
    ),
}

# L-CTSD(MK) with the cumulant overlap less that with the exact one, in mEh, at 1, 2 and 3 Å.
CUMULANT_SHIFTS = {
    "n2/6-31g": (0.19, -0.64, 0.0),
    "n2/cc-pvdz": (0.22, -0.91, 0.0),
    "n2/cc-pvtz": (None, -1.15, 0.0),
}

# Re in Å, ωe in cm⁻¹ and De in kcal/mol of the benchmark, and the differences of L-CTSD from them.
N2_CONSTANTS = {
    "n2/6-31g": (
        (1.13486, 2208.27, 168.45),
        {"MK": (0.00053, -10.34, -1.21), "CU": (0.00111, -15.35, -0.67)},
    ),
    "n2/cc-pvdz": (
        (1.12036, 2321.25, 200.59),
        {"MK": (-0.00207, -6.20, -1.13), "CU": (-0.00125, -4.77, -0.42)},
    ),
    "n2/cc-pvtz": (
        (1.10476, 2332.40, 216.00),
        {"MK": (-0.00249, 2.02, -1.68), "CU": (None, None, None)},
    ),
}

# Re and ωe.
FEO_CONSTANTS = {
    "CASSCF": (1.703, 691.1),
    "MRCI+Q": (1.635, 863.2),
    "MK 0.3": (1.631, 914.0),
    "MK 0.15": (1.630, 911.1),
}

# The frozen orbitals of each atom, and E(all electrons) - E(frozen core) in mEh.
ATOMS = {"Be": 1, "Ne": 1, "Mg": 5, "Ar": 5, "Ca": 9}
CORE_CORRELATION = {
    "FCI": (-0.81, -0.78, -2.76, -1.95, -3.22),
    "MK": (0.04, 4.60, -2.89, 6.60, -3.20),
    "CU": (53.77, 113.00, 36.12, 38.01, 28.55),
}
