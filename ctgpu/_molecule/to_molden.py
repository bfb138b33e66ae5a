"""A reference as a Molden file that says how to make it again. `docs/formats.md` lists the keys."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from pyscf import df, gto, scf
from pyscf.data import elements

from ctgpu._arrays import Real
from ctgpu._errors import InputError, warn
from ctgpu._files.basis_sets import BasisSet
from ctgpu._files.molden_writer import MoldenColumn, Notes, require_expressible, write_orbitals
from ctgpu._files.text import PathLike, require_writable
from ctgpu._molecule.molden_basis import DROPPED, complement
from ctgpu._molecule.mole import masses_of, with_symmetry
from ctgpu._reference.adapters.from_pyscf import _point_group
from ctgpu._reference.states import orbital_irreps
from ctgpu._reference.view.portrait import NaturalSet, Portrait

_SPINS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")


def save_orbitals(
    path: PathLike, portrait: Portrait, natural: NaturalSet, root: int | None, shared: bool
) -> None:
    """Write the reference with `natural` orbitals in the places of its active ones.

    `root` is the state that was solved, and `shared` says that all had one solve.
    """
    mol, orbitals = portrait.in_space("A Molden file")
    require_expressible(mol)
    require_writable(path)
    orbitals, occupations = orbitals.copy(), np.zeros(orbitals.shape[1])
    orbitals[:, portrait.active] = orbitals[:, portrait.active] @ natural.rotation
    occupations[portrait.core], occupations[portrait.active] = 2, natural.values.clip(0, 2)
    energies = _fock_energies(mol, orbitals, occupations, portrait.x2c)
    irreps = _irreps(mol, orbitals)
    symmetry = _symmetry(mol, orbitals, irreps)
    notes = [("charge", str(round(mol.atom_charges().sum() - occupations.sum())))]
    notes += [("symmetry", symmetry), *_states(portrait, root, symmetry != "off")]
    notes += [*_hamiltonian(portrait, mol), *_potentials(mol)]
    for fault in _unsaid(portrait, shared):
        warn(f"{path} will do for a viewer, but cannot give this energy again: {fault}")
    columns = list(map(MoldenColumn, irreps, energies, occupations))
    write_orbitals(path, mol, orbitals, columns, masses_of(mol), notes)


def _fock_energies(mol: gto.Mole, orbitals: Real, occupations: Real, x2c: bool) -> Real:
    mf = scf.hf.SCF(mol)  # unlike RHF, it never stores the integrals
    coulomb, exchange = mf.get_jk(mol, (orbitals * occupations) @ orbitals.T)
    hcore = (mf.sfx2c1e() if x2c else mf).get_hcore()
    return np.asarray(np.sum(orbitals * ((hcore + coulomb - exchange / 2) @ orbitals), axis=0))


def _irreps(mol: gto.Mole, orbitals: Real) -> list[str | None]:
    group = _point_group(mol)
    found = orbital_irreps(group, orbitals, mol.intor_symmetric("int1e_ovlp")) if group else None
    if group is None or found is None:
        return [None] * orbitals.shape[1]
    return [group.irrep_names[x] for x in found]


def _symmetry(mol: gto.Mole, orbitals: Real, irreps: list[str | None]) -> str:
    """The value of `symmetry` under which a reader gives the orbitals these irreps."""
    if (group := _point_group(mol)) is not None and None not in irreps:
        for choice in (True, group.name):
            with suppress(InputError):
                if _irreps(with_symmetry(mol, choice), orbitals) == irreps:
                    return "auto" if choice is True else group.name
    return "off"


def _states(portrait: Portrait, root: int | None, symmetric: bool) -> Notes:
    alpha, beta = portrait.n_electrons
    spins = [abs(alpha - beta) if x is None else x - 1 for x in portrait.multiplicities]
    notes = [("spin", str(min(spins)))]
    energies = list(portrait.energies)
    if portrait.is_cas:
        notes.append(("cas", f"{alpha + beta} {len(portrait.active)}"))
        notes.append(("active", " ".join(str(p + 1) for p in portrait.active)))
        irreps = portrait.irreps if symmetric else [None] * len(spins)
        kinds = list(zip(spins, irreps, strict=True))
        counts = Counter(kinds)
        # A reader gives the states of one kind together, in the order in which the kinds come.
        order = sorted(range(len(kinds)), key=lambda k: list(counts).index(kinds[k]))
        root = None if root is None or len(kinds) == 1 else order.index(root)
        energies = [energies[k] for k in order] if energies else []
        if len(counts) > 1:
            notes.append(("states", ",".join(_kind(*x, count) for x, count in counts.items())))
        else:
            notes += [("state_symmetry", irreps[0])] if irreps[0] else []
            notes.append(("states", str(len(kinds) + portrait.states_below)))
            root = portrait.states_below or root
        notes += [] if root is None else [("root", str(root))]
    return notes + [("energies", " ".join(f"{x:.10f}" for x in energies))] * bool(energies)


def _kind(spin: int, irrep: str | None, count: int) -> str:
    name = _SPINS[spin] if irrep is None and spin < len(_SPINS) else f"{spin + 1}{irrep or 'A'}"
    return f"{name}:{count}"


def _hamiltonian(portrait: Portrait, mol: gto.Mole) -> Notes:
    """With the names of the basis sets, since an auxiliary basis is chosen by those."""
    notes = [("x2c", "true")] * portrait.x2c + [("density_fit", "true")] * portrait.fitted
    if (auxiliary := _one_name(portrait.auxbasis)) is not None:
        notes.append(("auxbasis", auxiliary))
    names: dict[str, set[str | None]] = {}
    for label in map(mol.atom_symbol, filter(mol.atom_nshells, range(mol.natm))):
        element = gto.mole._std_symbol_without_ghost(label)
        names.setdefault(element, set()).add(_one_name(_entry(mol.basis, label)))
    if all(len(found) == 1 and None not in found for found in names.values()):
        notes += [("basis", f"{element} {found.pop()}") for element, found in names.items()]
    return notes


def _entry(table: Any, label: str) -> Any:
    """What `Mole.basis` or `Mole.ecp` has for an atom."""
    if not isinstance(table, dict):
        return table
    element = gto.mole._std_symbol_without_ghost(label)
    known = {str(key).lower(): value for key, value in table.items()}
    keys = (label.lower(), label.lower().rstrip("0123456789"), element.lower(), "default")
    return next((known[key] for key in keys if key in known), None)


def _one_name(entry: Any) -> str | None:
    """The name in PySCF's library that `entry` is, or has for every element."""
    if isinstance(entry, dict) and len({repr(x) for x in entry.values()}) == 1:
        entry = next(iter(entry.values()))
    is_name = isinstance(entry, str) and "\n" not in entry and not BasisSet(entry).file
    return entry if is_name else None


