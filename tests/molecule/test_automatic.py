"""The automatic active space, and the densities that it is chosen from."""

from math import cos, pi, sin

import numpy as np
import pytest
from pyscf import gto, mcscf, mp, scf, tdscf

from ctgpu._errors import CTWarning, InputError
from ctgpu._molecule.automatic import auto_cas
from ctgpu._molecule.correlated import Determinant
from ctgpu._molecule.meanfield import mean_field
from ctgpu._molecule.mixture import Kind, parse_mixture, spelt
from ctgpu._molecule.mole import with_symmetry
from ctgpu._molecule.partition import choose, irreps_of
from ctgpu._molecule.recipe import Recipe

pytestmark = pytest.mark.filterwarnings("error::ctgpu.CTWarning")

WATER = "O 0 0 0; H 0 .757 .587; H 0 -.757 .587"
FORMALDEHYDE = "O 0 0 0; C 0 0 1.207; H 0 .937 1.787; H 0 -.937 1.787"
BENZENE = "; ".join(
    f"{x} {r * cos(k * pi / 3):.4f} {r * sin(k * pi / 3):.4f} 0"
    for x, r in (("C", 1.397), ("H", 2.484))
    for k in range(6)
)


def molecule(atoms, basis="6-31g", symmetry=True, **settings):
    return with_symmetry(gto.M(atom=atoms, basis=basis, verbose=0, **settings), symmetry)


def chosen(mol, **settings):
    recipe = Recipe(auto_cas=True, **settings)
    return choose(mean_field(mol, recipe), recipe)


def kinds(start):
    return " ".join(x.character for x in start.choice.taken)


def test_the_second_order_density_is_that_of_mp2():
    mf = mean_field(molecule(WATER), Recipe())
    change = Determinant(mf, irreps_of(mf, mf.mo_coeff)).second_order()
    expected = mp.MP2(mf, frozen=1).run().make_rdm1() - np.diag(mf.mo_occ)
    np.testing.assert_allclose(change, expected, atol=1e-7)


@pytest.mark.parametrize("triplet", [False, True])
def test_the_excited_density_is_that_of_cis(triplet):
    mf = mean_field(molecule("H 0 0 0; H 0 0 .9; H 0 1.2 2; H 0 1.4 2.8", symmetry=False), Recipe())
    change = Determinant(mf, irreps_of(mf, mf.mo_coeff)).excitations(1, None, triplet)
    x = tdscf.TDA(mf).run(singlet=not triplet, conv_tol=1e-8).xy[0][0]
    np.testing.assert_allclose(change[2:, 2:], 2 * x.T @ x, atol=1e-5)


@pytest.mark.parametrize("symmetry", [True, False])
@pytest.mark.parametrize(
    ("atoms", "spin", "size"),
    [
        ("N 0 0 0; N 1.2 1.2 1.2", 0, (6, 6)),
        ("O 0 0 0; O 0 0 1.21", 2, (8, 6)),
        ("Be 0 0 0", 0, (2, 4)),
        ("B 0 0 0", 1, (3, 4)),  # the empty partners of its open shell are taken
    ],
)
def test_bonds_and_degenerate_sets_are_whole(atoms, spin, size, symmetry):
    start = chosen(molecule(atoms, spin=spin, symmetry=symmetry))
    assert (sum(start.n_electrons), start.n_active) == size


def test_bonds_that_are_stretched_together_are_all_taken():
    """MP2 puts the last pair below the threshold, and L-CTSD without it is far too low."""
    start = chosen(molecule("; ".join(f"H 0 0 {1.4 * k}" for k in range(6))))
    assert start.n_active == 6 and start.choice.taken[-1].occupation < Recipe.auto_cas_threshold


def test_a_near_degeneracy_that_mp2_misses():
    start = chosen(molecule("C 0 0 0; H 0 .86 .7; H 0 -.86 .7"))
    assert [x.irrep for x in start.choice.taken] == ["A1", "B1"]


@pytest.mark.thorough
def test_a_conjugated_system_is_whole():
    assert kinds(chosen(molecule(BENZENE))) == "π π π π* π* π*"


