"""The RHF or ROHF calculation that gives a molecule its first orbitals."""

from __future__ import annotations

from typing import Any

from pyscf import df, gto, lib, scf

from ctgpu._arrays import Real
from ctgpu._errors import ConvergenceError, InputError
from ctgpu._files import host_memory
from ctgpu._molecule.recipe import Recipe
from ctgpu._reference.auxiliary import auxiliary_basis


def hamiltonian(mol: gto.Mole, recipe: Recipe) -> Any:
    """An SCF object that has not been run."""
    mf = scf.RHF(mol)
    if recipe.x2c:
        if mol.has_ecp():
            raise InputError("`x2c` cannot be combined with a core potential")
        mf = mf.sfx2c1e()
    if recipe.density_fit:
        name = recipe.density_fit if isinstance(recipe.density_fit, str) else None
        basis = auxiliary_basis(name, mol)
        if basis is None and isinstance(mol.basis, str):
            # PySCF would take the set that goes with this name, even if it lacks an element.
            own = df.make_auxbasis(mol)
            basis = None if all(isinstance(x, str) for x in own.values()) else own
        mf = mf.density_fit(auxbasis=basis)
    mf.chkfile = None
    # PySCF decides by this whether to hold the integrals, and knows of no ulimit or cgroup.
    mf.max_memory = min(mf.max_memory, host_memory.allowed() / 1e6 + lib.current_memory()[0])
    if recipe.density_fit:
        mf.with_df.max_memory = mf.max_memory
    mf.conv_tol, mf.conv_tol_grad, mf.max_cycle = 1e-11, 1e-7, 100
    return mf


def mean_field(mol: gto.Mole, recipe: Recipe, density: Real | None = None) -> Any:
    """Run the SCF, with a second-order solver in reserve."""
    mf = hamiltonian(mol, recipe)
    mf.kernel(dm0=density)
    if not mf.converged:
        second = mf.newton()
        second.conv_tol_grad = 1e-6
        second.kernel(mf.mo_coeff, mf.mo_occ)
        for name in ("mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged"):
            setattr(mf, name, getattr(second, name))
    if not mf.converged and not (recipe.has_active_space and recipe.casscf):
        raise ConvergenceError("the SCF did not converge; check the geometry, charge and spin")
    return mf
