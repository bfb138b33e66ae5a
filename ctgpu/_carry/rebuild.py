"""A reference built from its recipe at a new geometry, and started from the one before."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.mcscf.mc1step import CASSCF
from scipy.optimize import linear_sum_assignment

from ctgpu._arrays import Index, Real
from ctgpu._carry.imprint import Imprint
from ctgpu._carry.transport import lowdin
from ctgpu._molecule.avas import project
from ctgpu._molecule.cas import state_energies, state_irrep, vectors
from ctgpu._molecule.degenerate import align
from ctgpu._molecule.meanfield import mean_field
from ctgpu._molecule.mixture import lowest_projection
from ctgpu._molecule.partition import Start, choose, irreps_of
from ctgpu._molecule.recipe import Recipe
from ctgpu._molecule.rivals import converge_lowest
from ctgpu._reference.ci.wavefunction import State
from ctgpu._reference.frozen import frozen_columns


@dataclass(frozen=True, eq=False, kw_only=True)
class Carry(Imprint):
    """A converged reference, in a form that any nearby geometry can start from."""

    density: Real
    """The SCF density, over the same functions as the orbitals."""
    irrep: int


def as_states(ci: Any, mol: gto.Mole, recipe: Recipe, n_core: int) -> list[State]:
    """The states that `vectors` gives for a recipe."""
    alpha, beta = lowest_projection(mol.nelectron) if recipe.mixture else mol.nelec
    return [State(x, (alpha - n_core, beta - n_core)) for x in ci if recipe.has_active_space]


def reference_at(
    mol: gto.Mole, recipe: Recipe, before: Carry | None, frozen: Any = 0
) -> tuple[Any, Carry]:
    """The reference of `mol`, continued from `before` if there is one.

    The columns that `frozen` names then hold the orbitals most like those that they held before.
    """
    root, inverse = lowdin(mol)
    mf = mean_field(mol, recipe, None if before is None else inverse @ before.density @ inverse)
    scf_orbitals = root @ mf.mo_coeff
    density = (scf_orbitals * mf.mo_occ) @ scf_orbitals.T
    if before is None or not recipe.has_active_space:
        start = choose(mf, recipe)
    else:
        start = _continue(mf, before, scf_orbitals.T @ before.orbitals, recipe)
    columns = frozen_columns(frozen, start)
    energies = start.fock().diagonal()
    reference, start = converge_lowest(start, recipe, continued=before is not None)
    irrep, ci = 0, []
    if recipe.has_active_space:
        irrep, ci = state_irrep(reference), vectors(reference)
        energies = reference.mo_energy if isinstance(reference, CASSCF) else energies
    orbitals, held = start.orbitals, None
    if columns is not None and len(columns):
        if before is not None:
            orbitals = hold_frozen(start, energies, columns, before)
        if not recipe.has_active_space:
            reference.mo_occ = np.sort(mf.mo_occ)[::-1].copy()
        reference.mo_coeff, reference.mo_energy, held = orbitals, None, root @ orbitals[:, columns]
    occupied = root @ orbitals[:, : start.n_core + start.n_active]
    return reference, Carry(
        orbitals=occupied,
        n_core=start.n_core,
        states=as_states(ci, mol, recipe, start.n_core),
        energies=state_energies(reference),
        frozen=held,
        density=density,
        irrep=irrep,
    )


def hold_frozen(start: Start, energies: Real, columns: Index, before: Carry) -> Real:
    """The orbitals of `start`, reordered so that `columns` are most like those frozen `before`.

    They must be canonical, with these `energies`. Orbitals stay in their space, and only those of
    one degenerate level are mixed.
    """
    earlier = before.orbitals[:, columns] if before.frozen is None else before.frozen
    carried = (lowdin(start.mf.mol)[0] @ start.orbitals).T @ earlier
    places = np.arange(len(energies))
    spaces = np.digitize(places, [start.n_core, start.n_core + start.n_active])
    sets = np.where(spaces == 1, -1 - places, 3 * start.orbital_irreps + spaces)
    turn = align(energies, sets, carried)[1]
    weights = np.sum((turn.T @ carried) ** 2, axis=1)
    order = places.copy()
    for space in (0, 2):
        members = places[spaces == space]
        is_frozen = np.isin(members, columns)
        ranked = members[np.argsort(-weights[members], kind="stable")]
        chosen, rest = np.split(ranked, [is_frozen.sum()])
        order[members[is_frozen]], order[members[~is_frozen]] = np.sort(chosen), np.sort(rest)
    return start.orbitals @ turn[:, order]


def _continue(mf: Any, before: Carry, carried: Real, recipe: Recipe) -> Start:
    """Start from the `carried` orbitals, which are columns over the new SCF orbitals."""
    irreps, active = irreps_of(mf, mf.mo_coeff), carried[:, before.n_core :]
    if recipe.casscf:
        orbitals = np.asarray(mf.mo_coeff) @ _completed(carried, irreps)
    elif recipe.avas is not None:  # these are no SCF orbitals, so they are projected anew
        cas = (mf.mol.nelectron - 2 * before.n_core, active.shape[1])
        orbitals = np.hstack(project(mf, irreps, recipe.avas, recipe.avas_threshold, cas, active))
    else:  # a CASCI keeps SCF orbitals: for each space, those most like its old ones
        turn = align(mf.mo_energy, 3 * irreps + mf.mo_occ.astype(int), active)[1]
        weights = (turn.T @ carried) ** 2
        for space in np.split(weights, [before.n_core], axis=1):
            space[:] = space.sum(axis=1, keepdims=True)
        picked = linear_sum_assignment(weights.T, maximize=True)[1]
        parts = [np.sort(part) for part in np.split(picked, [before.n_core])]
        order = np.concatenate([*parts, np.setdiff1d(np.arange(len(turn)), picked)])
        orbitals = np.asarray(mf.mo_coeff) @ turn[:, order]
    return Start(mf, orbitals, before.n_core, active.shape[1], before.irrep)


def _completed(carried: Real, irreps: Index) -> Real:
    """An orthogonal matrix of symmetry-pure columns that begins as near `carried` as it can."""
    owners = irreps[np.abs(carried).argmax(axis=0)]
    occupied, virtual = np.zeros_like(carried), []
    for irrep in np.unique(irreps):
        block = np.ix_(irreps == irrep, owners == irrep)
        u, _, vt = np.linalg.svd(carried[block])
        occupied[block] = u[:, : len(vt)] @ vt
        virtual.append(np.eye(len(irreps))[:, irreps == irrep] @ u[:, len(vt) :])
    return np.hstack([occupied, *virtual])
