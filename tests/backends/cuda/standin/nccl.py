"""NCCL for the stand-in, over MPI. Calls that real NCCL would hang on or garble raise `Fault`."""

import os
import sys
from contextlib import contextmanager
from types import ModuleType
from unittest import mock

import numpy as np

from tests.backends.cuda.standin import machine
from tests.backends.cuda.standin.machine import Fault
from tests.backends.cuda.standin.modules import Stream

NAME = "cupy_backends.cuda.libs.nccl"
CONSTANTS = {"NCCL_SUM": 0, "NCCL_FLOAT32": 7, "NCCL_FLOAT64": 8}
ALGORITHMS = ("nccl tree", "nccl ring", "nccl nvls")
"""From the smallest messages up. These, and "nccl float32" or 64, are names for `first_use`."""
_TYPES = {7: np.dtype(np.float32), 8: np.dtype(np.float64)}


def deviceGetPCIBusId(device):
    return f"0000:{machine.current.first_card + device + 1:02X}:00.0"


def build(gpu, comm):
    """The module, for the ranks of `comm`. `gpu.counts` gains "nccl calls" and "nccl open"."""

    def require_same(*call):
        if len(set(calls := comm.allgather(call))) > 1:
            raise Fault(f"the ranks make different NCCL calls: {calls}")

    def get_unique_id():
        return os.urandom(128)

    class NcclCommunicator:
        def __init__(self, ndev, commId, rank):
            if not isinstance(commId, bytes):
                raise TypeError("commId must be bytes")
            require_same("init", ndev, commId)
            if (ndev, rank) != (comm.size, comm.rank):
                raise Fault("the ranks of NCCL are not those of the job")
            if len(set(comm.allgather(gpu.first_card + gpu.device))) < ndev:
                raise Fault("two ranks use one GPU")
            self._device = gpu.device
            gpu.counts["nccl open"] += 1
            if os.environ.get("NCCL_RUNTIME_CONNECT") == "0":
                gpu.memory -= sum(gpu.first_use.pop(name, 0) for name in ALGORITHMS)

        def _vectors(self, addresses, count, datatype, stream):
            if self._device != gpu.device:
                raise Fault("the communicator is destroyed, or belongs to another GPU")
            if stream != Stream.ptr:
                raise Fault("an NCCL call is not ordered with the kernels")
            gpu.counts["nccl calls"] += 1
            dtype = _TYPES[datatype]
            algorithm = ALGORITHMS[(count > 1 << 12) + (count > 1 << 26)]
            for name in (algorithm, f"nccl {dtype}"):
                gpu.memory -= gpu.first_use.pop(name, 0)
            return [gpu.device_bytes(at, count * dtype.itemsize).view(dtype) for at in addresses]

        def allReduce(self, sendbuf, recvbuf, count, datatype, op, stream):
            require_same("allReduce", count, datatype, op)
            if op != CONSTANTS["NCCL_SUM"]:
                raise Fault("the stand-in only sums")
            source, target = self._vectors((sendbuf, recvbuf), count, datatype, stream)
            comm.Allreduce(source.copy(), target)

        def broadcast(self, sendbuff, recvbuff, count, datatype, root, stream):
            require_same("broadcast", count, datatype, root)
            source, target = self._vectors((sendbuff, recvbuff), count, datatype, stream)
            if comm.rank == root:
                target[:] = source
            comm.Bcast(target, root)

        def destroy(self):
            self._device = None
            gpu.counts["nccl open"] -= 1

        def abort(self):
            gpu.counts["nccl aborted"] += 1
            self.destroy()

    module = ModuleType(NAME)
    vars(module).update(CONSTANTS, get_unique_id=get_unique_id, NcclCommunicator=NcclCommunicator)
    return module


@contextmanager
def installed(gpu, comm, missing=False):
    """Add NCCL, or its absence, to a stand-in that is installed."""
    runtime, real = sys.modules["cupy"].cuda.runtime, sys.modules.get(NAME)
    sys.modules[NAME] = None if missing else build(gpu, comm)
    try:
        with mock.patch.object(runtime, "deviceGetPCIBusId", deviceGetPCIBusId, create=True):
            yield
    finally:
        del sys.modules[NAME]
        if real is not None:
            sys.modules[NAME] = real
