"""The Lagrangian's derivatives, by one pass back through the series: (L3) and (L4)."""

from __future__ import annotations

from collections.abc import Collection
from math import factorial

from ctgpu._backends.base import Array
from ctgpu._engine.machine import Arrays
from ctgpu._engine.plan import Plan
from ctgpu._engine.tensors import Record
from ctgpu._gradient.reversal import Varied
from ctgpu._gradient.tape import Named, Tape


def swept(
    tape: Tape,
    z: Array,
    varied: Collection[Varied],
    *,
    with_energy: bool = True,
    count: int | None = None,
    virtuals: Arrays | None = None,
) -> Named:
    """The bars of the arguments that are `varied`, named as the plans name them.

    `c_bar` is that of the bare operator, and `opening_bar` that of the active 1-RDM.

    Args:
        tape: The series.
        z: The multipliers.
        varied: The amplitudes must be among them, since the ladders are.
        with_energy: If false, only the terms with multipliers are taken.
        count: The order of the last term, from two up, if the series is to be cut short.
        virtuals: Fitting factors to differentiate by, in place of the solver's equivalent ones.
    """
    sweep = _Sweep(tape, z, varied, with_energy, count or len(tape.terms))
    if virtuals is not None:
        sweep.found["virtuals"] = virtuals
    for order in range(sweep.count, 0, -1):
        sweep.through_commutator(order)
    sweep.through_the_rest()
    return sweep.found


class _Sweep:
    def __init__(
        self, tape: Tape, z: Array, varied: Collection[Varied], with_energy: bool, count: int
    ) -> None:
        self.tape, self.plans, self.varied = tape, tape.plans, varied
        self.with_energy, self.count = with_energy, count
        plans, self.z = tape.plans, tape.amplitudes_of(z)
        self.seeds = [tape.seed(self.z)[0], tape.energy_seed[0]]
        records: dict[str, Record] = {} if with_energy else {"t": plans.amplitudes}
        if Varied.OPERATORS in varied:
            records["virtuals"] = plans.virtuals
        if Varied.DENSITIES in varied:
            records |= {"opening": tape.reversal.one_body, "k": plans.contracted}
            records |= {"second": plans.cumulant}
            records |= {"third": plans.third_cumulant} if plans.shape.quadratic else {}
        self.found = {f"{name}_bar": tape.zeros(record) for name, record in records.items()}
        if with_energy:
            self.found["t_bar"] = tape.slope(tape.mean, 2.0)
        assert tape.bare.virtuals is not None
        self.found["virtuals"] = tape.bare.virtuals[tape.dtype]
        self.bars: dict[int, Named] = {count: {"c": self._seeded(count, plans.residual_part)}}
        """By order, the bars of the parts of those terms that are in use."""

    def _seeded(self, order: int, record: Record) -> Arrays:
        """(L3) The bar of a term, before any later one has added to it."""
        bar = self.tape.zeros(record)
        weights = [1 / factorial(order), self.with_energy / factorial(order + 1)]
        self.tape.machine.backend.combine(bar[0][: self.seeds[0].size], weights, self.seeds)
        return bar

    def _back(self, plan: Plan, given: Named, *groups: Varied) -> None:
        """Run those of some adjoints that this sweep is for."""
        self.tape.back(plan, [x for x in groups if x in self.varied], self.found | given)

    def _plan_of(self, order: int) -> Plan:
        """The last two terms leave out the ovvv blocks, which can no longer matter."""
        plans = self.plans
        if order == self.count:
            return plans.compact_to_residual
        if plans.shape.lean:
            return plans.compact_to_compact if order > 1 else plans.full_to_compact
        return plans.full_to_compact if order == self.count - 1 else plans.commutator

    def through_commutator(self, order: int) -> None:
        """(L4) From the bar of the term of an order, which is used up, to those of what made it."""
        tape, plans, plan = self.tape, self.plans, self._plan_of(order)
        last, read, out = tape.terms[order - 1], plan.records["c"], self.bars.pop(order)
        given = {"out_bar": out.pop("c")} | {f"out_{part}_bar": bar for part, bar in out.items()}
        given["c"] = (last.compact + (last.ovvv or []))[: len(read.chunks)]
        given["ladder"] = last.ladder or []
        new = self.bars.setdefault(order - 1, {})
        new["c"] = new.get("c") or self._seeded(order - 1, read)
        new["ladder"] = tape.zeros(plans.ladder)
        if plan is plans.commutator:
            new["factors"] = tape.zeros(plans.singles_factors)
            given["out_factors_bar"] = out.get("factors") or tape.zeros(plans.singles_factors)
            if order > 1:
                before = tape.terms[order - 2]
                self.bars[order - 2] = {"c": self._seeded(order - 2, read)}
                given["before"] = before.compact + (before.ovvv or [])
                given["before_bar"] = self.bars[order - 2]["c"]
                given["factors"] = last.factors or []
            else:  # these are zero, and their bars, which are of no use, are written last
                given["before"] = given["before_bar"] = tape.zeros(read)
                given["factors"] = new["factors"]
        given |= {f"{part}_bar": bar for part, bar in new.items()}
        self._back(plan, given, Varied.AMPLITUDES, Varied.DENSITIES)
        if order > 1 or Varied.OPERATORS in self.varied:
            tape.back(plan, [Varied.OPERATORS], self.found | given)
        if order == 1 and plan is plans.commutator:
            self._back(plans.bare_singles, given, Varied.AMPLITUDES, Varied.OPERATORS)

    def through_the_rest(self) -> None:
        """The bare ladder, the densities that the residual reads, and the quadratic correction."""
        tape, plans, bars = self.tape, self.plans, self.bars[0]
        self.found["c_bar"] = bars["c"]
        quickest, block = tape.bare.ladder(tape.dtype)
        self._back(quickest, block | {"out_bar": bars["ladder"]}, Varied.AMPLITUDES)
        self._back(plans.bare_ladder, {"out_bar": bars["ladder"]}, Varied.OPERATORS)
        weighted = tape.scaled(2.0 * self.with_energy, tape.t)
        for operator, bar in ((tape.total, self.z), (tape.mean, weighted)):
            self._back(tape.reversal.slope, {"c": operator, "out_bar": bar}, Varied.DENSITIES)
        if plans.shape.quadratic:
            tape.machine.backend.combine(weighted[0], [0.5, 1.0], weighted + self.z)
            self._back(plans.quadratic, {"out_bar": weighted}, *Varied)
