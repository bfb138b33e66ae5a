"""Dividing orbitals into core, active and virtual."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import xor
from typing import Any

import numpy as np
from pyscf import gto, scf, symm

from ctgpu._arrays import Index, Real
from ctgpu._errors import InputError, counted, warn
from ctgpu._molecule.avas import project
from ctgpu._molecule.meanfield import mean_field
from ctgpu._molecule.mixture import ANY, Kind, parse_mixture
from ctgpu._molecule.mole import expect_irrep, expected_irrep
from ctgpu._molecule.recipe import Irreps, Recipe
from ctgpu._molecule.selection import Choice, Excitations, Selection

_DEGENERATE = 1e-6
_SYMMETRIC = ("A", "A'", "A1", "Ag")


@dataclass(frozen=True, eq=False)
class Start:
    """Everything that a CASCI or CASSCF starts from."""

    mf: Any
    orbitals: Real
    """Columns in the order core, active, virtual."""
    n_core: int
    n_active: int
    irrep: int | None
    """The irrep of the state, or `None` for that of the lowest state."""
    chosen: tuple[int, ...] | None = None
    """The active orbitals among the source's own, if they are among them."""
    any_spin: bool = False
    """Whether states with S above M_S count too, as they do in PySCF by default."""
    choice: Choice | None = None
    """How the active space was chosen, if automatically."""

    @property
    def mol(self) -> gto.Mole | None:
        """The molecule, or None for the Hamiltonian of a file."""
        return self.mf.mol if self.mf.mol.natm else None

    @property
    def metric(self) -> Real:
        return np.asarray(self.mf.get_ovlp())

    @property
    def core(self) -> Index:
        return np.arange(self.n_core)

    @property
    def active(self) -> Index:
        return np.arange(self.n_core, self.n_core + self.n_active)

    def fock(self) -> Real:
        """The SCF's Fock matrix in these orbitals; with no SCF, that of an evenly filled space."""
        c, mf = self.orbitals, self.mf
        if mf.mo_energy is not None:
            turn = np.asarray(mf.mo_coeff).T @ self.metric @ c
            return (turn.T * mf.mo_energy) @ turn
        filling = np.zeros(c.shape[1])
        filling[self.core], filling[self.active] = 2, sum(self.n_electrons) / self.n_active
        coulomb, exchange = mf.get_jk(mf.mol, (c * filling) @ c.T)
        return c.T @ (mf.get_hcore() + coulomb - exchange / 2) @ c

    @property
    def n_electrons(self) -> tuple[int, int]:
        alpha, beta = self.mf.mol.nelec
        return alpha - self.n_core, beta - self.n_core

    @property
    def orbital_irreps(self) -> Index:
        return irreps_of(self.mf, self.orbitals)


def irreps_of(mf: Any, orbitals: Real) -> Index:
    """The irrep of each column. Raises `ValueError` if one has none."""
    if not mf.mol.symmetry:
        return np.zeros(orbitals.shape[1], dtype=np.intp)
    return np.asarray(scf.hf_symm.get_orbsym(mf.mol, np.asarray(orbitals), mf.get_ovlp(), True))


def irrep_names(mol: gto.Mole) -> dict[int, str]:
    """The name of every irrep of the group: for an FCIDUMP, its label in `ORBSYM`."""
    if not mol.symmetry:
        return {0: "A"}
    table = symm.param.IRREP_ID_TABLE[mol.groupname]
    if mol.natm:
        return {number: name for name, number in table.items()}
    first_label = int(mol.irrep_name[0]) % 10 - int(mol.irrep_id[0])
    return {number: str(number + first_label) for number in table.values()}


def irrep_number(mol: gto.Mole, name: str | int, option: str) -> int:
    """The number of the irrep that the user has named."""
    if not mol.symmetry:
        raise InputError(f"`{option}` needs point-group symmetry, and none is in use")
    names = irrep_names(mol)
    for number, known in names.items():
        if known.lower() == str(name).lower():
            return number
    group = f"of {mol.groupname}" if mol.natm else "in ORBSYM"
    listed = ", ".join(names.values())
    raise InputError(f"`{option}`: {name!r} is not among the irreps {group}: {listed}")


