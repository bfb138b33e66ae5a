"""Lasting memory, declared once: a solve allocates from the declarations that the budget sums."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ctgpu._engine.machine import Arrays, Machine
from ctgpu._engine.tensors import Record
from ctgpu._equations.precision import DOUBLE, SINGLE, Dtype

Both = dict[Any, Arrays]
"""A record in each precision."""


class Held(NamedTuple):
    """A record, and the precision of each copy of it."""

    record: Record
    dtypes: tuple[Dtype, ...]

    @classmethod
    def up_to(cls, record: Record, best: Dtype = DOUBLE) -> Held:
        """A copy in single precision and, if that is the `best`, one in double."""
        return cls(record, (DOUBLE, SINGLE) if best is DOUBLE else (SINGLE,))

    def copies(self, machine: Machine) -> list[Arrays]:
        """All the copies, uninitialised."""
        return [machine.allocate(self.record, dtype) for dtype in self.dtypes]

    def by_precision(self, machine: Machine) -> Both:
        """The same, where each has another precision."""
        return dict(zip(self.dtypes, self.copies(machine), strict=True))

    def filled(self, machine: Machine, first: Arrays) -> Both:
        """Those, with `first` as the first copy, and its values in the others."""
        both: Both = {self.dtypes[0]: first}
        for dtype in self.dtypes[1:]:
            both[dtype] = machine.allocate(self.record, dtype)
            machine.assign(self.record, both[dtype], first)
        return both


Holdings = Mapping[str, Held]
"""All that one object holds."""
