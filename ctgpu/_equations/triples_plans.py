"""The records and plans of the triples, and their cost. Nothing here allocates an array."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ctgpu._backends.triples_op import working_bytes
from ctgpu._engine.plan import Plan
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.plans import Plans
from ctgpu._equations.slabs import FittedVirtuals
from ctgpu._equations.triples_batches import batches, virtual_tiles
from ctgpu._theory.triples import ActiveTurns, Panel, TriplesFactors, fill_panels

Pair = tuple[Space, ...]
"""Two tiles of virtual orbitals."""

_SMALLEST_BLOCK = 1 << 22
"""In elements. A GPU would spend longer on launching less than on summing it."""


class TriplesPlans:
    """The factors of the triples are made once, and the panels of the ovvv block for each batch."""

    def __init__(self, plans: Plans) -> None:
        self.plans, self.orbitals = plans, plans.orbitals
        self.turns, self.factors = ActiveTurns(self.orbitals), TriplesFactors(self.orbitals)
        self.room = max(plans.amplitudes.chunks[0].size // 2, _SMALLEST_BLOCK)

    @cached_property
    def prepare(self) -> Plan:
        """The factors, from the bare operator's first chunk `c`, `t` and the `turns`."""
        bare, t = self.plans.compact, self.plans.amplitudes
        self.factors.add_terms(bare, t, self.turns)
        records = {"c": bare, "t": t, "turns": self.turns, "out": self.factors}
        return Plan(records, self.factors.tensors, Tiling())

    def panels(self, pairs: Sequence[Pair]) -> tuple[Plan, list[Panel]]:
        """A chunk for each panel, from the `turns` and a `source`: ovvv or the fitting factors."""
        plans, tiling = self.plans, self.plans.tiling
        panels = [Panel(self.orbitals, *pair) for pair in pairs]
        record: Record
        source: Tensor
        if plans.shape.rebuilds_ovvv:
            assert isinstance(plans.virtuals, FittedVirtuals)
            record, source = plans.virtuals, plans.virtuals.factors
        else:
            record, source = plans.ovvv, plans.operator.parts[1]
        seats = [seat for seats in tiling.rounds(bool(tiling.tiles)) for seat in seats]
        fill_panels(panels, source, seats, self.turns)
        out = Record([panel.chunks[0] for panel in panels])
        records = {"source": record, "turns": self.turns, "out": out}
        return Plan(records, [panel.v for panel in panels], tiling, plans.rank), panels


class TriplesCost(NamedTuple):
    """What `Triples` takes on one rank."""

    peak: int
    """Bytes in the back end, beyond its arguments."""
    flops: int
    """Of all ranks together, in the products of `W`."""


def triples_cost(plans: Plans, threads: int | None) -> TriplesCost:
    """The cost on so many threads of a CPU, or on a GPU if they are None."""
    own, orbitals = TriplesPlans(plans), plans.orbitals
    factors, itemsize = own.factors.chunks[0].size, np.dtype(plans.shape.precision.terms).itemsize
    preparing = own.prepare.scratch + plans.amplitudes.chunks[0].size * (itemsize < 8)
    tiles = sorted(virtual_tiles(orbitals), key=lambda tile: -tile.size)
    held = scratch = 0
    if tiles:
        pairs = list(permutations(tiles[:3], 2)) + [(tiles[0], tiles[0])] * (len(tiles) < 3)
        plan, panels = own.panels(pairs)
        held, scratch = sum(panel.chunks[0].size for panel in panels), plan.scratch
    counts = orbitals.holes.dims, orbitals.active.size, orbitals.all.dims
    widest = max(tile.size for tile in [orbitals.active, *tiles])
    working = working_bytes(*counts, widest, own.room, itemsize, threads)
    peak = max(itemsize * preparing, itemsize * held + max(itemsize * scratch, working))
    return TriplesCost(itemsize * factors + peak, sum(b.flops for b in batches(orbitals)))
