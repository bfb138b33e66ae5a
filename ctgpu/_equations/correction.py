"""The quadratic correction on a machine: its three-body cumulant, and its part of the residual."""

from __future__ import annotations

import numpy as np

from ctgpu._arrays import Index
from ctgpu._backends.base import Array
from ctgpu._engine.layout import group
from ctgpu._engine.machine import Arrays, Machine
from ctgpu._engine.spaces import Space
from ctgpu._equations.bare import Bare
from ctgpu._equations.holdings import Both, Held, Holdings
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import DOUBLE, SINGLE, Dtype
from ctgpu._theory.third_cumulant import FORMS, ThirdCumulant


class Correction:
    """`<[W, Ω]>` for the bare Hamiltonian of a series. It is linear in the amplitudes."""

    def __init__(self, machine: Machine, bare: Bare, second: Both, third: Arrays) -> None:
        self.machine, self.bare, self.second = machine, bare, second
        held = self.holdings(bare.plans)
        self.third, self._out = (
            held["third"].filled(machine, third),
            held["out"].by_precision(machine),
        )
        self._kept, self._prepared = machine.backend.empty(bare.plans.quadratic.kept, SINGLE), False
        self.gradient = self._out[DOUBLE]
        """What `evaluate` last found, in the shape of the amplitudes."""

    @staticmethod
    def holdings(plans: Plans) -> Holdings:
        """What is held."""
        return {"third": Held.up_to(plans.third_cumulant), "out": Held.up_to(plans.amplitudes)}

    def evaluate(self, t: Both, dtype: Dtype | None) -> None:
        """Set `gradient` for the amplitudes in one precision, or with None for zero amplitudes."""
        machine, plans = self.machine, self.bare.plans
        if dtype is None:
            machine.assign(plans.amplitudes, self.gradient, None)
            return
        given = {"t": t[dtype], "c": self.bare.operator[dtype], **self.bare.fit(dtype)}
        given |= {"second": self.second[dtype], "third": self.third[dtype], "out": self._out[dtype]}
        # Single precision serves every Jacobian product, so what it prepares is held for good.
        kept = self._kept if dtype is SINGLE else None
        with machine.clock("quadratic"):
            if dtype is DOUBLE or not self._prepared:
                machine.prepare(plans.quadratic, dtype, kept=kept, **given)
                self._prepared |= dtype is SINGLE
            machine.run(plans.quadratic, dtype, kept=kept, **given)
            if dtype is SINGLE:
                machine.assign(plans.amplitudes, self.gradient, self._out[SINGLE])


def stored_forms(machine: Machine, record: ThirdCumulant, cumulant: Array) -> Arrays:
    """The record's arrays, from the dense λ3."""
    backend, arrays = machine.backend, machine.allocate(record)
    flat = cumulant.reshape(-1)
    for name, form in FORMS.items():
        block = record.forms[name].blocks[0]
        shape = block.layout
        for k, (factor, labels) in enumerate(form.terms):
            offsets = [_offsets(record.orbitals.active, axis, labels) for axis in form.axes]
            rows, columns = _summed(offsets[: shape.n_rows]), _summed(offsets[shape.n_rows :])
            for h, matrix in enumerate(shape.matrices(block.of(arrays[0]))):
                if matrix.size:
                    at = backend.upload(rows[shape.rows.elements[h], None])
                    values = flat.take(at + backend.upload(columns[shape.columns.elements[h]]))
                    values *= factor
                    matrix[...] = values + matrix if k else values
    return arrays


def _summed(offsets: list[Index]) -> Index:
    total = np.zeros(1, dtype=np.intp)
    for part in offsets:
        total = (total[:, None] + part).ravel()
    return total


def _offsets(active: Space, axis: str, labels: str) -> Index:
    """What each value of a fused index adds to the flat position in `λ3[labels]`."""
    n = active.size
    dense = _summed([np.arange(n) * n ** (5 - labels.index(x)) for x in axis])
    return dense[np.concatenate(group(len(active.dims), (active,) * len(axis)).elements)]
