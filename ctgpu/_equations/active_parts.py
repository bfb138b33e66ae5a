"""The overlaps and the three-body cumulant, which serve any set of virtual orbitals."""

from __future__ import annotations

from functools import cached_property

from ctgpu._engine.machine import Arrays, Machine
from ctgpu._equations.correction import stored_forms
from ctgpu._equations.overlaps import Densities
from ctgpu._equations.shape import Shape
from ctgpu._equations.spectra import Spectra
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
