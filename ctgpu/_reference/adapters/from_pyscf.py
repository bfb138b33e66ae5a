"""Read a PySCF SCF or CAS object, without changing it."""

from __future__ import annotations

from inspect import getattr_static
from typing import Any

import numpy as np
from pyscf import df, gto
from pyscf.df.df_jk import _DFHF
from pyscf.mcscf import casci, mc1step, ucasci
from pyscf.mcscf.df import _DFCAS
from pyscf.scf import hf, uhf
from pyscf.soscf.newton_ah import _CIAH_SOSCF
from pyscf.symm.param import IRREP_ID_TABLE
from scipy.linalg import solve_triangular

from ctgpu._arrays import Index, Real
from ctgpu._errors import InputError, warn
from ctgpu._reference import checks
from ctgpu._reference.adapters.gpu import as_pyscf
from ctgpu._reference.adapters.pyscf_states import ActiveSolution, cas_states
from ctgpu._reference.atoms import lacks_core
from ctgpu._reference.ci.wavefunction import CIStates
from ctgpu._reference.eri.repulsion import Direct, Fitted, Repulsion, Stored, same_row
from ctgpu._reference.source import RawReference, choose_states
from ctgpu._reference.symmetry import ABELIAN_SUBGROUP, PointGroup

LOOSE = 1e-6
"""An energy threshold above this leaves errors of about its square root in the wavefunction."""
_ORTHONORMAL, _FAR_OFF = 1e-6, 1e-2

_MISMATCH = (
    "Run kernel() again if the orbitals, the CI vector or the molecule changed after it. "
    "An energy with terms beyond get_hcore() and the two-electron integrals (an overridden "
    "get_veff, a dispersion correction, a functional) cannot be used."
)
_MIXED_FIT = (
    "Its SCF is density-fitted and it is not, so its energy mixes fitted and exact integrals; "
    "PySCF's newton() drops the fitting. Use mcscf.CASSCF(mf, ...).newton().density_fit(), or "
    "leave newton() out."
)
_OTHER_BASIS = (
    "If the molecule has changed, run kernel() again; a model Hamiltonian must override get_ovlp."
)
_ROUNDED = (
    "If the orbitals or the coordinates have few decimals, replace the orbitals by "
    "pyscf.lo.orth.vec_lowdin(mo_coeff, mf.get_ovlp()), and run the calculation from those."
)


def pyscf_source(method: Any, root: int | None) -> RawReference:
    """A CASSCF, CASCI, RHF or ROHF object in the common form."""
    method = as_pyscf(method)
    is_cas = isinstance(method, casci.CASBase)
    mf = as_pyscf(method._scf) if is_cas else method
    _refuse_unsupported(method, mf)
    if method.mo_coeff is None or (_has_no_state(method) and not method.e_tot):
        raise InputError(f"This {type(method).__name__} has not been run: call kernel() first.")
    orbitals = checks.real_array("mo_coeff", method.mo_coeff).copy()
    if orbitals.ndim != 2:
        raise InputError("mo_coeff must be one matrix: alpha and beta orbitals must be the same.")
    n = len(orbitals)
    hcore = checks.symmetric_matrix("get_hcore()", method.get_hcore(), n)
    metric = checks.symmetric_matrix("get_ovlp()", mf.get_ovlp(), n)
    mol = _with_basis(mf.mol) if mf.mol.natm and mf.mol.nao == n else None
    group, (core, active) = _point_group(mol), _core_and_active(method, orbitals.shape[1])
    orbitals, error = _orthonormal(orbitals, metric, group, np.concatenate([core, active]))
    hint = _ROUNDED if error > 1e-8 else _MISMATCH
    if is_cas and isinstance(mf, _DFHF) and mf.with_df and not isinstance(method, _DFCAS):
        hint = _MIXED_FIT

    if is_cas:
        solution = cas_states(method, root)
    else:
        choose_states(1, None, root)
        solution = ActiveSolution(CIStates.determinant((len(active), 0)), float(mf.e_tot))
    _warn_if_loose(method, mf)

    repulsion = _repulsion(method, mf, mol, n)
    if mol is not None and np.allclose(metric, mol.intor_symmetric("int1e_ovlp")):  # not a model
        _warn_if_stale(mol, repulsion)
        _warn_of_missing_potentials(mol)
    return RawReference(
        constant=float(method.energy_nuc()),
        hcore=hcore,
        metric=metric,
        repulsion=repulsion,
        orbitals=orbitals,
        core=core,
        active=active,
        wavefunction=solution.wavefunction,
        energy=solution.energy,
        approximate=solution.approximate,
        penalty=solution.penalty,
        mismatch_hint=hint,
        group=group,
        mol=mol,
    )