@pytest.mark.thorough
def test_a_metal_brings_its_d_shell():
    mol = molecule("Cu 0 0 0; H 0 0 1.46", "def2-svp")
    start = chosen(mol)
    assert (kinds(start).split().count("d"), sum(start.n_electrons), start.n_active) == (5, 12, 7)
    with pytest.raises(InputError, match="max_active=5"):
        chosen(mol, max_active=4)


def test_the_cap_keeps_sets_whole_and_says_what_it_costs():
    mol = molecule("N 0 0 0; N 0 0 1.8", "sto-3g")
    with pytest.warns(CTWarning, match="allow max_active=6"):
        start = chosen(mol, max_active=5)
    assert (start.n_active, len(start.choice.left_out), start.choice.is_capped) == (4, 2, True)


def test_the_threshold_that_is_named_takes_the_next_set():
    mol = molecule("N 0 0 0; N 0 0 1.05")
    first = chosen(mol).choice
    threshold = float(first.lines()[1].rpartition("=")[2])
    more = chosen(mol, auto_cas_threshold=threshold).choice
    assert set(more.taken) == {*first.taken, *first.left_out}


def test_excited_states_bring_their_orbitals():
    mol = molecule(FORMALDEHYDE)
    assert "n" not in kinds(chosen(mol)).split()
    assert "n" in kinds(chosen(mol, states="any:2")).split()


def test_a_scan_takes_the_bond_that_it_will_break():
    near, far = (molecule(f"O 0 0 0; H 0 0 {r}; F 0 1.4 -.2") for r in (0.97, 2.5))
    recipe = Recipe(auto_cas=True, max_active=2)
    mf, shares = mean_field(near, recipe), []
    with pytest.warns(CTWarning, match="the cap"):
        starts = [choose(mf, x) for x in (recipe, recipe.along([near, far]))]
    for start in starts:
        active = start.orbitals[:, start.active]
        shares.append(
            np.sum(active * (start.metric @ active), axis=1)[near.search_ao_label("H")].sum()
        )
    assert shares[0] < 0.1 < 0.8 < shares[1]


def test_the_function_returns_a_converged_casscf_and_leaves_the_scf_alone():
    mol = gto.M(atom="N 0 0 0; N 0 0 1.6", basis="sto-3g", symmetry=True, verbose=0)
    mf = scf.RHF(mol).run()
    before = mf.mo_coeff.copy()
    mc = auto_cas(mf)
    assert mc.converged and mc.choice.startswith("Chosen by MP2")
    assert mc.e_tot == pytest.approx(mcscf.CASSCF(mf, 6, 6).run().e_tot, abs=1e-6)
    assert mf.mol is mol and mol.groupname == "Dooh" and (mf.mo_coeff == before).all()
    for wrong in (scf.UHF(mol), scf.RHF(mol), "N2", gto.Mole()):
        with pytest.raises(InputError, match="auto_cas"):
            auto_cas(wrong)


def test_an_scf_whose_molecule_has_changed_is_refused():
    mf = molecule("H 0 0 0; H 0 0 1", symmetry=False).RHF().run()
    mf.mol.spin = 2
    with pytest.raises(InputError, match="charge and spin"):
        auto_cas(mf)
    mf.mol.spin = 0
    mf.mol.set_geom_("H 0 0 0; H 0 0 2")
    with pytest.raises(InputError, match="not orthonormal"):
        auto_cas(mf)


def test_more_beta_than_alpha_electrons_give_the_same_multiplet():
    up, down = (molecule("H 0 0 0; H 0 0 1; H 0 0 2.2", spin=spin) for spin in (1, -1))
    for source in (down, down.ROHF().run()):
        assert auto_cas(source).e_tot == pytest.approx(auto_cas(up).e_tot, abs=1e-8)
    assert down.spin == -1


def test_multiplicities_that_have_no_word_are_spelt():
    kinds = [Kind(8, "2", 1), Kind(10, "B1", 2), Kind(2, "3", 1)]
    assert parse_mixture(spelt(kinds)) == kinds
    assert spelt([Kind(8, None, 2)]) == "9any:2"
