"""Plans that a small molecule would never be given."""

from unittest import mock

from ctgpu._backends.cuda import costs
from ctgpu._engine.tiling import Tiling
from ctgpu._equations import budget, economy
from ctgpu._equations.plans import Plans


def all_by_cublas():
    """A context in which every product goes to cuBLAS, as those of a large molecule do."""

    def split(blocks):
        return tuple(b for b in blocks if not b[2]), tuple(b for b in blocks if b[2])

    return mock.patch.object(costs, "split", split)


def tiled(count, **staging):
    """A context in which every solve on a GPU has so many tiles, whatever the memory."""

    usual = economy.cheapest_fit

    def choose(shape, resources, team):
        if resources.host is None:
            return usual(shape, resources, team)
        tiling = Tiling(tuple(shape.orbitals.holes.split(count)), team.size, **staging)
        return budget.Cost(Plans(shape, tiling, team.rank), resources)

    return mock.patch.object(economy, "cheapest_fit", choose)