def _core_and_active(method: Any, n_orbitals: int) -> tuple[Index, Index]:
    """An SCF's open shells are its active orbitals."""
    if isinstance(method, casci.CASBase):
        if method.ncore + method.ncas > n_orbitals:
            raise InputError("mo_coeff has fewer columns than ncore + ncas.")
        return np.arange(method.ncore), np.arange(method.ncore, method.ncore + method.ncas)
    occupations = checks.real_array("mo_occ", method.mo_occ, (n_orbitals,))
    whole = np.clip(np.rint(occupations), 0, 2)
    if checks.largest(occupations - whole) > 1e-8:
        raise InputError(
            "mo_occ has fractional occupations, so it is no determinant. "
            "Put those orbitals in the active space of a CASCI or CASSCF."
        )
    return np.flatnonzero(whole == 2), np.flatnonzero(whole == 1)


def _orthonormal(
    orbitals: Real, metric: Real, group: PointGroup | None, first: Index
) -> tuple[Real, float]:
    """The orbitals, and their error in orthonormality. A large one is refused.

    PySCF finds a group in coordinates that hold it to only 1e-5 bohr, and then never sees that
    functions of different irreps overlap. As much as that explains is not counted, but mended by
    Gram and Schmidt, with some orbitals `first` so that their spans stay as they are.
    """
    overlaps = orbitals.T @ metric @ orbitals
    error = checks.largest(overlaps - np.eye(len(overlaps)))
    if error <= _ORTHONORMAL:
        return orbitals, error
    if group and error < _FAR_OFF:
        error = max(error - float(np.linalg.norm(group.forbidden(metric, orbitals), 2)), 0.0)
    if error > _ORTHONORMAL:
        cure = _ROUNDED if error < _FAR_OFF else _OTHER_BASIS
        raise InputError(f"mo_coeff is not orthonormal (off by {error:.1e}). {cure}")
    order = np.concatenate([first, np.setdiff1d(np.arange(len(overlaps)), first)])
    lower = np.linalg.cholesky(overlaps[np.ix_(order, order)])
    turned: Real = solve_triangular(lower, orbitals[:, order].T, lower=True)
    return turned.T[:, np.argsort(order)], error


def _has_no_state(method: Any) -> bool:
    if isinstance(method, casci.CASBase):
        return method.ci is None and np.ndim(method.e_tot) == 0
    return not method.converged


def _refuse_unsupported(method: Any, mf: Any) -> None:
    name = type(method).__name__
    if not isinstance(mf, hf.SCF):
        raise InputError(
            "The reference must be a PySCF CASSCF, CASCI, RHF or ROHF object, or a "
            f"ctgpu.Reference, not {name}."
        )
    if not isinstance(mf.mol, gto.Mole) or hasattr(type(mf.mol), "lattice_vectors"):
        raise InputError(f"This {name} is periodic, and ctgpu treats only molecules.")
    if isinstance(method, uhf.UHF | ucasci.UCASBase):
        raise InputError(
            f"{name} is spin-unrestricted, and ctgpu needs the same orbitals for both spins. "
            "Use ROHF, or a restricted CASCI or CASSCF."
        )
    if method is mf and not isinstance(mf, hf.RHF):
        raise InputError(
            f"{name} has general or complex spin orbitals, and ctgpu needs real spatial ones. "
            "Use RHF or ROHF; sfx2c1e() adds scalar relativity."
        )
    if isinstance(method, hf.KohnShamDFT):
        raise InputError(
            f"{name} is a Kohn-Sham calculation, whose energy is not that of a wavefunction. "
            "Use RHF or ROHF, or run a CASCI in its orbitals."
        )
    # Asking a PySCF object for an attribute that it lacks imports all of PySCF, in 0.1 s.
    if any(getattr_static(part, "with_solvent", None) is not None for part in (method, mf)):
        raise InputError(
            f"This {name} has a solvent model, whose field depends on the density, and ctgpu "
            "cannot include that. Use a gas-phase reference, or put a fixed field in get_hcore."
        )


