"""States keep their number and their kind when the symmetry drops, and when they cross."""

from unittest.mock import patch

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf

import ctgpu
from ctgpu._carry.site import Site
from ctgpu._molecule.cas import converge
from ctgpu._molecule.meanfield import mean_field
from ctgpu._molecule.mole import with_symmetry
from ctgpu._molecule.partition import choose
from ctgpu._molecule.recipe import Recipe
from ctgpu._scan.run import Scan

TRIANGLE = "H 0 0 1.3; H 0 .4 0; H 0 -.4 0"


def molecule(atoms, symmetry=True, **settings):
    return with_symmetry(gto.M(atom=atoms, basis="sto-3g", verbose=0, **settings), symmetry)


def from_recipe(mol, **settings):
    recipe = Recipe(**settings)
    return converge(choose(mean_field(mol, recipe), recipe), recipe)


def several_roots(mol):
    mc = mcscf.CASCI(scf.RHF(mol).run(conv_tol=1e-12), 3, 2)
    mc.fcisolver.set(nroots=2, wfnsym="B2")
    return mc.run()


def state_specific(mol):
    mc = mcscf.CASCI(scf.RHF(mol).run(conv_tol=1e-12), 3, 2)
    mc.fcisolver = fci.direct_spin0_symm.FCI(mol)
    return mcscf.state_specific_(mc, 2, wfnsym="A1").run()


@pytest.mark.parametrize(
    "build",
    [
        *(
            pytest.param(lambda mol, x=x: from_recipe(mol, cas=(2, 3), **x), id=str(x))
            for x in [
                {"states": "1A1,1B2"},
                {"states": "1B2,3B2,1A1:2"},
                {"states": "3B2"},
                {"states": 3},
                {"state_symmetry": "B2"},
                {"state_symmetry": "B2", "states": 2},
            ]
        ),
        several_roots,
        state_specific,
    ],
)
def test_each_state_is_continuous_where_two_irreps_become_one(build):
    """A displacement that is not totally symmetric changes no energy to first order."""
    centre = Site.of(build(molecule(TRIANGLE, charge=1)), 0)
    sideways = np.outer([1, 0, 0], [0, 0.001, 0])
    moved = centre.moved(centre.mol.atom_coords() + sideways)
    again = moved.moved(centre.mol.atom_coords() + 1.5 * sideways)
    assert again.mol.groupname == "Cs"
    for site in (moved, again):
        assert site.energies == pytest.approx(centre.energies, abs=2e-5)
        assert site.likeness.state > 0.999


@pytest.mark.thorough
def test_the_degenerate_states_of_a_line_stay_two_when_it_bends():
    mol = molecule("Be 0 0 0; H 0 0 1.3; H 0 0 -1.3")
    centre = Site.of(from_recipe(mol, cas=(4, 4), states="1Ag,3B2g,3B3g", casscf=False), 0)
    moved = centre.moved(mol.atom_coords() + np.outer([1, 0, 0], [0.002, 0.001, 0.001]))
    assert moved.energies == pytest.approx(centre.energies, abs=2e-5)
    assert abs(np.vdot(moved.states[1].ci, moved.states[2].ci)) < 1e-6


def interrupted(scan, index, team, point=Scan._point):
    if index == 2:
        raise KeyboardInterrupt
    return point(scan, index, team)


def isosceles(x):
    return [[0, 0, 0], [0, 0, 0.9], [x, 0, 0.45]]


def test_a_root_is_followed_through_a_crossing(tmp_path):
    """H3 has a conical intersection at the equilateral triangle, which no symmetry is told of."""
    frames = np.array([isosceles(0.74), isosceles(0.82), isosceles(0.84)])
    mol = molecule(list(zip("HHH", frames[0], strict=True)), False, spin=1)
    end = molecule(list(zip("HHH", frames[2], strict=True)), False, spin=1)
    upper = from_recipe(end, cas=(3, 3), states=2).e_states[1]
    options = {"cas": (3, 3), "states": 2, "root": 0, "checkpoint": tmp_path / "scan.h5"}
    stop_at_the_last = patch.object(Scan, "_point", autospec=True, side_effect=interrupted)
    told = pytest.warns(ctgpu.CTWarning, match="Point 1 .* root 0 is now root 1")
    with told, stop_at_the_last, pytest.raises(KeyboardInterrupt):
        ctgpu.scan(mol, frames, **options)
    curve = ctgpu.scan(mol, frames, **options)
    assert [len(point.warnings) for point in curve.points] == [0, 1, 0]
    assert (curve.e_ref[2], curve.e_tot[2]) == pytest.approx((upper, upper), abs=1e-7)
    scanner = ctgpu.LCTSD(from_recipe(mol, cas=(3, 3), states=2), root=0).as_scanner()
    with pytest.warns(ctgpu.CTWarning, match="root 0 is now root 1"):
        scanner(frames[1])
    assert scanner.set(max_steps=40)(frames[2]) == pytest.approx(upper, abs=1e-7)
