"""Sets a problem up on a machine."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from ctgpu._backends.base import Array
from ctgpu._engine.machine import Arrays, Machine
from ctgpu._equations import integrals
from ctgpu._equations.bare import Bare
from ctgpu._equations.budget import Cost
from ctgpu._equations.correction import Correction, stored_forms
from ctgpu._equations.cumulants import cumulants
from ctgpu._equations.directions import Directions
from ctgpu._equations.effective import active_blocks
from ctgpu._equations.levels import model_levels
from ctgpu._equations.overlaps import Densities
from ctgpu._equations.shape import Shape
from ctgpu._equations.sources import Factors
from ctgpu._equations.spectra import Spectra
from ctgpu._equations.system import Equations
from ctgpu._equations.transformation import Transformation
from ctgpu._reference.problem import Problem
from ctgpu._theory.third_cumulant import ThirdCumulant
from ctgpu._theory.truncation import Truncation


class ActiveParts:
    """What the equations need that no virtual orbital enters. Each is built when first read."""

    def __init__(
        self,
        machine: Machine,
        shape: Shape,
        problem: Problem,
        with_dm3: bool,
        truncation: Truncation,
        singles: bool,
    ) -> None:
        self.machine, self.shape, self.problem, self.with_dm3 = machine, shape, problem, with_dm3
        self.truncation, self.singles = truncation, singles

    @cached_property
    def spectra(self) -> Spectra:
        """The overlaps, with the densities that they are made from."""
        problem, backend, orbitals = self.problem, self.machine.backend, self.shape.orbitals
        with self.machine.clock("densities"):
            occupations = problem.occupations[orbitals.active.positions(orbitals.all)]
            dm3 = problem.dm3(backend) if problem.dm3 and self.with_dm3 else None
            densities = Densities(backend, occupations, problem.dm2, dm3)
        return Spectra(
            backend, orbitals, densities, self.truncation, self.singles, self.shape.precision
        )

    @cached_property
    def third(self) -> Arrays | None:
        """The arrays of a `ThirdCumulant`, if the method reads one."""
        if not self.shape.quadratic:
            return None
        densities, record = self.spectra.densities, ThirdCumulant(self.shape.orbitals)
        with self.machine.clock("densities"):
            return stored_forms(self.machine, record, densities.third_cumulant())

    def release(self) -> None:
        """Free the 3-RDM and the overlaps."""
        del self.spectra


def build(
    machine: Machine,
    cost: Cost,
    problem: Problem,
    factors: Factors | None,
    active: ActiveParts,
    on_loaded: Callable[[Array], None],
) -> Equations:
    """The equations of a problem. `factors` and `active` are used up.

    `on_loaded` sees the bare operator's first chunk, while the memory of the solve is still free.
    """
    plans = cost.plans
    with machine.clock("integrals"):
        operator, virtuals = integrals.load(
            machine, plans, cost.transfers, problem, factors, cost.batch
        )
    on_loaded(operator[0])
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
    return Equations(series, directions, cumulant, correction)
