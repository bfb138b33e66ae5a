"""The plans of a reverse sweep. All but two small ones are derived from those of the solve."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from weakref import WeakKeyDictionary

from ctgpu._engine.adjoint import Opening, adjoint_plan
from ctgpu._engine.layout import layout
from ctgpu._engine.plan import Plan
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._equations.plans import Plans
from ctgpu._theory.excitations import Coordinates, project
from ctgpu._theory.operators import Amplitudes
from ctgpu._theory.residual import gradient, third_order


class Varied(Enum):
    """The arguments whose bars one plan finds. The multipliers need few of them."""

    AMPLITUDES = ("t", "ladder")
    OPERATORS = ("c", "before", "factors", "virtuals")
    DENSITIES = ("k", "second", "third")
    """With these comes the bar of the active 1-RDM, from the weights."""


_DERIVED: WeakKeyDictionary[Plan, dict[object, Plan]] = WeakKeyDictionary()
"""A derived plan lasts as long as its origin, so the next geometry finds it compiled."""


def _remembered(origin: Plan, key: object, make: Callable[[], Plan]) -> Plan:
    known = _DERIVED.setdefault(origin, {})
    if key not in known:
        known[key] = make()
    return known[key]


class Reversal:
    """Each plan is compiled when it is first used."""

    def __init__(self, plans: Plans) -> None:
        self.plans, orbitals = plans, plans.orbitals
        self.one_body = Record()
        """The bar of the active 1-RDM, whose diagonal is `2 ν`."""
        block = self.one_body.block(layout(orbitals.box("u"), orbitals.box("w")))
        self.one_body_block = block

    def of(self, plan: Plan, varied: Varied) -> Plan:
        """The adjoint of a plan."""

        def make() -> Plan:
            orbitals, opening = self.plans.orbitals, None
            if varied is Varied.DENSITIES:
                slopes = {orbitals.nu: 0.5, orbitals.eta: -0.5}
                opening = Opening(Tensor({}, [self.one_body_block]), slopes)
            return adjoint_plan(plan, [x for x in varied.value if x in plan.records], opening)

        return _remembered(plan, varied, make)

    @property
    def slope(self) -> Plan:
        """`ρ[c]` of (L1): `<[c, Ω]>` for the bare operators `Ω`, shaped as amplitudes."""
        plans = self.plans

        def make() -> Plan:
            out, c = Amplitudes(plans.orbitals), plans.residual_part
            records: dict[str, Record] = {"c": c, "second": plans.cumulant, "out": out}
            r1, r2 = gradient(c, plans.cumulant)
            out.t1["ai"] += r1["ai"]
            out.t2["abij"] += 0.5 * r2["abij"]
            if plans.shape.quadratic:
                records["third"] = plans.third_cumulant
                out.t2["abij"] += 0.5 * third_order(c, plans.third_cumulant)
            return Plan(records, (out.t1, out.t2), plans.tiling, plans.rank)

        return _remembered(plans.full_to_residual, "slope", make)

    @property
    def projection(self) -> Plan:
        """Something shaped as amplitudes, `t`, in the solver's directions, plus `σ y`."""
        plans = self.plans

        def make() -> Plan:
            out, t = Coordinates(plans.orbitals, plans.directions), plans.amplitudes
            project(out, (t.t1, t.t2), plans.vector, plans.basis)  # type: ignore[arg-type]
            records = {"basis": plans.basis, "t": t, "y": plans.vector, "out": out}
            return Plan(records, out.classes, plans.tiling, plans.rank)

        return _remembered(plans.expansion, "projection", make)
