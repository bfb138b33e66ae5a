"""The states of a PySCF CAS object, from whichever solver it has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import symm
from pyscf.fci import (
    addons,
    direct_spin1,
    direct_spin1_cyl_sym,
    direct_spin1_symm,
    selected_ci,
    spin_op,
)
from pyscf.mcscf.addons import StateAverageFCISolver, StateAverageMixFCISolver

from ctgpu._arrays import Real
from ctgpu._errors import InputError, is_integer
from ctgpu._reference import checks
from ctgpu._reference.adapters.selected import selected_dm3
from ctgpu._reference.ci.strings import determinant_irreps, transform_ci
from ctgpu._reference.ci.wavefunction import CIStates, GivenDensities, State, Wavefunction
from ctgpu._reference.source import choose_states


@dataclass(frozen=True, eq=False)
class ActiveSolution:
    """A wavefunction and the energy reported for it. The fields are those of `RawReference`."""

    wavefunction: Wavefunction
    energy: float
    approximate: bool = False
    penalty: Callable[[], float] | None = None


@dataclass(frozen=True, eq=False)
class _Root:
    """One state, with the single-state solver that understands its vector."""

    solver: Any
    vector: Any
    n_orbitals: int
    n_electrons: tuple[int, int]

    @property
    def is_selected(self) -> bool:
        return isinstance(self.solver, selected_ci.SelectedCI)

    @property
    def is_full(self) -> bool:
        is_fci = isinstance(self.solver, direct_spin1.FCIBase) and not self.is_selected
        return is_fci and isinstance(self.vector, np.ndarray)


def cas_states(mc: Any, root: int | None) -> ActiveSolution:
    """The state that `root` picks, or the state average."""
    roots, energies, given = _roots(mc)
    chosen, weights = choose_states(len(roots), given, root)
    roots = [roots[k] for k in chosen]
    energy = float(energies[chosen] @ weights)
    if not all(each.is_full for each in roots):
        average = GivenDensities.average([_densities(each) for each in roots], weights)
        exact = all(each.is_full or each.is_selected for each in roots)
        return ActiveSolution(average, energy, approximate=not exact)
    states = tuple(_state(each, mc) for each in roots)

    def penalty() -> float:
        return sum(w * _spin_penalty(each) for each, w in zip(roots, weights, strict=True) if w > 0)

    return ActiveSolution(CIStates(states, weights), energy, penalty=penalty)


def _spin_penalty(root: _Root) -> float:
    """What `fix_spin_` adds to the energy: linear in S² for the lowest spin, else quadratic."""
    if not isinstance(root.solver, addons.SpinPenaltyFCISolver):
        return 0.0
    lowest = abs(root.n_electrons[0] - root.n_electrons[1]) / 2
    lowest *= lowest + 1
    wanted = lowest if root.solver.ss_value is None else root.solver.ss_value
    ci = np.asarray(root.vector).ravel()
    excess = np.ravel(spin_op.contract_ss(ci, root.n_orbitals, root.n_electrons)) - wanted * ci
    if abs(ci @ excess) > 0.1:
        raise InputError(
            f"fix_spin_ asked for <S²> = {wanted:g}, but the state has {wanted + ci @ excess:.3f}. "
            "Raise its shift, or choose the spin through nelecas."
        )
    return float(root.solver.ss_penalty * (ci if wanted < lowest + 0.1 else excess) @ excess)


def _roots(mc: Any) -> tuple[list[_Root], Real, tuple[float, ...] | None]:
    solver = mc.fcisolver
    nelecas = mc.nelecas
    if is_integer(nelecas) or isinstance(solver, direct_spin1.FCIBase):  # its spin comes first
        nelecas = addons._unpack_nelec(nelecas, getattr(solver, "spin", None))
    averaged = isinstance(solver, StateAverageFCISolver)
    reported = solver.e_states if averaged else mc.e_tot
    if reported is None or (averaged and any(e is None for e in np.ravel(reported))):
        raise InputError("The reference has no energy for its states: call kernel() first.")
    energies = checks.real_array("e_tot", reported).ravel()
    if isinstance(solver, StateAverageMixFCISolver):
        owners = [
            (part, solver._get_nelec(part, nelecas))
            for part in solver.fcisolvers
            for _ in range(part.nroots)
        ]
    else:
        owners = [(solver.undo_state_average() if averaged else solver, nelecas)] * len(energies)
    listed = isinstance(mc.ci, list | tuple | range) and (averaged or np.ndim(reported) > 0)
    vectors = list(mc.ci) if listed else [mc.ci]
    if not len(vectors) == len(owners) == len(energies):
        raise InputError(
            f"The reference has {len(energies)} energies for {len(vectors)} CI vectors: "
            "run kernel() again."
        )
    roots = [
        _Root(owner, _host_vector(owner, vector), mc.ncas, checks.electrons(electrons, mc.ncas))
        for (owner, electrons), vector in zip(owners, vectors, strict=True)
    ]
    return roots, energies, checks.state_weights(solver.weights, len(roots)) if averaged else None


def _host_vector(solver: Any, vector: Any) -> Any:
    """An FCI vector may be on a GPU. Any other solver gets back exactly what it made."""
    is_array = isinstance(solver, direct_spin1.FCIBase) and hasattr(vector, "shape")
    return checks.on_host(vector) if is_array else vector


def _state(root: _Root, mc: Any) -> State:
    ci = checks.ci_matrix("mc.ci", root.vector, root.n_orbitals, root.n_electrons)
    if isinstance(root.solver, direct_spin1_cyl_sym.FCISolver):
        ci = _in_real_orbitals(ci, root, mc.mol.groupname)
    return State(ci, root.n_electrons)


def _in_real_orbitals(ci: Real, root: _Root, group: str) -> Real:
    """The x or y component of a state that is expanded in orbitals of definite angular momentum."""
    orbsym, wanted = root.solver.orbsym, root.solver.wfnsym
    u = direct_spin1_symm._cyl_sym_orbital_rotation(orbsym, orbsym.degen_mapping)
    vector = transform_ci(ci, u.conj().T, root.n_electrons)
    irreps = determinant_irreps(np.asarray(orbsym) % 10, root.n_electrons)
    if wanted is None:
        wanted = np.bincount(irreps.ravel(), np.abs(vector.ravel()) ** 2).round(6).argmax()
    elif isinstance(wanted, str):
        wanted = symm.irrep_name2id(group, wanted)
    vector = np.where(irreps == wanted % 10, vector, 0)
    real = max(vector.real, vector.imag, key=lambda part: float(np.linalg.norm(part)))
    return real / np.linalg.norm(real)


def _densities(root: _Root) -> GivenDensities:
    solver, n = root.solver, sum(root.n_electrons)
    arguments = (root.vector, root.n_orbitals, root.n_electrons)
    if not callable(getattr(solver, "make_rdm12", None)):
        raise InputError(f"The solver {type(solver).__name__} has no make_rdm12, which is needed.")
    if root.vector is None and isinstance(solver, direct_spin1.FCIBase):
        raise InputError("mc.ci is None: call kernel() first.")
    given1, given2 = solver.make_rdm12(*arguments)
    dm1, dm2 = checks.low_densities(given1, given2, root.n_orbitals, n)

    def dm3() -> Real:
        if root.is_selected:
            strings = getattr(root.vector, "_strs", None) or solver._strs
            return selected_dm3(np.asarray(root.vector), strings, root.n_orbitals)
        density = checks.real_array("dm3", solver.make_rdm123(*arguments)[2], dm2.shape[:1] * 6)
        # pyscf.dmrgscf returns <p+ q+ r+ s t u>, in which p pairs with u. The trace tells which.
        nested = density.transpose(0, 5, 1, 4, 2, 3)
        if checks.dm3_fault(nested, dm2, n) is None:
            return nested
        return checks.high_density(density, dm2, n)

    has_dm3 = root.is_selected or callable(getattr(solver, "make_rdm123", None))
    return GivenDensities(dm1, dm2, dm3 if has_dm3 else None, root.n_electrons)
