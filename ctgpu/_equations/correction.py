"""The quadratic correction on a machine: its three-body cumulant, and its part of the residual."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from ctgpu._arrays import Index
from ctgpu._backends.base import Array
from ctgpu._engine.layout import group
from ctgpu._engine.machine import Arrays, Machine
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record
from ctgpu._equations.buffers import DOUBLE, SINGLE, Both, in_both
from ctgpu._equations.plans import Plans
from ctgpu._equations.transformation import Transformation
from ctgpu._theory.third_cumulant import FORMS, ThirdCumulant


class Correction:
    """`<[W, Ω]>` for the bare Hamiltonian of a series. It is linear in the amplitudes."""

    def __init__(self, series: Transformation, second: Both, third: Arrays) -> None:
        machine, plans = series.machine, series.plans
        self.series, self.second = series, second
        self.third = in_both(machine, plans.third_cumulant, third)
        self._out: Both = {t: machine.allocate(plans.amplitudes, t) for t in (DOUBLE, SINGLE)}
        self._kept, self._prepared = machine.backend.empty(plans.quadratic.kept, SINGLE), False
        self.gradient = self._out[DOUBLE]
        """What `evaluate` last found, in the shape of the amplitudes."""

    @staticmethod
    def footprint(plans: Plans) -> list[tuple[Record, int]]:
        """The records held, with the bytes per element."""
        return [(plans.third_cumulant, 12), (plans.amplitudes, 12)]

    def evaluate(self, t: Arrays | None, dtype: DTypeLike | None) -> None:
        """Set `gradient` for amplitudes of that precision, or for none."""
        series, plans = self.series, self.series.plans
        if t is None or dtype is None:
            series.machine.assign(plans.amplitudes, self.gradient, None)
            return
        plan, machine = plans.quadratic, series.machine
        given = t, series.bare[dtype], *series.factors(dtype)
        given += self.second[dtype], self.third[dtype], self._out[dtype]
        # Single precision serves every Jacobian product, so what it prepares is held for good.
        kept = self._kept if dtype is SINGLE else None
        with machine.clock("quadratic"):
            if dtype is DOUBLE or not self._prepared:
                machine.prepare(plan, dtype, *given, kept=kept)
                self._prepared |= dtype is SINGLE
            machine.run(plan, dtype, *given, kept=kept)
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
