"""From a problem to its equations: the cut of the virtual orbitals, the plans and the memory."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ctgpu._driver.estimate import needs_dm3, resources_of, shape_of
from ctgpu._driver.log import Log
from ctgpu._driver.shelf import Shelf
from ctgpu._engine.machine import Machine
from ctgpu._equations import budget, economy, natural
from ctgpu._equations.active_parts import ActiveParts
from ctgpu._equations.build import build
from ctgpu._equations.diagnosis import kept_directions
from ctgpu._equations.shape import Shape
from ctgpu._equations.sources import Factors
from ctgpu._equations.system import Equations
from ctgpu._errors import InputError, MemoryLimitError
from ctgpu._options import Options
from ctgpu._reference.problem import Problem
from ctgpu._theory.orbitals import Orbitals


class Ready(NamedTuple):
    """Equations that can be solved."""

    equations: Equations
    cost: budget.Cost
    problem: Problem
    """The one that they are for: with natural virtuals, it has only those that are kept."""
    increment: float
    """The energy of those that are not."""
    peak: int
    """The predicted bytes, with those that finding them takes."""


def set_up(problem: Problem, options: Options, machine: Machine, log: Log, shelf: Shelf) -> Ready:
    """Refuses what cannot fit, as early as that shows."""
    backend, team = machine.backend, machine.team
    orbitals, n_fitting = shelf.orbitals(problem), int(problem.integrals.n_fitting)
    with team.together():
        _require_dm3(problem, orbitals, options)
    resources = resources_of(
        orbitals,
        options,
        backend.name,
        backend.free_memory(),
        n_electrons=problem.n_electrons if problem.rediagonalise else None,
        ranks=team.size,
        sharers=team.neighbours,
        backend=backend,
        n_basis=len(problem.orbitals),
    )

    def planned(shape: Shape) -> budget.Cost:
        with machine.clock("planning"):
            cost = shelf.cheapest_fit(shape, resources, team)
            with team.together():
                if not cost.fits():
                    raise budget.refuse(cost)
        return cost

    shape, cut, finding = shape_of(orbitals, options, n_fitting), None, 0
    active = ActiveParts(
        machine, shape, problem, bool(resources.density), options.thresholds, options.singles
    )
    if options.natural_virtuals and orbitals.virtual.size:
        fewest = Orbitals(problem.n_core, problem.n_active, [min(n, 1) for n in problem.n_virtual])
        if any(team.gather(economy.is_hopeless(replace(shape, orbitals=fewest), resources))):
            planned(replace(shape, orbitals=fewest))
        finding = natural.least_memory(orbitals, n_fitting, resources)
        with team.together():
            _require_room(finding, n_fitting, resources)
        room = resources.device - resources.workspace
        cut = natural.NaturalVirtuals(active, options.natural_virtuals, room)
        problem, total = cut.problem, orbitals.virtual.size
        orbitals = shelf.orbitals(problem)
        log.note(f"Natural virtual orbitals: {orbitals.virtual.size} of {total} are kept")
        shape = replace(shape_of(orbitals, options, n_fitting), quadratic=shape.quadratic)

    factors = None
    if shape.fitting is not None:
        # How the fitting functions spread over the irreps shows only once they are computed.
        if any(team.gather(economy.is_hopeless(shape, resources))):
            planned(shape)
        with machine.clock("integrals"):
            factors = Factors(problem.integrals.factors, orbitals, team, backend)
        shape = replace(shape, fitting=factors.space)
    cost = planned(shape)
    tiles, peak = cost.plans.tiling.tiles, max(cost.peak, finding)
    log.info(
        f"Predicted peak {peak / budget.MB:.0f} of {resources.device / budget.MB:.0f} MB"
        + f", in {len(tiles)} tiles" * bool(tiles)
    )
    for remark in cost.remarks():
        log.note(remark)
    equations, increment = build(machine, cost, problem, factors, active, cut)
    for kept in kept_directions(equations):
        log.info(f"  {kept.name}: {kept.kept} of {kept.total} directions kept")
    return Ready(equations, cost, problem, increment, peak)


def _require_dm3(problem: Problem, orbitals: Orbitals, options: Options) -> None:
    if problem.dm3 is not None or not needs_dm3(orbitals, options):
        return
    lack = "needs the active 3-RDM, which this reference does not supply. Give it one"
    if options.quadratic:
        raise InputError(f"{'triples' if options.triples else 'quadratic'}=True {lack}.")
    raise InputError(
        f'overlap="exact" {lack}, or use overlap="cumulant", which needs only the 1- and 2-RDMs.'
    )


def _require_room(need: int, n_fitting: int, resources: budget.Resources) -> None:
    if need > resources.device:
        raise MemoryLimitError(
            f"Finding the natural virtual orbitals needs {need / budget.MB + 0.5:.0f} MB, and "
            f"{resources.device / budget.MB:.6g} MB are available. Allow more with max_memory if "
            f"it is there, {'use density_fit=True, ' * (not n_fitting)}or freeze more orbitals."
        )
