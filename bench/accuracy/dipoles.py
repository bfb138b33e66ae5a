"""Dipole moments from ``Result.expectation``, against FCI."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.data.nist import AU2DEBYE

import ctgpu
from bench.curves import pages
from bench.curves.references import full_ci, reference
from bench.curves.store import Store

CASES = {
    "H₂O, R/Re = {:g}": ("h2o/6-31g", (1, 1.4, 2)),
    "HF, {:g} Å": ("hf/6-31g", (0.92, 1.3, 1.6, 2)),
    "OH, {:g} Å": ("oh/6-31g", (0.97, 1.5)),
    "CH₂ ¹A₁, {:g}°": ("ch2-singlet", (102,)),
    "CH₂ ³B₁, {:g}°": ("ch2-triplet", (134,)),
}


def dipole(mol: Any, electronic: np.ndarray) -> float:
    """Along z, in debye, from the electrons' ``<r>``."""
    return float(AU2DEBYE * (mol.atom_charges() @ mol.atom_coords() - electronic)[2])


def density_dipole(mc: Any) -> float:
    """That of a PySCF CASSCF or CASCI."""
    return dipole(mc.mol, np.einsum("xpq,pq->x", mc.mol.intor("int1e_r"), mc.make_rdm1()))


def _others(name: str, x: float) -> list[float]:
    mc, frozen = reference(name, x)
    return [density_dipole(full_ci(mc, frozen)), density_dipole(mc)]


def _ours(name: str, x: float, relax: str | None) -> float:
    mc, frozen = reference(name, x)
    result = ctgpu.solve(mc, frozen=frozen, relax=relax)
    return dipole(mc.mol, result.expectation(mc.mol.intor("int1e_r")))


def dipoles(store: Store, docs: Path) -> str:
    """The FCI dipole, and the errors of the others."""
    rows = []
    for title, (name, points) in CASES.items():
        for x in points:
            key = f"{name} {x:g} dipole"
            exact, *found = store.get(key, partial(_others, name, x), ours=False)
            for relax in (None, "once", "iterate"):
                found.append(store.get(f"{key} relax={relax}", partial(_ours, name, x, relax)))
            rows.append([title.format(x), f"{exact:.3f}", *(f"{mu - exact:+.3f}" for mu in found)])
    header = ["debye", "FCI", "CASSCF", "L-CTSD", '`relax="once"`', '`relax="iterate"`']
    return pages.table(header, rows)
