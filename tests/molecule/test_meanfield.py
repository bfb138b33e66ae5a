import pytest
from pyscf import df, gto

from ctgpu._molecule.meanfield import hamiltonian
from ctgpu._molecule.recipe import Recipe


@pytest.mark.filterwarnings("ignore:Basis may be available")
@pytest.mark.parametrize("basis", ["cc-pvtz", {"Fe": "cc-pvtz", "O": "cc-pvtz"}])
def test_an_element_that_has_no_fitting_set_gets_a_generated_one(basis):
    mol = gto.M(atom="Fe 0 0 0; O 0 0 1.6", basis=basis, spin=4, verbose=0)
    fit = df.make_auxmol(mol, hamiltonian(mol, Recipe(density_fit=True)).with_df.auxbasis)
    assert all(fit.atom_nshells(atom) > 10 for atom in range(2))
