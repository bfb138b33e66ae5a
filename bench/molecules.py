"""The CASSCF references that the benchmarks and the tests share.

Every builder returns ``(converged CASSCF, frozen)``, where ``frozen`` counts the lowest core
orbitals that stay uncorrelated. Lengths are in ångström. The costly references are kept under
``bench/out/references``; delete that folder to compute them afresh.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import df, fci, gto, mcscf, scf, symm
from pyscf.lib import tag_array

from bench import fitted

OUT = Path(__file__).parent / "out"
CACHE_VERSION = 1

Atoms = tuple[tuple[str, tuple[float, float, float]], ...]
Reference = tuple[Any, int]


@dataclass(frozen=True)
class Recipe:
    """Everything that determines one CASSCF calculation."""

    name: str
    atoms: Atoms
    basis: str | dict[str, str]
    group: str
    core: dict[str, int]
    active: dict[str, int]
    electrons: tuple[int, int]  # active α and β electrons
    state: str
    frozen: int
    scf_electrons: Mapping[str, int | tuple[int, int]]  # the configuration of the starting SCF
    scf_spin: int = 0
    freeze_in_casscf: bool = False  # keep the frozen orbitals as the SCF left them
    conv_tol: float = 1e-11
    symmetry: bool = True
    density_fit: bool = False
    cached: bool = False


def h2o(x: float = 1.0, basis: str = "cc-pvdz", symmetry: bool = True) -> Reference:
    """Water, CAS(6,5), with both bonds at ``x`` times their equilibrium length."""
    return build(h2o_recipe(x, basis, symmetry))


def n2(
    r: float = 1.0, basis: str = "6-31g", symmetry: bool = True, density_fit: bool = False
) -> Reference:
    """Nitrogen, CAS(6,6), at bond length ``r``."""
    return build(n2_recipe(r, basis, symmetry, density_fit))


def hf(r: float = 0.92, basis: str = "6-31g", symmetry: bool = True) -> Reference:
    """Hydrogen fluoride, CAS(2,2), at bond length ``r``."""
    recipe = Recipe(
        name="hf",
        atoms=_diatomic("F", "H", r),
        basis=basis,
        group="C2v",
        core={"A1": 2, "B1": 1, "B2": 1},
        active={"A1": 2},
        electrons=(1, 1),
        state="A1",
        frozen=1,
        scf_electrons={"A1": 6, "B1": 2, "B2": 2},
        symmetry=symmetry,
    )
    return build(recipe)


def oh(r: float = 0.97, basis: str = "6-31g", symmetry: bool = True) -> Reference:
    """The hydroxyl radical, CAS(5,4) with the hole in B1, at bond length ``r``."""
    recipe = Recipe(
        name="oh",
        atoms=_diatomic("O", "H", r),
        basis=basis,
        group="C2v",
        core={"A1": 2},
        active={"A1": 2, "B1": 1, "B2": 1},
        electrons=(3, 2),
        state="B1",
        frozen=1,
        scf_electrons={"A1": (3, 3), "B1": (1, 0), "B2": (1, 1)},
        scf_spin=1,
        symmetry=symmetry,
    )
    return build(recipe)


def feo(r: float = 1.65) -> Reference:
    """The ⁵Δ state of FeO, CAS(12,12), as Yanai and Chan set it up."""
    return build(feo_recipe(r))


def benzene(basis: str = "cc-pvdz", symmetry: bool = True, density_fit: bool = False) -> Reference:
    """Benzene with its six π orbitals active."""
    return build(benzene_recipe(basis, symmetry, density_fit))


def h2o_recipe(x: float, basis: str, symmetry: bool = True) -> Recipe:
    half = np.radians(109.57) / 2
    y, z = float(0.9929 * x * np.sin(half)), float(0.9929 * x * np.cos(half))
    return Recipe(
        name="h2o",
        atoms=(("O", (0.0, 0.0, 0.0)), ("H", (0.0, y, z)), ("H", (0.0, -y, z))),
        basis=basis,
        group="C2v",
        core={"A1": 2},
        active={"A1": 2, "B1": 1, "B2": 2},
        electrons=(3, 3),
        state="A1",
        frozen=1,
        scf_electrons={"A1": 6, "B1": 2, "B2": 2},
        symmetry=symmetry,
    )


def n2_recipe(r: float, basis: str, symmetry: bool = True, density_fit: bool = False) -> Recipe:
    return Recipe(
        name="n2",
        atoms=(("N", (0.0, 0.0, r / 2)), ("N", (0.0, 0.0, -r / 2))),
        basis=basis,
        group="D2h",
        core={"Ag": 2, "B1u": 2},
        active={"Ag": 1, "B1u": 1, "B2u": 1, "B3u": 1, "B2g": 1, "B3g": 1},
        electrons=(3, 3),
        state="Ag",
        frozen=2,
        scf_electrons={"Ag": 6, "B1u": 4, "B2u": 2, "B3u": 2},
        symmetry=symmetry,
        density_fit=density_fit,
    )


def feo_recipe(r: float) -> Recipe:
    return Recipe(
        name="feo",
        atoms=_diatomic("Fe", "O", r),
        basis={"Fe": "roosdz@5s4p3d1f", "O": "roosdz@3s2p1d"},
        group="C2v",
        core={"A1": 7, "B1": 2, "B2": 2},
        active={"A1": 5, "B1": 3, "B2": 3, "A2": 1},
        electrons=(8, 4),
        state="A2",
        frozen=10,
        scf_electrons={"A1": 20, "B1": 6, "B2": 6, "A2": 2},
        freeze_in_casscf=True,
        conv_tol=1e-9,
        cached=True,
    )


def benzene_recipe(basis: str, symmetry: bool = True, density_fit: bool = False) -> Recipe:
    angles = np.radians(np.arange(0, 360, 60))
    atoms = tuple(
        (element, (round(float(r * np.cos(a)), 10), round(float(r * np.sin(a)), 10), 0.0))
        for element, r in (("C", 1.397), ("H", 1.397 + 1.084))
        for a in angles
    )
    core = {"Ag": 6, "B1g": 3, "B2u": 4, "B3u": 5}
    return Recipe(
        name="benzene",
        atoms=atoms,
        basis=basis,
        group="D2h",
        core=core,
        active={"B1u": 2, "B2g": 2, "B3g": 1, "Au": 1},
        electrons=(3, 3),
        state="Ag",
        frozen=6,
        scf_electrons={**{k: 2 * n for k, n in core.items()}, "B1u": 2, "B2g": 2, "B3g": 2},
        conv_tol=1e-8 if density_fit else 1e-10,
        symmetry=symmetry,
        density_fit=density_fit,
        cached=True,
    )


def naphthalene_recipe(basis: str) -> Recipe:
    """Fitted, with the ten π orbitals active. The long axis is x, and z is normal to the rings."""
    quadrant = (
        ("C", 0.0, 0.715),
        ("C", 1.244, 1.401),
        ("C", 2.431, 0.708),
        ("H", 1.242, 2.487),
        ("H", 3.375, 1.243),
    )
    atoms = tuple(
        (element, (x, y, 0.0))
        for element, a, b in quadrant
        for x in sorted({a, -a})
        for y in (b, -b)
    )
    core = {"Ag": 9, "B1g": 6, "B2u": 7, "B3u": 7}
    occupied = core | {"B1u": 2, "B2g": 1, "B3g": 1, "Au": 1}
    return Recipe(
        name="naphthalene",
        atoms=atoms,
        basis=basis,
        group="D2h",
        core=core,
        active={"B1u": 3, "B2g": 2, "B3g": 3, "Au": 2},
        electrons=(5, 5),
        state="Ag",
        frozen=10,
        scf_electrons={irrep: 2 * n for irrep, n in occupied.items()},
        conv_tol=1e-7,
        density_fit=True,
        cached=True,
    )


def build(recipe: Recipe) -> Reference:
    """Converge the CASSCF of ``recipe``, or restore it from the cache."""
    if not recipe.cached:
        return _converge(recipe), recipe.frozen
    symmetric = replace(recipe, symmetry=True)  # its solution is also the one without symmetry
    digest = hashlib.sha256(repr((CACHE_VERSION, symmetric)).encode()).hexdigest()[:12]
    path = OUT / "references" / f"{recipe.name}-{digest}.npz"
    if not path.exists():
        _store(_converge(symmetric), path)
    return _restore(recipe, path), recipe.frozen


def molecule(recipe: Recipe) -> Any:
    """The PySCF molecule of ``recipe``, with the spin of its starting SCF."""
    n_electrons = 2 * sum(recipe.core.values()) + sum(recipe.electrons)
    return gto.M(
        atom=list(recipe.atoms),
        basis=recipe.basis,
        spin=recipe.scf_spin,
        charge=sum(gto.charge(element) for element, _ in recipe.atoms) - n_electrons,
        symmetry=recipe.group if recipe.symmetry else False,
        verbose=0,
    )


def _diatomic(first: str, second: str, r: float) -> Atoms:
    return ((first, (0.0, 0.0, 0.0)), (second, (0.0, 0.0, float(r))))


def _mean_field(recipe: Recipe) -> Any:
    mf = scf.RHF(molecule(recipe))
    if recipe.density_fit:
        mf = mf.density_fit(auxbasis=df.make_auxbasis(mf.mol))  # generated, where there is no set
        mf.with_df.max_memory = 8000  # so that the largest fit stays in memory, and is cached
    mf.chkfile = None
    mf.conv_tol = 1e-11
    mf.max_cycle = 200
    if recipe.symmetry:
        mf.irrep_nelec = dict(recipe.scf_electrons)
    return mf


def _casscf(recipe: Recipe, mf: Any) -> Any:
    mc = mcscf.CASSCF(mf, sum(recipe.active.values()), recipe.electrons)
    mc.conv_tol = recipe.conv_tol
    mc.max_cycle_macro = 200
    mc.fcisolver.conv_tol = recipe.conv_tol / 10
    if recipe.freeze_in_casscf:
        mc.frozen = recipe.frozen
    if recipe.symmetry:
        mc.fcisolver.wfnsym = recipe.state
    spin = (recipe.electrons[0] - recipe.electrons[1]) / 2
    mc.fix_spin_(ss=spin * (spin + 1))
    return mc


def _converge(recipe: Recipe) -> Any:
    mf = _mean_field(recipe)
    if recipe.symmetry and recipe.cached and recipe.density_fit:
        mc = _large_casscf(recipe, mf)
    elif recipe.symmetry:
        mc = _casscf(recipe, mf.run())
        mc.kernel(mcscf.sort_mo_by_irrep(mc, mf.mo_coeff, recipe.active, recipe.core))
    else:
        # Irreps are what select the active orbitals and the state, so start from that solution.
        start, _ = build(replace(recipe, symmetry=True))
        mc = _casscf(recipe, mf.run(np.asarray(start._scf.make_rdm1())))
        mc.kernel(np.array(start.mo_coeff), np.array(start.ci))
    if not mc.converged:
        raise RuntimeError(f"the CASSCF of {recipe.name} did not converge: {recipe}")
    return mc


def _large_casscf(recipe: Recipe, mf: Any) -> Any:
    mc = _casscf(recipe, mf.run(conv_tol=recipe.conv_tol))
    if recipe.electrons[0] == recipe.electrons[1]:  # cheaper than a penalty on the spin
        mc.fcisolver = fci.direct_spin0_symm.FCI(mf.mol)
        mc.fcisolver.set(wfnsym=recipe.state, conv_tol=recipe.conv_tol / 10)
    start = mcscf.sort_mo_by_irrep(mc, fitted.valence_first(mf), recipe.active, recipe.core)
    fitted.converge(mc, start)
    return mc


def _store(mc: Any, path: Path) -> None:
    """Keep what a live calculation holds, the integrals it has in memory included."""
    mf = mc._scf
    arrays = {f"mc_{key}": getattr(mc, key) for key in _CASSCF_FIELDS}
    arrays |= {f"mf_{key}": getattr(mf, key) for key in _SCF_FIELDS}
    if isinstance(mf._eri, np.ndarray):
        arrays["eri"] = mf._eri
    if isinstance(getattr(getattr(mf, "with_df", None), "_cderi", None), np.ndarray):
        arrays["cderi"] = mf.with_df._cderi
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{os.getpid()}.npz")
    np.savez(unfinished, **arrays)
    unfinished.replace(path)


def _restore(recipe: Recipe, path: Path) -> Any:
    mf = _mean_field(recipe)
    with np.load(path) as stored:
        for key in _SCF_FIELDS:
            setattr(mf, key, stored[f"mf_{key}"][()])
        if "eri" in stored:
            mf._eri = stored["eri"]
        if "cderi" in stored:
            mf.with_df._cderi = stored["cderi"]
        mc = _casscf(recipe, mf)
        for key in _CASSCF_FIELDS:
            setattr(mc, key, stored[f"mc_{key}"][()])
    mol = mf.mol
    if recipe.symmetry:
        for method in (mf, mc):
            irreps = symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, method.mo_coeff)
            method.mo_coeff = tag_array(method.mo_coeff, orbsym=irreps)
        mc.fcisolver.orbsym = mc.mo_coeff.orbsym[mc.ncore : mc.ncore + mc.ncas]
    mc.fcisolver.norb, mc.fcisolver.nelec = mc.ncas, mc.nelecas
    mf.converged = mc.converged = mc.fcisolver.converged = True
    return mc


_SCF_FIELDS = ("e_tot", "mo_coeff", "mo_energy", "mo_occ")
_CASSCF_FIELDS = ("e_tot", "e_cas", "mo_coeff", "mo_energy", "ci")
