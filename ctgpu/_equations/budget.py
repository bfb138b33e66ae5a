"""What a solve will take, read from its plans."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from operator import mul
from typing import Any

import numpy as np

from ctgpu._backends.cuda import costs
from ctgpu._engine.layout import group
from ctgpu._equations import integrals
from ctgpu._equations.bare import Bare
from ctgpu._equations.correction import Correction
from ctgpu._equations.holdings import Held
from ctgpu._equations.nested import Nested
from ctgpu._equations.pair_energy import PairEnergy
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import DOUBLE, Dtype
from ctgpu._equations.stores import Turns
from ctgpu._equations.system import Equations
from ctgpu._equations.transformation import Transformation
from ctgpu._equations.triples_plans import TriplesCost, triples_cost
from ctgpu._errors import MemoryLimitError
from ctgpu._files import host_memory
from ctgpu._reference.eri import on_device
from ctgpu._theory.excitations import EXCITATIONS, is_contracted

MB = 1e6
_TRANSFORM_COPIES, _TRANSFORM_TASKS = 2, 0.2
"""In units of its result: the most that the integral transformation takes, and what its threads
and tables do."""
_MOVED_PER_BYTE = 256, 64
"""The elements sorted for each byte of loop nests, as measured without symmetry and in D2h."""
_LEAN_SHARE = 0.1
"""The share of its memory that a lean solve may spend on fitted ovvv and vvvv blocks."""


@dataclass(frozen=True)
class Resources:
    """The memory there is, and the needs that the plans do not know of. All are in bytes."""

    device: float
    host: float | None
    """None if the device is the host."""
    workspace: int
    """What the back end's libraries take."""
    vectors: tuple[tuple[Dtype, ...], tuple[Dtype, ...]]
    """The precision of each vector that the solver holds: as a rule, and with `short_history`."""
    density: int
    """The peak of building the 3-RDM, or zero if there is none."""
    ranks: int = 1
    eigh_workspace: Callable[[int], int | None] = costs.eigh_workspace
    """A GPU's `Backend.eigh_workspace`."""
    n_basis: int = 0
    """The number of basis functions, if known. Otherwise that of the orbitals stands in."""
    threads: int | None = None
    """Those of a CPU."""
    short_history: bool = False
    """Whether the solver remembers fewer vectors, which can cost a hard solve some steps."""
    set_by_user: bool = False
    """Whether the user has set `device`, so that a lean solve need not leave any of it."""


