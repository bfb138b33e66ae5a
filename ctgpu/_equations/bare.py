"""The operator that a series starts from, as it is held on a machine."""

from __future__ import annotations

from ctgpu._engine.machine import Arrays, Machine
from ctgpu._engine.plan import Plan
from ctgpu._equations.holdings import Both, Held, Holdings
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import DOUBLE, SINGLE, Dtype


class Bare:
    """In single precision, and in double as far as `Precision.integrals` says."""

    def __init__(
        self, machine: Machine, plans: Plans, operator: Arrays, virtuals: Arrays | None
    ) -> None:
        """The arrays are those of `integrals.load`. A one-body operator has no `virtuals`."""
        self.plans, held = plans, self.holdings(plans)
        (single,), (double,) = held["compact"].copies(machine)[0], operator[:1]
        machine.backend.combine(single, [1.0], [double])
        if held["head"].record is not plans.compact:
            (double,) = held["head"].copies(machine)[0]
            machine.backend.copy(double, operator[0][: double.size])
        self.head = double
        """In double precision: the first chunk, or at least as much of it as `Operator.head`."""
        first = {DOUBLE: double, SINGLE: single}
        ovvv = held["ovvv"].filled(machine, operator[1:])
        self.operator: Both = {dtype: [first[dtype], *rest] for dtype, rest in ovvv.items()}
        self.virtuals = None if virtuals is None else held["virtuals"].filled(machine, virtuals)
        self._slabs: dict[str, Arrays] = {}
        if "slabs" in held and self.virtuals is not None:
            self._slabs["slabs"] = held["slabs"].copies(machine)[0]
            with machine.clock("integrals"):
                machine.run(
                    plans.keep_virtuals, SINGLE, virtuals=self.virtuals[SINGLE], **self._slabs
                )

    @staticmethod
    def holdings(plans: Plans) -> Holdings:
        """What is held."""
        best = plans.shape.precision.integrals
        held = {
            "head": Held(plans.compact if best is DOUBLE else plans.operator.head, (DOUBLE,)),
            "compact": Held(plans.compact, (SINGLE,)),
            "ovvv": Held.up_to(plans.ovvv, best),
            "virtuals": Held.up_to(plans.virtuals, best),
        }
        if plans.kept_virtuals is not None:
            held["slabs"] = Held(plans.kept_virtuals, (SINGLE,))
        return held

    def fit(self, dtype: Dtype) -> dict[str, Arrays]:
        """The argument that a plan needs beside this operator, if its ovvv block is rebuilt."""
        rebuilds = self.virtuals is not None and self.plans.shape.rebuilds_ovvv
        return {"virtuals": self.virtuals[dtype]} if self.virtuals and rebuilds else {}

    def ladder(self, dtype: Dtype) -> tuple[Plan, dict[str, Arrays]]:
        """The plan that multiplies the vvvv block by amplitudes, and that block as it takes it."""
        assert self.virtuals is not None
        if dtype is DOUBLE:
            return self.plans.bare_ladder, {"virtuals": self.virtuals[dtype]}
        return self.plans.single_ladder, {"virtuals": self.virtuals[dtype], **self._slabs}
