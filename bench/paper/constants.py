"""The spectroscopic constants of N2 and FeO."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from pyscf import gto
from pyscf.data import nist

import ctgpu
from bench import molecules
from bench.curves import pages
from bench.curves.pages import milli, number
from bench.curves.store import Store
from bench.paper.energies import errors
from bench.paper.published import FEO_CONSTANTS, N2_CONSTANTS, TABLES, thresholds
from ctgpu._scan.constants import Constants, fit, reduced_mass

KCAL = nist.HARTREE2J * nist.AVOGADRO / 4184
N2_GRID = tuple(round(1.06 + 0.02 * k, 2) for k in range(7))
APART = 5.0
METHODS = {"MK": thresholds("mk"), "CU": thresholds("cu"), "ctgpu's defaults": {}}
_N2_METHODS = METHODS | {"MK, `tau_s` halved": thresholds("mk", 0.05)}


def fitted(pair: str, r: Sequence[float], energies: Sequence[float | None]) -> Constants | None:
    """The constants of a molecule such as ``"Fe O"``, unless its curve cannot be fitted."""
    atoms = [(element, (0, 0, k)) for k, element in enumerate(pair.split())]
    mass = reduced_mass(gto.M(atom=atoms, verbose=0))
    try:
        return fit(np.array(r, float), np.array(energies, float), mass)
    except ctgpu.InputError:
        return None


@cache
def nitrogen_atom(basis: str) -> molecules.Reference:
    """The ⁴S ground state, with the 2p orbitals active."""
    p = ("B1u", "B2u", "B3u")
    recipe = replace(
        molecules.n2_recipe(1.0, basis),
        name="n",
        atoms=(("N", (0.0, 0.0, 0.0)),),
        core={"Ag": 2},
        active=dict.fromkeys(p, 1),
        electrons=(3, 0),
        state="Au",
        frozen=1,
        scf_electrons={"Ag": (2, 2)} | dict.fromkeys(p, (1, 0)),
        scf_spin=3,
    )
    return molecules.build(recipe)


def nitrogen(store: Store, docs: Path) -> str:
    """Re, ωe and De, with how rough the curve is and how far its limit is from two atoms."""
    rows = []
    for name, (benchmark, published) in N2_CONSTANTS.items():
        table, basis = TABLES[name], name.split("/")[1]
        rows.append([table.title, f"{table.benchmark}, paper", *_cells(benchmark), "", ""])
        found = {label: [] for label in _N2_METHODS}
        for r in (*N2_GRID, APART):
            for label, options in _N2_METHODS.items():
                found[label].append(store.point(name, r, **options))
        for label, (*near, far) in found.items():
            atom = store.solve(f"n/{basis}", partial(nitrogen_atom, basis), **_N2_METHODS[label])
            atoms = atom["energy"] and 2 * atom["energy"]
            energies = np.array([record["energy"] for record in near], float)
            correlation = energies - [record["e_ref"] for record in near]
            constants = fitted("N N", N2_GRID, energies)
            cells = ["no fit"] * 3
            if constants and atoms:
                ours = constants.r_e, constants.omega_e, KCAL * (atoms - constants.e_min)
                cells = _cells(np.subtract(ours, benchmark))
            if label in published:
                rows.append(["", f"{label}, paper", *_cells(published[label]), "", ""])
            rough = 1e6 * np.abs(np.diff(correlation, 3)).max()
            checks = number(rough if np.isfinite(rough) else None, 0), milli(far["energy"], atoms)
            whose = ", ctgpu" * (label in published)
            rows.append(["", label + whose, *cells, checks[0], number(checks[1])])
    header = ["", "", "Re (Å)", "ωe (cm⁻¹)", "De (kcal/mol)", "Δ³ (µEh)", "N₂ − 2 N (mEh)"]
    return pages.table(header, rows, labels=2)


def _cells(values: Sequence[float | None]) -> list[str]:
    return [number(value, digits) for value, digits in zip(values, (5, 1, 2), strict=True)]


def iron_oxide(store: Store, docs: Path) -> str:
    """The printed constants, and one fit of both the paper's five energies and ours."""
    table = TABLES["feo"]
    curves = {"MRCI+Q, paper": [0.0] * len(table.points)} | errors(store, "feo")
    rows = []
    for label, above in curves.items():
        method, _, whose = label.partition(", ")
        if method.startswith("CU"):
            continue
        energies = np.array(table.energies) + np.array(above, float) / 1e3
        constants = fitted("Fe O", table.points, energies)
        cells = (
            [f"{constants.r_e:.3f}", f"{constants.omega_e:.0f}"] if constants else ["no fit"] * 2
        )
        printed = ["", ""]
        if whose == "paper":
            printed = [f"{FEO_CONSTANTS[method][0]:.3f}", f"{FEO_CONSTANTS[method][1]:.0f}"]
        rows.append([label, *cells, *printed])
    return pages.table(["", "Re (Å)", "ωe (cm⁻¹)", "Re as printed", "ωe as printed"], rows)