class Cost:
    """The memory of one rank in each phase of a solve, in bytes."""

    def __init__(self, plans: Plans, resources: Resources) -> None:
        self.plans, self.resources = plans, resources
        best, history = plans.shape.precision.integrals, resources.short_history
        self._bare = [Held(plans.compact, (DOUBLE,)), Held(plans.ovvv, (best,))]
        self._bare.append(Held(plans.virtuals, (best,)))
        holders: list[Any] = [
            Bare,
            Turns,
            Nested,
            Transformation,
            *[Correction] * plans.shape.quadratic,
        ]
        self._held = [held for holder in holders for held in holder.holdings(plans).values()]
        self._held += Equations.holdings(plans).values()
        self._held.append(Held(plans.vector, resources.vectors[history]))

    def _bytes(self, holdings: Iterable[Held], staged: bool = False) -> int:
        # On a GPU, each large array is rounded up.
        granule = 0 if staged or self.resources.host is None else costs.GRANULE
        return sum(
            np.dtype(dtype).itemsize * chunk.size + granule * (16 * chunk.size >= granule)
            for record, dtypes in holdings
            for dtype in dtypes
            for chunk in record.chunks
            if chunk.staged == staged and chunk.owner in (None, self.plans.rank)
        )

    @cached_property
    def transfers(self) -> list[integrals.IntegralSort]:
        """The plans that load the integrals."""
        return integrals.transfers(self.plans)

    @cached_property
    def arenas(self) -> tuple[int, int]:
        """The scratch and the kept memory that the plans share."""
        return self.plans.arenas()

    @property
    def stored(self) -> int:
        """The part of the iterations' memory that is known before any plan is compiled."""
        return self._bytes(self._held) + self.resources.workspace

    @cached_property
    def solver(self) -> int:
        """The iterations, on the device."""
        own = sum(4 * plan.kept for plan in self.plans.jacobian())
        return self.stored + sum(self.arenas) + own + self.instructions

    @property
    def instructions(self) -> int:
        """The loop nests of a CPU's sorts. Those of a small solve are within the workspace."""
        plans = self.plans
        if self.resources.host is not None or not plans.splits_ovvv:
            return 0
        moved = sum(plan.moved for plan in {*plans.in_double(), *plans.in_single()})
        return moved // _MOVED_PER_BYTE[plans.orbitals.order > 1]

    @cached_property
    def overlaps(self) -> int:
        """Building and diagonalising the overlaps, on the device."""
        plans, orbitals = self.plans, self.plans.orbitals
        a, work = orbitals.active.size, 0
        for excitation, space in zip(EXCITATIONS, plans.directions, strict=True):
            if is_contracted(orbitals, excitation, plans.shape.strong):
                work = max(work, 5 * space.size * a**3)
            else:
                blocks = sum(n * n for n in space.dims)
                work = max(work, space.size**2 * 5 // 4 + 2 * blocks, 4 * blocks)
                if self.resources.host is not None:  # CuPy diagonalises a copy
                    asked = max(self.resources.eigh_workspace(n) or 0 for n in space.dims)
                    work = max(work, 3 * blocks + max(asked // 8, 3 * max(space.dims) ** 2))
        if plans.shape.quadratic:  # λ3 in its stored forms, dense, and three gathers from that
            third = plans.third_cumulant
            shapes = [tensor.blocks[0].layout for tensor in third.forms.values()]
            largest = max(max(map(mul, s.rows.dims, s.columns.dims)) for s in shapes)
            work = max(work, self._bytes([Held(third, (DOUBLE,))]) // 8 + a**6 + 3 * largest)
        held = self._bytes([*self._bare, Held(plans.basis, (DOUBLE,))])
        held += self.resources.workspace + 16 * a**4
        density = self.resources.density
        return held + max(density, 8 * (work + a**6 * bool(density)))

    @cached_property
    def pairs(self) -> PairEnergy:
        """The plan of the pair terms."""
        return PairEnergy(self.plans)

    @cached_property
    def triples(self) -> TriplesCost:
        """What the triples take."""
        return triples_cost(self.plans, self.resources.threads)

    @cached_property
    def fourth_order(self) -> int:
        """The pairs and then the triples, for which all but the integrals and `t` is freed."""
        plans = self.plans
        if not plans.shape.triples:
            return 0
        held = [*Bare.holdings(plans).values(), Held(plans.amplitudes, (DOUBLE,))]
        width = np.dtype(plans.shape.precision.terms).itemsize
        work = max(self.pairs.scratch(width) + self.pairs.held(width), self.triples.peak)
        return self._bytes(held) + work + self.resources.workspace

    @cached_property
    def host_eigenproblem(self) -> int:
        """The order of the largest overlap that a GPU must leave to the host, or zero."""
        plans = self.plans
        if self.resources.host is None:
            return 0
        orders = [
            n
            for excitation, space in zip(EXCITATIONS, plans.directions, strict=True)
            if not is_contracted(plans.orbitals, excitation, plans.shape.strong)
            for n in space.dims
        ]
        return max((n for n in orders if self.resources.eigh_workspace(n) is None), default=0)

    @cached_property
    def loading(self) -> int:
        """Loading the integrals, on the device."""
        moved = max((move.elements() for move in self.transfers), default=0)
        return self._bytes(self._bare) + 8 * moved + self.resources.workspace

    def transformation(self, batch: int | None) -> int:
        """The CPU's work on the integrals: all at once, or `batch` first orbitals at a time."""
        n, fitting = self.plans.orbitals.all.size, self.plans.shape.fitting
        pairs = n * (n + 1) // 2
        if fitting is not None:
            return 8 * 3 * fitting.size * pairs
        ranks, orbitals = self.resources.ranks, self.plans.orbitals
        width = max(group(orbitals.order, orbitals.box("pq"), triangle=True).dims)
        if batch is None and ranks > 1:  # a share of the rows, and then blocks on their way
            share = width * sum(range(n, 0, -ranks))
            block = max(
                (shape.size for move in self.transfers for shape in move.sources), default=0
            )
            return round(8 * max(_TRANSFORM_COPIES * share, share + 2 * block))
        copies: float = _TRANSFORM_COPIES
        if orbitals.order == 1:  # the half-transformed integrals wait in the rows of the result
            copies = min(copies, (max(self.resources.n_basis, n) / n) ** 2 + _TRANSFORM_TASKS)
        return round(8 * copies * width * (pairs if batch is None else batch * n))

    @cached_property
    def batch(self) -> int | None:
        """How much of the integrals is transformed at a time.

        On the CPU it is a number of first orbitals, or None for all at once, which is fastest.
        Batches stay within what the iterations will take. On a GPU it is the room, in bytes.
        """
        room = self.resources.device - self.loading
        if self.resources.host is not None:
            rooms = self._device_rooms()
            return next((each for each in rooms if each <= room), rooms[-1])
        if self.transformation(None) <= room:
            return None
        room = min(room, self.solver - self.loading)
        return max(1, int(room // self.transformation(1)))

    def _device_rooms(self) -> list[int]:
        """What a GPU can transform the integrals in, beside `loading`, from the fastest down."""
        n, fitting = self.plans.orbitals.all.size, self.plans.shape.fitting
        n_basis = max(self.resources.n_basis, n)
        if fitting is None:
            return on_device.exact_memory(n_basis, n)
        # The factors are made, and sorted by irrep, before anything else is allocated.
        factors = 8 * fitting.size * n * (n + 1) // 2
        making = 3 * factors + 8 * 6 * fitting.size**2 + on_device.batch_memory(n_basis)
        return [max(making + self.resources.workspace - self.loading, factors)]

    @property
    def factors(self) -> int:
        """Making the fitted factors, on the device. That is known before any plan is compiled."""
        return (
            self.transformation(None) if self.resources.host is None else self._device_rooms()[-1]
        )

    @property
    def staged(self) -> int:
        """The tiles that wait in host memory."""
        return self._bytes(self._held, staged=True)

    @property
    def host(self) -> int:
        """The host's peak, if it is not the device."""
        return max(self.staged, self._bytes(self._bare, True) + 16 * self.host_eigenproblem**2)

    @cached_property
    def peak(self) -> int:
        """The device's peak."""
        beside = self.transformation(self.batch) if self.resources.host is None else self.batch
        return max(self.solver, self.overlaps, self.loading + (beside or 0), self.fourth_order)

    def remarks(self) -> list[str]:
        """What the log should say before the work starts."""
        lines = []
        if self.resources.short_history:
            lines.append("Memory is short, so the solver remembers fewer vectors")
        if self.staged:
            lines.append(f"{self.staged / MB:.0f} MB do not fit on the GPU, and are streamed")
        if self.host_eigenproblem:
            lines.append(
                f"An overlap of order {self.host_eigenproblem} is too large for cuSOLVER, and is "
                'diagonalised on the host, which is slow. contraction="strong" avoids that.'
            )
        return lines

    def leaves_room(self) -> bool:
        """False if a lean solve would spend much of the free memory on blocks it could rebuild."""
        plans = self.plans
        if plans.kept_virtuals is None or self.resources.set_by_user or not plans.shape.lean:
            return True
        kept = [held for name, held in Bare.holdings(plans).items() if name in ("slabs", "ovvv")]
        return self._bytes(kept) <= _LEAN_SHARE * self.resources.device

    def fits(self, at_once: bool = False) -> bool:
        """Whether it all fits and, if asked, a CPU can transform the integrals `at_once`.

        Cheap tests come first, so hopeless plans are not compiled.
        """
        limit, host = self.resources.device, self.resources.host
        if at_once and (self._bytes(self._bare) + self.transformation(None) > limit or self.batch):
            return False
        if max(self.stored, self.overlaps) > limit or self.solver > limit or self.peak > limit:
            return False
        return host is None or self.host <= host


def refuse(cost: Cost) -> MemoryLimitError:
    """The error for plans that do not fit."""
    resources, shape = cost.resources, cost.plans.shape
    need, have, where = cost.peak, resources.device, "" if resources.host is None else " on the GPU"
    if need <= have and resources.host is not None:
        need, have, where = cost.host, resources.host, " on the host"
    cures = ["allow more with max_memory if it is there", "freeze more orbitals"]
    if cost.solver <= resources.device < cost.overlaps or cost.overlaps > 2 * cost.solver:
        cures[1] = 'use contraction="strong" with overlap="cumulant"'
        cures[1] += " in place of quadratic=True" * shape.quadratic
    else:
        cures += ["use lean=True"] * (not shape.lean)
        cures += ["use density_fit=True"] * (shape.fitting is None)
        cures += ["use point-group symmetry"] * (shape.orbitals.order == 1)
        cures.append("spread the solve over more ranks with comm")
    return MemoryLimitError(
        f"This solve needs {need / MB + 0.5:.0f} MB{where} even in its smallest tiles, and "
        f"{have / MB:.6g} MB are available. To make it fit, {', or '.join(cures)}."
        + host_memory.limit_advice()
        * (where != " on the GPU")
    )
