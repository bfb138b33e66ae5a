"""The vvvv block of the bare integrals, and its products with the amplitudes.

It is handled in slabs of its first index, as parts that are symmetric and antisymmetric in
`e >= f` and `g >= h`: equation (C13) of `docs/equations.md`. That takes a quarter of the
arithmetic. A *halved* slab stops at the diagonal of the matrix `[ef, gh]`, and serves for its
transpose too.
"""

from __future__ import annotations

from typing import NamedTuple

from ctgpu._engine.layout import Layout, group, layout
from ctgpu._engine.spaces import Space
from ctgpu._engine.terms import Recast, Sum
from ctgpu._theory.operators import Amplitudes, Ladder, Operator
from ctgpu._theory.orbitals import Orbitals

SIGNS = (1.0, -1.0)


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


class SlabTerms:
    """The terms of the block, for slabs that are all halved or all whole."""

    def __init__(self, orbitals: Orbitals, halved: bool) -> None:
        self.orbitals, self.virtual, self.halved = orbitals, orbitals.virtual, halved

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

    def amplitudes(self, t: Amplitudes) -> list[Recast]:
        """The symmetric and the antisymmetric part of `t2[g,h,i,j]`, over packed pairs."""
        whole = layout((self.virtual, self.virtual), self.orbitals.box("ij"), (True, True))
        return [
            Recast(t.t2["ghij"] + sign * t.t2["ghji"], "ghij", whole, _fused(whole))
            for sign in SIGNS
        ]

    def ladder(
        self, out: Ladder, amplitudes: list[Recast], slabs: list[tuple[Slab, list[Sum]]]
    ) -> None:
        """Add `v[e,f,g,h] t2[g,h,i,j]` for one slab with its parts, or for several halved ones."""
        products = [Sum() for _ in SIGNS]
        for slab, parts in slabs:
            for k, v in enumerate(parts):
                products[k] += v * amplitudes[k].whole("QI")
                if self._is_mirrored(slab):
                    products[k] += (v * amplitudes[k].whole("PI")).relabel({"Q": "P"}, {})
        upto = max((slab.pair[1] for slab, _ in slabs), key=lambda space: space.size)
        first = upto if self.halved else slabs[0][0].pair[0]
        read = layout((first, upto), self.orbitals.box("ij"), (True, True))
        stored = layout((self._numbers(first),), _fused(read).columns.spaces)
        for sign, product in zip(SIGNS, products, strict=True):
            z = Recast(product, "PI", stored, read).whole("efij")
            out.z["efij"] += z
            out.z["efji"] += sign * z

    def singles(self, out: Operator, t: Amplitudes, slab: Slab, parts: list[Sum]) -> None:
        """Add `v[e,f,g,h] t1[g,k]` for a whole slab with its parts."""
        assert not self.halved
        read = layout(slab.pair, self.orbitals.box("kh"), (True, False))
        for sign, v in zip(SIGNS, parts, strict=True):
            lower = Recast(v, "PQ", self.matrix(slab), _fused(self.shape(slab), columns=False))
            product = (lower.whole("Pgh") + sign * lower.whole("Phg")) * t.t1["gk"]
            z = Recast(product, "Pkh", _fused(read, columns=False), read).whole("efkh")
            out.v["efkh"] += z
            out.v["fekh"] += sign * z
