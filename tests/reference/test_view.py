"""Orbitals and states get the names that textbooks give them, and the dipoles that PySCF does."""

import gc
import pickle
import weakref
from functools import cache
from math import comb

import numpy as np
import pytest
from pyscf import fci, gto, mcscf
from scipy.spatial.transform import Rotation

import ctgpu
from ctgpu._files.isosurface import lobes_layer
from ctgpu._files.orbital_sheet import draw_orbitals
from ctgpu._reference.ci.wavefunction import State
from ctgpu._reference.view.composition import FreeAtoms
from ctgpu._reference.view.configurations import _squares, leading_configurations
from ctgpu._reference.view.portrait import portrait_of

FORMALDEHYDE = "C 0 0 -0.603; O 0 0 0.605; H 0 0.935 -1.182; H 0 -0.935 -1.182"


@cache
def formaldehyde(turned=False, cart=False, basis="sto-3g"):
    mol = gto.M(atom=FORMALDEHYDE, basis=basis, cart=cart, symmetry=not turned, verbose=0)
    if turned:
        mol.set_geom_(Rotation.from_rotvec([0.4, 0.9, -0.6]).apply(mol.atom_coords()), unit="Bohr")
    return mol.RHF().run()


@cache
def four_states(turned=False):
    """S₀, T₁, S₁ and T₂, in π, n and π*."""
    mc = mcscf.CASCI(formaldehyde(turned), 3, 4)
    mc.fcisolver = fci.direct_spin1.FCI()
    return mc.state_average_([0.25] * 4).run()


def described(mf, columns):
    atoms = FreeAtoms(mf.mol)
    return [atoms.composition(mf.mo_coeff[:, k]) for k in columns]


@pytest.mark.parametrize("how", [{}, {"turned": True}, {"cart": True, "basis": "6-31g*"}])
def test_the_orbitals_of_a_carbonyl_group(how):
    found = described(formaldehyde(**how), [0, 5, 6, 7, 8])
    assert [x.kind for x in found] == ["core", "σ", "π", "n", "π*"]
    p = "2p" if "turned" in how else "2px"
    assert [(x.element, x.atoms, x.shell) for x in found[4].shares[:2]] == [
        ("C", (1,), p),
        ("O", (2,), p),
    ]
    assert sum(x.weight for x in found[2].shares) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("atom", "settings", "column", "kind", "start"),
    [
        ("N 0 0 0; N 0 0 1.1", {"basis": "sto-3g"}, 9, "σ*", "N1,2 2pz"),
        ("I 0 0 0; H 0 0 1.6", {"basis": "lanl2dz", "ecp": {"I": "lanl2dz"}}, 3, "n", "I1 5p"),
        ("Zn 0 0 0", {"basis": "lanl2dz", "ecp": "lanl2dz"}, 0, "d", "Zn1 3d"),
        ("ghost-He 0 0 2; Be 0 0 0", {"basis": "sto-3g"}, 1, "2s", "Be2 2s"),
        ("F 0 0 0; H 0 0 0.92", {"basis": "6-31++g"}, 5, "Ry", ""),
    ],
)
def test_other_kinds_of_orbital(atom, settings, column, kind, start):
    (found,) = described(gto.M(atom=atom, verbose=0, **settings).RHF().run(), [column])
    assert found.kind == kind and found.text().startswith(start)


@pytest.mark.parametrize("turned", [False, True])
def test_states_have_names_and_configurations(turned):
    result = ctgpu.solve(four_states(turned), frozen=2, quadratic=True)
    data = result._as_dict()
    named = {(row["multiplicity"], row["name"]) for row in data["states"]}
    assert named == {(1, None), (3, "n→π*"), (1, "n→π*"), (3, "π→π*")}
    kinds = [orbital["kind"] for orbital in data["active_orbitals"]]
    for row in data["states"][1:]:
        first = row["configurations"][0]
        single = [kind for kind, n in zip(kinds, first["occupations"], strict=True) if n == "1"]
        assert "→".join(single) == row["name"] and first["weight"] > 0.95
    assert result.summary().count("n→π*") == 2


def test_a_double_excitation_is_named():
    mc = mcscf.CASCI(formaldehyde(), 2, 2).fix_spin_(ss=0).state_average_([0.5, 0.5]).run()
    assert portrait_of(mc).excitation(0, 1) == "n,n→π*,π*"


def test_the_empty_orbital_of_a_borylene_is_no_lone_pair():
    mf = gto.M(atom="B 0 0 0; H 0 0 1.24", basis="sto-3g", verbose=0).RHF().run()
    mc = mcscf.CASCI(mf, 3, 2).fix_spin_(ss=0).state_average_([1 / 3] * 3).run()
    assert portrait_of(mc).excitation(0, 1) == "n→p"


