"""Sums and broadcasts between GPUs, ordered with the kernels on the current stream."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import numpy as np

from ctgpu._backends.base import Array
from ctgpu._backends.cuda import libraries
from ctgpu._backends.team import Team
from ctgpu._errors import BackendError, warn

_WARMING = (1, 1 << 10, 1 << 15, 1 << 18, 1 << 21)
"""Elements in the first messages."""


def import_nccl() -> Any:
    """CuPy's wrapper of NCCL."""
    # If the search of NVIDIA's wheels fails, the system's loader may still find the library.
    with suppress(ImportError, OSError, RuntimeError):
        import_module("cuda.pathfinder").load_nvidia_dynamic_lib("nccl")
    try:
        return import_module("cupy_backends.cuda.libs.nccl")
    except (ImportError, OSError, RuntimeError) as error:
        raise BackendError(
            f"Several GPUs need NCCL, which does not load ({error}). Install it: "
            f"{libraries.INSTALL}. Or use one rank, or backend='numpy'."
        ) from error


@contextmanager
def _connecting_at_once() -> Iterator[None]:
    """Unless told otherwise, NCCL is to take the buffers of all its algorithms when it starts.

    The free memory is read after that. It reads the variable only for its first communicator.
    """
    name = "NCCL_RUNTIME_CONNECT"
    unset = name not in os.environ
    os.environ.setdefault(name, "0")
    try:
        yield
    finally:
        if unset:
            del os.environ[name]


class NcclLink:
    """One rank's end of a communicator over the current devices. Making it is collective."""

    def __init__(self, cupy: Any, team: Team, node: int) -> None:
        """Ranks on one machine give the same `node`."""
        self._cupy = cupy
        with team.together(), libraries.translated():
            runtime = cupy.cuda.runtime
            card = node, runtime.deviceGetPCIBusId(runtime.getDevice())
            nccl = import_nccl()
            confined = "SLURM_STEP_ID" in os.environ and runtime.getDeviceCount() == 1
        cards = team.gather(card)
        confined = any(team.gather(confined and team.neighbours > 1))
        with team.together():
            _require_distinct(cards)
            if confined:
                warn(
                    "Slurm shows each rank only its own GPU, as with --gpus-per-task=1 or "
                    "--gpu-bind. NCCL can then fail with 'invalid device ordinal' between the "
                    "ranks of a node. Use --gpus-per-node, or add --gpu-bind=none."
                )
        with team.together(), libraries.translated():
            name = nccl.get_unique_id() if team.rank == 0 else None
        name = team.share(name)
        with libraries.translated(), _connecting_at_once():
            self._comm = nccl.NcclCommunicator(team.size, name, team.rank)
        self._sum = nccl.NCCL_SUM
        self._types = {
            np.dtype(np.float64): nccl.NCCL_FLOAT64,
            np.dtype(np.float32): nccl.NCCL_FLOAT32,
        }
        try:
            with libraries.translated():
                self._warm_up()
        except BaseException:
            self.abort()
            raise

    def _warm_up(self) -> None:
        """NCCL loads and allocates at the first use of an algorithm, which it picks by size."""
        for dtype in self._types:
            vector = self._cupy.zeros(_WARMING[-1], dtype=dtype)
            for size in _WARMING:
                self.add(vector[:size])
                self.broadcast(vector[:size], 0)
        self._cupy.cuda.get_current_stream().synchronize()

    def _operands(self, vector: Array) -> tuple[int, int, int, int]:
        """NCCL sees only addresses, so whatever is not checked here goes unnoticed."""
        if not isinstance(vector, self._cupy.ndarray) or not vector.flags.c_contiguous:
            raise TypeError("Expected a contiguous array on the GPU.")
        return vector.data.ptr, vector.data.ptr, vector.size, self._types[vector.dtype]

    def add(self, vector: Array) -> None:
        if vector.size:
            stream = self._cupy.cuda.get_current_stream()
            self._comm.allReduce(*self._operands(vector), self._sum, stream.ptr)

    def broadcast(self, vector: Array, root: int) -> None:
        if vector.size:
            stream = self._cupy.cuda.get_current_stream()
            self._comm.broadcast(*self._operands(vector), root, stream.ptr)

    def close(self) -> None:
        """Wait for what is queued, and release the communicator."""
        try:
            with libraries.translated():
                self._cupy.cuda.get_current_stream().synchronize()
                self._comm.destroy()
        except BaseException:
            self.abort()
            raise

    def abort(self) -> None:
        """Release the communicator without waiting for calls that may never be answered.

        Otherwise CuPy's destructor would destroy it, which does wait.
        """
        with suppress(Exception):  # the failure that led here is the one to report
            self._comm.abort()


def _require_distinct(cards: list[tuple[int, str]]) -> None:
    for rank, card in enumerate(cards):
        if (other := cards.index(card)) != rank:
            here = [bus for node, bus in cards if node == card[0]]
            raise BackendError(
                f"Ranks {other} and {rank} would share the GPU at {card[1]}: their node has "
                f"{len(here)} ranks for {len(set(here))} GPU{'s' * (len(set(here)) > 1)}. "
                "Start one "
                "rank for each GPU, check CUDA_VISIBLE_DEVICES, or use backend='numpy'."
            )
