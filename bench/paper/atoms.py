"""The paper's tests on Hartree-Fock references: size consistency and core correlation."""

from __future__ import annotations

from functools import cache, partial
from pathlib import Path
from typing import Any

from pyscf import gto, mcscf, scf
from pyscf.data.nist import BOHR

from bench.curves import pages
from bench.curves.pages import milli, number
from bench.curves.store import Store
from bench.paper.constants import METHODS
from bench.paper.published import ATOMS, CORE_CORRELATION

_HOSTS = {"Be": "Be 0 0 0", "N₂": "N 0 0 0; N 0 0 1.1"}


@cache
def _hartree_fock(atoms: str) -> Any:
    mf = scf.RHF(gto.M(atom=atoms, basis="6-31g", verbose=0))
    return mf.set(chkfile=None, conv_tol=1e-12).run()


def _reference(atoms: str, frozen: int, active: bool) -> tuple[Any, int]:
    """The determinant, with its correlated orbitals labelled as core or as active."""
    mf = _hartree_fock(atoms)
    n = mf.mol.nelectron // 2 - frozen
    return mcscf.CASCI(mf, n, 2 * n).run() if active else mf, frozen


def _energy(
    store: Store, atoms: str, frozen: int = 0, active: bool = False, **options: Any
) -> float | None:
    label = f"RHF {atoms} frozen={frozen} active={active}"
    return store.solve(label, partial(_reference, atoms, frozen, active), **options)["energy"]


def size_consistency(store: Store, docs: Path) -> str:
    """E(A + n He) - E(A) - n E(He), with the parts 1000 bohr apart."""
    rows = []
    for host, atoms in _HOSTS.items():
        for label, options in METHODS.items():
            energy = partial(_energy, store, conv_tol=1e-7, **options)
            alone, helium, cells = energy(atoms), energy("He 0 0 0"), []
            for n in range(1, 5):
                guests = "".join(f"; He 0 0 {-1000 * BOHR * k:.4f}" for k in range(1, n + 1))
                parts = alone and helium and alone + n * helium
                cells.append(number(milli(energy(atoms + guests), parts), 5))
            rows.append([f"{host} + n He", label, *cells])
    return pages.table(["", "", "n = 1", 2, 3, 4], rows, labels=2)


def core_correlation(store: Store, docs: Path) -> str:
    """E(all electrons) - E(frozen core)."""
    rows = [["FCI, paper", *map(number, CORE_CORRELATION["FCI"])]]
    for label, options in METHODS.items():
        if label in CORE_CORRELATION:
            rows.append([f"{label}, paper", *map(number, CORE_CORRELATION[label])])
        for active in (False, True):
            cells = []
            for atom, frozen in ATOMS.items():
                energy = partial(_energy, store, f"{atom} 0 0 0", active=active, **options)
                cells.append(number(milli(energy(0), energy(frozen))))
            whose = ", ctgpu" * (label in CORE_CORRELATION)
            rows.append([label + whose + ", all active" * active, *cells])
    return pages.table(["", *ATOMS], rows)