def test_configurations_do_not_depend_on_the_orbitals_given():
    mc = four_states()
    turn = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
    state = State(np.asarray(mc.ci[0]), (2, 2))
    turned = State(fci.addons.transform_ci(state.ci, (2, 2), turn), (2, 2))
    texts, weights = zip(*leading_configurations(turned, turn.T), strict=True)
    assert texts == ("220", "022")
    assert weights == pytest.approx([state.ci[0, 0] ** 2, state.ci[2, 2] ** 2])


@pytest.mark.parametrize("electrons", [(3, 2), (4, 0), (6, 3)])
def test_a_ci_vector_is_turned_as_pyscf_turns_it(electrons):
    random = np.random.default_rng(3)
    ci = random.standard_normal([comb(6, n) for n in electrons])
    turn = np.linalg.qr(random.standard_normal((6, 6)))[0]
    expected = fci.addons.transform_ci(ci, electrons, turn) ** 2
    assert _squares(State(ci, electrons), turn) == pytest.approx(expected, abs=1e-10)


def test_the_dipoles_between_states():
    mf = gto.M(atom="Li 0 0 0.3; H 0 0 1.9", basis="sto-3g", verbose=0).RHF().run()
    mc = mcscf.CASCI(mf, 5, 2).fix_spin_(ss=0, shift=1).state_average_([1 / 3] * 3).run()
    dipoles = ctgpu.solve(mc, frozen=1).transition_dipoles()
    core, active = mc.mo_coeff[:, :1], mc.mo_coeff[:, 1:]
    for i, j in np.ndindex(3, 3):
        density = active @ fci.direct_spin1.trans_rdm1(mc.ci[i], mc.ci[j], 5, 2) @ active.T
        expected = -np.einsum("xpq,pq->x", mf.mol.intor("int1e_r"), density)
        if i == j:
            expected = mf.dip_moment(dm=density + 2 * core @ core.T, unit="AU", verbose=0)
        assert dipoles[i, j] == pytest.approx(expected, abs=1e-10)
    assert np.linalg.norm(dipoles[1, 2]) > 0.1


def test_a_result_is_apart_from_its_reference():
    mol = gto.M(atom="H 0 0 0; H 0 0 0.8", basis="6-31g", verbose=0)
    mc = mcscf.CASCI(mol.RHF().run(), 2, 2).run()
    result, text = ctgpu.solve(mc), ctgpu.solve(mc).summary()
    mol.set_geom_("H 0 0 0; H 0 0 5")
    mc.mo_coeff[:], mc.ci[:] = 0, 0
    alive = weakref.ref(mol)
    del mol, mc
    gc.collect()
    assert alive() is None
    assert result.summary() == text == pickle.loads(pickle.dumps(result)).summary()
    assert "σ*" in text


def test_a_reference_of_densities_has_occupations_and_no_atoms(tmp_path):
    dm1, dm2 = fci.direct_spin1.make_rdm12(np.diag([0.96, -0.28]), 2, 2)
    plain = {"h1": np.diag([-1.0, 0.0]), "eri": np.zeros((2,) * 4), "e_core": 0.0}
    reference = ctgpu.Reference(**plain, ncore=0, ncas=2, nelecas=2, dm1=dm1, dm2=dm2)
    result = ctgpu.solve(reference, overlap="cumulant", verbose=0)
    assert "1.8432" in result.summary() and np.isnan(result.transition_dipoles()).all()
    for save in result.write_molden, result.plot_orbitals:
        with pytest.raises(ctgpu.InputError, match="needs atoms"):
            save(tmp_path / "a.png")


def test_the_surface_of_a_p_orbital():
    axes, pixels = [np.linspace(-4, 4, 41)] * 3, np.linspace(-3, 3, 61)
    y, x, z = np.meshgrid(*axes, indexing="ij")
    layer = lobes_layer(y * np.exp(-(x**2 + y**2 + z**2) / 2), axes, pixels, pixels, 0.2)
    assert layer.depth[40, 30] == pytest.approx(np.sqrt(-2 * np.log(0.2) - 1), abs=0.01)
    assert np.isinf(layer.depth[30]).all()
    assert layer.colours[40, 30].argmax() == 2 and layer.colours[20, 30].argmax() == 0


def test_a_sheet_shows_both_lobes_of_an_orbital_whole():
    mf = formaldehyde(turned=True)
    row = {"number": 9, "irrep": None, "kind": "π*", "occupation": 0.1, "character": "C1 2p 60%"}
    (panel,) = draw_orbitals(mf.mol, mf.mo_coeff[:, 8:9], [row]).axes
    picture = np.asarray(panel.images[0].get_array())
    blue = picture[..., 2] - picture[..., 0]
    assert panel.get_title() == "9  π*  (0.100)"
    assert (blue > 0.2).mean() > 0.05 and (blue < -0.2).mean() > 0.05
    assert (picture[[0, -1]] == 1).all() and (picture[:, [0, -1]] == 1).all()
