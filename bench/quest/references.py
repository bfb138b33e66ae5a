"""The state-averaged CASSCF of an excitation. Its orbitals are kept on disk."""

from __future__ import annotations

import hashlib
from collections import Counter
from typing import Any

import numpy as np
from pyscf import fci, gto, lib, mcscf, scf, symm

from bench.molecules import OUT
from bench.quest.excitations import SPECIES, Excitation, Species

BASIS = "aug-cc-pvtz"
_ABELIAN = {"E1x": "B1", "E1y": "B2", "A1g": "Ag", "A1u": "B1u"}
_ABELIAN |= {"E1ux": "B3u", "E1uy": "B2u", "E1gx": "B2g", "E1gy": "B3g"}


def reference(excitation: Excitation) -> Any:
    return averaged(_species(excitation), excitation.average, excitation.extra)


def averaged(species: Species, average: str, extra: tuple[str, ...] = ()) -> Any:
    """Started in a small basis, whose low virtual orbitals are not diffuse."""
    name = hashlib.sha256(repr((species, average, extra)).encode())
    path = OUT / "quest" / f"{name.hexdigest()[:12]}.npy"
    mc = _casscf(species, average, len(extra), BASIS)
    if stored := path.exists():
        orbitals = np.load(path)
    else:
        small = _casscf(species, average, len(extra), "6-31+g" if extra else "6-31g")
        small._scf.kernel()
        active = Counter(species.active) + Counter(extra)
        small.conv_tol = 1e-7
        small.kernel(small.sort_mo_by_irrep(dict(active), species.core, small._scf.mo_coeff))
        orbitals = _projected(small, mc.mol)
    mc._scf.mo_coeff = orbitals
    mc._scf.get_jk(mc.mol, np.eye(mc.mol.nao))  # keeps the integrals
    if mc.mol.groupname in ("Coov", "Dooh"):
        mc.fcisolver.orbsym = _paired(mc, orbitals)
    mc.kernel(orbitals)
    if not mc.converged:
        raise RuntimeError(f"the CASSCF of {species.atoms} over {average} did not converge")
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, np.asarray(mc.mo_coeff))
    # A first CASSCF can have followed the wrong root, which new CI vectors put right.
    return mc if stored else averaged(species, average, extra)


def _paired(mc: Any, orbitals: np.ndarray) -> np.ndarray:
    """The active irreps, with x and y partners matched by order: PySCF wants equal energies."""
    active = orbitals[:, mc.ncore :][:, : mc.ncas]
    irreps = np.asarray(symm.label_orb_symm(mc.mol, mc.mol.irrep_id, mc.mol.symm_orb, active))
    ranks = np.array([float(np.sum(irreps[:k] == x)) for k, x in enumerate(irreps)])
    return lib.tag_array(irreps, degen_mapping=scf.hf_symm.map_degeneracy(ranks, irreps))


def _species(excitation: Excitation) -> Species:
    species = SPECIES[excitation.species]
    if not excitation.abelian:
        return species
    core, active = (
        {_ABELIAN.get(name, name): n for name, n in counts.items()}
        for counts in (species.core, species.active)
    )
    group = {"Coov": "C2v", "Dooh": "D2h"}[species.group]
    return species._replace(group=group, core=core, active=active)


def _casscf(species: Species, average: str, extra: int, basis: str) -> Any:
    listed = average.split()
    states = [state.strip("()") for state in listed]
    weights = np.array([not state.startswith("(") for state in listed], dtype=float)
    spin = int(states[0][0]) - 1
    mol = gto.M(
        atom=species.atoms,
        basis=basis,
        charge=species.charge,
        spin=spin,
        symmetry=species.group,
        verbose=0,
    )
    n_active = sum(species.active.values()) + extra
    mc = mcscf.CASSCF(scf.RHF(mol), n_active, mol.nelectron - 2 * sum(species.core.values()))
    solvers = []
    for state, count in Counter(states).items():
        solver, s = fci.direct_spin1_symm.FCI(mol), (int(state[0]) - 1) / 2
        solver.wfnsym, solver.spin, solver.nroots = state[1:], round(2 * s), count
        solver.conv_tol = 1e-12
        solvers.append(fci.addons.fix_spin_(solver, shift=0.3, ss=s * (s + 1)))
    mc.conv_tol, mc.chkfile, mc.max_cycle_macro = 1e-9, None, 100
    return mcscf.state_average_mix_(mc, solvers, weights / weights.sum())


def _projected(small: Any, mol: gto.Mole) -> np.ndarray:
    """The core and active orbitals in the larger basis, completed irrep by irrep."""
    metric, n = mol.intor("int1e_ovlp"), small.ncore + small.ncas
    old = np.asarray(small.mo_coeff)[:, :n]
    irreps = symm.label_orb_symm(small.mol, small.mol.irrep_id, small.mol.symm_orb, old)
    overlap = gto.intor_cross("int1e_ovlp", mol, small.mol) @ old
    occupied, virtual = np.zeros((mol.nao, n)), []
    for irrep, functions in zip(mol.irrep_id, mol.symm_orb, strict=True):
        values, axes = np.linalg.eigh(functions.T @ metric @ functions)
        whole, own = functions @ axes / np.sqrt(values), np.flatnonzero(irreps == irrep)
        q = np.linalg.qr(np.hstack([whole.T @ overlap[:, own], np.eye(len(values))]))[0]
        occupied[:, own] = whole @ q[:, : len(own)]
        virtual.append(whole @ q[:, len(own) :])
    return np.hstack([occupied, *virtual])
