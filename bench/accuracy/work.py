"""The work on which the methods are compared. The lists were fixed before any was computed."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from pyscf import gto, scf
from pyscf.data.elements import chemcore
from pyscf.data.nist import HARTREE2EV

from bench.accuracy import metal_atoms
from bench.curves.catalogue import CURVES
from bench.curves.references import reference
from bench.curves.store import Store
from bench.molecules import Reference
from bench.paper.published import TABLES
from bench.quest.organic import ORGANIC
from bench.quest.references import averaged
from tests import data

UNITS = {"mEh": 1e3, "kcal/mol": 627.509474, "eV": HARTREE2EV}

REACTIONS = (
    "N2 + 3 H2 → 2 NH3",
    "CO + H2 → H2CO",
    "CO + 3 H2 → CH4 + H2O",
    "C2H2 + H2 → C2H4",
    "C2H4 + 2 H2 → 2 CH4",
    "HCN → HNC",
    "HCN + 3 H2 → CH4 + NH3",
    "F2 + H2 → 2 HF",
    "H2O2 + H2 → 2 H2O",
    "CO + H2O → CO2 + H2",
    "N2O + H2 → N2 + H2O",
    "N2 + H2 → N2H2",
    "F2 + H2O → HOF + HF",
    "HNO + 2 H2 → NH3 + H2O",
    "ClF + H2 → HCl + HF",
    "CH2 + H2 → CH4",
    "2 CH2 → C2H4",
    "C2H2 + N2 → 2 HCN",
    "2 HNO → N2O + H2O",
    "H2CO + NH3 → HCN + H2O + H2",
)
BARRIERS = (
    "H + H2 → [HHH]",
    "H + HF → [HFH]",
    "H + HCl → [HClH]",
    "H + F2 → [HFF]",
    "HF + F → [HFF]",
    "H + N2 → [HNN]",
    "HN2 → [HNN]",
    "H + CO → [HCO]",
    "HCO → [HCO]",
    "HCN → [HCN]",
    "HNC → [HCN]",
    "H + HCl → [HHCl]",
    "H2 + Cl → [HHCl]",
    "OH + H2 → [HOHH]",
    "H2O + H → [HOHH]",
    "F + H2 → [FHH]",
    "HF + H → [FHH]",
    "H + OH → [OHH]",
    "H2 + O → [OHH]",
    "H + H2S → [HSHH]",
)


class System(NamedTuple):
    """One state of one molecule, on the reference that every method starts from."""

    label: str
    build: Callable[[], Reference]
    root: int | None = None


class Item(NamedTuple):
    """A sum of energies."""

    name: str
    counts: dict[System, int]
    exact: float | None
    """In hartree. ``None`` where the benchmark is CCSD(T)."""


class Group(NamedTuple):
    """One row of the table."""

    title: str
    benchmark: str
    unit: str
    items: list[Item]

    def systems(self) -> list[System]:
        return list(dict.fromkeys(system for item in self.items for system in item.counts))


@lru_cache(maxsize=1)
def _determinant(atoms: str, spin: int, basis: str) -> Reference:
    mol = gto.M(atom=atoms, spin=spin, basis=basis, symmetry=True, verbose=0)
    if subgroup := {"SO3": "D2h", "Dooh": "D2h", "Coov": "C2v"}.get(mol.groupname):
        mol.build(symmetry_subgroup=subgroup)
    mf = scf.RHF(mol).run(chkfile=None, conv_tol=1e-10, max_cycle=200)
    if not mf.converged:
        raise RuntimeError(f"the SCF of {atoms} did not converge")
    return mf, chemcore(mol)


def geometries() -> dict[str, tuple[int, str]]:
    """The unpaired electrons and the atoms of each species."""
    return json.loads(Path(__file__).with_name("geometries.json").read_text("utf-8"))["values"]


@cache
def species(name: str) -> System:
    """On its RHF or ROHF in cc-pVTZ."""
    spin, atoms = geometries()[name]
    return System(f"{name} in cc-pVTZ", partial(_determinant, atoms, spin, "cc-pvtz"))


def _reaction(text: str) -> Item:
    counts: Counter[System] = Counter()
    for sign, side in zip((-1, 1), text.split(" → "), strict=True):
        for *factor, name in map(str.split, side.split(" + ")):
            counts[species(name)] += sign * int(*factor or [1])
    return Item(text, dict(counts), None)


def closed_shells(store: Store) -> Group:
    items = []
    for name, known in data.load("coupled_cluster").items():
        build = partial(_determinant, known["atoms"], 0, name.split("/")[1])
        items.append(Item(name, {System(f"{name} RHF", build): 1}, known["CCSDT(Q)"]))
    return Group("small molecules on RHF", "CCSDT(Q)", "mEh", items)


def reactions(store: Store) -> Group:
    return Group("reactions on RHF", "CCSD(T)", "kcal/mol", [*map(_reaction, REACTIONS)])


def barriers(store: Store) -> Group:
    return Group("barriers on ROHF", "CCSD(T)", "kcal/mol", [*map(_reaction, BARRIERS)])


def _points(exact: Iterable[tuple[str, Any, float]]) -> list[Item]:
    items = []
    for name, x, energy in exact:
        system = System(f"{name} {float(x):g}", partial(reference, name, float(x)))
        items.append(Item(system.label, {system: 1}, energy))
    return items


def _printed(*names: str) -> list[tuple[str, float, float]]:
    tables = ((name, TABLES[name]) for name in names)
    return [(name, *at) for name, t in tables for at in zip(t.points, t.energies, strict=True)]


def bonds(store: Store) -> Group:
    known = data.load("fci").items()
    exact = [(name, x, at["fci"]) for name, curve in known for x, at in curve.items()]
    items = _points(exact + _printed("h2o/cc-pvdz"))
    return Group("points of H₂O, HF, OH and N₂ as bonds break", "FCI", "mEh", items)


def paths(store: Store) -> Group:
    names = ("beh2", "ch2-singlet", "ch2-triplet", "h6")
    items = _points((name, x, store.fci(name, x)) for name in names for x in CURVES[name].points)
    return Group("points of Be + H₂, bending CH₂ and H₆", "FCI", "mEh", items)


def chain(store: Store) -> Group:
    items = _points(("h10", x, known["DMRG"]) for x, known in data.load("h10").items())
    return Group("points of H₁₀", "DMRG", "mEh", items)


def atoms(store: Store) -> Group:
    items = []
    for name in metal_atoms.ELEMENTS:
        system = System(metal_atoms.label(name), partial(metal_atoms.reference, name))
        items.append(Item(name, {system: 1}, metal_atoms.exact(store, name)))
    return Group("metal atoms: Cr, Mn, Fe", "FCI", "mEh", items)


def iron_oxide(store: Store) -> Group:
    items = _points(point for point in _printed("feo") if point[1] == CURVES["feo"].start)
    return Group("point of FeO", "MRCI+Q", "mEh", items)


@lru_cache(maxsize=1)
def _organic(name: str) -> Reference:
    return averaged(ORGANIC[name].species, ORGANIC[name].average), ORGANIC[name].frozen


def excitations(store: Store) -> Group:
    items = []
    for name, molecule in ORGANIC.items():
        build = partial(_organic, name)
        for root, (state, best) in enumerate(molecule.best.items(), start=1):
            counts = {System(name, build, k): sign for k, sign in ((0, -1), (root, 1))}
            items.append(Item(f"{name} {state}", counts, best / HARTREE2EV))
    return Group("excitations in π spaces", "QUEST", "eV", items)


GROUPS = (closed_shells, reactions, barriers, bonds, paths, chain, atoms, iron_oxide, excitations)
