"""Sets a problem up on a machine."""

from __future__ import annotations

from ctgpu._engine.machine import Machine
from ctgpu._equations import integrals
from ctgpu._equations.active_parts import ActiveParts
from ctgpu._equations.bare import Bare
from ctgpu._equations.budget import Cost
from ctgpu._equations.correction import Correction
from ctgpu._equations.cumulants import cumulants
from ctgpu._equations.directions import Directions
from ctgpu._equations.effective import active_blocks
from ctgpu._equations.levels import model_levels
from ctgpu._equations.natural import NaturalVirtuals
from ctgpu._equations.sources import Factors
from ctgpu._equations.system import Equations
from ctgpu._equations.transformation import Transformation
from ctgpu._reference.problem import Problem


def build(
    machine: Machine,
    cost: Cost,
    problem: Problem,
    factors: Factors | None,
    active: ActiveParts,
    cut: NaturalVirtuals | None,
) -> tuple[Equations, float]:
    """The equations of a problem, and the increment of its `cut`. The factors and `active` go."""
    plans = cost.plans
    with machine.clock("integrals"):
        operator, virtuals = integrals.load(
            machine, plans, cost.transfers, problem, factors, cost.batch
        )
    # Second order works in the memory that the solve has yet to take.
    increment = cut.increment(plans.orbitals, operator[0]) if cut else 0.0
    with machine.clock("overlaps"):
        _, v = active_blocks(machine.backend, plans.orbitals, operator[0])
        levels = model_levels(problem, plans.orbitals, v, plans.shape.quadratic)
        directions = Directions(machine, plans, operator[0], active.spectra, levels)
    third = active.third
    active.release()
    with machine.clock("planning"):
        directions.trim(machine)
        plans = directions.plans
        machine.reserve(*plans.arenas())
    cumulant, contracted = cumulants(machine, plans, problem.occupations, problem.dm2)
    bare = Bare(machine, plans, operator, virtuals)
    del operator
    series = Transformation(machine, bare, contracted)
    correction = None if third is None else Correction(machine, bare, cumulant, third)
    return Equations(series, directions, cumulant, correction), increment
