from pyscf import gto

from ctgpu._molecule.mole import with_symmetry

ROUNDED_ETHYLENE = """
C -0.49907 -0.37678 -0.23205
C 0.49907 0.37678 0.23205
H -1.36046 0.05892 -0.72818
H -0.49217 -1.45760 -0.13322
H 0.49217 1.45760 0.13322
H 1.36046 -0.05892 0.72818
"""


def test_a_group_whose_atoms_pyscf_cannot_pair_is_given_up():
    mol = with_symmetry(gto.M(atom=ROUNDED_ETHYLENE, basis="sto-3g", verbose=0), True)
    assert (mol.symmetry, mol.groupname, mol.nao) == (False, "C1", 14)
