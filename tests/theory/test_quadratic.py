"""The compiled quadratic correction against the twin's enumeration of Wick contractions."""

from functools import cache
from itertools import permutations

import numpy as np
import pytest

from ctgpu._engine.tiling import Tiling
from ctgpu._equations.correction import Correction, stored_forms
from ctgpu._equations.overlaps import Densities
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import DOUBLE, SINGLE
from ctgpu._equations.shape import Shape
from ctgpu._theory.orbitals import Orbitals
from tests.theory.random_system import RandomSystem
from tests.twin import quadratic

SHAPES = {
    "no symmetry": ([1], [3], [2]),
    "two irreps": ([1, 1], [2, 1], [1, 1]),
    "no core": ([0], [3], [2]),
    "no virtual": ([2], [3], [0]),
}


@cache
def prepared(shape):
    """A system, a 3-RDM with the symmetries of a real one, and the twin's correction."""
    system = RandomSystem(SHAPES[shape])
    active = system.mask(system.orbitals, "u")
    x = quadratic.cumulants([system.d1, system.d2])
    raw = 0.02 * system.random(*[active] * 6)
    raw += raw.transpose(3, 4, 5, 0, 1, 2)
    orders = list(permutations(range(3)))
    x[3] = sum(raw.transpose(*pi, *(3 + k for k in pi)) for pi in orders)
    dm3 = quadratic.density(x, 3)[np.ix_(*[active] * 6)]
    return system, dm3, quadratic.correction(system.v, system.t2, x)


def compare(shape, dtype=DOUBLE, tolerance=1e-11, **how):
    system, dm3, expected = prepared(shape)
    series = system.transformation(quadratic=True, **how)
    machine, plans = series.machine, series.plans
    active = system.mask(system.orbitals, "u")
    densities = Densities(machine.backend, system.occupations[active], system.dm2, dm3)
    third = stored_forms(machine, plans.third_cumulant, densities.third_cumulant())
    correction = Correction(machine, series.bare, system.cumulant, third)
    series.begin()
    correction.evaluate(series.t, dtype)
    for tensor, dense in zip((plans.amplitudes.t1, plans.amplitudes.t2), expected, strict=True):
        block, internal = tensor.blocks[0], np.zeros(dense.shape, bool)
        internal[np.ix_(*[active] * dense.ndim)] = True
        used = ~system.part(block, internal)
        found = block.layout.to_dense(block.of(correction.gradient[0]))[used]
        assert np.abs(found).max() > 1e-3
        np.testing.assert_allclose(found, system.part(block, dense)[used], atol=tolerance, rtol=0)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_correction_matches_the_twin(shape):
    compare(shape)


def test_single_precision():
    compare("two irreps", SINGLE, 1e-5)


@pytest.mark.parametrize(("tiles", "fitted"), [(2, True), (3, False)])
def test_tiles_of_the_operator_change_nothing(tiles, fitted):
    compare("two irreps", tiles=tiles, fitted=fitted)


def test_the_ovvv_block_may_be_rebuilt_from_the_factors():
    compare("two irreps", fitted=True, lean=True, tiles=2)


def test_tiles_of_the_six_index_intermediates_save_memory(monkeypatch):
    shape = Shape(Orbitals([2], [10], [60]), None, "mk", strong=False, quadratic=True)
    tiling = Tiling((shape.orbitals.holes,))
    tiled = Plans(shape, tiling).quadratic
    monkeypatch.setattr("ctgpu._theory.quadratic._TILE_ELEMENTS", 1e12)
    whole = Plans(shape, tiling).quadratic
    assert tiled.flops <= whole.flops
    assert tiled.scratch < whole.scratch / 4


def test_those_tiles_change_nothing(monkeypatch):
    monkeypatch.setattr("ctgpu._theory.quadratic._TILE_ELEMENTS", 1)
    monkeypatch.setattr("ctgpu._theory.quadratic._TILE_ROWS", 4)
    compare("no symmetry")
