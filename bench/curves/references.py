"""The CASSCF and FCI calculations at the points of the curves."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from pyscf import fci, mcscf

from bench import molecules
from bench.curves.catalogue import CURVES
from bench.molecules import Recipe, Reference
from ctgpu._carry.transport import pinned, transport


@lru_cache(maxsize=2)
def reference(name: str, x: float) -> Reference:
    """``(converged CASSCF, frozen)`` at one point of a curve. It is kept on disk."""
    curve, x = CURVES[name], float(x)
    recipe = replace(curve.recipe(x), cached=True)
    large_singlet = _is_large(recipe) and recipe.electrons[0] == recipe.electrons[1]
    if curve.start is None or (curve.start == x and not large_singlet):
        return molecules.build(recipe)
    digest = hashlib.sha256(repr((molecules.CACHE_VERSION, recipe, curve.start)).encode())
    path = molecules.OUT / "references" / f"{recipe.name}-{digest.hexdigest()[:12]}.npz"
    if path.exists():
        return molecules._restore(recipe, path), recipe.frozen
    inner = [p for p in curve.points if curve.start <= p < x or x < p <= curve.start]
    if inner:
        mc = _continued(recipe, reference(name, min(inner, key=lambda p: abs(p - x)))[0])
    else:
        mc = _converged(recipe, molecules._mean_field(recipe).run())
    molecules._store(mc, path)
    return mc, recipe.frozen


def _continued(recipe: Recipe, before: Any) -> Any:
    """The CASSCF of ``recipe``, started from the orbitals and the state of a nearby geometry."""
    mf = molecules._mean_field(recipe)
    carry = transport(before.mol, mf.mol)
    mf.run(carry @ np.asarray(before._scf.make_rdm1()) @ carry.T)
    orbitals = carry @ np.asarray(before.mo_coeff)
    if recipe.freeze_in_casscf:  # then the frozen orbitals must be those of this geometry's SCF
        core = np.asarray(mf.mo_coeff)[:, : recipe.frozen]
        orbitals = pinned(orbitals, core, [np.arange(recipe.frozen)], mf.get_ovlp())
    return _converged(recipe, mf, orbitals, np.array(before.ci))


def _is_large(recipe: Recipe) -> bool:
    return sum(recipe.active.values()) >= 10


def _converged(recipe: Recipe, mf: Any, orbitals: Any = None, ci: Any = None) -> Any:
    mc = molecules._casscf(recipe, mf)
    spin = recipe.electrons[0] - recipe.electrons[1]
    if _is_large(recipe):  # a spin penalty would be most of the cost, so check the spin instead
        mc.fcisolver = (fci.direct_spin1_symm if spin else fci.direct_spin0_symm).FCI(mf.mol)
        mc.fcisolver.set(wfnsym=recipe.state, conv_tol=recipe.conv_tol / 10)
    if orbitals is None:
        orbitals = mcscf.sort_mo_by_irrep(mc, mf.mo_coeff, recipe.active, recipe.core)
    mc.kernel(orbitals, ci)
    if not mc.converged or abs(fci.spin_square(mc.ci, mc.ncas, mc.nelecas)[1] - spin - 1) > 1e-3:
        raise RuntimeError(f"the CASSCF of {recipe.name} did not converge to its spin: {recipe}")
    return mc


def full_ci(
    mc: Any, frozen: int, state: Any = None, spin: int | None = None, roots: int = 1
) -> Any:
    """Frozen-core FCI in the orbitals of ``mc``, by default for its own irrep and spin 2S."""
    spin = mc.nelecas[0] - mc.nelecas[1] if spin is None else spin
    n = mc.mol.nelectron - 2 * frozen
    exact = mcscf.CASCI(mc._scf, mc.mo_coeff.shape[1] - frozen, ((n + spin) // 2, (n - spin) // 2))
    exact.canonicalization = False
    if spin == 0:  # this solver has no triplets, and is much quicker than a spin penalty
        exact.fcisolver = fci.direct_spin0_symm.FCI(mc.mol)
    exact.fcisolver.wfnsym = mc.fcisolver.wfnsym if state is None else state
    exact.fcisolver.set(
        nroots=roots, conv_tol=1e-9 if roots == 1 else 1e-7, max_cycle=300, max_space=24
    )
    exact.kernel(mc.mo_coeff)
    vectors = exact.ci if roots > 1 else [exact.ci]
    found = [fci.spin_square(c, exact.ncas, exact.nelecas)[1] for c in vectors]
    if not (exact.converged and np.allclose(found, spin + 1, atol=0.01)):
        raise RuntimeError(f"FCI did not converge to multiplicity {spin + 1}: it has {found}")
    return exact
