"""Runs plans: owns the memory for temporaries, and moves data between ranks and to the device."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ctgpu._backends.base import Array, Backend, Program
from ctgpu._backends.team import Team
from ctgpu._engine.plan import Plan, Stage
from ctgpu._engine.steps import Await, Broadcast, Memory, Operation, Reduce, Send
from ctgpu._engine.tensors import Record

Arrays = list[Array]
"""One array for each chunk of a record, or None where another rank holds the chunk."""
Stopwatch = Callable[[str], AbstractContextManager[Any]]
"""Books the time of a block under a name."""


def viewed(arrays: Arrays, dtype: DTypeLike) -> Arrays:
    """Storage, reused for as many elements of a type that may be narrower."""
    return [None if array is None else array.view(dtype)[: array.size] for array in arrays]


class Machine:
    """One back end, one rank of a team, and two arenas that all plans share.

    Because `kept` is shared, `prepare` on one plan undoes it on the others.
    """

    def __init__(self, backend: Backend, team: Team, clock: Stopwatch = nullcontext) -> None:
        self.backend, self.team, self.clock = backend, team, clock
        self._arenas: dict[Any, Arrays] = {}
        self._loaded: dict[int, tuple[list[Stage], list[Program | Operation]]] = {}
        self._last: list[Program | Operation] = []
        self._steering = False

    def reserve(self, scratch: int, kept: int) -> None:
        """Replace the arenas with ones of so many bytes, and forget all loaded plans."""
        self._arenas.clear()
        self._loaded.clear()
        self._last = []
        arenas = [self.backend.empty(-(-size // 8), np.float64) for size in (scratch, kept)]
        self._arenas = {t: [a.view(t) for a in arenas] for t in (np.float64, np.float32)}

    def allocate(self, record: Record, dtype: DTypeLike = np.float64) -> Arrays:
        """Uninitialised arrays for this rank's chunks of a record."""
        arrays: Arrays = []
        for chunk in record.chunks:
            make = self.backend.empty_staged if chunk.staged else self.backend.empty
            mine = chunk.owner in (None, self.team.rank)
            arrays.append(make(chunk.size, dtype) if mine else None)
        return arrays

    def assign(self, record: Record, target: Arrays, source: Arrays | None) -> None:
        """Copy a record, which may change its precision, or clear it if there is no source."""
        if any(chunk.staged for chunk in record.chunks):
            self.backend.synchronize()
        for k, (chunk, array) in enumerate(zip(record.chunks, target, strict=True)):
            if array is None:
                continue
            if chunk.staged:
                array[:] = 0 if source is None else source[k]
            elif source is None:
                self.backend.combine(array, [], [])
            else:
                self.backend.combine(array, [1.0], [source[k]])

    def prepare(
        self, plan: Plan, dtype: DTypeLike, /, *, kept: Array | None = None, **arguments: Arrays
    ) -> None:
        """Do the part of a plan that depends on its static records alone.

        With `kept`, an array of the plan's own, it outlasts the preparation of other plans.
        """
        self._execute(plan, plan.prepare, dtype, arguments, kept)

    def refresh(self, plan: Plan, dtype: DTypeLike, /, *, kept: Array, **arguments: Arrays) -> None:
        """Prepare a plan again in its own array, after static records have changed."""
        self._execute(plan, plan.refresh, dtype, arguments, kept)

    def run(
        self, plan: Plan, dtype: DTypeLike, /, *, kept: Array | None = None, **arguments: Arrays
    ) -> None:
        """Replay a plan on the arrays of each of its records. They may be longer than needed."""
        with self.backend.steering() if self._steering else nullcontext():
            self._execute(plan, plan.stages, dtype, arguments, kept)

    @contextmanager
    def steering(self) -> Iterator[None]:
        """A context for runs that only steer the solver, and so may be less precise.

        It does not reach `prepare` and `refresh`, whose results later runs may use for an answer.
        """
        self._steering = True
        try:
            yield
        finally:
            self._steering = False

    def measured(self) -> float:
        """The norm of the measured blocks of the last run, the same on every rank."""
        programs = (stage for stage in self._last if isinstance(stage, _Measuring))
        return self.team.share(sum(program.measured() for program in programs)) ** 0.5

    def _execute(
        self,
        plan: Plan,
        stages: list[Stage],
        dtype: DTypeLike,
        arguments: Mapping[str, Arrays],
        kept: Array | None,
    ) -> None:
        if id(stages) not in self._loaded:
            with self.clock("planning"):
                self._loaded[id(stages)] = stages, [self._load(stage) for stage in stages]
        scratch, shared = self._arenas[dtype]
        slots = [scratch, shared if kept is None else kept]
        if slots[0].size < plan.scratch or slots[1].size < plan.kept:
            raise RuntimeError("a plan needs more temporary memory than was reserved")
        slots += _bound(plan, dtype, arguments)
        self._last = self._loaded[id(stages)][1]

        def part(memory: Memory) -> Array:
            ref = plan.ref(memory)
            return slots[ref.slot][ref.offset : ref.offset + memory.size]

        copies: dict[Operation, Callable[[], None]] = {}
        for stage in self._last:
            if isinstance(stage, Reduce):
                self.team.add(part(stage.target))
            elif isinstance(stage, Send):
                self.team.broadcast(part(stage.inputs[0]), self.team.rank)
            elif isinstance(stage, Broadcast):
                source = stage.inputs[0]
                assert source.owner is not None
                if source.owner == self.team.rank:
                    self.backend.copy(part(stage.target), part(source))
                self.team.broadcast(part(stage.target), source.owner)
            elif isinstance(stage, Await):
                copies.pop(stage.transfer)()
            elif isinstance(stage, Operation):
                copies[stage] = self.backend.copy_beside(part(stage.target), part(stage.inputs[0]))
            else:
                stage.run(slots, dtype)

    def _load(self, stage: Stage) -> Program | Operation:
        if isinstance(stage, Operation):
            return stage
        program = self.backend.load(stage)
        return (
            _Measuring(program) if any(getattr(op, "measure", False) for op in stage) else program
        )


def _bound(plan: Plan, dtype: DTypeLike, arguments: Mapping[str, Arrays]) -> Arrays:
    """The arrays in the order of the plan's chunks. Kernels trust them, so they are checked."""
    if arguments.keys() != plan.records.keys():
        raise TypeError(f"the plan takes {', '.join(plan.records)}, not {', '.join(arguments)}")
    bound = []
    for name, record in plan.records.items():
        if len(arguments[name]) != len(record.chunks):
            raise TypeError(f"{name} has {len(record.chunks)} chunks, not {len(arguments[name])}")
        for chunk, array in zip(record.chunks, arguments[name], strict=True):
            needed = chunk.size and chunk.owner in (None, plan.rank)
            if needed and (array is None or array.size < chunk.size or array.dtype != dtype):
                raise TypeError(f"{name} needs {chunk.size} elements of {np.dtype(dtype).name}")
            bound.append(array)
    return bound


class _Measuring:
    """A program that has measuring sorts. Only these are asked for their sum."""

    def __init__(self, program: Program) -> None:
        self.run, self.measured = program.run, program.measured
