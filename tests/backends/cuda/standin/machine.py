"""The state of the simulated GPU: its memory, its queue of copies and its counters."""

import bisect
import ctypes
import weakref
from collections import Counter
from time import perf_counter

import numpy as np

GUARD = 512
POISON = 0xFF  # NaN in both precisions, and -1 as an integer

current = None
"""The `Gpu` that is installed."""


class Fault(AssertionError):
    """Something that a real GPU would get wrong without a word."""


class OutOfMemoryError(MemoryError):
    __module__ = "cupy.cuda.memory"

    def __init__(self, size, total, limit=0):
        super().__init__(
            f"Out of memory allocating {size:,} bytes (allocated so far: {total:,} bytes)."
        )


class CUDARuntimeError(RuntimeError):
    __module__ = "cupy_backends.cuda.api.runtime"
    MESSAGES = (
        (2, "cudaErrorMemoryAllocation: out of memory"),
        (
            35,
            "cudaErrorInsufficientDriver: "
            "CUDA driver version is insufficient for CUDA runtime version",
        ),
        (100, "cudaErrorNoDevice: no CUDA-capable device is detected"),
        (101, "cudaErrorInvalidDevice: invalid device ordinal"),
        (700, "cudaErrorIllegalAddress: an illegal memory access was encountered"),
    )

    def __init__(self, status):
        super().__init__(dict(self.MESSAGES)[status])
        self.status = status


def host_bytes(address, size):
    return np.frombuffer((ctypes.c_ubyte * size).from_address(address), np.uint8)


