"""The auxiliary basis of the presets."""

import pytest
from pyscf import df, gto

from ctgpu._reference.eri.fine_fit import fine_basis
from ctgpu._reference.prepare import prepare


@pytest.mark.parametrize(
    ("atoms", "basis", "expected"),
    [
        ("N 0 0 0; N 0 0 1.1", "cc-pVTZ", {"N": "cc-pvqz-ri"}),
        ("F 0 0 0; H 0 0 1", "6-31+G(d,p)", dict.fromkeys("FH", "aug-cc-pvtz-ri")),
        ("F 0 0 0; H1 0 0 1", {"F": "def2-svp", "default": "ano"}, {"F": "def2-tzvpp-ri"}),
        ("Zn 0 0 0; O 0 0 2", "cc-pvtz", {"O": "cc-pvqz-ri"}),
        ("He 0 0 0; ghost-Ne 0 0 2", "cc-pvdz", dict.fromkeys(["He", "GHOST-Ne"], "cc-pvtz-ri")),
        ("He 0 0 0; ghost-Ne 0 0 2", "unc-cc-pvdz", {}),
    ],
)
def test_each_atom_gets_the_next_set_of_its_family_or_a_generated_one(atoms, basis, expected):
    mol = gto.M(atom=atoms, basis=basis, verbose=0)
    chosen = fine_basis(mol)
    assert {label: name for label, name in chosen.items() if isinstance(name, str)} == expected
    functions = df.make_auxmol(mol, chosen).aoslice_by_atom()
    assert (functions[:, 3] - functions[:, 2] > 10).all()


def test_auto_keeps_the_references_own_fit_and_fine_does_not():
    mol = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="cc-pvdz", verbose=0)
    exact, fitted = mol.RHF().run(), mol.RHF().density_fit().run()
    sizes = [
        prepare(mf, density_fit=rule).integrals.n_fitting
        for mf in (exact, fitted)
        for rule in ("auto", "fine")
    ]
    fine = df.make_auxmol(mol, "cc-pvtz-ri").nao
    assert sizes == [fine, fine, fitted.with_df.get_naoaux(), fine] != [fine] * 4


@pytest.mark.parametrize(
    ("atom", "basis"), [("I", "lanl2dz"), ("Fe1", {"Fe": "cc-pvdz", "Li": "dz"})]
)
def test_a_generated_fit_is_the_same_for_a_ghost(atom, basis):
    mol = gto.M(
        atom=f"{atom} 0 0 0; ghost-{atom.rstrip('1')} 0 0 2", basis=basis, spin=None, verbose=0
    )
    real, ghost = fine_basis(mol).values()
    assert real == ghost and real
