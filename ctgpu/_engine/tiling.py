"""How blocks that are too large for one pass, or one device, are cut up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

from ctgpu._engine.spaces import Space

Seat = tuple[Space | None, int | None]
"""A tile, or None for the whole range, with the rank that holds it."""


@dataclass(frozen=True)
class Tiling:
    """Slices of the first axis of large blocks. With none, the blocks stay whole."""

    tiles: tuple[Space, ...] = ()
    ranks: int = 1
    staged: bool = False
    """Whether the slabs and the tiles live on the host, and are streamed to the device."""
    resident_tiles: int = 0
    """So many of the first tiles stay on the device although the others are `staged`."""
    staged_slabs: float = 0.0
    """The share of the slabs that lives on the host where nothing else is `staged`."""

    def stages_tile(self, index: int) -> bool:
        """Whether the `index`-th tile lives on the host."""
        return self.staged and index >= self.resident_tiles

    def stages_slab(self, index: int) -> bool:
        """Whether the `index`-th slab lives on the host.

        Such slabs are spread among the others, whose products then hide their copies.
        """
        turn, share = index // self.ranks, self.staged_slabs
        return self.staged or ceil((turn + 1) * share) > ceil(turn * share)

    @property
    def saves_memory(self) -> bool:
        """Whether the tiles serve to save memory, and not only to share the work among ranks."""
        return self.staged or len(self.tiles) > self.ranks or (bool(self.tiles) and self.ranks == 1)

    def owner(self, index: int) -> int | None:
        """The rank that holds the `index`-th tile or slab, or None if there is only one rank."""
        return index % self.ranks if self.ranks > 1 else None

    def whole_rounds(self, count: int) -> int:
        """A number of items, rounded up so that every rank gets as many."""
        return ceil(count / self.ranks) * self.ranks

    def deal(self, sizes: Sequence[int]) -> list[int]:
        """An order of items for `owner`. In each round, the rank that holds least gets the largest.

        Tiles count first, so the items make up for their unevenness as far as they can.
        """
        tiles = [sum(tile.size for tile in self.tiles[k :: self.ranks]) for k in range(self.ranks)]
        held, order = [0] * self.ranks, []
        for start in range(0, len(sizes), self.ranks):
            items = sorted(range(start, len(sizes))[: self.ranks], key=lambda k: -sizes[k])
            takers = sorted(range(len(items)), key=lambda rank: (tiles[rank], held[rank]))
            for rank, item in sorted(zip(takers, items, strict=True)):
                held[rank] += sizes[item]
                order.append(item)
        return order

    def rounds(self, tiled: bool, most: int | None = None) -> list[list[Seat]]:
        """The tiles in groups that the ranks work on at the same time, one tile each.

        With `most`, each rank takes as many at a time as make at most so many groups.
        """
        if not tiled:
            return [[(None, None)]]
        seats: list[Seat] = [(tile, self.owner(k)) for k, tile in enumerate(self.tiles)]
        step = self.whole_rounds(ceil(len(seats) / most) if most else 1)
        return [seats[k : k + step] for k in range(0, len(seats), step)]
