"""What a solve will take, read from its plans, and the tiling that makes it fit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from operator import mul

from ctgpu._backends.cuda import costs
from ctgpu._backends.cuda.cards import A100
from ctgpu._backends.team import Team
from ctgpu._engine.layout import group
from ctgpu._engine.tensors import Record
from ctgpu._engine.tiling import Tiling
from ctgpu._equations import integrals, roofline
from ctgpu._equations.plans import Plans, Shape
from ctgpu._equations.system import Equations
from ctgpu._equations.transformation import Transformation
from ctgpu._errors import MemoryLimitError
from ctgpu._reference.eri import on_device
from ctgpu._theory.excitations import EXCITATIONS, is_contracted

MB = 1e6
_TRANSFORM_COPIES = 2
"""The peak of the integral transformation, in units of its result."""
_TILE_BUFFERS = 4
"""About how many tiles are on their way to or from the device, or in use there, at a time."""
_LEAN_SHARE = 0.1
"""The share of its memory that a lean solve may spend on fitted ovvv and vvvv blocks."""
_FEW_TILINGS = 2
_SLAB_SHARES = 16
"""In so many steps, the slabs of the vvvv block move to the host."""


@dataclass(frozen=True)
class Resources:
    """The memory there is, and the needs that the plans do not know of. All are in bytes."""

    device: float
    host: float | None
    """None if the device is the host."""
    workspace: int
    """What the back end's libraries take."""
    vector: int
    """What the solver holds for each element of a vector."""
    density: int
    """The peak of building the 3-RDM, or zero if there is none."""
    ranks: int = 1
    eigh_workspace: Callable[[int], int | None] = costs.eigh_workspace
    """A GPU's `Backend.eigh_workspace`."""
    n_basis: int = 0
    """The number of basis functions, if known. Otherwise that of the orbitals stands in."""
    spares: int = 0
    """How many single-precision vectors the solver needs only between two series."""
    granted: bool = False
    """Whether the user has set `device`, so that a lean solve need not leave any of it."""


