"""Geometries, and references continued along them."""

import numpy as np
import pytest
from pyscf import gto
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from ctgpu._carry.imprint import likeness
from ctgpu._carry.rebuild import reference_at
from ctgpu._errors import InputError
from ctgpu._molecule.recipe import Recipe
from ctgpu._scan.geometry import lay_out
from tests import data

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"


def molecule(atom, basis="sto-3g", **settings):
    return gto.M(atom=atom, basis=basis, verbose=0, **{"symmetry": True, **settings})


def follow(route, recipe):
    carry, energies, overlaps = None, [], []
    for mol in route.molecules:
        before, (reference, carry) = carry, reference_at(mol, recipe, carry)
        energies.append(reference.e_tot)
        overlaps += [likeness(before, carry)[:2]] if before else []
    return np.array(energies), np.array(overlaps)


def test_a_stretch_moves_the_whole_fragment():
    peroxide = molecule("O 0 0 0; O 1.45 0 0; H -0.2 0.95 0; H 1.65 0 0.95", symmetry=False)
    route = lay_out(peroxide, None, (0, 1), [2.45])
    shifts = route.molecules[0].atom_coords(unit="Angstrom") - peroxide.atom_coords(unit="Angstrom")
    np.testing.assert_allclose(shifts, np.outer([0, 1, 0, 1], [1, 0, 0]), atol=1e-12)
    assert (route.bond, route.coordinates.tolist()) == ("O1-O2", [2.45])


def test_distances_are_in_angstrom_whatever_the_molecules_unit():
    route = lay_out(molecule("H 0 0 0; H 0 0 1.4", unit="Bohr"), None, None, [0.9])
    assert pdist(route.molecules[0].atom_coords(unit="Angstrom")) == pytest.approx([0.9])


def test_a_point_of_higher_symmetry_takes_the_group_of_the_rest():
    mol = molecule(WATER)
    route = lay_out(mol, None, (0, 1), [np.hypot(0.76, 0.59), 1.1])
    assert [x.groupname for x in route.molecules] == ["Cs", "Cs"]
    assert mol.groupname == "C2v"
    assert follow(route, Recipe(cas=(4, 4), casscf=False))[1].min() > 0.95


def test_a_bend_through_linearity_keeps_its_irreps():
    angles = np.radians([80, 90, 100])
    frames = [[[0, 0, 0], *[[0, s * np.sin(a), np.cos(a)] for s in (1, -1)]] for a in angles]
    route = lay_out(molecule(WATER), frames, None, None)
    recipe = Recipe(cas=(4, 4), active_irreps={"A1": 2, "B2": 2}, core_irreps={"A1": 2, "B1": 1})
    energies, overlaps = follow(route, recipe)
    assert [x.groupname for x in route.molecules] == ["C2v"] * 3
    assert energies[0] == pytest.approx(energies[2], abs=1e-8)
    assert overlaps[:, 1].min() > 0.9


def test_frames_with_no_group_in_common_use_none():
    frames = [
        [[0, 0, 0], [0, 0, 1], [0, 1.2, 0], [0, 1.3, 1.5]],
        [[0, 0, 0], [0, 0, 1.5], [0.9, 0.4, -0.3], [0.9, -0.4, 1.8]],
    ]
    mol = molecule(list(zip("HHHH", frames[0], strict=True)))
    assert [x.symmetry for x in lay_out(mol, frames, None, None).molecules] == [False, False]


@pytest.mark.parametrize("atoms", [WATER, "Li 0 0 0; H 0 0 1.6"])
@pytest.mark.parametrize("recipe", [Recipe(), Recipe(cas=(2, 2)), Recipe(cas=(2, 2), casscf=False)])
def test_turning_a_frame_changes_nothing(atoms, recipe):
    mol = molecule(atoms)
    start = mol.atom_coords(unit="Angstrom")
    frames = [start, Rotation.from_rotvec([1.0, 2.0, 0.5]).apply(start) + 3]
    energies, overlaps = follow(lay_out(mol, frames, None, None), recipe)
    assert energies[0] == pytest.approx(energies[1], abs=1e-8)
    assert overlaps.min() > 0.9999


@pytest.mark.slow
def test_nitrogen_is_carried_to_dissociation():
    route = lay_out(molecule("N 0 0 0; N 0 0 1", "6-31g"), None, None, [1.0, 1.5, 2.0, 3.0])
    energies, _ = follow(route, Recipe(cas=(6, 6)))
    known = data.load("lctsd")["n2/6-31g"]
    assert energies[[0, 2, 3]] == pytest.approx([known[x]["casscf"] for x in "123"], abs=1e-7)


@pytest.mark.parametrize(
    ("geometries", "bond", "distances", "cause"),
    [
        (None, None, None, "either"),
        (None, None, [1.0], "needs `bond`"),
        (None, (0, 3), [1.0], "two different atoms"),
        (None, (1, 1), [1.0], "two different atoms"),
        (None, (0, 1), [], "empty"),
        (None, (0, 1), [np.nan], "not finite"),
        (None, (0, 1), [-1.0], "positive"),
        (None, (0, 1), [0.01], "only 0.010 Å apart"),
        (np.zeros((3, 3)), None, None, "shape"),
    ],
)
def test_an_impossible_route_is_refused(geometries, bond, distances, cause):
    with pytest.raises(InputError, match=cause):
        lay_out(molecule(WATER), geometries, bond, distances)
