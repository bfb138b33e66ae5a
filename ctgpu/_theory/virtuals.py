"""The vvvv block of the bare integrals, and its products with the amplitudes.

It is handled in slabs of its first index, as parts that are symmetric and antisymmetric in
`e >= f` and `g >= h`: equation (C13) of `docs/equations.md`. That takes a quarter of the
arithmetic. A *halved* slab stops at the diagonal of the matrix `[ef, gh]`, and serves for its
transpose too.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from math import ceil
from typing import NamedTuple

from ctgpu._engine.layout import Layout, group, layout
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.terms import Intermediate, Recast, Sum
from ctgpu._engine.tiling import Tiling
from ctgpu._theory.operators import Amplitudes, Ladder, Operator
from ctgpu._theory.orbitals import Orbitals

SIGNS = (1.0, -1.0)
_SMALLEST_SLAB = 1 << 20
"""In elements. Thinner slabs would cost launches and save no memory to speak of."""
_TILE, _SLAB = 2, 4
"""The sizes of a rebuilt tile of the ovvv block and of a rebuilt slab, in oovv blocks."""
_TOGETHER = 6
"""The products of so many stored, halved slabs are summed before they are unpacked. Rebuilt slabs
would all have to be held meanwhile."""


def _fused(stored: Layout, rows: bool = True, columns: bool = True) -> Layout:
    """The same memory, with the row or column axes taken as one index."""
    return layout(
        (Space.of(stored.rows.dims),) if rows else stored.rows.spaces,
        (Space.of(stored.columns.dims),) if columns else stored.columns.spaces,
        (stored.rows.triangle and not rows, stored.columns.triangle and not columns),
    )


class Slab(NamedTuple):
    """The pairs `e >= f` with `e` in one range, and the rank that works on them."""

    pair: tuple[Space, Space]
    owner: int | None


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
        self.orbitals, self.virtual, self.halved = orbitals, orbitals.virtual, halved
        self.tiling, self.slabs = tiling, _slabs(orbitals, tiling, halved)

    @abstractmethod
    def _parts(self, index: int) -> list[Sum]:
        """The symmetric and the antisymmetric part of a slab, as matrices `[P,Q]`."""

    def shape(self, slab: Slab) -> Layout:
        """The layout of either part of a slab."""
        columns = slab.pair[1] if self.halved else self.virtual
        return layout(slab.pair, (columns, columns), (True, True))

    def _numbers(self, first: Space) -> Space:
        """The numbers, among all packed pairs, of those whose larger index is in a slice."""
        positions = first.positions(self.virtual)
        ends = (self.virtual.slice(0, int(end)) for end in (positions[0], positions[-1] + 1))
        low, high = (group(self.orbitals.order, (end, end), True).dims for end in ends)
        return Space(low, high)

    def matrix(self, slab: Slab) -> Layout:
        """The same memory as `shape`, as part of the whole matrix `[P,Q]`."""
        rows, columns = slab.pair[0], slab.pair[1] if self.halved else self.virtual
        return layout((self._numbers(rows),), (self._numbers(columns),))

    def _is_mirrored(self, slab: Slab) -> bool:
        """Whether a slab stands for its transpose too. The first lies wholly on the diagonal."""
        return self.halved and slab.pair[0] is not slab.pair[1]

    def packed(self, slab: Slab, v: Sum) -> list[Sum]:
        """Both parts of a slab as matrices `[P,Q]`, from `v[e,f,g,h]`."""
        stored, crossed = self.shape(slab), v.relabel({"g": "h", "h": "g"}, {})
        parts = [0.5 * (v + sign * crossed) for sign in SIGNS]
        if self._is_mirrored(slab):  # its block on the diagonal will be counted twice
            parts = [self.orbitals.halving(slab.pair[0])["g"] * part for part in parts]
        return [Recast(part, "efgh", stored, self.matrix(slab)).whole("PQ") for part in parts]

    def ladder(self, out: Ladder, t: Amplitudes, first_slab: int = 0) -> None:
        """Add `v[e,f,g,h] t2[g,h,i,j]`, from one slab on."""
        holes = self.orbitals.box("ij")
        whole = layout((self.virtual, self.virtual), holes, (True, True))
        amplitudes = [
            Recast(t.t2["ghij"] + sign * t.t2["ghji"], "ghij", whole, _fused(whole))
            for sign in SIGNS
        ]
        for indices in self._batches(first_slab):
            products = [Sum() for _ in SIGNS]
            for index in indices:
                for k, v in enumerate(self._parts(index)):
                    products[k] += v * amplitudes[k].whole("QI")
                    if self._is_mirrored(self.slabs[index]):
                        products[k] += (v * amplitudes[k].whole("PI")).relabel({"Q": "P"}, {})
            upto = max((self.slabs[index].pair[1] for index in indices), key=lambda s: s.size)
            first = upto if self.halved else self.slabs[indices[0]].pair[0]
            read = layout((first, upto), holes, (True, True))
            stored = layout((self._numbers(first),), _fused(read).columns.spaces)
            for sign, product in zip(SIGNS, products, strict=True):
                z = Recast(product, "PI", stored, read).whole("efij")
                out.z["efij"] += z
                out.z["efji"] += sign * z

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
        return self.packed(slab, mine * self.factors["Cfh"].within(f=upto, h=upto))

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
            self.parts.append([Tensor({}, [self.block(self.matrix(slab))]) for _ in SIGNS])

    def _parts(self, index: int) -> list[Sum]:
        return [part["PQ"] for part in self.parts[index]]

    def singles(self, out: Operator, t: Amplitudes) -> None:
        """Add `v[e,f,g,h] t1[g,k]`."""
        assert not self.halved
        for index, slab in enumerate(self.slabs):
            shape = self.shape(slab)
            read = layout(slab.pair, self.orbitals.box("kh"), (True, False))
            for sign, v in zip(SIGNS, self._parts(index), strict=True):
                lower = Recast(v, "PQ", self.matrix(slab), _fused(shape, columns=False))
                product = (lower.whole("Pgh") + sign * lower.whole("Phg")) * t.t1["gk"]
                z = Recast(product, "Pkh", _fused(read, columns=False), read).whole("efkh")
                out.v["efkh"] += z
                out.v["fekh"] += sign * z
