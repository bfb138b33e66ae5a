"""The pair terms of L-CTSD(QT) on a machine."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ctgpu._arrays import Real
from ctgpu._engine.machine import Arrays, Machine
from ctgpu._engine.plan import Plan
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._equations.plans import Plans
from ctgpu._equations.slabs import FittedVirtuals
from ctgpu._theory.koopmans import LEAST_FILLING
from ctgpu._theory.operators import TwoBody
from ctgpu._theory.pairs import PairMatrices, Pairs


class PairEnergy:
    """Compiled once for some plans. It allocates nothing before `evaluate`."""

    def __init__(self, plans: Plans) -> None:
        self.plans, self._out = plans, PairMatrices(plans.orbitals)
        self._has_active = plans.orbitals.active.size > 0
        """Without active orbitals no term reads the cumulant, or an ovvv or vvvv block."""

    @cached_property
    def plan(self) -> Plan:
        """The matrices whose traces are the terms. Its `ladder` is the bare operator's."""
        plans, virtuals = self.plans, self.plans.virtuals
        terms = Pairs(self._out, plans.amplitudes, plans.operator)
        tiles: Iterable[TwoBody] = ()
        if self._has_active and not plans.ovvv.chunks and isinstance(virtuals, FittedVirtuals):
            tiles = virtuals.ovvv_tiles()
        terms.wick_terms(plans.ladder, tiles)
        if self._has_active:
            terms.metric_terms(plans.cumulant)
        records: dict[str, Record] = {
            "t": plans.amplitudes,
            "second": plans.cumulant,
            "c": plans.operator,
        }
        records |= {"virtuals": virtuals, "ladder": plans.ladder, "out": self._out}
        return Plan(records, self._out.tensors, plans.tiling, plans.rank)

    def scratch(self, width: int) -> int:
        """The bytes of the machine's arena that it takes, with elements of `width` bytes."""
        ladder = self.plans.bare_ladder.scratch if self._has_active else 0
        return width * max(self.plan.scratch, ladder)

    def held(self, width: int) -> int:
        """The bytes that it allocates besides."""
        plans = self.plans
        copies = (plans.amplitudes, plans.cumulant) if width < 8 else ()
        return width * sum(c.size for r in (*copies, plans.ladder, self._out) for c in r.chunks)

    def evaluate(
        self, machine: Machine, bare: Arrays, virtuals: Arrays, t: Arrays, cumulant: Arrays
    ) -> dict[str, float]:
        """The parts `pairs` and `pairs_cumulant`, in the precision of `bare` and `virtuals`.

        The machine must have `scratch` reserved.
        """
        plans, dtype = self.plans, bare[0].dtype.type

        def converted(record: Record, arrays: Arrays) -> Arrays:
            if arrays[0].dtype == dtype:
                return arrays
            copy = machine.allocate(record, dtype)
            machine.assign(record, copy, arrays)
            return copy

        t, cumulant = converted(plans.amplitudes, t), converted(plans.cumulant, cumulant)
        ladder, out = machine.allocate(plans.ladder, dtype), machine.allocate(self._out, dtype)
        if self._has_active:
            machine.run(plans.bare_ladder, dtype, t=t, virtuals=virtuals, out=ladder)
        else:
            machine.assign(plans.ladder, ladder, None)
        machine.run(
            self.plan,
            dtype,
            t=t,
            second=cumulant,
            c=bare,
            virtuals=virtuals,
            ladder=ladder,
            out=out,
        )
        return self._summed(machine.backend.download(out[0]).astype(np.float64))

    def _summed(self, flat: Real) -> dict[str, float]:
        orbitals, out = self.plans.orbitals, self._out

        def matrices(tensor: Tensor) -> list[Real]:
            return [m for block in tensor.blocks for m in block.layout.matrices(block.of(flat))]

        metric = 0.0
        for space, weight, tensors in (
            (orbitals.holes, orbitals.nu, out.plain.holes + out.rest.holes),
            (orbitals.particles, orbitals.eta, out.plain.particles + out.rest.particles),
        ):
            for h, (x, d, dx, dd) in enumerate(zip(*map(matrices, tensors), strict=True)):
                m = weight.values[h, space.lo[h] : space.hi[h]]
                change = x * dd + dx * (d + dd)  # (P6), without the difference of two large sums
                kept = m >= LEAST_FILLING
                metric -= float(np.sum(change[:, kept] / m[kept]))
        return {"pairs": float(sum(map(np.trace, matrices(out.energy)))), "pairs_cumulant": metric}
