"""Running copies of the caller's PySCF objects at another geometry, to tight thresholds.

The L-CTSD energy is first order in the errors of its reference, and differences magnify them.
"""

from __future__ import annotations

from collections.abc import Callable
from inspect import getattr_static
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto, lib, scf, symm
from pyscf.mcscf import casci, mc1step

from ctgpu._arrays import Real
from ctgpu._carry.following import count_states, follow
from ctgpu._carry.placement import descended
from ctgpu._carry.transport import lowdin, pinned, purified, transport
from ctgpu._errors import ConvergenceError
from ctgpu._reference.ci.strings import determinant_irreps
from ctgpu._reference.ci.wavefunction import State

_GRADIENT, _ACCEPTABLE = 5e-8, 3e-6
"""The orbital gradient that is aimed at, and the largest that is accepted if that stalls."""


def copied(method: Any, mol: gto.Mole) -> Any:
    """A silent copy of a PySCF object and of its parts, for `mol`. It writes to no file."""
    seen: dict[int, Any] = {}

    def copy(item: Any) -> Any:
        if isinstance(item, list) and item and isinstance(item[0], lib.StreamObject):
            return [copy(part) for part in item]
        if isinstance(item, gto.Mole) or not isinstance(item, lib.StreamObject):
            return dict(item) if type(item) is dict else item
        if id(item) not in seen:
            new = seen[id(item)] = object.__new__(type(item))
            vars(new).update(
                {name: mol if name == "mol" else copy(x) for name, x in vars(item).items()},
                verbose=0,
            )
            vars(new).update({x: None for x in ("chkfile", "_cderi_to_save") if x in vars(item)})
            if isinstance(item, casci.CASBase):
                new.chkfile = None
        return seen[id(item)]

    result = copy(method)
    result.reset(mol)
    for part in seen.values():
        if isinstance(part, scf.hf.SCF):  # a second-order solver resets only the SCF within it
            scf.hf.SCF.reset(part, mol)
    return result


def is_unsolved(method: Any) -> bool:
    """Whether a PySCF object has not been run, or its molecule has been moved since."""
    if not isinstance(method, scf.hf.RHF | casci.CASBase):
        return False
    if method.mo_coeff is None or not np.any(method.e_tot):
        return True
    orbitals, metric = np.asarray(method.mo_coeff), method.mol.intor_symmetric("int1e_ovlp")
    if orbitals.shape != metric.shape or np.iscomplexobj(orbitals):
        return False
    return not np.allclose(orbitals.T @ metric @ orbitals, np.eye(len(metric)), atol=1e-6)


def solved(method: Any) -> Any:
    """A copy that has been run, from its orbitals if it has any."""
    new = copied(method, method.mol.copy())
    mf = getattr(new, "_scf", new)
    for part in {id(x): x for x in (mf, new)}.values():
        if part.mo_coeff is not None and len(set(np.shape(part.mo_coeff))) == 1:
            # Their polar factor holds them over Löwdin's atomic orbitals of the old geometry.
            turn = scipy.linalg.polar(np.asarray(part.mo_coeff))[0]
            metric = new.mol.intor_symmetric("int1e_ovlp")
            part.mo_coeff = purified(new.mol, lowdin(new.mol)[1] @ turn, metric)
    mf.run(conv_tol=min(mf.conv_tol, 1e-11))
    if new is not mf:
        is_scf = not isinstance(new, mc1step.CASSCF) and np.any(method.e_tot)
        if is_scf:
            groups = [np.arange(new.ncore), new.ncore + np.arange(new.ncas)]
            new.mo_coeff = pinned(new.mo_coeff, np.asarray(mf.mo_coeff), groups, mf.get_ovlp())
        new.kernel(mf.mo_coeff if new.mo_coeff is None else new.mo_coeff)
    return new


def reconverged(old: Any, states: list[State], mol: gto.Mole) -> Any:
    """A copy of an SCF or CAS object, converged for `mol` from its own orbitals and `states`."""
    new = copied(old, mol)
    try:
        if isinstance(old, casci.CASBase):
            _converge_cas(new, old, states)
        else:
            _converge_scf(new, old)
    except (ArithmeticError, AssertionError, RuntimeError, np.linalg.LinAlgError) as error:
        raise ConvergenceError(f"PySCF failed on the reference: {error!r}") from error
    return new


def _converge_scf(mf: Any, old: Any) -> None:
    mol = mf.mol
    if vars(mf).get("irrep_nelec") and mol.groupname != old.mol.groupname:
        mf.irrep_nelec = _occupations_in_subgroup(old, mol)
    mf.conv_tol, mf.conv_tol_grad, mf.max_cycle = 1e-11, _GRADIENT, max(mf.max_cycle, 100)
    mf.mo_coeff, mf.mo_energy = transport(old.mol, mol) @ np.asarray(old.mo_coeff), None
    mf.kernel(dm0=np.asarray(mf.make_rdm1(mf.mo_coeff, np.asarray(old.mo_occ))))
    _require_converged(mf, "SCF", lambda: mf.get_grad(mf.mo_coeff, mf.mo_occ))


