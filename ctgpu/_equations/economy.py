"""Chooses what a solve gives up in order to fit in its memory, and gives up no more."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

from ctgpu._backends.cuda.cards import A100
from ctgpu._backends.team import Team
from ctgpu._engine.tiling import Tiling
from ctgpu._equations import roofline
from ctgpu._equations.budget import Cost, Resources
from ctgpu._equations.plans import Plans, Shape

_TILE_BUFFERS = 4
"""About how many tiles are on their way to or from the device, or in use there, at a time."""
_SLAB_SHARES = 16
"""In so many steps, the slabs of the vvvv block move to the host."""
_WIDE_TILES, _DEEP_TILES = 2, 4
"""The most tiles for each rank that a large solve takes to keep its integrals in double
precision, and to keep all the solver's vectors."""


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


def _preferred(shape: Shape, resources: Resources) -> Iterator[tuple[Shape, Tiling, Resources]]:
    """The ways to try before the leanest shape, best first. None has anything on the host."""
    tilings = list(_tilings(shape, resources))

    def within(most: int) -> list[Tiling]:
        return [tiling for tiling in tilings if len(tiling.tiles) <= most * resources.ranks]

    deep = within(_DEEP_TILES) if shape.single else tilings
    if shape.fitting is not None:
        # Rebuilding blocks from the factors costs more than anything else that memory can save.
        keeping = replace(shape, keeps_fitted=True)
        yield from ((keeping, tiling, resources) for tiling in deep)
        if shape.single:
            frugal = _leanest(shape, resources)[1]
            yield from ((keeping, tiling, frugal) for tiling in tilings)
    elif shape.single:
        yield from ((shape, tiling, resources) for tiling in within(_WIDE_TILES))
    if resources.host is None:
        yield from ((_leanest(shape, resources)[0], tiling, resources) for tiling in deep)


def _leanest(shape: Shape, resources: Resources) -> tuple[Shape, Resources]:
    """Only a large solve on a CPU shortens the solver's memory. A GPU streams from the host."""
    frugal = shape.single and resources.host is None
    return replace(shape, drops_double=shape.single), replace(resources, frugal=frugal)


def cheapest_fit(shape: Shape, resources: Resources, team: Team | None = None) -> Cost:
    """The fastest plans that fit on every rank or, if none do, the leanest.

    With no `team` they are those of the rank that stores the most.
    """
    ranks = range(resources.ranks) if team is None else [team.rank]
    gather = (team or Team()).gather
    plans_of = cache(Plans)

    def cost_of(shape: Shape, tiling: Tiling, resources: Resources) -> Cost:
        each = (Cost(plans_of(shape, tiling, rank), resources) for rank in ranks)
        return max(each, key=lambda cost: cost.stored + cost.staged)

    ways = list(_preferred(shape, resources))
    if shape.single and shape.fitting is None and resources.host is None:
        # Transforming the integrals in batches costs more than any of these savings.
        leanest, frugal = _leanest(shape, resources)
        for way in [*ways, *((leanest, tiling, frugal) for _, tiling, _ in ways)]:
            cost = cost_of(*way)
            if all(gather(cost.fits(at_once=True))):
                return cost
    for way in ways:
        cost = cost_of(*way)
        if all(gather(cost.is_lean_enough())) and all(gather(cost.fits())):
            return cost
    shape, resources = _leanest(shape, resources)

    def least_staged(tiling: Tiling) -> tuple[Cost, bool]:
        # Compiling is slow. Streaming only adds to the arenas, so one attempt rules out others.
        arenas = 0
        for staging in [tiling] if resources.host is None else _stagings(tiling):
            cost = cost_of(shape, staging, resources)
            need = cost.stored + arenas
            if staging.resident_tiles:
                tile = max((chunk.size for chunk in cost.plans.ovvv.chunks), default=0)
                need += (4 if shape.single else 8) * _TILE_BUFFERS * tile
            if all(gather(max(need, cost.overlaps) <= resources.device)):
                if all(gather(cost.fits())):
                    return cost, True
                arenas = arenas or sum(cost.arenas)
        return cost, False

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
    shape, resources = _leanest(shape, resources)
    cost = Cost(Plans(shape, replace(tiling, staged=resources.host is not None)), resources)
    return max(cost.stored, cost.overlaps, cost.factors) > resources.device
