"""The bare vvvv block on a machine: its slabs, their ranks, and what is stored or rebuilt."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from math import ceil

from ctgpu._engine.layout import layout
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.terms import Intermediate, Recast, Sum
from ctgpu._engine.tiling import Tiling
from ctgpu._theory.operators import Amplitudes, Ladder, Operator
from ctgpu._theory.orbitals import Orbitals
from ctgpu._theory.virtuals import SIGNS, Slab, SlabTerms

_SMALLEST_SLAB = 1 << 20
"""In elements. Thinner slabs would cost launches and save no memory to speak of."""
_TILE, _SLAB = 2, 4
"""The sizes of a rebuilt tile of the ovvv block and of a rebuilt slab, in oovv blocks."""
_TOGETHER = 6
"""The products of so many stored, halved slabs are summed before they are unpacked. Rebuilt slabs
would all have to be held meanwhile."""


def _slabs(orbitals: Orbitals, tiling: Tiling, halved: bool) -> list[Slab]:
    """Slabs with equal numbers of pairs.

    Each is about as large as a tile of the ovvv block and, if halved, as a few oovv blocks at most.
    """
    virtual, n, o = orbitals.virtual, orbitals.virtual.size, orbitals.holes.size
    size = o * n**3 / max(len(tiling.tiles), 1)
    if halved:
        size = min(size / 2, _SLAB * (o * n) ** 2)
    size = max(size / orbitals.order, 1 if tiling.tiles else _SMALLEST_SLAB)
    count = tiling.whole_rounds(ceil(n**4 / 2 / orbitals.order / size))
    edges = sorted({round(n * (k / max(count, 1)) ** 0.5) for k in range(count + 1)})
    spans = list(pairwise(edges))
    dealt = tiling.deal([(b * (b + 1) - a * (a + 1)) * (b if halved else n) ** 2 for a, b in spans])
    pairs = [(virtual.slice(a, b), virtual.slice(0, b)) for a, b in spans]
    return [Slab(pairs[index], tiling.owner(k)) for k, index in enumerate(dealt)]


class _Virtuals(Record, ABC):
    together = 1

    def __init__(self, orbitals: Orbitals, tiling: Tiling, halved: bool) -> None:
        super().__init__()
        self.orbitals, self.virtual = orbitals, orbitals.virtual
        self.terms = SlabTerms(orbitals, halved)
        self.tiling, self.slabs = tiling, _slabs(orbitals, tiling, halved)

    @abstractmethod
    def _parts(self, index: int) -> list[Sum]:
        """The symmetric and the antisymmetric part of a slab, as matrices `[P,Q]`."""

    def ladder(self, out: Ladder, t: Amplitudes, first_slab: int = 0) -> None:
        """Add `v[e,f,g,h] t2[g,h,i,j]`, from one slab on."""
        amplitudes = self.terms.amplitudes(t)
        for indices in self._batches(first_slab):
            self.terms.ladder(out, amplitudes, [(self.slabs[k], self._parts(k)) for k in indices])

    def _batches(self, first_slab: int) -> Iterator[range]:
        """The slabs of one rank whose products are unpacked together. The ranks take turns."""
        ranks, count = self.tiling.ranks, len(self.slabs)
        step = ranks * self.together
        for start in range(first_slab, count, step):
            stop = min(start + step, count)
            yield from (range(first, stop, ranks) for first in range(start, stop)[:ranks])


class FittedVirtuals(_Virtuals):
    """`B[Q,e,f]` and, `with_holes`, `B[Q,i,e]`. Blocks are made when needed, and not stored."""

    def __init__(
        self, orbitals: Orbitals, tiling: Tiling, fitting: Space, with_holes: bool
    ) -> None:
        super().__init__(orbitals, tiling, halved=True)
        pairs = ("ef", "ie") if with_holes else ("ef",)
        self.blocks = [self.block(layout((fitting,), orbitals.box(pair))) for pair in pairs]
        self.factors = Tensor(orbitals.ranges, self.blocks)

    def _slice(self, first: Space, labels: str, owner: int | None) -> Sum:
        """`B[Q, first, virtual]`. What is made from it stays with the rank `owner`."""
        thin = layout(self.factors.spaces[:1], (first, self.virtual))
        return Recast(self.factors[labels], labels, thin, thin, owner).whole(labels)

    def _parts(self, index: int) -> list[Sum]:
        slab = self.slabs[index]
        (first, upto), owner = slab
        mine = self._slice(first, "Ceg", owner).within(g=upto)
        return self.terms.packed(slab, mine * self.factors["Cfh"].within(f=upto, h=upto))

    def store(self, out: StoredVirtuals) -> None:
        """Add the slabs to a record of halved ones."""
        for index, tensors in enumerate(out.parts):
            for tensor, part in zip(tensors, self._parts(index), strict=True):
                tensor["PQ"] += part

    def ovvv_tiles(self) -> Iterator[Intermediate]:
        """The ovvv block with its symmetry partners, for a few holes at a time."""
        holes = self.orbitals.holes
        count = max(ceil(self.virtual.size / max(holes.size, 1) / _TILE), len(self.tiling.tiles))
        for k, tile in enumerate(holes.split(self.tiling.whole_rounds(count))):
            block = self._slice(tile, "Cig", self.tiling.owner(k)) * self.factors["Cfh"]
            v = Intermediate(self.orbitals.ranges)
            for labels in ("ifgh", "fihg", "ghif", "hgfi"):
                v[labels] += block
            yield v

    def singles(self, out: Operator, t: Amplitudes) -> None:
        """Add `v[e,f,g,h] t1[g,k]`."""
        out.v["efkh"] += (self.factors["Ceg"] * t.t1["gk"]) * self.factors["Cfh"]


class StoredVirtuals(_Virtuals):
    """The slabs themselves: all, or the first `count`."""

    def __init__(
        self, orbitals: Orbitals, tiling: Tiling, halved: bool = False, count: int | None = None
    ) -> None:
        super().__init__(orbitals, tiling, halved)
        self.slabs = self.slabs[:count]
        self.together = _TOGETHER if halved else 1
        self.parts: list[list[Tensor]] = []
        """For each slab, the symmetric and the antisymmetric part."""
        for k, slab in enumerate(self.slabs):
            self.chunk(slab.owner, tiling.stages_slab(k))
            matrix = self.terms.matrix(slab)
            self.parts.append([Tensor({}, [self.block(matrix)]) for _ in SIGNS])

    def _parts(self, index: int) -> list[Sum]:
        return [part["PQ"] for part in self.parts[index]]

    def singles(self, out: Operator, t: Amplitudes) -> None:
        """Add `v[e,f,g,h] t1[g,k]`."""
        for index, slab in enumerate(self.slabs):
            self.terms.singles(out, t, slab, self._parts(index))