def _warn_if_loose(method: Any, mf: Any) -> None:
    name = type(method).__name__
    is_casci = method is not mf and not isinstance(method, mc1step.CASSCF)
    if not np.all(method.converged):
        fault = f"The {name} reference is not converged"
    elif is_casci and mf.e_tot and not mf.converged and not _stopped_early(mf):
        fault = f"The SCF behind this {name} is not converged"
    else:
        threshold = getattr(method.fcisolver if is_casci else method, "conv_tol", None)
        if threshold is None or threshold <= LOOSE:
            return
        fault = f"The {name} reference is only loosely converged (conv_tol={threshold:g})"
    warn(f"{fault}. The L-CTSD energy is first order in its errors: converge it to 1e-9 or better.")


def _stopped_early(mf: Any) -> bool:
    """PySCF clears `converged` when it turns a UHF into an ROHF, but keeps the count of cycles."""
    return bool(0 < vars(mf).get("cycles", 0) < mf.max_cycle)


def _with_basis(mol: Any) -> Any:
    """A molecule from a Molden file has shells but no `basis`, from which PySCF chooses a fit."""
    if mol.basis:
        return mol
    mol = mol.copy(deep=False)
    mol.basis = mol._basis
    return mol


def _warn_if_stale(mol: Any, repulsion: Repulsion) -> None:
    """PySCF keeps its integrals when a molecule is built anew, and then converges with them."""
    if isinstance(repulsion, Stored):
        name, stale = "mf._eri", not same_row(mol, repulsion.eri)
    elif isinstance(repulsion, Fitted) and repulsion.with_df._cderi is not None:
        name, fit = "mf.with_df", repulsion.with_df.auxmol
        stale = fit is not None and fit.natm == mol.natm
        stale = stale and not np.allclose(fit.atom_coords(), mol.atom_coords(), rtol=0, atol=1e-9)
    else:
        return
    if stale:
        warn(
            f"{name} does not hold this molecule's integrals, and is taken as a model Hamiltonian. "
            "If the geometry or basis has changed, they are stale and the energy is wrong: call "
            "mf.reset(mol), and run the reference again."
        )


def _warn_of_missing_potentials(mol: Any) -> None:
    bare = {mol.atom_symbol(atom) for atom in range(mol.natm) if not mol.atom_nelec_core(atom)}
    for label in sorted(bare):
        shells = mol._basis.get(label, mol._basis.get(gto.mole._rm_digit(label)))
        if shells and not gto.is_ghost_atom(label) and lacks_core(label, shells):
            warn(
                f"The basis of {label} cannot hold a 1s orbital, yet all its electrons are "
                "present. If it was made for a core potential, set mol.ecp."
            )


def _repulsion(method: Any, mf: Any, mol: Any, n: int) -> Repulsion:
    """The integrals that the energy was computed with. A fit of the Hessian alone is not one."""
    owner = method._scf if isinstance(method, _CIAH_SOSCF) else method
    if isinstance(owner, _DFHF | _DFCAS) and owner.with_df:
        if getattr(owner, "only_dfj", False) or not isinstance(owner.with_df, df.DF):
            raise InputError(
                "The reference treats Coulomb and exchange with different integrals, so it has no "
                "single Hamiltonian. Use plain density_fit(), or exact integrals."
            )
        return Fitted(owner.with_df.copy())
    eri: Real | None = mf._eri
    if eri is None and isinstance(mf, _CIAH_SOSCF):
        eri = mf._scf._eri
    if eri is not None:
        pairs = n * (n + 1) // 2
        # The usual case is not scanned: a NaN in it shows in the energy.
        usual = getattr(eri, "shape", None) == (pairs * (pairs + 1) // 2,) and eri.dtype == float
        return Stored(
            np.ascontiguousarray(eri) if usual else checks.packed_integrals("mf._eri", eri, n)
        )
    if mol is None:
        raise InputError("The orbitals are not in the molecule's basis, and mf._eri is not set.")
    return Direct(mol)


def _point_group(mol: Any) -> PointGroup | None:
    if mol is None or not mol.symmetry or mol.symm_orb is None:
        return None
    name = ABELIAN_SUBGROUP.get(mol.groupname, mol.groupname)
    functions = np.hstack(mol.symm_orb)
    if name == "C1" or functions.shape != (mol.nao, mol.nao):
        return None
    numbers = IRREP_ID_TABLE[name]
    irreps = np.repeat(np.array(mol.irrep_id) % 10, [block.shape[1] for block in mol.symm_orb])
    return PointGroup(name, tuple(sorted(numbers, key=numbers.get)), functions, irreps)
