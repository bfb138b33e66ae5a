"""CCSD(T), CASPT2 and NEVPT2 on the references and frozen cores that ctgpu gets."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import cc, mcscf, mp, scf

from bench import worker
from bench.accuracy import caspt2


def ccsd_t(reference: Any, frozen: int) -> float | None:
    """On the RHF or ROHF below the reference, with unrestricted amplitudes for an open shell."""
    mf = getattr(reference, "_scf", reference)
    if mf.mol.nelectron == 1:
        return float(mf.e_tot)
    solver = cc.CCSD(_semicanonical(mf, frozen) if mf.mol.spin else mf, frozen=frozen)
    integrals = solver.set(conv_tol=1e-7, conv_tol_normt=1e-4, max_cycle=100).ao2mo()
    solver.kernel(eris=integrals)
    if not (mf.converged and solver.converged):
        return None
    return float(solver.e_tot + solver.ccsd_t(eris=integrals))


def _semicanonical(rohf: Any, frozen: int) -> Any:
    """The determinant as a UHF object, in the orbitals that (T) assumes."""
    uhf, orbitals = scf.UHF(rohf.mol.copy().set(symmetry=False)), []
    uhf._eri, uhf.converged, uhf.e_tot = rohf._eri, rohf.converged, rohf.e_tot
    ordered = np.asarray(rohf.mo_coeff)[:, np.lexsort((rohf.mo_energy, -rohf.mo_occ))]
    for fock, n in zip(uhf.get_fock(dm=np.asarray(rohf.make_rdm1())), rohf.nelec, strict=True):
        core, *spaces = np.split(ordered, [frozen, n], axis=1)
        orbitals.append(np.hstack([core, *(c @ np.linalg.eigh(c.T @ fock @ c)[1] for c in spaces)]))
    uhf.mo_coeff = np.array(orbitals)
    uhf.mo_occ = (np.arange(ordered.shape[1]) < np.array(rohf.nelec)[:, None]).astype(float)
    return uhf


def second_order(reference: Any, frozen: int, method: str) -> list[float]:
    """CASPT2 or strongly contracted NEVPT2 for each state. On RHF both are MP2."""
    if isinstance(reference, scf.hf.SCF):
        if reference.mol.nelectron == 1:
            return [float(reference.e_tot)]
        if not reference.mol.spin:
            return [float(mp.MP2(reference, frozen=frozen).run().e_tot)]
    states = _states(reference)
    if method == "CASPT2":
        return caspt2.energies(states, frozen)
    return [worker.nevpt2(state, frozen)["energy"] for state in states]


def _states(reference: Any) -> list[Any]:
    """Each state as a plain CASCI."""
    mf = getattr(reference, "_scf", reference)
    orbitals = np.asarray(reference.mo_coeff)
    if mf is reference:
        size, orbitals = mf.mol.spin, orbitals[:, np.argsort(-mf.mo_occ, kind="stable")]
        found = [((size, 0), np.ones((1, 1)), mf.e_tot)]
    elif solvers := getattr(reference.fcisolver, "fcisolvers", None):
        size, n = reference.ncas, sum(reference.nelecas)
        spins = [((n + s.spin) // 2, (n - s.spin) // 2) for s in solvers for _ in range(s.nroots)]
        found = list(zip(spins, reference.ci, reference.e_states, strict=True))
    else:
        size, found = reference.ncas, [(reference.nelecas, reference.ci, reference.e_tot)]
    plain = scf.hf.RHF(mf.mol)  # an ROHF's field has two spins, which NEVPT2 cannot take
    plain._eri = mf._eri
    return [
        mcscf.casci.CASCI(plain, size, electrons).set(
            mo_coeff=orbitals, ci=np.array(ci), e_tot=energy
        )
        for electrons, ci, energy in found
    ]
