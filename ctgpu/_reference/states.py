"""The states of a reference: how many, and their spins and irreps."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf.fci import spin_op
from pyscf.mcscf import casci

from ctgpu._arrays import Index, Real
from ctgpu._errors import InputError
from ctgpu._reference.adapters.pyscf_states import _roots, cas_states
from ctgpu._reference.ci.strings import determinant_irreps
from ctgpu._reference.ci.wavefunction import CIStates, State
from ctgpu._reference.record import Reference
from ctgpu._reference.symmetry import PointGroup, adapt, is_diagonal

_PURE = 1e-3
"""How far from a whole multiplicity, or from full weight in one irrep, a labelled state may be."""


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
