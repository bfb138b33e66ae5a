"""L-CTSD(QT) against a dense prototype. Its invariances are in `test_invariance`."""

from dataclasses import replace

import numpy as np
import pytest

import ctgpu
from bench import molecules
from bench.accuracy import metal_atoms
from bench.curves.catalogue import CURVES
from tests import data

pytestmark = pytest.mark.filterwarnings("error::ctgpu._errors.CTWarning")
QUICK = ("n2/6-31g 1.6", "oh/6-31g 1.8", "hf/6-31g 2", "cr 9")
UNDETERMINED = {"mn 9": 5e-6}
"""The full active orbital of this CASSCF is mostly 1s, mixed with the frozen s orbitals as rounding
has it. That moves L-CTSD(Q) by some µEh, so its tolerance is that of `quadratic.json`."""
PROTOTYPE = [
    pytest.param(key, figures, id=key, marks=[] if key in QUICK else [pytest.mark.thorough])
    for key, figures in data.load("triples").items()
]


@pytest.mark.parametrize(("key", "figures"), PROTOTYPE)
def test_the_energy_and_its_parts_match_the_prototype(key, figures):
    name, x = key.split()
    mc, frozen = molecules.build(CURVES[name].recipe(float(x)))
    assert mc.e_tot == pytest.approx(figures["casscf"], abs=5e-8)
    result = ctgpu.solve(mc, frozen=frozen, triples=True)
    expected = {
        "relaxation": figures["relaxed"] - figures["quadratic"],
        "pairs": figures["pairs"] + figures["pairs_cumulant"],
        "triples": sum(figures["triples"]) + sum(figures["triples_cumulant"]),
    }
    assert {part: result.parts[part] for part in expected} == pytest.approx(expected, abs=2e-6)
    drift = result.e_unrelaxed - figures["quadratic"]
    assert abs(drift) < UNDETERMINED.get(key, 2e-6)
    expected_total = figures["total"] + drift * (key in UNDETERMINED)
    assert result.e_tot == pytest.approx(expected_total, abs=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("element", "fci"), [("Cr", -1043.227209), ("Mn", -1149.780800), ("Fe", -1262.350057)]
)
def test_the_metal_atoms_are_close_to_fci(element, fci):
    """FCI is PySCF's, from `metal_atoms.exact`."""
    mc, frozen = metal_atoms.reference(element)
    assert ctgpu.solve(mc, frozen=frozen, triples=True).e_tot == pytest.approx(fci, abs=5e-4)


@pytest.mark.slow
def test_the_nitrogen_curve_is_smooth():
    curve = (molecules.n2(r, "6-31g") for r in np.linspace(1.0, 1.62, 32))
    energies = [ctgpu.solve(mc, frozen=n, triples=True).e_corr for mc, n in curve]
    assert np.abs(np.diff(energies, 3)).max() < 10e-6


@pytest.mark.slow
def test_benzene_matches_the_prototype():
    """The figures are those of the dense terms behind `tests/data/triples.json`."""
    recipe, radii = molecules.benzene_recipe("cc-pvdz"), {"C": 1.396792, "H": 2.484212}
    atoms = tuple(
        (element, tuple((radii[element] * np.array(place) / np.hypot(*place[:2])).tolist()))
        for element, place in recipe.atoms
    )
    mc, frozen = molecules.build(replace(recipe, atoms=atoms))
    result = ctgpu.solve(mc, frozen=frozen, triples=True)
    found = result.e_tot, result.parts["pairs"], result.parts["triples"]
    assert found == pytest.approx((-231.581644, 18.75e-3, -22.18e-3), abs=2e-5)
