import numpy as np
import pytest
import scipy.linalg
from pyscf import gto, mcscf

import ctgpu
from ctgpu._molecule.redundant import undo_drift


@pytest.mark.parametrize("symmetry", [True, False])
def test_full_and_empty_active_orbitals_return_to_their_start(symmetry):
    """The π electrons of this triplet have no room to move, so its σ orbitals are full or empty."""
    mol = gto.M(
        atom="N 0 0 0; H 0 0 1", basis="6-31g", spin=2, symmetry=symmetry and "C2v", verbose=0
    )
    mf = mol.ROHF().run(conv_tol=1e-12)
    for first, pair in ((2, (0, 2)), (3, (5, 10))):
        mc = mcscf.CASSCF(mf, 3, (3, 1) if first == 2 else (2, 0)).run(conv_tol=1e-11)
        wanted, energy = np.array(mc.mo_coeff), mc.e_tot
        turn = np.zeros((mol.nao, mol.nao))
        turn[pair] = 0.3
        mc.mo_coeff = wanted @ scipy.linalg.expm(turn - turn.T)
        undo_drift(mc, wanted[:, first : first + 3])
        overlap = wanted.T @ mf.get_ovlp() @ mc.mo_coeff
        np.testing.assert_allclose(np.abs(overlap[pair, pair]), 1, atol=1e-4)
        assert mc.casci(mc.mo_coeff)[0] == pytest.approx(energy, abs=1e-9)


def test_a_frozen_core_that_has_drifted_in_the_callers_casscf_is_pointed_out():
    mf = gto.M(atom="N 0 0 0; H 0 0 1", spin=2, verbose=0).ROHF().run()
    mc, orbitals = mcscf.CASCI(mf, 3, (3, 1)), mf.mo_coeff.copy()
    orbitals[:, [0, 2]] = orbitals[:, [0, 2]] @ [[0.96, -0.28], [0.28, 0.96]]
    with pytest.warns(ctgpu.CTWarning, match="mixed by 8%"):
        ctgpu.solve(mc.run(orbitals), frozen="auto")
