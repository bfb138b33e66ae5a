"""The dipole moment of LiH, through the same transformation as the energy, beside FCI's."""

import numpy as np
from pyscf import fci, gto, mcscf, scf
from pyscf.data.nist import AU2DEBYE

import ctgpu

mol = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="6-31g", symmetry="C2v", verbose=0)
mf = scf.RHF(mol).run()
mc = mcscf.CASSCF(mf, 2, 2).run(conv_tol=1e-11)

z = mol.intor("int1e_r")[2]
nuclei = mol.atom_charges() @ mol.atom_coords()[:, 2]

exact = fci.FCI(mf).run()
density = mf.mo_coeff @ exact.make_rdm1(exact.ci, mol.nao, mol.nelec) @ mf.mo_coeff.T

electrons = {
    "CASSCF": np.vdot(z, mc.make_rdm1()),
    "L-CTSD": ctgpu.solve(mc).expectation(z),
    "FCI": np.vdot(z, density),
}
for method, value in electrons.items():
    print(f"{method:<8}{(nuclei - value) * AU2DEBYE:9.4f} debye")
