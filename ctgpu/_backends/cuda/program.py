"""Replaying a list of instructions on the GPU."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from ctgpu._backends.base import Array
from ctgpu._backends.cuda.costs import SLOTS_PER_BIND
from ctgpu._backends.cuda.descriptors import GemmLaunch, describe
from ctgpu._backends.cuda.device import Device
from ctgpu._backends.cuda.kernels import SLOT_BATCH, THREADS
from ctgpu._backends.ops import Op


class CudaProgram:
    """A `Program` whose descriptors stay on the device. A run copies nothing and never waits."""

    def __init__(self, device: Device, ops: Sequence[Op]) -> None:
        words, self._steps, self._slots, partials = describe(ops)
        self._device = device
        self._words = device.upload(words)
        self._addresses = device.cupy.empty(len(self._slots), dtype=np.uint64)
        self._partials = device.cupy.zeros(partials, dtype=np.float64)

    def run(self, slots: Sequence[Array], dtype: DTypeLike) -> None:
        device, kind = self._device, np.dtype(dtype)
        addresses = [device.address(slots[slot], kind) for slot in self._slots]
        self._bind(addresses)
        sort, gemm = device.kernels[f"sort_{kind.name}"], device.kernels[f"gemm_{kind.name}"]
        for step in self._steps:
            if isinstance(step, GemmLaunch):
                operands = [addresses[slot] + at * kind.itemsize for slot, at in step.operands]
                device.products.multiply(step.form, operands, kind)
            elif step.kernel == "sort":
                sort(step.grid, step.block, (self._words, step.at, self._addresses, self._partials))
            else:
                gemm(step.grid, step.block, (self._words, step.at, self._addresses))

    def measured(self) -> float:
        return float(self._device.sum_rows(self._partials, 1)[0])

    def _bind(self, addresses: Sequence[int]) -> None:
        for first in range(0, len(addresses), SLOTS_PER_BIND):
            some = addresses[first : first + SLOTS_PER_BIND]
            batch = np.zeros(1, SLOT_BATCH)
            batch["address"][0, : len(some)] = some
            arguments = (self._addresses, batch, np.int64(first), np.int64(len(some)))
            self._device.kernels["bind_slots"]((1,), (THREADS,), arguments)
