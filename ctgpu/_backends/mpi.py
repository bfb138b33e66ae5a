"""A team of MPI ranks, and how it ends when one of them fails."""

from __future__ import annotations

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol, TypeVar

from mpi4py import MPI
from mpi4py.util import pkl5

from ctgpu._backends.base import Array
from ctgpu._backends.team import Team
from ctgpu._errors import CTError, InputError, MemoryLimitError

_T = TypeVar("_T")

PIECE = 1 << 21
"""Elements in one message: far below MPI's 32-bit counts, so that its own buffers stay small."""
PATIENCE = 5.0
"""Seconds that a rank which has failed waits for the others to fail too, before it aborts them."""


class Link(Protocol):
    """What carries back-end vectors between the ranks."""

    def add(self, vector: Array) -> None: ...

    def broadcast(self, vector: Array, root: int) -> None: ...


class _HostLink:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm

    def add(self, vector: Array) -> None:
        for start in range(0, vector.size, PIECE):
            self._comm.Allreduce(MPI.IN_PLACE, vector[start : start + PIECE])

    def broadcast(self, vector: Array, root: int) -> None:
        for start in range(0, vector.size, PIECE):
            self._comm.Bcast(vector[start : start + PIECE], root)


def size_of(comm: Any) -> int:
    """The number of ranks, if `comm` can be used."""
    if not MPI.Is_initialized() or MPI.Is_finalized():
        raise InputError("comm cannot be used before MPI.Init() or after MPI.Finalize().")
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(
            "comm must be an mpi4py intracommunicator that this rank belongs to, such as "
            "MPI.COMM_WORLD. A rank that is left out of one must not make the call."
        )
    return comm.Get_size()


class MpiTeam(Team):
    """Works on duplicates of the communicator, so that no message of the caller's is disturbed."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self._failures = comm.Dup(), comm.Dup()
        self._objects = pkl5.Intracomm(self._comm)  # has no limit of 2 GB, and copies no array
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        node = self._comm.Split_type(MPI.COMM_TYPE_SHARED, self.rank)
        self.seat, self.neighbours = node.Get_rank(), node.Get_size()
        self.node = node.allreduce(self.rank, MPI.MIN)
        """The first rank on this node, on which this one is number `seat`."""
        node.Free()
        self.link: Link = _HostLink(self._comm)
        self._agreed: BaseException | None = None

    def add(self, vector: Array) -> None:
        self.link.add(vector)

    def broadcast(self, vector: Array, root: int) -> None:
        self.link.broadcast(vector, root)

    def share(self, value: _T) -> _T:
        first = self._objects.bcast(None if self.rank else value)
        return first if self.rank else value

    def gather(self, value: Any) -> list[Any]:
        return self._comm.allgather(value)

    def exchange(self, values: list[_T]) -> list[_T]:
        sent = [None if k == self.rank else value for k, value in enumerate(values)]
        received = self._objects.alltoall(sent)
        received[self.rank] = values[self.rank]
        return received

    @contextmanager
    def together(self) -> Iterator[None]:
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        reports = self.gather(None if failure is None else _report(failure))
        if any(reports):
            rank, (kind, message) = next((k, x) for k, x in enumerate(reports) if x)
            where = f"On rank {rank}: " * (len(set(reports)) > 1)
            self._agreed = kind(where + message)
            raise self._agreed from failure

    def agrees_on(self, error: BaseException) -> bool:
        """Whether every rank is known to be raising this error."""
        return error is self._agreed

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """The life of the team. A failure that the others do not learn of aborts them all."""
        try:
            yield
        except BaseException as error:
            if not self.agrees_on(error) and not self._all_failed():
                self._abort(error)
            self._free()
            raise
        self._free()

    def _all_failed(self) -> bool:
        request, deadline = self._failures.Ibarrier(), time.monotonic() + PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True

    def _abort(self, error: BaseException) -> None:
        with suppress(Exception):  # a closed stream must not leave the others waiting
            if not isinstance(error, CTError | MemoryError | KeyboardInterrupt):
                traceback.print_exception(error)
            sys.stderr.write(
                f"ctgpu: rank {self.rank} failed, so all {self.size} ranks are stopped. "
                f"{type(error).__name__}: {error}\n"
            )
            sys.stderr.flush()
            sys.stdout.flush()
        self._comm.Abort(4 if isinstance(error, MemoryError) else 1)

    def _free(self) -> None:
        self._agreed = None
        self._comm.Free()
        self._failures.Free()


def _report(error: Exception) -> tuple[type[Exception], str]:
    """What the other ranks are to raise."""
    if isinstance(error, CTError):
        return type(error), str(error)
    if isinstance(error, MemoryError):
        return MemoryLimitError, f"Memory ran out ({error}). Free some, or lower max_memory."
    if isinstance(error, OSError):
        return OSError, str(error)
    return CTError, f"{type(error).__name__}: {error}"