class Cost:
    """The memory of one rank in each phase of a solve, in bytes."""

    def __init__(self, plans: Plans, resources: Resources) -> None:
        self.plans, self.resources = plans, resources
        large = 4 if plans.shape.narrow else 8
        self._bare = [(plans.lean_operator, 8), (plans.ovvv, large), (plans.virtuals, large)]
        self._held = [
            *Transformation.footprint(plans),
            *Equations.footprint(plans, resources.spares),
        ]
        self._held.append((plans.vector, resources.vector))

    def _bytes(self, records: Iterable[tuple[Record, int]], staged: bool = False) -> int:
        # On a GPU, each large array is rounded up. An array has 4 bytes or more to the element.
        granule = 0 if staged or self.resources.host is None else costs.GRANULE
        return sum(
            width * chunk.size + width // 4 * granule * (16 * chunk.size >= granule)
            for record, width in records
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
        return self.stored + sum(self.arenas) + own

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
            work = max(work, self._bytes([(third, 8)]) // 8 + a**6 + 3 * largest)
        held = self._bytes([*self._bare, (plans.basis, 8)]) + self.resources.workspace + 16 * a**4
        density = self.resources.density
        return held + max(density, 8 * (work + a**6 * bool(density)))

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
        return round(8 * _TRANSFORM_COPIES * width * (pairs if batch is None else batch * n))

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
        return max(self.solver, self.overlaps, self.loading + (beside or 0))

    def remarks(self) -> list[str]:
        """What the log should say before the work starts."""
        lines = []
        if self.staged:
            lines.append(f"{self.staged / MB:.0f} MB do not fit on the GPU, and are streamed")
        if self.host_eigenproblem:
            lines.append(
                f"An overlap of order {self.host_eigenproblem} is too large for cuSOLVER, and is "
                'diagonalised on the host, which is slow. contraction="strong" avoids that.'
            )
        return lines

    def may_keep_fitted(self) -> bool:
        """Whether the blocks that could be rebuilt are small enough for a solve that is lean."""
        plans = self.plans
        assert plans.kept_virtuals is not None
        if self.resources.granted or not plans.shape.lean:
            return True
        kept = [(plans.kept_virtuals, 4), (plans.ovvv, 4 if plans.shape.narrow else 12)]
        return self._bytes(kept) <= _LEAN_SHARE * self.resources.device

    def fits(self) -> bool:
        """Whether it all fits. Cheap tests come first, so hopeless plans are not compiled."""
        limit, host = self.resources.device, self.resources.host
        if max(self.stored, self.overlaps) > limit or self.solver > limit or self.peak > limit:
            return False
        return host is None or self.host <= host


def _tilings(shape: Shape, resources: Resources) -> Iterator[Tiling]:
    """From the fastest to the leanest, with nothing on the host."""
    holes, ranks = shape.orbitals.holes, resources.ranks
    if ranks == 1:
        yield Tiling()
    count = ranks
    while True:
        yield Tiling(tuple(holes.split(count)), ranks)
        if count >= holes.size:
            break
        count *= 2


def _stagings(tiling: Tiling) -> Iterator[Tiling]:
    """With more and more on the host: first the vvvv block, which is read least, then the tiles."""
    for share in range(_SLAB_SHARES + 1):
        yield replace(tiling, staged_slabs=share / _SLAB_SHARES)
    for resident in reversed(range(0, len(tiling.tiles), tiling.ranks)):
        yield replace(tiling, staged=True, resident_tiles=resident)


def cheapest_fit(shape: Shape, resources: Resources, team: Team | None = None) -> Cost:
    """The fastest plans that fit on every rank or, if none do, the leanest.

    With no `team` they are those of the rank that stores the most.
    """
    ranks = range(resources.ranks) if team is None else [team.rank]
    gather = (team or Team()).gather

    def cost_of(tiling: Tiling, shape: Shape) -> Cost:
        each = (Cost(Plans(shape, tiling, rank), resources) for rank in ranks)
        return max(each, key=lambda cost: cost.stored + cost.staged)

    def least_staged(tiling: Tiling) -> tuple[Cost, bool]:
        # Compiling is slow. Streaming only adds to the arenas, so one attempt rules out others.
        arenas = 0
        for staging in [tiling] if resources.host is None else _stagings(tiling):
            cost = cost_of(staging, shape)
            need = cost.stored + arenas
            if staging.resident_tiles:
                tile = max((chunk.size for chunk in cost.plans.ovvv.chunks), default=0)
                need += (4 if shape.single else 8) * _TILE_BUFFERS * tile
            if all(gather(max(need, cost.overlaps) <= resources.device)):
                if all(gather(cost.fits())):
                    return cost, True
                arenas = arenas or sum(cost.arenas)
        return cost, False

    if shape.fitting is not None:
        # Rebuilding blocks from the factors costs more than anything else that memory can save.
        for tiling in _tilings(shape, resources):
            cost = cost_of(tiling, replace(shape, keeps_fitted=True))
            if all(gather(cost.may_keep_fitted())) and all(gather(cost.fits())):
                return cost
    elif shape.single:
        # Double precision is worth a few tiles, but not the cost of many.
        for tiling in islice(_tilings(shape, resources), _FEW_TILINGS):
            cost = cost_of(tiling, shape)
            if all(gather(cost.fits())):
                return cost
        shape = replace(shape, drops_double=True)

    best: tuple[float, Cost] | None = None
    for tiling in _tilings(shape, resources):
        cost, fits = least_staged(tiling)
        if not fits:
            continue
        streams = any(gather(cost.staged))
        if best is None and not streams:
            return cost
        # More tiles sort more, but leave more of the GPU to what would have to be streamed.
        seconds = max(gather(roofline.seconds(cost.plans, A100)))
        if best is not None and seconds >= best[0]:
            break
        best = seconds, cost
        if not streams:
            break
    return cost if best is None else best[1]


def is_hopeless(shape: Shape, resources: Resources) -> bool:
    """Whether even the leanest plans cannot fit, as far as shows without compiling them."""
    *_, tiling = _tilings(shape, resources)
    cost = Cost(Plans(shape, replace(tiling, staged=resources.host is not None)), resources)
    factors = cost.transformation(None) if resources.host is None else cost._device_rooms()[-1]
    return max(cost.stored, cost.overlaps, factors) > resources.device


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
    )
