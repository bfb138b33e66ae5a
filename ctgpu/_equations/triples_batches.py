"""How the triples are cut into batches, and a batch into the shares of ranks.

The batches depend on the numbers of orbitals alone, so any run can take up those of another.
"""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ctgpu._arrays import Index, Real
from ctgpu._backends.triples_op import CELL
from ctgpu._engine.layout import group
from ctgpu._engine.spaces import Space
from ctgpu._theory.orbitals import Orbitals

_SMALLEST_PANEL = 1 << 20
"""In elements. Thinner tiles would cost calls, and save no memory to speak of."""
_WIDEST_TILE = 64


class Batch(NamedTuple):
    """The triples with one particle in each of three tiles. Active or equal tiles come first."""

    tiles: tuple[Space, Space, Space]
    n_active: int
    """How many of the tiles are the active orbitals."""
    flops: int
    """In the products of `W`, with each triple taken once."""


def _cells(tile: Space) -> Index:
    """For each orbital, the number of its cell: a run of at most `CELL`, within one irrep."""
    return np.cumsum(np.concatenate([np.arange(n) % CELL == 0 for n in tile.dims])) - 1


def virtual_tiles(orbitals: Orbitals) -> list[Space]:
    """Slices of whole cells, for which a batch's six panels come to about two oovv blocks."""
    virtual, ov = orbitals.virtual, max(orbitals.holes.size * orbitals.virtual.size, 1)
    width = min(max(ov / 3, _SMALLEST_PANEL * orbitals.order / ov) ** 0.5, _WIDEST_TILE)
    step, cells = 2 * max(round(width / CELL / 2), 1), _cells(virtual)
    edges = np.searchsorted(cells, range(0, cells.max(initial=-1) + 1, step)).tolist()
    return [virtual.slice(a, b) for a, b in zip(edges, [*edges[1:], virtual.size], strict=False)]


def _flops(orbitals: Orbitals, tiles: tuple[Space, ...], multiplicity: int) -> int:
    order, holes = orbitals.order, orbitals.holes
    depths = np.add(orbitals.particles.dims, holes.dims)
    total = 0
    for r in range(3):
        left = group(order, (tiles[r - 1], tiles[r - 2], holes)).dims
        right = group(order, (tiles[r], holes, holes)).dims
        total += sum(4 * m * n * int(k) for m, n, k in zip(left, right, depths, strict=True))
    return total * multiplicity // 6


def _multiplicity(tiles: tuple[Space, ...]) -> int:
    """In how many orders some tiles can be taken."""
    return (1, 3, 6)[len(set(tiles)) - 1]


def batches(orbitals: Orbitals) -> list[Batch]:
    """Every choice of three tiles. Successive batches share two of them where they can."""
    if not orbitals.holes.size:
        return []
    active = orbitals.active
    found = []
    for chosen in combinations_with_replacement([active, *virtual_tiles(orbitals)][::-1], 3):
        if all(tile.size for tile in chosen):
            a, b, c = sorted(chosen, key=lambda tile: (tile is not active, -chosen.count(tile)))
            flops = _flops(orbitals, chosen, _multiplicity(chosen))
            found.append(Batch((a, b, c), chosen.count(active), flops))
    return found


def _weights(batch: Batch) -> Real:
    """How often each `(a, b, c)` counts. Of virtual ones that differ in order, few count at all.

    Whole cells of `c` are kept or dropped, and active tiles are whole.
    """
    tiles = batch.tiles
    weights = np.full([tile.size for tile in tiles], float(_multiplicity(tiles)))
    a, b, _ = np.ix_(*map(np.arange, weights.shape))
    cell_a, cell_b, cell_c = np.ix_(*map(_cells, tiles))
    if batch.n_active == 1 and tiles[1] is tiles[2]:
        weights *= 1 + np.sign(cell_b - cell_c)
    elif batch.n_active == 0 and tiles[0] is tiles[1]:
        weights *= 1 + np.sign(a - b)
        if tiles[1] is tiles[2]:
            # Where two cells are equal, `c` is in the odd one. Otherwise it is in the lowest.
            weights *= np.where(cell_a == cell_b, 1 + 2 * (cell_b != cell_c), 3 * (cell_b > cell_c))
    return weights


def share(batch: Batch, rank: int, ranks: int) -> Real:
    """The weights of one rank's `(a, b, c)`. All that the cumulant couples stays on one rank."""
    weights = _weights(batch)
    within = ((2,), (0, 2), (0, 1), (0, 1))[batch.n_active]
    work = np.count_nonzero(weights, axis=within, keepdims=True)
    before = work.cumsum().reshape(work.shape) - work
    return np.where(before * ranks // work.sum() == rank, weights, 0.0)
