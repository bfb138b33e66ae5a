"""Collects steps, and reuses data that has been sorted or sent before."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ctgpu._engine.layout import Layout
from ctgpu._engine.spaces import Box
from ctgpu._engine.steps import Broadcast, Gather, Memory, Operation, Piece
from ctgpu._engine.tensors import Block, Chunk
from ctgpu._engine.terms import Term
from ctgpu._engine.tiling import Tiling


class Summand(NamedTuple):
    """A piece of a term's node, cut to `box`."""

    piece: Piece
    term: Term
    box: Box

    def moved(self, axes: Sequence[int]) -> Piece:
        """As a piece of a tensor in which the node's axis `k` is `axes[k]`."""
        piece, term, box = self
        moved = list(box)
        for k, axis in enumerate(axes):
            moved[axis] = box[k]
        weights = tuple([(axes[k], w) for k, w in term.weights if not box[k] <= w.ones])
        order = tuple([axes[k] for k in piece.axes])
        factor = term.factor * piece.factor
        return Piece(piece.memory, piece.layout, order, tuple(moved), factor, weights, piece.tile)

    def labelled(self, labels: str) -> Piece:
        """As a piece of a tensor with these labels."""
        return self.moved([labels.index(x) for x in self.term.labels])


class Emitter:
    """The steps so far. Every rank emits the same ones, each marked with the rank that runs it."""

    def __init__(self, static: Collection[Chunk], tiling: Tiling) -> None:
        self.steps: list[Operation] = []
        self.static, self.tiling = static, tiling
        self._stored: dict[Block, Memory] = {}
        self._sorted: dict[object, Memory] = {}
        self._sorted_tiles: dict[object, Memory] = {}
        self._copies: dict[Memory, Memory] = {}

    def memory(self, block: Block) -> Memory:
        """The memory of a stored block."""
        if block not in self._stored:
            chunk = block.chunk
            self._stored[block] = Memory(
                block.layout.size, chunk, block.offset, chunk in self.static, chunk.owner, True
            )
        return self._stored[block]

    def local(self, memory: Memory, rank: int | None) -> Memory:
        """The same data where `rank`, or every rank, can read it."""
        if memory.owner is None or memory.owner == rank:
            return memory
        if memory not in self._copies:
            self._copies[memory] = Memory(memory.size, static=memory.static)
            self.steps.append(Broadcast(self._copies[memory], [memory], False, None))
        return self._copies[memory]

    def gather(self, pieces: list[Piece], into: Layout, rank: int | None = None) -> Memory:
        """Memory that holds the sum of pieces, whose axes are the layout's."""
        known = self._sorted_tiles if any([p.tile for p in pieces]) else self._sorted
        key = (into, rank, frozenset(pieces), len(pieces))
        if key not in known:
            for piece in pieces:
                if rank is None and piece.memory.anchored:
                    rank = piece.memory.owner
            static = all([piece.memory.static for piece in pieces])
            known[key] = Memory(into.size, None, 0, static, rank, True)
            self.sum(known[key], into, into.spaces, pieces, accumulate=False)
        return known[key]

    def sum(
        self,
        target: Memory,
        into: Layout,
        box: Box,
        pieces: list[Piece],
        *,
        accumulate: bool,
        measure: bool = False,
    ) -> None:
        """Sum pieces into a box of the target, on the target's rank."""
        inputs = [self.local(piece.memory, target.owner) for piece in pieces]
        self.steps.append(
            Gather(target, inputs, accumulate, target.owner, into, box, pieces, measure)
        )

    def release_tiles(self) -> None:
        """Where tiles serve to save memory, stop sorted tiles from being held for later use."""
        if self.tiling.saves_memory:
            self._sorted_tiles.clear()
