"""Small references that differ from rank to rank, as those of separate calculations do."""

from functools import cache

import numpy as np
from pyscf import ao2mo, gto, mcscf, scf
from scipy.linalg import block_diag, expm

import ctgpu

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"
LIH = {"atoms": "Li 0 0 0; H 0 0 1.6", "active": (2, 2)}
TIGHT = {"conv_tol": 1e-7, "verbose": 0}


@cache
def mean_field(atoms=WATER, basis="6-31g", symmetry=False):
    return scf.RHF(gto.M(atom=atoms, basis=basis, symmetry=symmetry, verbose=0)).run(conv_tol=1e-11)


def orbitals(mf, rank, n_core, n_active):
    """Ranks after the first get other signs and, without symmetry, are turned and perturbed."""
    c, random = mf.mo_coeff, np.random.default_rng(rank)
    n = c.shape[1]
    if rank and not mf.mol.symmetry:
        sizes = n_core, n_active, n - n_core - n_active
        k = block_diag(*(random.normal(size=(m, m)) for m in sizes))
        k += 1e-4 * random.normal(size=(n, n))
        c = c @ expm(k - k.T)
    return np.asarray(c) * (random.choice([-1, 1], n) if rank else 1)


@cache
def casci(rank, atoms=WATER, basis="6-31g", symmetry=False, active=(4, 4)):
    mf = mean_field(atoms, basis, symmetry)
    mc = mcscf.CASCI(mf, *active)
    mc.canonicalization, mc.fcisolver.conv_tol = False, 1e-12
    return mc.run(orbitals(mf, rank, mc.ncore, mc.ncas))


def averaged(rank):
    mc = mcscf.CASCI(mean_field(), 2, 2).fix_spin_(ss=0).state_average_([0.5, 0.5])
    return mc.run(orbitals(mean_field(), rank, 4, 2))


def record(rank):
    """Plain arrays over the rank's own orbitals."""
    mc = casci(rank)
    c = mc.mo_coeff
    return ctgpu.Reference(
        h1=c.T @ mc.get_hcore() @ c,
        eri=ao2mo.full(mc._scf._eri, c),
        e_core=mc.energy_nuc(),
        ncore=mc.ncore,
        ncas=mc.ncas,
        nelecas=mc.nelecas,
        ci=mc.ci,
    )


def compared(comm, reference, alone=None, **options):
    """A solve on all ranks and, on the first, the same without MPI."""
    result = ctgpu.solve(reference, comm=comm, **TIGHT | {"backend": "numpy"} | options)
    found = {"energies": [result.e_tot, *result.e_states], **result._stats}
    found |= {"backend": result.backend, "steps": result.n_steps}
    if comm.rank == 0:
        serial = ctgpu.solve(reference, **TIGHT | options | {"backend": "numpy"} | (alone or {}))
        found["alone"] = [serial.e_tot, *serial.e_states]
    return found


def assert_agree(outcomes, tolerance=1e-9):
    assert "error" not in outcomes[0], outcomes[0]["message"]
    np.testing.assert_allclose(
        outcomes[0]["energies"], outcomes[0]["alone"], rtol=0, atol=tolerance
    )
    assert all(each["energies"] == outcomes[0]["energies"] for each in outcomes)


def assert_all_raise(outcomes, kind, *phrases):
    assert [each.get("error") for each in outcomes] == [kind] * len(outcomes)
    (message,) = {each["message"] for each in outcomes}
    for phrase in phrases:
        assert phrase in message
