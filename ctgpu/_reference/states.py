"""The states of a reference: how many, their spins and irreps, and the dipoles between them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from pyscf.fci import direct_spin1, spin_op
from pyscf.mcscf import casci

from ctgpu._arrays import Index, Real
from ctgpu._errors import InputError
from ctgpu._reference.adapters.from_pyscf import _point_group
from ctgpu._reference.adapters.pyscf_states import _roots, cas_states
from ctgpu._reference.ci.strings import determinant_irreps
from ctgpu._reference.ci.wavefunction import CIStates, State
from ctgpu._reference.record import Reference
from ctgpu._reference.symmetry import PointGroup, adapt, is_diagonal

_PURE = 1e-3
"""How far from a whole multiplicity, or from full weight in one irrep, a labelled state may be."""


class Character(NamedTuple):
    """What a table of states shows of one. `None` stands for what the reference cannot tell."""

    irrep: str | None = None
    multiplicity: int | None = None
    dipole_strength: float | None = None
    """`|<origin|r|state>|²` in atomic units."""


def state_weights(source: Any) -> tuple[float, ...]:
    """A weight for each state: those of the average, or equal ones if there is none."""
    count, weights = 1, None
    if isinstance(source, Reference):
        count = len(source._states) if isinstance(source._states, tuple) else 1
        weights = source._weights
    elif isinstance(source, casci.CASBase) and (source.ci is not None or np.any(source.e_tot)):
        roots, _, weights = _roots(source)
        count = len(roots)
    return weights or (1 / count,) * count


def ci_states(source: Any) -> list[State | None]:
    """Each state of a CAS object or a record, or `None` for one that has no full CI vector."""
    if isinstance(source, Reference):
        return list(source._states) if isinstance(source._states, tuple) else [None]
    if not isinstance(source, casci.CASBase):
        return [None]
    return [_ci_state(source, k) if x.is_full else None for k, x in enumerate(_roots(source)[0])]


def _ci_state(mc: Any, root: int) -> State | None:
    try:
        wavefunction = cas_states(mc, root).wavefunction
    except InputError:  # the solve of this state reports it
        return None
    return wavefunction.states[0] if isinstance(wavefunction, CIStates) else None


def characters(source: Any, origin: int) -> list[Character]:
    """The character of each state, with its transition dipole from the state `origin`."""
    states, active, dipoles = ci_states(source), None, None
    if isinstance(source, Reference):
        n, names = source.ncas, tuple(map(str, range(8)))
        orbsym = None if source.orbsym is None else source.orbsym[source.ncore :][:n]
    else:
        n, mol = source.ncas, source.mol
        active = np.asarray(source.mo_coeff)[:, source.ncore :][:, :n]
        is_molecule = bool(mol.natm) and mol.nao == len(active)
        if is_molecule:
            dipoles = active.T @ mol.intor_symmetric("int1e_r") @ active
        group = _point_group(mol if is_molecule else None)
        orbsym = orbital_irreps(group, active, source._scf.get_ovlp()) if group else None
        names = group.irrep_names if group else ()
    spins = [multiplicity_of(state, n) if state else None for state in states]
    found = []
    for k, state in enumerate(states):
        irrep = None if state is None or orbsym is None else symmetry_of(state, orbsym)
        strength = None
        if dipoles is not None and k != origin:
            forbidden = None not in (spins[k], spins[origin]) and spins[k] != spins[origin]
            strength = _dipole_strength(states[origin], state, dipoles, forbidden)
        found.append(Character(None if irrep is None else names[irrep], spins[k], strength))
    return found


def orbital_irreps(group: PointGroup, orbitals: Real, metric: Real) -> Index | None:
    """The irrep of each orbital, if each has one."""
    matrices = []
    for bit in range(len(group.irrep_names).bit_length() - 1):
        matrix = group.within(1 << bit, orbitals, metric)
        if matrix is None or not is_diagonal(matrix):
            return None
        matrices.append(matrix)
    return adapt(matrices, orbitals.shape[1])[1]


def symmetry_of(state: State, orbsym: Index) -> int | None:
    """The state's irrep, if it has one."""
    irreps = determinant_irreps(orbsym, state.n_electrons)
    weights = np.bincount(irreps.ravel(), state.ci.ravel() ** 2)
    return int(weights.argmax()) if weights.max() > 1 - _PURE else None


def multiplicity_of(state: State, n_orbitals: int) -> int | None:
    """2S + 1, if the state's spin is pure."""
    if state.ci.size == 1:
        return abs(state.n_electrons[0] - state.n_electrons[1]) + 1
    value = spin_op.spin_square0(state.ci, n_orbitals, state.n_electrons)[1]
    return round(value) if abs(value - round(value)) < _PURE else None


def _dipole_strength(
    bra: State | None, ket: State | None, dipoles: Real, forbidden: bool
) -> float | None:
    if bra is None or ket is None or sum(bra.n_electrons) != sum(ket.n_electrons):
        return None
    if forbidden:
        return 0.0
    if bra.n_electrons != ket.n_electrons:
        return None
    # The states are orthogonal, so neither the core nor the nuclei contribute.
    density = direct_spin1.trans_rdm1(bra.ci, ket.ci, dipoles.shape[1], bra.n_electrons)
    return float((np.tensordot(dipoles, density, 2) ** 2).sum())
