"""A claimed point group is used only as far as it holds."""

import numpy as np
import pytest
from pyscf import ao2mo, mcscf, scf
from pyscf.mcscf import avas
from scipy.spatial.transform import Rotation

from ctgpu._errors import InputError
from ctgpu._reference.prepare import prepare

from .systems import (
    LIH,
    NITROGEN,
    WATER,
    casci,
    check_cas,
    check_scf,
    converge,
    exact_densities,
    hartree_fock,
    molecule,
    packed,
    rotated,
    water,
)


def logged(source, **options):
    lines = []
    return prepare(source, log=lines.append, **options), " ".join(lines)


def plain_casci(mf, ncas, nelecas, orbitals):
    """A CASCI that ignores the molecule's symmetry."""
    mc = mcscf.casci.CASCI(mf, ncas, nelecas)
    mc.canonicalization = False
    mc.fcisolver = mcscf.casci.fci.direct_spin1.FCI()
    mc.kernel(orbitals)
    return mc


@pytest.mark.parametrize("space", [slice(3), slice(3, 7), slice(7, None)])
def test_mixing_irreps_within_a_space_keeps_the_group(space):
    mc = plain_casci(water()._scf, 4, 4, rotated(water().mo_coeff, space))
    problem, log = logged(mc)
    assert (problem.n_active, log) == (prepare(water()).n_active, "")
    check_cas(problem, mc)


def test_mixing_irreps_across_spaces_drops_to_a_subgroup():
    # Orbitals 2 and 3 are b2 and a1, which leaves the plane of the molecule.
    mc = plain_casci(water()._scf, 4, 4, rotated(water().mo_coeff, [2, 3]))
    problem, log = logged(mc)
    assert problem.irrep_names == ("A1/B2", "A2/B1")
    assert "broken by the orbitals: using a subgroup of order 2" in log
    check_cas(problem, mc)


@pytest.mark.parametrize("mix_orbitals", [False, True])
def test_a_mixture_of_degenerate_states_drops_to_a_subgroup(mix_orbitals):
    mf = hartree_fock(LIH, symmetry=True)
    orbitals = rotated(mf.mo_coeff, slice(1, 5)) if mix_orbitals else mf.mo_coeff
    mc = plain_casci(mf, 4, (2, 0), orbitals)
    energies, states = mc.fcisolver.kernel(
        mc.get_h1eff()[0], mc.get_h2eff(), 4, (2, 0), nroots=3, ecore=mc.get_h1eff()[1]
    )
    assert energies[2] == pytest.approx(energies[1], abs=1e-10)
    mc.ci, mc.e_tot = 0.6 * states[1] + 0.8 * states[2], energies[1]
    problem, log = logged(mc)
    assert len(problem.irrep_names) == 2 and "broken by the state" in log
    check_cas(problem, mc)

    partner = 0.8 * states[1] - 0.6 * states[2]
    average = mc.state_average([0.5, 0.5])
    average.ci, average.fcisolver.e_states = [mc.ci, partner], energies[1:]
    problem, log = logged(average)
    assert len(problem.irrep_names) == 4 and "broken" not in log
    each = [exact_densities(ci, 4, (2, 0)) for ci in average.ci]
    check_cas(problem, average, [(a + b) / 2 for a, b in zip(*each, strict=True)])


def test_a_field_that_the_symmetric_orbitals_ignore_is_kept():
    mol = molecule(symmetry=True)
    mf = scf.RHF(mol)
    hcore = mf.get_hcore() + 1e-3 * mol.intor("int1e_r")[1]
    mf.get_hcore = lambda *_: hcore
    mf.run(conv_tol=1e-12, conv_tol_grad=1.0)
    problem, log = logged(mf)
    assert len(problem.irrep_names) == 2 and "broken by the Hamiltonian" in log
    check_scf(problem, mf)


