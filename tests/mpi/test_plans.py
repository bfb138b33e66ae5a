"""The plans of the ranks, compared with each other and with that of one. No MPI is needed."""

from functools import cache

import pytest

from ctgpu._driver.dry_run import estimate_shape
from ctgpu._driver.estimate import resources_of, shape_of
from ctgpu._engine.steps import Broadcast, Multiply, Reduce
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.budget import Cost
from ctgpu._equations.plans import Plans
from ctgpu._options import Options
from ctgpu._theory.orbitals import Orbitals

ORBITALS = Orbitals([4], [4], [300])
OPTIONS = Options(backend="numpy", max_memory=1e9)


@cache
def costs(ranks, fitting=0, orbitals=ORBITALS):
    tiling = Tiling(tuple(orbitals.holes.split(ranks)), ranks) if ranks > 1 else Tiling()
    resources = resources_of(orbitals, OPTIONS, "numpy", 1e15, ranks=ranks)
    shape = shape_of(orbitals, OPTIONS, fitting)
    return [Cost(Plans(shape, tiling, rank), resources) for rank in range(ranks)]


def flops_between_messages(plan):
    flops = [0.0]
    for step in plan._steps:
        if isinstance(step, Broadcast | Reduce):
            flops.append(0.0)
        elif isinstance(step, Multiply):
            a, b, c = (shape.size for shape in step.layouts)
            flops[-1] += 2 * (a * b * c) ** 0.5
    return flops


@pytest.mark.parametrize("fitting", [0, 900])
@pytest.mark.parametrize("name", ["commutator", "bare_ladder", "bare_singles"])
@pytest.mark.parametrize("ranks", [4, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.thorough
def test_the_ranks_split_the_arithmetic_and_do_not_take_turns(ranks, name, fitting):
    whole = getattr(costs(1, fitting)[0].plans, name).flops
    plans = [getattr(cost.plans, name) for cost in costs(ranks, fitting)]
    slowest = map(max, zip(*map(flops_between_messages, plans), strict=True))
    assert sum(slowest) < 1.25 * whole / ranks


@pytest.mark.parametrize(
    ("ranks", "fitting"),
    [(3, 900), (5, 0), *(pytest.param(*x, marks=pytest.mark.slow) for x in ((3, 0), (5, 900)))],
)
def test_all_ranks_make_the_same_collective_calls(ranks, fitting):
    def calls(plans):
        return [
            (k, isinstance(stage, Reduce), stage.target.size, [x.owner for x in stage.inputs])
            for k, plan in enumerate(plans.in_double() + plans.in_single())
            for stage in plan.prepare + plan.stages
            if isinstance(stage, Broadcast | Reduce)
        ]

    small = Orbitals([1, 0], [2, 1], [7, 5])
    first, *others = (calls(cost.plans) for cost in costs(ranks, fitting, small))
    assert first and all(each == first for each in others)


@pytest.mark.thorough
def test_each_of_four_ranks_holds_about_a_quarter():
    assert max(cost.peak for cost in costs(4)) < 0.35 * costs(1)[0].solver


@pytest.mark.thorough
def test_an_estimate_is_that_of_the_fullest_rank():
    spaces = [2], [2], [30]
    estimate, each = estimate_shape(*spaces, OPTIONS, ranks=3), costs(3, 0, Orbitals(*spaces))
    assert estimate.peak_bytes == max(cost.peak for cost in each) > min(cost.peak for cost in each)
    assert estimate.sent_bytes > 0 == estimate_shape(*spaces, OPTIONS).sent_bytes


def test_slabs_make_up_for_tiles_of_unequal_size():
    tiling = Tiling(tuple(Orbitals([1], [2], [9]).holes.split(2)), 2)
    assert [tile.size for tile in tiling.tiles] == [1, 2]
    assert tiling.deal([5, 9, 7, 6, 4]) == [1, 0, 2, 3, 4]
