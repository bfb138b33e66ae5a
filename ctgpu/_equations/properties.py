"""One-body operators, taken through the transformation that a solve has found."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ctgpu._arrays import Real
from ctgpu._backends.base import Backend
from ctgpu._backends.team import Team
from ctgpu._engine.machine import Machine
from ctgpu._engine.spaces import Space
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.amplitudes import Snapshot
from ctgpu._equations.bare import Bare
from ctgpu._equations.cumulants import cumulants
from ctgpu._equations.effective import ActiveOperator, ActiveState, active_blocks, turned
from ctgpu._equations.integrals import store_one_body
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import DOUBLE, SINGLE
from ctgpu._equations.shape import Shape
from ctgpu._equations.transformation import Transformation
from ctgpu._theory.orbitals import Orbitals


@dataclass(frozen=True, eq=False)
class Solution:
    """Amplitudes, with what is needed of their reference to transform other operators."""

    amplitudes: Snapshot
    decomposition: str
    lean: bool
    n_tiles: int
    staged: bool
    occupations: Real
    dm2: Real
    frozen_orbitals: Real
    active_rotation: Real
    reference: ActiveState

    def transformed(
        self, backend: Backend, matrices: Iterable[Real], summed: Callable[[Transformation], None]
    ) -> Iterator[ActiveOperator]:
        """Each symmetric matrix over the source's basis, transformed. `summed` sums a series."""
        orbitals = Orbitals(*self.amplitudes.counts, self.occupations)
        tiling = Tiling(tuple(orbitals.holes.split(self.n_tiles)), staged=self.staged)
        # With no fitting functions, the two-body blocks that could be rebuilt take no memory.
        nothing = Space.of([0] * orbitals.order)
        plans = Plans(Shape(orbitals, nothing, self.decomposition, False, lean=self.lean), tiling)
        machine = Machine(backend, Team())
        used = (plans.later_term(), plans.gradient, *plans.last_terms())
        machine.reserve(8 * max(p.scratch for p in used), 8 * max(p.kept for p in used))
        cumulant, contracted = cumulants(machine, plans, self.occupations, self.dm2)
        zero = machine.allocate(plans.operator)
        machine.assign(plans.operator, zero, None)
        bare = Bare(machine, plans, zero, None)
        series = Transformation(machine, bare, contracted)
        t, gradient = series.t[DOUBLE], machine.allocate(plans.amplitudes)
        backend.copy(t[0], self.amplitudes.values)
        c, frozen, u = self.amplitudes.orbitals, self.frozen_orbitals, self.active_rotation
        for matrix in matrices:
            # Only the totally symmetric part is stored; the rest has no expectation value.
            working = c.T @ matrix @ c
            store_one_body(backend, plans.operator, zero, working)
            machine.assign(plans.operator, bare.operator[SINGLE], zero)
            series.begin()
            summed(series)
            machine.run(
                plans.gradient, DOUBLE, second=cumulant[DOUBLE], c=[series.mean], out=gradient
            )
            mean = 2 * np.vdot(frozen, matrix @ frozen) + self.occupations @ working.diagonal()
            mean += backend.dots(t[0], gradient)[0]
            f, v = active_blocks(backend, orbitals, series.total)
            yield ActiveOperator.from_normal_order(mean, turned(f, u), turned(v, u), self.reference)
