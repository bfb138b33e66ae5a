"""What a user does with H̄, by PySCF and NumPy alone."""

import numpy as np
from pyscf import fci
from pyscf.fci import direct_nosym


def mean(h, ci, nelec=None):
    dm1, dm2 = fci.direct_spin1.make_rdm12(ci, h.ncas, nelec or h.nelecas)
    return h.e_core + np.vdot(h.h1, dm1) + np.vdot(h.eri, dm2) / 2


def eigenstates(h, nelec=None):
    """All the energies and CI vectors, from the dense matrix."""
    nelec = nelec or h.nelecas
    shape = tuple(fci.cistring.num_strings(h.ncas, n) for n in nelec)
    eri = direct_nosym.absorb_h1e(h.h1, h.eri, h.ncas, nelec, 0.5)
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    matrix = np.array([direct_nosym.contract_2e(eri, c, h.ncas, nelec).ravel() for c in units])
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-10)
    energies, vectors = np.linalg.eigh(matrix)
    return energies + h.e_core, vectors.T.reshape(-1, *shape)
