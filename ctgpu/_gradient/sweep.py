"""The Lagrangian's derivatives, by a reverse sweep through the series: (L2) to (L4)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import factorial, inf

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
from ctgpu._solver.series import sum_series

Named = dict[str, Arrays]


@dataclass(eq=False)
class Bars:
    """The derivatives of the Lagrangian by what the series starts from."""

    amplitudes: Arrays
    operator: Arrays
    virtuals: Arrays
    densities: Named
    """By the names of the plans' arguments. `opening_bar` is that of the active 1-RDM."""


class Sweep:
    """Keeps the terms of a converged series, and goes back through them as often as is asked."""

    rounding = 0.0

    def __init__(self, equations: Equations, y: Array, tolerance: float) -> None:
        """`tolerance` bounds what the series leaves out."""
        self.equations, self.machine, self.plans = equations, equations.machine, equations.plans
        plans, series = self.plans, equations.transformation
        self.bare, self.reversal = series.bare, Reversal(plans)
        self.dtype: Dtype = plans.shape.precision.terms
        self._arenas = plans.arenas()
        store = Keeping(self.machine, plans)
        self.nested = Nested(self.machine, self.bare, series.nested.contracted, store)
        self.t = self.nested.t[self.dtype]
        self._length = float(equations.dots(y, [y])[0]) ** 0.5
        self._given: Named = {"t": self.t, "k": series.nested.contracted[self.dtype]}
        self._given["second"] = equations.cumulant[self.dtype]
        if equations.correction is not None:
            self._given["third"] = equations.correction.third[self.dtype]
        self.machine.assign(plans.amplitudes, self.t, self.amplitudes_of(y))
        self._sum(tolerance)

    # Forwards

    def _sum(self, tolerance: float) -> None:
        plans, nested = self.plans, self.nested
        ends = [plans.full_to_compact, plans.compact_to_residual, *plans.last_terms()]
        self._make_room([*plans.first_term(), plans.later_term(), *ends], self.dtype)
        nested.begin(self.dtype)
        self.sizes, remainder = sum_series(self, tolerance, 0.0)
        if remainder == inf:
            raise UncoveredError("the series converges too slowly to be differentiated")
        self.total, self.mean = (self._summed(shift) for shift in (0, 1))
        del nested.terms[max(len(self.sizes), 2) :]
        self.correction = self._zeros(plans.amplitudes)
        if plans.shape.quadratic:
            self._run(plans.quadratic, self._with_bare() | {"out": self.correction})
        self._energy_seed = self._seed(self._scaled(2.0, self.t))

    def add_term(self, slack: float, last: bool, compact: bool) -> float:
        """Add a term to those that are kept, and return its size."""
        nested = self.nested
        if last:
            nested.add_last()
        elif self.plans.shape.lean or (compact and self.plans.skips_ovvv):
            nested.add_compact()
        else:
            nested.add_full()
        return nested.norm / factorial(len(nested.terms) - 1)

    def add_earlier_terms(self, length: int) -> None:
        """There is no earlier series."""
        raise NotImplementedError

    def _summed(self, shift: int) -> Arrays:
        """What the residual reads of `Σ D_k / (k + shift)!`."""
        (out,) = self.machine.allocate(self.plans.residual_part, self.dtype)
        terms = [term.compact[0][: out.size] for term in self.nested.terms]
        weights = [1 / factorial(k + shift) for k in range(len(terms))]
        self.machine.backend.combine(out, weights, terms)
        return [out]

    def amplitudes_of(self, y: Array) -> Arrays:
        """The amplitudes of one of the solver's vectors."""
        out = self.machine.allocate(self.plans.amplitudes)
        basis = self.equations.directions.arrays
        self._run(self.plans.expansion, {"basis": basis, "y": [y], "out": out}, DOUBLE)
        return self._scaled(1.0, out)

    def slope(self, operator: Arrays, factor: float) -> Arrays:
        """`factor ρ[operator] + w`."""
        out = self.machine.allocate(self.plans.amplitudes, self.dtype)
        self._run(self.reversal.slope, {"c": operator, "out": out})
        self.machine.backend.combine(out[0], [factor, 1.0], [out[0], self.correction[0]])
        return out

    # Backwards

    def stationarity(self, out: Array, z: Array, with_energy: bool, tolerance: float) -> None:
        """`(J + σ)ᵀ z`, plus `∂E/∂y` if asked for, to within a tolerance."""
        t_bar = self._reversed(
            z, with_energy, self._terms_for(z, with_energy, tolerance)
        ).amplitudes
        self.project(out, t_bar, z)

    def dressed(self, dressing: float) -> Arrays:
        """`H + dressing * (H̄ - H)`, with the bare ovvv block."""
        (out,) = self.machine.allocate(self.plans.compact, self.dtype)
        first, *ovvv = self.bare.operator[self.dtype]
        parts = [self.equations.transformation.total, first]
        self.machine.backend.combine(out, [dressing, 1 - dressing], parts)
        return [out, *ovvv]

    def approximately(self, out: Array, z: Array, operator: Arrays) -> None:
        """`(J + σ)ᵀ z` for the solver's Jacobian, which is one commutator with an operator."""
        plans, z_shaped, only = self.plans, self.amplitudes_of(z), [Varied.AMPLITUDES]
        ladder, t_bar = self._zeros(plans.ladder), self._zeros(plans.amplitudes)
        given = self._with_bare() | {"t_bar": t_bar, "ladder": ladder, "ladder_bar": ladder}
        with self.machine.steering():
            commutator = {"c": operator, "out_bar": self._seed(z_shaped)}
            self._back(plans.full_to_residual, only, given | commutator)
            plan, block = self.bare.ladder(self.dtype)
            self._back(plan, only, given | block | {"out_bar": ladder})
            if plans.shape.quadratic:
                self._back(plans.quadratic, only, given | {"out_bar": z_shaped})
        self.project(out, t_bar, z)

    def project(self, out: Array, t_bar: Arrays, z: Array) -> None:
        """A derivative by the amplitudes as one by the solver's vector, plus `σ z`."""
        given = {"basis": self.equations.directions.arrays, "y": [z], "out": [out]}
        self._run(self.reversal.projection, given | {"t": self._scaled(1.0, t_bar, DOUBLE)}, DOUBLE)
        self.machine.team.broadcast(out, 0)

    def everything(self, z: Array, virtuals: Arrays | None, with_densities: bool) -> Bars:
        """All the derivatives. Fitting factors may be given anew, as `virtuals`."""
        varied = [Varied.OPERATORS] + [Varied.DENSITIES] * with_densities
        return self._reversed(z, True, len(self.nested.terms), varied, virtuals)

    def _terms_for(self, z: Array, with_energy: bool, tolerance: float) -> int:
        """A term of order `k` changes by `k` times the relative change of the amplitudes."""
        if with_energy or not self._length:
            return len(self.nested.terms)
        change = float(self.equations.dots(z, [z])[0]) ** 0.5 / self._length
        orders = (k for k, size in enumerate(self.sizes, 1) if k * size * change > tolerance)
        return max([2, *orders])

    def _reversed(
        self,
        z: Array,
        with_energy: bool,
        count: int,
        also: Sequence[Varied] = (),
        virtuals: Arrays | None = None,
    ) -> Bars:
        """Go back from the term of order `count`. The amplitudes are always varied."""
        plans, combine, dtype = self.plans, self.machine.backend.combine, self.dtype
        z_shaped = self.amplitudes_of(z)
        seeds = [self._seed(z_shaped)[0], self._energy_seed[0]]
        t_bar = self.slope(self.mean, 2.0) if with_energy else self._zeros(plans.amplitudes)
        densities = self._density_bars() if Varied.DENSITIES in also else {}
        assert self.bare.virtuals is not None
        given = densities | {"t_bar": t_bar, "virtuals": virtuals or self.bare.virtuals[dtype]}
        given["virtuals_bar"] = self._zeros(plans.virtuals) if also else []

        def seeded(order: int, record: Record) -> Arrays:
            """(L3) The bar of a term, before any later one has added to it."""
            bar = self._zeros(record)
            weights = [1 / factorial(order), with_energy / factorial(order + 1)]
            combine(bar[0][: seeds[0].size], weights, seeds)
            return bar

        bars = {count: {"c": seeded(count, plans.residual_part)}}
        for order in range(count, 0, -1):
            self._step(order, count, bars, seeded, given, also)
        bare, first = self._with_bare() | given | {"c_bar": bars[0]["c"]}, bars[0]["ladder"]
        ladder, block = self.bare.ladder(dtype)
        self._back(ladder, [Varied.AMPLITUDES], given | block | {"out_bar": first})
        if also:
            self._back(plans.bare_ladder, [Varied.OPERATORS], given | {"out_bar": first})
        if densities:
            for operator, bar in ((self.total, z_shaped), (self.mean, self._scaled(2.0, self.t))):
                self._back(self.reversal.slope, also[1:], given | {"c": operator, "out_bar": bar})
        if plans.shape.quadratic:
            combine(z_shaped[0], [1.0, float(with_energy)], [z_shaped[0], self.t[0]])
            self._back(plans.quadratic, [Varied.AMPLITUDES, *also], bare | {"out_bar": z_shaped})
        return Bars(t_bar, bars[0]["c"], given["virtuals_bar"], densities)

    def _plan_of(self, order: int, count: int) -> Plan:
        """The last two terms leave out the ovvv blocks, which can no longer matter."""
        plans = self.plans
        if order == count:
            return plans.compact_to_residual
        if plans.shape.lean:
            return plans.compact_to_compact if order > 1 else plans.full_to_compact
        return plans.full_to_compact if order == count - 1 else plans.commutator

    def _step(
        self,
        order: int,
        count: int,
        bars: dict[int, Named],
        seeded: Callable[[int, Record], Arrays],
        given: Named,
        also: Sequence[Varied],
    ) -> None:
        """(L4) Back through the commutator that made the term of an order, whose bar is used up."""
        plans, plan, terms = self.plans, self._plan_of(order, count), self.nested.terms
        last, records, out = terms[order - 1], plan.records, bars.pop(order)
        given = given | {"out_bar": out["c"], "ladder": last.ladder or []}
        given |= {f"out_{part}_bar": out[part] for part in ("ladder", "factors") if part in out}
        given["c"] = last.compact + (last.ovvv or [])[: len(records["c"].chunks) - 1]
        new = bars.setdefault(order - 1, {})
        if "c" not in new:
            new["c"] = seeded(order - 1, records["c"])
        new["ladder"] = self._zeros(plans.ladder)
        if plan is plans.commutator:
            new["factors"] = self._zeros(plans.singles_factors)
            given.setdefault("out_factors_bar", self._zeros(plans.singles_factors))
            if order > 1:
                given["before"] = terms[order - 2].compact + (terms[order - 2].ovvv or [])
                given["before_bar"] = seeded(order - 2, plans.operator)
                bars[order - 2] = {"c": given["before_bar"]}
            else:  # nothing comes before the bare operator, and the bars are found last
                given["before"] = given["before_bar"] = self._zeros(plans.operator)
            given["factors"] = last.factors or new["factors"]
        given |= {f"{part}_bar": arrays for part, arrays in new.items()}
        varied = [Varied.AMPLITUDES, *also[1:]] + [Varied.OPERATORS] * (order > 1 or bool(also))
        self._back(plan, varied, given)
        if order == 1 and plan is plans.commutator:
            self._back(plans.bare_singles, [Varied.AMPLITUDES, *also[:1]], given)

    def _seed(self, bar: Arrays) -> Arrays:
        """The derivative of `<bar, ρ[c]>` by the operator `c`."""
        out = self._zeros(self.plans.residual_part)
        given = {"c": self.total, "out_bar": bar, "c_bar": out}
        self._back(self.reversal.slope, [Varied.OPERATORS], given)
        return out

    def _density_bars(self) -> Named:
        plans = self.plans
        records = {"k": plans.contracted, "second": plans.cumulant}
        found: dict[str, Record] = {"opening": self.reversal.one_body, **records}
        if plans.shape.quadratic:
            found["third"] = plans.third_cumulant
        return {f"{name}_bar": self._zeros(record) for name, record in found.items()}

    # Running plans

    def _with_bare(self) -> Named:
        return {"c": self.bare.operator[self.dtype], **self.bare.fit(self.dtype)}

    def _back(self, plan: Plan, groups: Sequence[Varied], given: Named) -> None:
        for varied in groups:
            self._run(self.reversal.of(plan, varied), given)

    def _run(self, plan: Plan, given: Named, dtype: Dtype | None = None) -> None:
        """Run a plan on those of the arrays that it takes."""
        dtype, offered = dtype or self.dtype, self._given | given
        arguments = {name: offered[name] for name in plan.records}
        self._make_room([plan], dtype)
        self.machine.prepare(plan, dtype, **arguments)
        self.machine.run(plan, dtype, **arguments)

    def _make_room(self, plans: Sequence[Plan], dtype: Dtype) -> None:
        width, (scratch, kept) = np.dtype(dtype).itemsize, self._arenas
        scratch = max(scratch, *(width * plan.scratch for plan in plans))
        kept = max(kept, *(width * plan.kept for plan in plans))
        if (scratch, kept) != self._arenas:
            self._arenas = scratch, kept
            self.machine.reserve(scratch, kept)

    def _zeros(self, record: Record) -> Arrays:
        arrays = self.machine.allocate(record, self.dtype)
        self.machine.assign(record, arrays, None)
        return arrays

    def _scaled(self, factor: float, t: Arrays, dtype: Dtype | None = None) -> Arrays:
        out = self.machine.allocate(self.plans.amplitudes, dtype or self.dtype)
        self.machine.backend.combine(out[0], [factor], t)
        return out