def test_given_integrals_that_break_symmetry_only_among_virtuals_are_kept():
    mf = hartree_fock(symmetry=True)
    dual = mf.get_ovlp() @ mf.mo_coeff
    a1, b2 = dual[:, 5], dual[:, 6]
    first, second = np.outer(a1, a1), np.outer(a1, b2) + np.outer(b2, a1)
    extra = np.multiply.outer(first, second) + np.multiply.outer(second, first)
    mf._eri = mf._eri + 1e-3 * ao2mo.restore(8, extra, len(dual))
    problem, log = logged(mf)
    assert "broken by the two-electron integrals" in log
    check_scf(problem, mf)


@pytest.mark.parametrize(
    ("atom", "basis", "frozen", "names"),
    [
        ("H 0 0 0; H 0 0 1", "6-31g", 0, ("Ag", "B1u")),
        ("Be 0 0 0", "sto-3g", [2, 3, 4], ("A",)),
        (LIH, "sto-3g", [3, 4], ("A",)),
        (WATER, "sto-3g", [0, 1, 3, 5], ("B1", "B2")),
    ],
)
def test_only_the_irreps_in_use_are_kept(atom, basis, frozen, names):
    mf = hartree_fock(atom, basis, symmetry=True)
    problem = prepare(mf, frozen=frozen)
    assert problem.irrep_names == names
    check_scf(problem, mf)


@pytest.mark.parametrize("cart", [False, True])
def test_a_molecule_off_the_axes(cart):
    mf = hartree_fock("N 0.1 0.2 0.3; N 0.7 0.9 1.0", "6-31g*", symmetry="D2h", cart=cart)
    problem, log = logged(mf)
    assert (len(problem.irrep_names), log) == (8, "")
    check_scf(problem, mf)


def test_a_slightly_distorted_geometry_has_only_second_order_errors():
    mf = converge(scf.RHF(molecule("O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6000003", symmetry=True)))
    problem = prepare(mf)
    assert len(problem.irrep_names) == 4
    ours, exact = packed(problem), ao2mo.full(mf._eri, problem.orbitals)
    assert np.abs(ours - exact)[ours != 0].max() < 1e-11


def test_degenerate_natural_orbitals_stay_within_irreps():
    mc = casci(hartree_fock(NITROGEN, symmetry="D2h"), 6, (6, 0), wfnsym="B1u")
    problem = prepare(mc)
    assert sorted(problem.n_active) == [0, 0, 1, 1, 1, 1, 1, 1]
    check_cas(problem, mc)


ROUNDED = "O .066350 -.090079 .034241; H -.509370 .452068 .573748; H -.022566 .270104 -.848260"


def in_avas_orbitals(mf):
    size, electrons, orbitals = avas.avas(mf, ["O 2p", "H 1s"])
    return mcscf.CASCI(mf, size, electrons).run(orbitals)


@pytest.mark.parametrize(
    "method", [lambda mf: mf, lambda mf: mcscf.CASCI(mf, 4, 4).run(), in_avas_orbitals]
)
def test_a_group_that_rounded_coordinates_hold_only_roughly(method):
    mf = hartree_fock(ROUNDED, "cc-pvdz", symmetry=True)
    source = method(mf)
    before, metric = source.mo_coeff.copy(), mf.get_ovlp()
    assert np.abs(before.T @ metric @ before - np.eye(24)).max() > 1e-6
    problem = prepare(source)
    assert len(problem.irrep_names) == 4 and np.array_equal(source.mo_coeff, before)
    assert problem.orbitals.T @ metric @ problem.orbitals == pytest.approx(np.eye(24), abs=1e-12)
    assert problem.e_ref == pytest.approx(source.e_tot, abs=1e-9)


@pytest.mark.parametrize("atoms", [WATER, ROUNDED])
def test_orbitals_from_before_a_slight_turn_of_the_molecule_are_refused(atoms):
    mf = scf.RHF(molecule(atoms, "6-31g", symmetry=True)).run()
    turn = Rotation.from_rotvec([5e-4, 0, 0])
    mf.mol.set_geom_(turn.apply(mf.mol.atom_coords()), unit="Bohr")
    with pytest.raises(InputError, match="not orthonormal"):
        prepare(mf)
