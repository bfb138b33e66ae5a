"""A converged series with all its terms kept, and the means to run plans on it either way."""

from __future__ import annotations

from collections.abc import Iterable
from math import factorial, inf
from typing import cast

import numpy as np

from ctgpu._backends.base import Array
from ctgpu._engine.machine import Arrays
from ctgpu._engine.plan import Plan
from ctgpu._engine.tensors import Record
from ctgpu._equations.nested import Nested
from ctgpu._equations.precision import DOUBLE, Dtype
from ctgpu._equations.stores import Keeping
from ctgpu._equations.system import Equations
from ctgpu._gradient.coverage import UncoveredError
from ctgpu._gradient.reversal import Reversal, Varied
from ctgpu._solver.interface import Series
from ctgpu._solver.series import sum_series

Named = dict[str, Arrays]


class Tape:
    """All is held in `dtype`, the best precision that the solve gives its terms."""

    def __init__(self, equations: Equations, y: Array, tolerance: float) -> None:
        """`tolerance` bounds what the series leaves out."""
        self.equations, self.machine, self.plans = equations, equations.machine, equations.plans
        plans, series = self.plans, equations.transformation
        self.bare, self.reversal = series.bare, Reversal(plans)
        self.dtype: Dtype = plans.shape.precision.terms
        self._arenas = plans.arenas()
        store = Keeping(self.machine, plans)
        self._nested = nested = Nested(self.machine, self.bare, series.nested.contracted, store)
        self.t = nested.t[self.dtype]
        self._given: Named = {"t": self.t, "k": nested.contracted[self.dtype]}
        self._given |= {"c": self.bare.operator[self.dtype], **self.bare.fit(self.dtype)}
        self._given["second"] = equations.cumulant[self.dtype]
        if equations.correction is not None:
            self._given["third"] = equations.correction.third[self.dtype]
        self.machine.assign(plans.amplitudes, self.t, self.amplitudes_of(y))
        self.length = float(equations.dots(y, [y])[0]) ** 0.5

        self._make_room([*plans.first_term(), plans.later_term(), *plans.last_terms()], self.dtype)
        nested.begin(self.dtype)
        self.sizes, remainder = sum_series(cast(Series, self), tolerance, 0.0)
        if remainder == inf:
            raise UncoveredError("the series converges too slowly to be differentiated")
        self.total, self.mean = self._summed(0), self._summed(1)
        self.terms = nested.terms
        """From the bare operator on, those that a commutator reads: so all but the last."""
        del self.terms[max(len(self.sizes), 2) :]
        self._correction = self.zeros(plans.amplitudes)
        if plans.shape.quadratic:
            self.run(plans.quadratic, {"out": self._correction})
        self.energy_seed = self.seed(self.scaled(2.0, self.t))

    def add_term(self, slack: float, last: bool) -> float:
        """For `sum_series`: add a term, and return its size."""
        nested, plans = self._nested, self.plans
        if last:
            nested.add_last()
        elif plans.shape.lean:
            nested.add_compact()
        else:
            nested.add_full()
        return nested.norm / factorial(len(nested.terms) - 1)

    def _summed(self, shift: int) -> Arrays:
        """What the residual reads of `Σ D_k / (k + shift)!`."""
        (out,) = self.machine.allocate(self.plans.residual_part, self.dtype)
        terms = [term.compact[0][: out.size] for term in self._nested.terms]
        weights = [1 / factorial(k + shift) for k in range(len(terms))]
        self.machine.backend.combine(out, weights, terms)
        return [out]

    # Between the solver's vectors, amplitudes and operators

    def amplitudes_of(self, y: Array) -> Arrays:
        """The amplitudes of a vector."""
        out = self.machine.allocate(self.plans.amplitudes)
        basis = self.equations.directions.arrays
        self.run(self.plans.expansion, {"basis": basis, "y": [y], "out": out}, DOUBLE)
        return self.scaled(1.0, out)

    def project(self, out: Array, t_bar: Arrays, z: Array) -> None:
        """A derivative by the amplitudes as one by a vector, plus `σ z`."""
        given = {"basis": self.equations.directions.arrays, "y": [z], "out": [out]}
        self.run(self.reversal.projection, given | {"t": self.scaled(1.0, t_bar, DOUBLE)}, DOUBLE)
        self.machine.team.broadcast(out, 0)

    def slope(self, operator: Arrays, factor: float) -> Arrays:
        """`factor ρ[operator] + w[T]`."""
        out = self.machine.allocate(self.plans.amplitudes, self.dtype)
        self.run(self.reversal.slope, {"c": operator, "out": out})
        self.machine.backend.combine(out[0], [factor, 1.0], [out[0], self._correction[0]])
        return out

    def seed(self, t: Arrays) -> Arrays:
        """The derivative of `t · ρ[c]` by the operator `c`."""
        out = self.zeros(self.plans.residual_part)
        self.back(self.reversal.slope, [Varied.OPERATORS], {"c": out, "out_bar": t, "c_bar": out})
        return out

    # Running plans

    def back(self, plan: Plan, groups: Iterable[Varied], given: Named) -> None:
        """Run adjoints of a plan."""
        for varied in groups:
            self.run(self.reversal.of(plan, varied), given)

    def run(self, plan: Plan, given: Named, dtype: Dtype | None = None) -> None:
        """Run a plan on what it takes of these arrays and, by default, of the solution's."""
        dtype, offered = dtype or self.dtype, self._given | given
        arguments = {name: offered[name] for name in plan.records}
        self._make_room([plan], dtype)
        self.machine.prepare(plan, dtype, kept=None, **arguments)
        self.machine.run(plan, dtype, kept=None, **arguments)

    def _make_room(self, plans: list[Plan], dtype: Dtype) -> None:
        width, (scratch, kept) = np.dtype(dtype).itemsize, self._arenas
        scratch = max(scratch, *(width * plan.scratch for plan in plans))
        kept = max(kept, *(width * plan.kept for plan in plans))
        if (scratch, kept) != self._arenas:
            self._arenas = scratch, kept
            self.machine.reserve(scratch, kept)

    def zeros(self, record: Record) -> Arrays:
        """New arrays for a record."""
        arrays = self.machine.allocate(record, self.dtype)
        self.machine.assign(record, arrays, None)
        return arrays

    def scaled(self, factor: float, t: Arrays, dtype: Dtype | None = None) -> Arrays:
        """A multiple of some amplitudes, as new arrays."""
        out = self.machine.allocate(self.plans.amplitudes, dtype or self.dtype)
        self.machine.backend.combine(out[0], [factor], t)
        return out
