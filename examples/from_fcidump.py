"""L-CTSD from an FCIDUMP file, which Molpro, Psi4 or OpenMolcas could as well have written."""

from pyscf import gto, mcscf, scf
from pyscf.tools import fcidump

import ctgpu

mol = gto.M(atom="N 0 0 0; N 0 0 1.0", basis="6-31g", symmetry="D2h", verbose=0)
mc = mcscf.CASSCF(scf.RHF(mol).run(), 6, 6).run(conv_tol=1e-11)
fcidump.from_mo(mol, "n2.fcidump", mc.mo_coeff, molpro_orbsym=True)

# From here on only the file is needed: ctgpu run n2.fcidump --cas 6 6 --frozen 2
reference = ctgpu.load_fcidump("n2.fcidump", cas=(6, 6))
result = ctgpu.solve(reference, frozen=2, verbose=0)
print(f"CASCI   {result.e_ref:.8f}")
print(f"L-CTSD  {result.e_tot:.8f}")