def _occupations_in_subgroup(old: Any, mol: gto.Mole) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for name, count in old.get_irrep_nelec().items():
        irrep = descended(symm.irrep_name2id(old.mol.groupname, name), old.mol, mol)
        name = symm.irrep_id2name(mol.groupname, irrep)
        merged[name] = np.add(merged.get(name, 0), count)
    return {name: tuple(n.tolist()) if n.ndim else int(n) for name, n in merged.items()}


def _converge_cas(mc: Any, old: Any, states: list[State]) -> None:
    mol, optimised = mc.mol, isinstance(mc, mc1step.CASSCF)
    metric = mol.intor_symmetric("int1e_ovlp")
    orbitals = purified(mol, transport(old.mol, mol) @ np.asarray(old.mo_coeff), metric)
    from_scf = [np.arange(mc.ncore), mc.ncore + np.arange(mc.ncas)]
    if optimised:
        fixed = 0 if mc.frozen is None else mc.frozen
        from_scf = [np.arange(fixed) if np.ndim(fixed) == 0 else np.array(fixed, dtype=np.intp)]
    if any(group.size for group in from_scf):
        _converge_scf(mc._scf, old._scf)
        orbitals = pinned(orbitals, np.asarray(mc._scf.mo_coeff), from_scf, metric)
    else:
        mc._scf.mo_coeff, mc._scf.mo_energy = orbitals, None
        mc._scf.get_jk(mol, np.zeros_like(metric))  # it then keeps its integrals, if they fit
    _set_up_solvers(mc, old, states)
    vectors = [state.ci.copy() for state in states]
    mc.ci = vectors if isinstance(old.ci, list | tuple) else vectors[0]
    mc.natorb = False
    if not optimised:
        if not mc.canonicalization:  # the core and the virtuals are then the SCF's, one by one
            alone = [np.array([k]) for k in range(orbitals.shape[1]) if k not in from_scf[1]]
            orbitals = pinned(orbitals, np.asarray(mc._scf.mo_coeff), [from_scf[1], *alone], metric)
        mc.kernel(orbitals, mc.ci)
        _require_converged(mc, "CASCI", lambda: _residuals(mc))
        return
    mc.conv_tol, mc.conv_tol_grad, mc.max_cycle_macro = 1e-11, _GRADIENT, 50
    mc.ah_conv_tol, mc.ah_lindep, mc.canonicalization = 1e-20, 1e-22, True
    mc.kernel(orbitals, mc.ci)
    _require_converged(mc, "CASSCF", mc.get_grad)


def _residuals(mc: Any) -> Real:
    """How far a CASCI's vectors still move when its solver goes on."""
    before = np.concatenate([np.ravel(x) for x in mc.ci])
    mc.kernel(mc.mo_coeff, mc.ci)
    return np.abs(np.concatenate([np.ravel(x) for x in mc.ci])) - np.abs(before)


def _set_up_solvers(mc: Any, old: Any, states: list[State]) -> None:
    """Each solver keeps its irrep, or what that has become in a subgroup."""
    solvers, first = vars(mc.fcisolver).get("fcisolvers", [mc.fcisolver]), 0
    for solver in solvers:
        if mc.mol.symmetry and getattr_static(solver, "wfnsym", False) is not False:
            solver.wfnsym = descended(_irrep(old, solver.wfnsym, states[first]), old.mol, mc.mol)
        first += count_states(solver)
    if mc.mol.symmetry and solvers[0] is not mc.fcisolver:
        mc.fcisolver.wfnsym = solvers[0].wfnsym  # a mixture has a copy of its first solver's
    for solver in (mc.fcisolver, *solvers):
        # In a linear group it also pairs x and y orbitals, which PySCF cannot always find again.
        if mc.mol.groupname != old.mol.groupname or mc.mol.groupname not in ("Dooh", "Coov"):
            solver.orbsym = None
        solver.conv_tol, solver.max_cycle = 1e-13, 300
        solver.lindep, solver.conv_tol_residual = 1e-22, _GRADIENT / 10
    follow(solvers, states, mc.mol.groupname != old.mol.groupname)


def _irrep(mc: Any, named: Any, state: State) -> int:
    mol = mc.mol
    if named is not None:
        return int(symm.irrep_name2id(mol.groupname, named) if isinstance(named, str) else named)
    active = np.asarray(mc.mo_coeff)[:, mc.ncore :][:, : mc.ncas]
    orbsym = np.asarray(symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, active))
    irreps = determinant_irreps(orbsym % 10, state.n_electrons)
    return int(np.bincount(irreps.ravel(), state.ci.ravel() ** 2).argmax())


def _require_converged(method: Any, name: str, gradient: Callable[[], Real]) -> None:
    if not np.all(method.converged) and not np.linalg.norm(gradient()) < _ACCEPTABLE:
        advice = " Active orbitals that are nearly full or empty are a usual cause."
        if name == "SCF":
            is_linear = method.mol.groupname in ("Dooh", "Coov")
            advice = " A degenerate state needs the subgroup C2v or D2h." * is_linear
        raise ConvergenceError(
            f"The {name} did not converge at this geometry as tightly as differences of energies "
            f"need.{advice}"
        )
    method.converged = True
