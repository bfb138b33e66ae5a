"""Fold the correlation of LiH into a small active space, and solve that with PySCF's FCI."""

import warnings

from pyscf import fci, gto, mcscf, scf

import ctgpu

mol = gto.M(atom="Li 0 0 0; H 0 0 2.5", basis="6-31g", symmetry="C2v", verbose=0)
mf = scf.RHF(mol).run()
result = ctgpu.solve(mcscf.CASSCF(mf, 2, 2).run(conv_tol=1e-11))

h = result.effective_hamiltonian()
h.to_fcidump("lih.fcidump")  # for a DMRG or quantum-computing code

# The transformed integrals have only four-fold symmetry, so the usual solver will not do. This one
# always warns of non-Hermitian Hamiltonians, which H̄ is not.
warnings.filterwarnings("ignore", "direct_nosym")
relaxed, _ = fci.direct_nosym.FCI().kernel(h.h1, h.eri, h.ncas, h.nelecas, ecore=h.e_core)

print(f"CASSCF               {result.e_ref:.8f}")
print(f"L-CTSD               {result.e_tot:.8f}")
print(f"FCI, active space    {relaxed:.8f}")
print(f"FCI, all orbitals    {fci.FCI(mf).kernel()[0]:.8f}")
