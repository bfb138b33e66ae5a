"""The L-CTSD energy of N2 from a CASSCF over its 2p orbitals."""

from pyscf import gto, mcscf, scf

import ctgpu

mol = gto.M(atom="N 0 0 0; N 0 0 1.0", basis="6-31g", symmetry="D2h", verbose=0)
mc = mcscf.CASSCF(scf.RHF(mol).run(), 6, 6).run(conv_tol=1e-11)

result = ctgpu.solve(mc, frozen=2)
print(result.summary())
