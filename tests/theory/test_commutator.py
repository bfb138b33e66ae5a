"""The compiled commutator and residual against the dense spin-orbital twin."""

from math import factorial
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.nested import Nested
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import DOUBLE, SINGLE, Precision
from ctgpu._equations.shape import Shape
from ctgpu._equations.stores import Keeping
from ctgpu._theory.orbitals import Orbitals
from tests import twin
from tests.as_if_large import PLANS, as_if_large
from tests.theory.random_system import RandomSystem

SHAPES = {
    "no symmetry": ([2], [3], [3]),
    "two irreps": ([1, 1], [2, 1], [1, 2]),
    "four irreps": ([1, 0, 1, 0], [0, 1, 1, 0], [2, 0, 1, 1]),
    "no core": ([0], [3], [3]),
    "no active": ([2, 1], [0, 0], [2, 2]),
    "no virtual": ([2], [3], [0]),
}


def without_ovvv(system, v):
    virtual = system.mask(system.orbitals, "e").astype(int)
    return v * (sum(np.ix_(*[virtual] * 4)) != 3)


def compare(system, decomposition="mk", single_from=None, tolerance=1e-10, **how):
    """Three full terms reach every path through the factors of the vvvv block; then a last one."""
    series = system.transformation(decomposition, **how)
    plans = series.plans
    series.begin()
    term = total = (0.0, system.h, system.v)
    for k in range(1, 5):
        norm = series.add_term(float(k == single_from), last=k == 4)
        term = twin.commutator(*term[1:], system.t1, system.t2, system.d1, system.d2, decomposition)
        term = [x / k for x in term]
        if how.get("lean"):
            term[2] = without_ovvv(system, term[2])
        total = [x + y for x, y in zip(total, term, strict=True)]
        operator = plans.residual_part if k == 4 else plans.compact
        if k == 4:  # the last term is always in single precision
            tolerance = max(tolerance, 1e-6 * norm)
        squares = 0
        for block in operator.f.blocks + operator.v.blocks:
            if k == 4 and block.layout.spaces in map(system.orbitals.box, ("ijkl", "ijke")):
                continue  # it need be right only where the residual reads it, as checked below
            two_body = len(block.axes) == 4
            expected, new = (
                system.part(block, v if two_body else system.normal_ordered(h, v))
                for _, h, v in (total, term)
            )
            found = block.layout.to_dense(block.of(series.total))
            np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0)
            squares += (new**2).sum() * (block in operator.leading)
        assert k == 4 or norm == pytest.approx(squares**0.5, abs=100 * tolerance)

    gradient = series.machine.allocate(plans.amplitudes)
    series.machine.run(
        plans.gradient, DOUBLE, second=system.cumulant[DOUBLE], c=[series.total], out=gradient
    )
    once_more = twin.commutator(
        *total[1:], system.t1, system.t2, system.d1, system.d2, decomposition
    )
    expected = twin.expectation(*once_more, system.d1, system.d2)
    assert gradient[0] @ series.t[DOUBLE][0] == pytest.approx(expected, abs=100 * tolerance)

    series.machine.run(
        plans.gradient, DOUBLE, second=system.cumulant[DOUBLE], c=[series.mean], out=gradient
    )
    last = twin.commutator(*term[1:], system.t1, system.t2, system.d1, system.d2, decomposition)
    change = [x + y / 5 - z for x, y, z in zip(total, last, (0, system.h, system.v), strict=True)]
    expected = twin.expectation(*change, system.d1, system.d2)
    assert gradient[0] @ series.t[DOUBLE][0] == pytest.approx(expected, abs=100 * tolerance)


@pytest.mark.parametrize("decomposition", ["mk", "cu"])
@pytest.mark.parametrize("shape", SHAPES)
def test_series_matches_the_twin(shape, decomposition):
    compare(RandomSystem(SHAPES[shape]), decomposition)


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize("tiles", [0, 1, 2, 3, 9])
def test_tiles_and_fitting_change_nothing(tiles, fitted):
    compare(RandomSystem(SHAPES["two irreps"], 1), tiles=tiles, fitted=fitted, batch=tiles or None)


@pytest.mark.parametrize(
    "how",
    [{}, {"tiles": 3}, {"fitted": True}, {"fitted": True, "tiles": 9}, {"single_from": 3}],
    ids=str,
)
def test_a_lean_series_drops_every_transformed_ovvv_block(how):
    tolerance = 2e-5 if "single_from" in how else 1e-10
    compare(RandomSystem(SHAPES["two irreps"], 5), tolerance=tolerance, lean=True, **how)


@pytest.mark.parametrize(("lean", "slabs"), [(False, None), (True, None), (False, 1), (True, 2)])
def test_fitted_blocks_may_be_kept_for_single_precision(lean, slabs):
    how = {"fitted": True, "keeps_fitted": True, "kept_slabs": slabs, "tiles": 3, "lean": lean}
    compare(RandomSystem(SHAPES["two irreps"], 6), single_from=1, tolerance=2e-5, **how)


@pytest.mark.parametrize(
    ("shape", "how"),
    [("no symmetry", {}), ("two irreps", {"tiles": 2}), ("two irreps", {"lean": True})],
    ids=str,
)
def test_packed_ladders_and_separate_ovvv_terms_change_nothing(shape, how):
    with as_if_large(PLANS), patch.object(Plans, "splits_ovvv", True):
        compare(RandomSystem(SHAPES[shape], 8), **how)