def _potentials(mol: gto.Mole) -> Iterator[tuple[str, str]]:
    """Each by its name if the library has just that one, and otherwise in NWChem's lines."""
    for element, (name, potential) in _by_element(mol).items():
        if name is not None and _terms(BasisSet(name).potential(element)) == _terms(potential):
            yield "ecp", f"{element} {name}"
            continue
        yield "potential", f"{element} nelec {potential[0]}"
        for momentum in sorted({term[0] for term in _terms(potential)[1:]}):
            yield "potential", f"{element} {'ul' if momentum < 0 else 'SPDFGHI'[momentum]}"
            for own, power, exponent, weight in _terms(potential)[1:]:
                if own == momentum:
                    yield "potential", f"{power} {exponent!r} {weight!r}"


def _by_element(mol: gto.Mole) -> dict[str, tuple[str | None, Any]]:
    found = {}
    for atom in range(mol.natm):
        label, element = mol.atom_symbol(atom), mol.atom_pure_symbol(atom)
        potential = mol._ecp.get(label, mol._ecp.get(element))
        if potential and element in elements.ELEMENTS[1:]:
            entry = _entry(mol.ecp, label)
            found[element] = _one_name(getattr(entry, "name", entry)), potential
    return found


def _terms(potential: Any) -> list[Any]:
    """The electrons replaced, and then `(l, power, exponent, weight)` of each scalar term."""
    if not potential:
        return []
    terms = [
        (momentum, power, float(row[0]), float(row[1]))
        for momentum, by_power in potential[1]
        for power, rows in enumerate(by_power)
        for row in rows
    ]
    return [potential[0], *sorted(terms)]


def _unsaid(portrait: Portrait, shared: bool) -> Iterator[str]:
    """What the energy depends on, and the file has no place for."""
    mol, orbitals = portrait.in_space("A Molden file")
    if orbitals.shape[1] < mol.nao and complement(orbitals, mol.intor("int1e_ovlp"), DROPPED).size:
        yield "its orbitals do not span the basis, and a run from the file would add the rest"
    if shared and np.ptp(portrait.weights) > 1e-9:
        yield "its states have unequal weights"
    if len({sum(state.n_electrons) for state in portrait.states if state}) > 1:
        yield "its states differ in charge"
    if portrait.is_cas and not portrait.energies:
        yield "a run from the file would solve the active space by full CI, and this one did not"
    if portrait.is_cas and not sum(portrait.n_electrons):
        yield "its active space has no electrons"
    if mol._pseudo:
        yield "it has no place for a GTH pseudopotential"
    unnamed = portrait.auxbasis is not None and _one_name(portrait.auxbasis) is None
    if unnamed and portrait.auxbasis != df.make_auxbasis(mol):
        yield "its auxiliary basis has no one name"