def core_size(mol: gto.Mole, cas: tuple[int, int], n_orbitals: int) -> int:
    """The number of core orbitals that an active space leaves, if it is possible at all."""
    electrons, orbitals = cas
    n_core, odd = divmod(mol.nelectron - electrons, 2)
    if n_core < 0:
        fault = f"there are only {mol.nelectron} electrons"
    elif odd:
        fault = f"of {mol.nelectron} electrons, an odd number would be left for the core"
    elif mol.spin > min(electrons, 2 * orbitals - electrons):
        fault = f"they cannot hold the {mol.spin} unpaired electrons"
    elif n_core + orbitals > n_orbitals:
        fault = f"there are only {n_orbitals - n_core} orbitals above the core"
    else:
        return n_core
    raise InputError(f"`cas` asks for {electrons} electrons in {orbitals} orbitals, but {fault}")


def check_against(mol: gto.Mole, recipe: Recipe) -> None:
    """Refuse, before the SCF, what does not suit the molecule."""
    several = recipe.states > 1 or recipe.mixture is not None
    if not recipe.has_active_space and (several or recipe.state_symmetry is not None):
        option = "states" if several else "state_symmetry"
        raise InputError(f"`{option}` needs an active space; set `cas`")
    if recipe.cas is not None:
        core_size(mol, recipe.cas, mol.nao)
    if recipe.state_symmetry is not None:
        irrep_number(mol, recipe.state_symmetry, "state_symmetry")
    kinds = parse_mixture(recipe.mixture) if recipe.mixture else []
    irreps = {kind.irrep for kind in kinds}
    if recipe.state_symmetry is not None and mol.symmetry and ANY in irreps and None not in irreps:
        raise InputError(
            "`states` asks for any irrep, and `state_symmetry` for one; leave that out, or give "
            "`states` a plain number"
        )
    for kind in kinds:
        if kind.irrep is not None and kind.irrep != ANY:
            irrep_number(mol, kind.irrep, "states")
        if kind.spin is not None and (mol.nelectron - kind.spin) % 2:
            raise InputError(
                f"`states` has a multiplicity of {kind.spin + 1}, which {mol.nelectron} electrons "
                "cannot have"
            )
    for option in ("active_irreps", "core_irreps"):
        for name in getattr(recipe, option) or ():
            irrep_number(mol, name, option)


def choose(mf: Any, recipe: Recipe, order: Index | None = None) -> Start:
    """Apply `recipe` to the orbitals of `mf`, which run from core to virtual in `order`."""
    mol, orbitals = mf.mol, np.asarray(mf.mo_coeff)
    check_against(mol, recipe)
    irreps = irreps_of(mf, orbitals)
    irrep = _own_irrep(mf, irreps)
    if recipe.state_symmetry is not None:
        irrep = irrep_number(mol, recipe.state_symmetry, "state_symmetry")
    elif (name := expected_irrep(mol)) is not None and recipe.mixture is None:
        irrep = _as_expected(mol, name, irrep, recipe)
    if recipe.auto_cas:
        parts, choice = _automatic(mf, recipe)
        sizes = parts[0].shape[1], parts[1].shape[1]
        return Start(mf, np.hstack(parts), *sizes, irrep, choice=choice)
    if recipe.avas is not None:
        parts = project(mf, irreps, recipe.avas, recipe.avas_threshold, recipe.cas)
        return Start(mf, np.hstack(parts), parts[0].shape[1], parts[1].shape[1], irrep)
    if order is None:
        order = np.argsort(-mf.mo_occ, kind="stable")
    if recipe.active is not None:
        core, active = _by_index(mf, recipe, order)
    elif recipe.cas is None:
        core, active = order[mf.mo_occ[order] == 2], order[mf.mo_occ[order] == 1]
    else:
        n_core = core_size(mol, recipe.cas, len(order))
        core, active = order[:n_core], order[n_core : n_core + recipe.cas[1]]
        if recipe.active_irreps is not None:
            core, active = _by_irrep(mf, recipe, order, irreps, core)
        elif mf.converged:
            _warn_of_split_level(mf.mo_energy, active)
    core = core[np.argsort(mf.mo_energy[core].round(8), kind="stable")]
    virtual = order[~np.isin(order, [*core, *active])]
    emptied = virtual[mf.mo_occ[virtual] == 2]
    if len(emptied) and mf.converged and recipe.core_irreps is None:
        warn(
            f"the doubly occupied {counted(emptied)} will be left empty, being neither core nor "
            "active; check the active space and its number of electrons"
        )
    columns = np.concatenate([core, active, virtual])
    return Start(mf, orbitals[:, columns], len(core), len(active), irrep, tuple(active.tolist()))