class Allocation:
    """Device memory between two guard zones. It is poisoned when fresh and when freed."""

    buffer = None

    def __init__(self, gpu, size, buffer=None):
        self.gpu, self.size, self.device = gpu, size, gpu.device
        self.charged = -(-size // 512) * 512 if buffer is None else 0  # as CuPy's pool rounds
        if gpu.live + self.charged > min(gpu.memory, gpu.pool_limit or gpu.memory):
            raise OutOfMemoryError(self.charged, gpu.live)
        self.buffer = np.full(size + 2 * GUARD, POISON, np.uint8) if buffer is None else buffer
        self.buffer[:GUARD] = self.buffer[-GUARD:] = POISON
        self.address = self.buffer.ctypes.data + GUARD
        gpu.live += self.charged
        gpu.peak = max(gpu.peak, gpu.live)
        gpu.allocations[self.address] = self
        bisect.insort(gpu.addresses, self.address)

    def inspect(self):
        if self.buffer[:GUARD].tobytes() + self.buffer[-GUARD:].tobytes() != b"\xff" * 2 * GUARD:
            self.buffer[:GUARD] = self.buffer[-GUARD:] = POISON
            self.gpu.faults.append(f"a write outside an allocation of {self.size} bytes")

    def __del__(self):
        if self.buffer is not None:
            self.inspect()
            self.buffer[: self.charged + GUARD] = POISON
            self.gpu.live -= self.charged
            self.gpu.addresses.remove(self.address)


class Beside:
    """The queue of a second stream. A copy on it lands as late as it may: when it is waited for.

    Until then its target is poisoned. Kernels run at once, so work that does not wait reads NaN.
    """

    def __init__(self, gpu):
        self.gpu, self.queue, self.landed = gpu, [], 0
        self.after = -1
        """How much of the main stream's work this one has waited for."""

    def copy(self, into, out_of, to_host):
        if self.after != self.gpu.queued:
            raise Fault("a copy on a second stream may overtake the work before it")
        self.gpu.counts["downloaded" if to_host else "uploaded"] += len(into)
        self.gpu.counts["copies beside"] += 1
        self.queue.append((into, out_of, out_of.copy() if to_host else None, self.gpu.queued))
        if not to_host:
            into[:] = POISON

    def land(self, count):
        """Finish the first `count` copies that were ever queued."""
        while self.landed < count:
            into, out_of, leaving, started = self.queue.pop(0)
            self.landed += 1
            self.gpu.counts["copies hidden"] += self.gpu.queued > started
            if leaving is None:
                if (into != POISON).any():
                    raise Fault("device memory was written while a copy to it was under way")
                into[:] = self.gpu.once_arrived(out_of)
            elif np.array_equal(out_of, leaving):
                self.gpu.arrive(into, leaving)
            else:
                raise Fault("device memory was written while a copy from it was under way")


class Gpu:
    """`counts` has "launches", "synchronisations", and the bytes "uploaded" and "downloaded".

    It also counts launches by name, as "sort_float64" or "dgemm". `live` and `peak` are bytes of
    device memory, and `pinned` those of pinned host memory in use.
    """

    def __init__(self, memory, devices):
        self.memory, self.devices = memory, devices
        self.counts = Counter()
        self.live = self.peak = self.pinned = 0
        self.device = 0
        self.allocations = weakref.WeakValueDictionary()
        self.addresses = []
        self.faults = []
        self.scalars = set()
        """The scalars that CuPy's cuTENSOR wrapper would hold on to."""
        self.math_mode = self.pointer_mode = 0
        self._in_flight = []
        self.queued = 0
        """How many kernels and copies the main stream has been given."""
        self.streams = {}
        """The other streams, by their `ptr`."""
        self.busy = 0.0
        """The time, as of `perf_counter`, at which the main stream will have caught up."""
        self.seconds = {}
        """How long launches take, by name. By default they take no time."""

        # Settings for provoking failures.
        self.first_card = 0
        """Which of the node's GPUs is device 0, if the others are hidden."""
        self.pool_limit = 0
        self.pinned_limit = float("inf")
        self.start_status = 0
        """The CUDA error of `getDeviceCount`."""
        self.solver_fails = False
        self.capability, self.cuda_version = (8, 0), 13000
        self.always_tf32 = False
        """As if something outside the process had overridden cuBLAS's mode."""
        self.largest_span = 2**31 - 1
        """The elements that one matrix of a cuBLAS call may span."""
        self.first_use = {}
        """The bytes that a library takes for good at its first launch of each name."""
        self.largest_eigenproblem = 2**15
        self.dropped_barrier = -1
        """Which `__syncthreads()` of the source text does nothing."""

    def launched(self, name):
        self.memory -= self.first_use.pop(name, 0)
        self.queued += 1
        self.busy = max(self.busy, perf_counter()) + self.seconds.get(name, 0.0)
        self.counts["launches"] += 1
        self.counts[name] += 1

    def holds(self, address, size=1):
        """Whether a range of addresses lies within one allocation on the current device."""
        index = bisect.bisect(self.addresses, address) - 1
        found = self.allocations.get(self.addresses[index]) if index >= 0 else None
        return (
            found is not None
            and address + size <= found.address + found.size
            and found.device == self.device
        )

    def device_bytes(self, address, size):
        if not self.holds(address, size):
            raise Fault(f"{size} bytes at {address:#x} are not memory of the current device")
        return host_bytes(address, size)

    def copy_async(self, target, source, size, to_host, from_host, beside=None):
        """Queue a copy. Its host side must be left alone until the next synchronisation."""
        if (to_host and self.holds(target)) or (from_host and self.holds(source)):
            raise Fault("device memory was given as host memory")
        if abs(target - source) < size:
            raise Fault("the two sides of a copy overlap")
        into = (host_bytes if to_host else self.device_bytes)(target, size)
        out_of = (host_bytes if from_host else self.device_bytes)(source, size)
        if beside:
            beside.copy(into, out_of, to_host)
            return
        self.queued += 1
        if to_host:
            self.counts["downloaded"] += size
            self.arrive(into, out_of.copy())
        else:
            into[:] = out_of
            if from_host:
                self.counts["uploaded"] += size
                self._in_flight.append((out_of, out_of.copy(), False))

    def arrive(self, host, data):
        """Data reaches the host at the next synchronisation."""
        host[:] = POISON
        self._in_flight.append((host, data, True))

    def once_arrived(self, host):
        """Host memory as a later copy on the same stream sees it."""
        seen = host.copy()
        for there, data, arriving in self._in_flight:
            at = there.ctypes.data - host.ctypes.data
            start, stop = max(at, 0), min(at + len(data), len(host))
            if arriving and start < stop:
                seen[start:stop] = data[start - at : stop - at]
        return seen

    def synchronise(self):
        self.counts["synchronisations"] += 1
        if any(stream.queue for stream in self.streams.values()):
            self.streams = {ptr: Beside(self) for ptr in self.streams}
            raise Fault("the host goes on while a copy on a second stream is under way")
        while self._in_flight:
            host, data, arriving = self._in_flight.pop(0)
            if arriving:
                host[:] = data
            elif not np.array_equal(host, data):
                self.faults.append("host memory changed while it was being uploaded")
        self._report()

    def inspect(self):
        """Raise for any write outside an allocation so far."""
        for allocation in list(self.allocations.values()):
            allocation.inspect()
        self._report()

    def _report(self):
        if self.faults:
            faults, self.faults = self.faults, []
            raise Fault("; ".join(faults))
