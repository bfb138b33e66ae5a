"""Sets a problem up on a machine."""

from __future__ import annotations

from ctgpu._engine.machine import Machine
from ctgpu._equations import integrals
from ctgpu._equations.budget import Cost
from ctgpu._equations.buffers import in_both
from ctgpu._equations.correction import Correction, stored_forms
from ctgpu._equations.cumulants import cumulants
from ctgpu._equations.directions import Directions
from ctgpu._equations.effective import active_blocks
from ctgpu._equations.levels import model_levels
from ctgpu._equations.overlaps import Densities
from ctgpu._equations.system import Equations
from ctgpu._equations.transformation import Transformation
from ctgpu._reference.problem import Problem
from ctgpu._theory.truncation import Truncation


def build(
    machine: Machine,
    cost: Cost,
    problem: Problem,
    factors: integrals.Factors | None,
    truncation: Truncation,
    singles: bool,
) -> Equations:
    """The equations of a problem. The 3-RDM is built only if the overlaps were planned with it."""
    plans, backend, orbitals = cost.plans, machine.backend, cost.plans.orbitals
    with machine.clock("integrals"):
        bare, virtuals = integrals.load(
            machine, plans, cost.transfers, problem, factors, cost.batch
        )
    with machine.clock("densities"):
        occupations = problem.occupations[orbitals.active.positions(orbitals.all)]
        dm3 = problem.dm3(backend) if problem.dm3 and cost.resources.density else None
        densities = Densities(backend, occupations, problem.dm2, dm3)
    with machine.clock("overlaps"):
        _, v = active_blocks(backend, plans, bare[0])
        levels = model_levels(problem, orbitals, v, plans.shape.quadratic)
        directions = Directions(machine, plans, bare[0], densities, levels, truncation, singles)
    third = None
    if plans.shape.quadratic:
        with machine.clock("densities"):
            third = stored_forms(machine, plans.third_cumulant, densities.third_cumulant())
    del densities, dm3
    with machine.clock("planning"):
        directions.trim(machine)
        plans = directions.plans
        machine.reserve(*plans.arenas())
    cumulant, contracted = cumulants(machine, plans, problem.occupations, problem.dm2)
    operators = in_both(machine, plans.operator, bare), in_both(machine, plans.virtuals, virtuals)
    series = Transformation(machine, plans, *operators, contracted)
    correction = None if third is None else Correction(series, cumulant, third)
    return Equations(series, directions, cumulant, correction)
