"""Chooses what a solve gives up in order to fit in its memory, and gives up no more."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from itertools import chain
from typing import NamedTuple

from ctgpu._backends.cuda.cards import A100
from ctgpu._backends.team import Team
from ctgpu._engine.tiling import Tiling
from ctgpu._equations import roofline
from ctgpu._equations.budget import Cost, Resources
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import SINGLE
from ctgpu._equations.shape import Shape

_TILE_BUFFERS = 4
"""About how many tiles are on their way to or from the device, or in use there, at a time."""
_SLAB_SHARES = 16
"""In so many steps, the slabs of the vvvv block move to the host."""
_WIDE_TILES, _DEEP_TILES = 2, 4
"""The most tiles for each rank that a large solve takes to keep its integrals in double
precision, and to keep all the solver's vectors."""
_WORTH_KEEPING = 0.5
"""The least share of the fitted slabs that is worth tiles. The first are the smallest, so these
hold about a quarter of the block."""


def _tilings(shape: Shape, resources: Resources) -> Iterator[Tiling]:
    """From the fastest to the smallest, with nothing on the host."""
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


class _Way(NamedTuple):
    """One combination of savings."""

    shape: Shape
    tiling: Tiling
    resources: Resources


def _smallest(shape: Shape, resources: Resources) -> tuple[Shape, Resources]:
    """Only a large solve on a CPU shortens the solver's memory. A GPU streams from the host."""
    short_history = shape.precision.terms is SINGLE and resources.host is None
    return (
        replace(shape, precision=shape.precision.short_of_memory()),
        replace(resources, short_history=short_history),
    )


class _Search:
    """Every rank tries the same ways in the same order, and all take the same one."""

    def __init__(self, shape: Shape, resources: Resources, team: Team | None) -> None:
        self.shape, self.resources = shape, resources
        self.large = shape.precision.terms is SINGLE
        self.smallest, self.short_history = _smallest(shape, resources)
        self.ranks = range(resources.ranks) if team is None else [team.rank]
        self.gather, self.plans = (team or Team()).gather, cache(Plans)
        self.tilings = list(_tilings(shape, resources))
        self.deep = self.within(_DEEP_TILES) if self.large else self.tilings

    def within(self, most: int) -> list[Tiling]:
        return [t for t in self.tilings if len(t.tiles) <= most * self.resources.ranks]

    def cost(self, way: _Way) -> Cost:
        each = (Cost(self.plans(way.shape, way.tiling, rank), way.resources) for rank in self.ranks)
        return max(each, key=lambda cost: cost.stored + cost.staged)

    def first(self, ways: Iterable[_Way], at_once: bool = False) -> Cost | None:
        for cost in map(self.cost, ways):
            if all(self.gather(cost.leaves_room())) and all(self.gather(cost.fits(at_once))):
                return cost
        return None

    def keeping(self) -> Cost | None:
        """Rebuilding fitted blocks costs more than anything else that memory can save."""
        shape = replace(self.shape, keeps_fitted=True)
        ways = [_Way(shape, tiling, self.resources) for tiling in self.deep]
        if not self.large:
            return self.first(ways)
        ways += [_Way(shape, tiling, self.short_history) for tiling in self.tilings]
        if not all(self.gather(self.cost(ways[0]).leaves_room())):
            return None
        partly = self.partly_keeping(_Way(shape, self.deep[-1], self.short_history))
        return self.first(chain(ways, partly))

    def partly_keeping(self, way: _Way) -> Iterator[_Way]:
        """With fewer and fewer slabs. Compiling is slow, so one attempt rules out the others."""
        count, arenas = len(self.cost(way).plans.virtuals.slabs), 0
        for kept in range(count - 1, int(_WORTH_KEEPING * count), -1):
            some = way._replace(shape=replace(way.shape, kept_slabs=kept))
            cost = self.cost(some)
            if all(self.gather(cost.stored + arenas <= way.resources.device)):
                yield some
                arenas = cost.solver - cost.stored

    def unstaged(self) -> Cost | None:
        """The ways with nothing on the host, and no more than a few tiles if the solve is large."""
        shape, resources, exact = self.shape, self.resources, self.shape.fitting is None
        ways = []
        if exact and self.large:
            ways += [_Way(shape, tiling, resources) for tiling in self.within(_WIDE_TILES)]
        if resources.host is not None:
            return self.first(ways)
        ways += [_Way(self.smallest, tiling, resources) for tiling in self.deep]
        if not (exact and self.large):
            return self.first(ways)
        # Transforming the integrals in batches costs more than any of these savings.
        short_history = [_Way(self.smallest, tiling, self.short_history) for tiling in self.deep]
        return self.first(ways + short_history, at_once=True) or self.first(ways)

    def least_staged(self, tiling: Tiling) -> tuple[Cost, bool]:
        """Compiling is slow. Streaming only adds to the arenas, so one attempt rules out others."""
        arenas, resources = 0, self.short_history
        for staging in [tiling] if resources.host is None else _stagings(tiling):
            cost = self.cost(_Way(self.smallest, staging, resources))
            need = cost.stored + arenas
            if staging.resident_tiles:
                tile = max((chunk.size for chunk in cost.plans.ovvv.chunks), default=0)
                need += (4 if self.large else 8) * _TILE_BUFFERS * tile
            if all(self.gather(max(need, cost.overlaps) <= resources.device)):
                if all(self.gather(cost.fits())):
                    return cost, True
                arenas = arenas or sum(cost.arenas)
        return cost, False

    def last_resort(self) -> Cost:
        """The smallest shape, in as many tiles and with as much on the host as it takes."""
        best: tuple[float, Cost] | None = None
        for tiling in self.tilings:
            cost, fits = self.least_staged(tiling)
            if not fits:
                continue
            streams = any(self.gather(cost.staged))
            if best is None and not streams:
                return cost
            # More tiles sort more, but leave more of the GPU to what would have to be streamed.
            seconds = max(self.gather(roofline.seconds(cost.plans, A100)))
            if best is not None and seconds >= best[0]:
                break
            best = seconds, cost
            if not streams:
                break
        return cost if best is None else best[1]


def cheapest_fit(shape: Shape, resources: Resources, team: Team | None = None) -> Cost:
    """The fastest plans that fit on every rank or, if none do, the smallest.

    With no `team` they are those of the rank that stores the most.
    """
    search = _Search(shape, resources, team)
    keeping = search.keeping() if shape.fitting is not None else None
    return keeping or search.unstaged() or search.last_resort()


def is_hopeless(shape: Shape, resources: Resources) -> bool:
    """Whether even the smallest plans cannot fit, as far as shows without compiling them."""
    *_, tiling = _tilings(shape, resources)
    shape, resources = _smallest(shape, resources)
    cost = Cost(Plans(shape, replace(tiling, staged=resources.host is not None)), resources)
    return max(cost.stored, cost.overlaps, cost.factors) > resources.device