def test_packing_halves_the_ladders():
    shape = Shape(Orbitals([12], [6], [90]), None, "mk", strong=False)
    with patch("ctgpu._engine.products._WORTH_PACKING", np.inf):
        whole = Plans(shape, Tiling()).full_to_compact.flops
    two_ladders = 2 * 2 * 18**3 * 90**3
    assert whole - Plans(shape, Tiling()).full_to_compact.flops > two_ladders / 2


def read_by_the_residual(series):
    gradient = series.machine.allocate(series.plans.amplitudes)
    found = []
    for operator in (series.total, series.mean):
        arguments = {"second": series.nested.contracted[DOUBLE], "c": [operator], "out": gradient}
        series.machine.run(series.plans.gradient, DOUBLE, **arguments)
        found.append(gradient[0].copy())
    return np.array(found)


@pytest.mark.parametrize(
    ("how", "integrals", "tolerance"),
    [
        ({}, DOUBLE, 1e-11),
        ({"lean": True, "tiles": 2}, DOUBLE, 1e-11),
        ({"tiles": 3}, SINGLE, 2e-5),
        ({"fitted": True, "lean": True}, SINGLE, 2e-5),
    ],
    ids=str,
)
def test_a_series_in_single_precision_computes_its_first_term_again_in_double(
    how, integrals, tolerance
):
    first, third = [], []
    for precision in (Precision(), Precision(SINGLE, integrals)):
        series = RandomSystem(SHAPES["two irreps"], 9).transformation(precision=precision, **how)
        series.begin()
        series.add_term(0.0, last=False)
        first.append(read_by_the_residual(series))
        series.add_term(0.0, last=False)
        series.add_term(0.0, last=True)
        third.append(read_by_the_residual(series))
    assert series.store.copies["compact"][0][0].dtype == np.float32
    np.testing.assert_allclose(*first, atol=tolerance, rtol=0)
    np.testing.assert_allclose(*third, atol=1e-4, rtol=0)


@pytest.mark.parametrize("lean", [False, True])
def test_a_series_can_keep_its_terms(lean):
    summed = RandomSystem(SHAPES["two irreps"], 10).transformation(lean=lean, tiles=2)
    machine, plans = summed.machine, summed.plans
    nested = Nested(machine, summed.bare, summed.nested.contracted, Keeping(machine, plans))
    nested.t[DOUBLE][0][:] = summed.t[DOUBLE][0]
    nested.begin(DOUBLE)
    summed.begin()
    for _ in range(5):
        nested.add_compact() if lean else nested.add_full()
        summed.add_term(0.0, last=False)
    total = sum(term.compact[0] / factorial(k) for k, term in enumerate(nested.terms))
    np.testing.assert_allclose(total, summed.total, atol=1e-12, rtol=0)


@pytest.mark.parametrize("single_from", [1, 2, 3, 4])
def test_single_precision_may_start_at_any_term(single_from):
    compare(RandomSystem(SHAPES["two irreps"], 2), single_from=single_from, tolerance=2e-5)


def test_the_numpy_primitives_give_the_same():
    compare(RandomSystem(SHAPES["two irreps"], 3), backend=NumpyBackend(native=False))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    order=st.sampled_from([1, 2, 4, 8]),
    orbitals=st.lists(st.tuples(st.integers(0, 2), st.integers(0, 7)), min_size=2, max_size=7),
    tiles=st.integers(0, 2),
    fitted=st.booleans(),
)
def test_any_distribution_of_orbitals(order, orbitals, tiles, fitted):
    counts = np.zeros((3, order), dtype=int)
    for space, irrep in orbitals:
        counts[space, irrep % order] += 1
    compare(RandomSystem(counts.tolist(), len(orbitals)), tiles=tiles, fitted=fitted)


@pytest.mark.parametrize("tiles", [0, 2])
def test_a_compact_term_lacks_only_its_ovvv_block(monkeypatch, tiles):
    monkeypatch.setattr(Plans, "splits_ovvv", True)
    monkeypatch.setattr("ctgpu._engine.liveness._TASK", -np.inf)
    series = RandomSystem(SHAPES["two irreps"], 4).transformation(tiles=tiles)
    totals, flops = [], []
    for lean in (False, True):
        series.nested.flops.clear()
        series.begin()
        series.add_term(1.0, last=False)
        second = series.nested.add_compact() if lean else series.nested.add_full()
        for tile in second.ovvv or []:
            tile[:] = 0
        last = series.nested.add_last().compact[0][: series.mean.size]
        totals.append(np.concatenate([second.compact[0], last]))
        flops.append(series.nested.flops["float32"])
    np.testing.assert_allclose(*totals, atol=1e-5)
    assert flops[1] < flops[0]


@pytest.mark.parametrize("length", [5, 7])
@pytest.mark.parametrize("fresh", [2, 3, 4])
def test_a_series_can_be_finished_with_the_terms_of_an_earlier_one(fresh, length):
    series = RandomSystem(SHAPES["two irreps"], 7).transformation()
    sums = []
    for count in (length, fresh):
        series.begin()
        for k in range(1, count + 1):
            series.add_term(0.0, last=k == count)
        sums.append(read_by_the_residual(series))
    assert np.abs(sums[1] - sums[0]).max() > 1e-3
    series.add_earlier_terms(length)
    np.testing.assert_allclose(read_by_the_residual(series), sums[0], atol=5e-5)


def test_many_tiles_sort_little_more_than_a_few():
    shape = Shape(Orbitals([10], [6], [100]), None, "mk", strong=False)
    few, many = (Plans(shape, Tiling(tuple(shape.orbitals.holes.split(n)))) for n in (4, 16))
    assert many.commutator.moved < 1.2 * few.commutator.moved
    assert many.commutator.scratch < few.commutator.scratch
