"""The compiled pair terms against their twin in spin orbitals."""

from functools import cache

import numpy as np
import pytest

from ctgpu._engine.tiling import Tiling
from ctgpu._equations.cumulants import mean_field
from ctgpu._equations.pair_energy import PairEnergy
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import DOUBLE, SINGLE
from ctgpu._equations.shape import Shape
from ctgpu._theory.orbitals import Orbitals
from tests.theory.random_system import RandomSystem
from tests.twin import pairs

SHAPES = {
    "two irreps": ([1, 1], [2, 0], [1, 1]),
    "no symmetry": ([1], [3], [2]),
    "many virtuals": ([0], [2], [4]),
    "no virtual": ([2], [2], [0]),
    "a determinant": ([2], [0], [3]),
}


@cache
def prepared(shape):
    system = RandomSystem(SHAPES[shape])
    spaces = sum(np.outer(*[system.mask(system.orbitals, x)] * 2) for x in "mue")
    f0 = system.normal_ordered(system.h, system.v) * spaces
    given = system.v, f0, system.t2, system.occupations / 2
    cumulant = pairs.cumulant_part(*given, system.d2 - mean_field(system.occupations))
    return system, {"pairs": pairs.wick_part(*given), "pairs_cumulant": cumulant}


def compare(shape, dtype=DOUBLE, tolerance=1e-11, **how):
    system, expected = prepared(shape)
    series = system.transformation(**how)
    machine, terms = series.machine, PairEnergy(series.plans)
    machine.reserve(terms.scratch(np.dtype(dtype).itemsize), 0)
    given = series.bare.operator[dtype], series.bare.virtuals[dtype]
    given += series.t[DOUBLE], system.cumulant[DOUBLE]
    assert abs(expected["pairs"]) > 1e-4
    assert terms.evaluate(machine, *given) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_pairs_match_the_twin(shape):
    compare(shape)


def test_single_precision():
    compare("no symmetry", SINGLE, 1e-5)


@pytest.mark.parametrize(
    "how", [{"tiles": 3}, {"tiles": 2, "fitted": True, "lean": True}], ids=["staged", "rebuilt"]
)
def test_tiles_of_the_operator_change_nothing(how):
    compare("two irreps", **how)


def test_slices_of_the_largest_intermediates_change_nothing(monkeypatch):
    monkeypatch.setattr("ctgpu._theory.pairs._SMALLEST_SLICE", 1)
    compare("many virtuals")


@pytest.mark.parametrize(("core", "active", "share"), [(15, 0, 0.01), (12, 6, 0.25)])
def test_the_arithmetic_is_a_fraction_of_that_of_the_triples(core, active, share):
    orbitals = Orbitals([core], [active], [108 - core - active])
    plans = Plans(Shape(orbitals, None, "mk", strong=False), Tiling())
    o, v = orbitals.holes.size, orbitals.particles.size
    assert PairEnergy(plans).plan.flops < share * 2 * o**3 * v**3 * (o + v)