def _own_irrep(mf: Any, irreps: Index) -> int:
    return int(reduce(xor, irreps[mf.mo_occ == 1].tolist(), 0))


def file_changes_irrep(mol: gto.Mole, recipe: Recipe) -> bool:
    """Whether the irrep of the molecule's file gives another state than none would.

    For an open shell, that takes an SCF.
    """
    name = expected_irrep(mol)
    number = None if name is None else _number_of(mol, name)
    is_open = recipe.has_active_space and recipe.mixture is None and recipe.state_symmetry is None
    if number is None or not is_open:
        return False
    if not mol.spin:
        return number != 0
    mf = mean_field(mol, recipe)
    return number != _own_irrep(mf, irreps_of(mf, mf.mo_coeff))


def forget_irrep(molecules: Sequence[gto.Mole], recipe: Recipe, stored: object, cure: str) -> bool:
    """Go on as the ctgpu that wrote a `stored` file did, which took no irrep from a geometry.

    If that gives another state, this warns and returns true. The `cure` starts the job afresh.
    """
    if changes := file_changes_irrep(molecules[0], recipe):
        warn(
            f"{stored} is from a ctgpu that ignored irrep= in an XYZ file, so the job keeps the "
            f"irrep of its SCF; for a state in {expected_irrep(molecules[0])}, {cure}"
        )
    for mol in molecules:
        expect_irrep(mol, None)
    return changes


def _number_of(mol: gto.Mole, name: str) -> int | None:
    numbers = {known: number for number, known in irrep_names(mol).items()}
    return numbers.get(name, 0 if name in _SYMMETRIC else None)


def _as_expected(mol: gto.Mole, name: str, own: int, recipe: Recipe) -> int:
    """The irrep of the molecule's file if it can be had, and otherwise the SCF's `own`."""
    number = _number_of(mol, name)
    if number is not None and (recipe.has_active_space or number == own):
        return number
    cure = "choose the `state_symmetry`" if mol.symmetry else "choose its `states` and `root`"
    warn(
        f"the file is of a state in {name}, which this reference may not be; "
        + (cure if recipe.has_active_space else "that needs an active space")
    )
    return own


def _automatic(mf: Any, recipe: Recipe) -> tuple[list[Real], Choice]:
    """The choice here; or that of a geometry ahead, if the molecule is more correlated there."""

    def chosen(there: Any, held: tuple[Real, int] | None = None) -> tuple[list[Real], Choice]:
        irreps = irreps_of(there, there.mo_coeff)
        selection = Selection(there, irreps, _excitations(there, irreps, recipe), held)
        return selection.choose(recipe.auto_cas_threshold, recipe.max_active, irrep_names(mf.mol))

    found = [(mf, *chosen(mf))]
    for mol in recipe.ahead:
        last = found[-1][0]
        carry = _lowdin_root(mol, -1) @ _lowdin_root(last.mol, 1)
        ahead = mean_field(mol, recipe, carry @ last.make_rdm1() @ carry.T)
        found.append((ahead, *chosen(ahead)))
    far, (core, active, _), _ = max(found, key=lambda entry: entry[2].strength)
    if far is mf:
        return found[0][1:]
    carried = (_lowdin_root(mf.mol, 1) @ mf.mo_coeff).T @ _lowdin_root(far.mol, 1) @ active
    return chosen(mf, (carried, int(np.sum(mf.mo_occ == 2)) - core.shape[1]))


