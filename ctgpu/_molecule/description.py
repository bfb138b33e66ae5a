"""Saying which molecule and Hamiltonian a calculation used."""

from __future__ import annotations

from collections import Counter
from typing import Any

from pyscf import gto

from ctgpu._molecule.mole import atom_names, masses_of
from ctgpu._molecule.recipe import Recipe


def describe(mol: gto.Mole, recipe: Recipe) -> dict[str, Any]:
    """For JSON. What an FCIDUMP file does not say is None."""
    ghosts = [atom for atom in range(mol.natm) if gto.is_ghost_atom(mol.atom_symbol(atom))]
    labels = {mol.atom_symbol(atom): atom for atom in range(mol.natm)}
    cores = {
        label: {"name": _name(mol.ecp or mol.pseudo, label), "electrons": mol.atom_nelec_core(atom)}
        for label, atom in labels.items()
        if atom not in ghosts and {label, mol.elements[atom]} & {*mol._ecp, *mol._pseudo}
    }
    return {
        "formula": formula(mol) or None,
        "masses": masses_of(mol) if mol.nucprop else None,
        "ghost_atoms": len(ghosts),
        "charge": int(mol.charge) if mol.natm else None,
        "spin": int(mol.spin),
        "electrons": int(mol.nelectron),
        "basis": {label: _name(mol.basis, label) for label in labels} or None,
        "basis_functions": int(mol.nao),
        "cartesian": bool(mol.cart),
        "core_potentials": sorted(cores),
        "ecp": {
            label: {**core, "electrons": int(core["electrons"])} for label, core in cores.items()
        },
        "x2c": bool(recipe.x2c),
    }


def formula(mol: gto.Mole) -> str:
    """In Hill's order: carbon, hydrogen and then by the alphabet; with no carbon, all by that."""
    pairs = zip(mol.elements, atom_names(mol), strict=True)
    counts = Counter(pair for pair in pairs if gto.charge(pair[0]))
    first = {"C": "0", "H": "1"} if "C" in mol.elements else {}
    order = sorted(counts, key=lambda x: (first.get(x[0], x[0]), x[1] != x[0], x[1]))
    return "".join(
        (f"[{name}]" if name[0].isdigit() else name) + str(n) * (n > 1)
        for (_, name), n in ((x, counts[x]) for x in order)
    )


def molecule_lines(facts: dict[str, Any]) -> list[str]:
    """What `describe` returns, for a terminal."""
    state = f"2S = {facts['spin']}, {facts['electrons']} electrons"
    if facts["formula"] is None:
        return [f"Integrals: {facts['basis_functions']} orbitals, {state}"]
    ghosts = f" and {facts['ghost_atoms']} ghost atom" * bool(facts["ghost_atoms"])
    ghosts += "s" * (facts["ghost_atoms"] > 1)
    charge = f"{facts['charge']:+d}" if facts["charge"] else "0"
    size = f"{facts['basis_functions']}{' Cartesian' * facts['cartesian']} functions"
    cores = [
        f"{core['name']} for {core['electrons']} electrons of {label}"
        for label, core in facts["ecp"].items()
    ]
    return [
        f"Molecule: {facts['formula']}{ghosts}, charge {charge}, {state}",
        f"Basis: {basis_name(facts)}, {size}{', X2C' * facts['x2c']}; "
        + (f"core potential {', '.join(cores)}" if cores else "no core potential"),
    ]


def basis_name(facts: dict[str, Any]) -> str:
    """Such as `cc-pvdz`, or `cc-pvtz (Fe), cc-pvdz (C, O)`."""
    users: dict[str, list[str]] = {}
    for label, name in facts["basis"].items():
        users.setdefault(name, []).append(label)
    if len(users) == 1:
        return next(iter(users))
    return ", ".join(f"{name} ({', '.join(labels)})" for name, labels in users.items())


def reference_name(recipe: Recipe, spin: int, cas: tuple[int, int] | None) -> str:
    """Such as `CASSCF(6e, 6o)`. `cas` is None while the size of the active space is not known."""
    if not recipe.has_active_space:
        return "ROHF" if spin else "RHF"
    return ("CASSCF" if recipe.casscf else "CASCI") + (f"({cas[0]}e, {cas[1]}o)" if cas else "")


def _name(entry: Any, label: str) -> str:
    """Of an atom's basis or potential, from what `Mole.basis` or `Mole.ecp` holds."""
    if isinstance(entry, dict):
        table = {str(key).lower(): value for key, value in entry.items()}
        element = gto.mole._std_symbol_without_ghost(label)
        keys = (label.lower(), element.lower(), str(gto.charge(element)), "default")
        entry = next((table[key] for key in keys if key in table), None)
    if isinstance(entry, str) and "\n" not in entry:
        return entry
    return str(getattr(entry, "name", "custom"))
