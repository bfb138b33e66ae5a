"""The memory that the terms of a series take turns in."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ctgpu._engine.machine import Arrays, Machine, viewed
from ctgpu._engine.tensors import Record

DOUBLE, SINGLE = np.float64, np.float32
Both = dict[Any, Arrays]
"""A record in each precision."""


def in_both(machine: Machine, record: Record, arrays: Arrays) -> Both:
    """A float64 record together with a float32 copy. Chunks that are float32 serve as that copy."""
    single = []
    for chunk, array in zip(record.chunks, arrays, strict=True):
        if array is None or array.dtype == SINGLE:
            single.append(array)
        else:
            part = Record([chunk])
            single += machine.allocate(part, SINGLE)
            machine.assign(part, single[-1:], [array])
    return {DOUBLE: arrays, SINGLE: single}


class Buffer(NamedTuple):
    """Storage from a pool, if any, and the arrays that hold the data."""

    storage: Arrays | None
    arrays: Arrays


class Pool:
    """A few copies of a record, each usable in the precision `dtype` or a lower one."""

    def __init__(self, machine: Machine, record: Record, count: int, dtype: DTypeLike) -> None:
        self.machine, self.record = machine, record
        self.all = [machine.allocate(record, dtype) for _ in range(count)]
        self.free = list(self.all)

    def reset(self) -> None:
        """Take every copy back."""
        self.free = list(self.all)

    def take(self, dtype: DTypeLike, clear: bool = False) -> Buffer:
        """A free copy."""
        storage = self.free.pop()
        buffer = Buffer(storage, viewed(storage, dtype))
        if clear:
            self.machine.assign(self.record, buffer.arrays, None)
        return buffer

    def give(self, buffer: Buffer) -> None:
        """Take a copy back, if it is one of the pool's."""
        if buffer.storage is not None:
            self.free.append(buffer.storage)

    def narrowed(self, buffer: Buffer) -> Buffer:
        """The same data in single precision, in exchange for the buffer."""
        single = self.take(SINGLE)
        self.machine.assign(self.record, single.arrays, buffer.arrays)
        self.give(buffer)
        return single


class Blocks:
    """Copies of a record that go on holding the data of a term until their room is needed.

    The latest terms give way first, so earlier ones may still be there for the next series. The
    order -1 is for data that is of no later use.
    """

    def __init__(self, machine: Machine, record: Record, count: int, dtype: DTypeLike) -> None:
        self.all = [machine.allocate(record, dtype) for _ in range(count)]
        self.orders: list[int | None] = [None] * count

    def take(self, order: int, dtype: DTypeLike, busy: Collection[int]) -> Arrays:
        """Room for the term of an order, other than where the `busy` orders now are."""
        if order in self.orders and order not in busy:
            index = self.orders.index(order)
        elif None in self.orders:
            index = self.orders.index(None)
        else:
            idle = [k for k in self.orders if k is not None and k not in busy]
            index = self.orders.index(-1 if -1 in idle else max(idle))
        self.orders = [None if k == order else k for k in self.orders]
        self.orders[index] = order
        return viewed(self.all[index], dtype)

    def of(self, order: int) -> Arrays:
        """What was last stored for an order, in the precision of the storage."""
        return self.all[self.orders.index(order)]