def _lowdin_root(mol: gto.Mole, sign: int) -> Real:
    values, axes = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
    return np.asarray((axes * values.clip(1e-12) ** (sign / 2)) @ axes.T)


def _excitations(mf: Any, irreps: Index, recipe: Recipe) -> list[Excitations]:
    """The states of the recipe other than the SCF's own, as excitations from that."""
    mol, own, found = mf.mol, _own_irrep(mf, irreps), []
    usual = expected_irrep(mol) if recipe.state_symmetry is None else str(recipe.state_symmetry)
    if not mol.symmetry or (
        recipe.state_symmetry is None and usual not in irrep_names(mol).values()
    ):
        usual = None
    kinds = parse_mixture(recipe.mixture) if recipe.mixture else [Kind(None, None, recipe.states)]
    for spin, name, count in kinds:
        name, same_spin = name or usual, spin in (None, mol.spin)
        step = None if name == ANY else own ^ irrep_number(mol, name, "states") if name else 0
        if n_excited := count - (same_spin and not step):
            found.append(Excitations(n_excited, step, triplet=not same_spin))
    return found


def _by_index(mf: Any, recipe: Recipe, order: Index) -> tuple[Index, Index]:
    assert recipe.active is not None
    if max(recipe.active) >= len(order):
        raise InputError(f"`active` goes beyond the last of the {len(order)} orbitals")
    listed = np.isin(order, recipe.active)
    cas = recipe.cas or (round(mf.mo_occ[order[listed]].sum()), len(recipe.active))
    if cas[0] == 0:
        raise InputError("the `active` orbitals are all empty; add occupied ones")
    return order[~listed][: core_size(mf.mol, cas, len(order))], order[listed]


def _by_irrep(
    mf: Any, recipe: Recipe, order: Index, irreps: Index, core: Index
) -> tuple[Index, Index]:
    mol = mf.mol

    def take(counts: Irreps, option: str, pool: Index) -> Index:
        taken: list[int] = []
        for name, count in counts.items():
            members = pool[irreps[pool] == irrep_number(mol, name, option)]
            if count > len(members):
                raise InputError(
                    f"`{option}` asks for {count} orbitals of irrep {name}, "
                    f"but only {len(members)} are left for it; check `core_irreps`"
                )
            taken.extend(members[:count])
        if len(set(taken)) < len(taken):
            raise InputError(f"`{option}` names an irrep twice")
        return pool[np.isin(pool, taken)]

    assert recipe.active_irreps is not None
    if recipe.core_irreps is not None:
        n_core, core = len(core), take(recipe.core_irreps, "core_irreps", order)
        if len(core) != n_core:
            raise InputError(f"`core_irreps` gives {len(core)} orbitals, but `cas` leaves {n_core}")
    else:
        # An occupied orbital for which its irrep has no active place belongs in the core.
        places = {irrep_number(mol, x, "active_irreps"): n for x, n in recipe.active_irreps.items()}
        needed: list[int] = []
        for irrep in np.unique(irreps):
            occupied = order[(irreps[order] == irrep) & (mf.mo_occ[order] > 0)]
            needed.extend(occupied[: max(len(occupied) - places.get(irrep, 0), 0)])
        if len(needed) <= len(core) and (mf.mo_occ[needed] == 2).all():
            rest = order[~np.isin(order, needed)][: len(core) - len(needed)]
            core = order[np.isin(order, [*needed, *rest])]
    return core, take(recipe.active_irreps, "active_irreps", order[~np.isin(order, core)])


def _warn_of_split_level(energies: Real, active: Index) -> None:
    gaps = np.abs(energies[active, None] - np.delete(energies, active))
    if gaps.min(initial=np.inf) < _DEGENERATE:
        warn(
            "the active space holds only part of a degenerate level; "
            "enlarge `cas`, or choose its orbitals with `active` or `active_irreps`"
        )
