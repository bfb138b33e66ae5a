"""Turns a graph of terms into the steps that add them to their outputs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from ctgpu._engine.emitter import Emitter, Summand
from ctgpu._engine.liveness import Analysis
from ctgpu._engine.operands import Ranges
from ctgpu._engine.products import Contraction
from ctgpu._engine.spaces import meet
from ctgpu._engine.steps import Piece
from ctgpu._engine.tensors import Block, Tensor
from ctgpu._engine.terms import Node, Product, Recast, Sum


class Compiler:
    """Emits each node when it is first needed."""

    def __init__(self, outputs: Sequence[Tensor], emitter: Emitter, accumulate: bool) -> None:
        self._emitter = emitter
        self._analysis = Analysis(outputs)
        blocks = (b for tensor in outputs for b in tensor.blocks if b.layout.size)
        self._blocks = list(dict.fromkeys(blocks))  # tensors may share blocks
        self._written = set(self._blocks) if accumulate else set()
        self._static: dict[Node, bool] = {}
        self._pieces: dict[Node, list[Piece]] = {}
        self._pending: dict[Block, list[Piece]] = defaultdict(list)

    def emit(self, measured: Collection[Block], patience: int) -> None:
        """Finished products wait, up to `patience` elements, to be summed in one pass."""
        last_rank = self._emitter.tiling.ranks - 1
        waiting: dict[int | None, int] = defaultdict(int)
        for node in sorted(self._analysis.routes, key=lambda node: node.serial):
            for piece in self._produce(node):
                memory = piece.memory
                if self._send(node, piece) and memory.chunk is None and not memory.static:
                    waiting[memory.owner] += memory.size
                    # Summing in mid-round would make the ranks take turns.
                    if memory.owner in (None, last_rank) and max(waiting.values()) > patience:
                        waiting.clear()
                        self._flush(list(self._pending), ())
        finished = self._written - set(self._pending) - set(measured)
        self._flush([block for block in self._blocks if block not in finished], measured)

    def _send(self, node: Node, piece: Piece) -> bool:
        sent = False
        for route in self._analysis.routes[node]:
            box = meet(piece.box, route.box)
            if box is not None:
                part = Summand(piece, route.term, box)
                self._pending[route.image.block].append(part.moved(route.axes))
                sent = True
        return sent

    def _flush(self, blocks: Sequence[Block], measured: Collection[Block]) -> None:
        for block in blocks:
            for piece in self._pending[block]:
                self._emitter.local(piece.memory, block.chunk.owner)
        for block in blocks:
            pieces = self._pending.pop(block)
            box, accumulate = block.layout.spaces, block in self._written
            if accumulate and block not in measured:
                box = pieces[0].box
                for piece in pieces[1:]:
                    box = tuple([a | b for a, b in zip(box, piece.box, strict=True)])
            self._written.add(block)
            target, measure = self._emitter.memory(block), block in measured
            self._emitter.sum(
                target, block.layout, box, pieces, accumulate=accumulate, measure=measure
            )

    def _is_static(self, node: Node) -> bool:
        if node not in self._static:
            static = False
            if isinstance(node, Tensor):
                static = all(block.chunk in self._emitter.static for block in node.blocks)
            elif isinstance(node, Product):
                static = all(self._is_static(t.node) for t in node.left.terms + node.right.terms)
            elif isinstance(node, Recast):
                static = all(self._is_static(t.node) for t in node.operand.terms)
            self._static[node] = static
        return self._static[node]

    def _produce(self, node: Node) -> Iterator[Piece]:
        """The pieces of a node, emitting the steps for each just before it is handed out."""
        if node in self._pieces:
            yield from self._pieces[node]
            return
        self._pieces[node] = []
        for piece in self._make(node):
            self._pieces[node].append(piece)
            yield piece

    def _make(self, node: Node) -> Iterator[Piece]:
        if isinstance(node, Tensor):
            for block, axes, box in node.images:
                yield Piece(self._emitter.memory(block), block.layout, axes, box, tile=block.tile)
        elif isinstance(node, Product):
            routes, static = self._analysis.routes.get(node, ()), self._is_static(node)
            contraction = Contraction(node, routes, static, self._emitter, self._collect)
            yield from contraction.pieces(self._analysis.tasks[node])
        elif isinstance(node, Recast):
            stored = node.stored
            parts = self._collect(node.operand, dict(zip(node.labels, stored.spaces, strict=True)))
            pieces = [part.labelled(node.labels) for part in parts]
            if not pieces:
                return
            memory = pieces[0].memory
            as_stored = Piece(memory, stored, tuple(range(len(node.labels))), stored.spaces)
            if pieces != [as_stored] or node.owner is not None or stored.pairs:
                memory = self._emitter.gather(pieces, stored, node.owner)
            yield Piece(memory, node.read, tuple(range(len(node.spaces))), node.spaces)

    def _collect(self, operand: Sum, ranges: Ranges) -> list[Summand]:
        """The parts of a sum that lie within the ranges."""
        parts = []
        for term in operand.terms:
            window = meet(term.box, tuple([ranges[x] for x in term.labels]))
            if window is not None:
                for piece in self._produce(term.node):
                    box = meet(piece.box, window)
                    if box is not None:
                        parts.append(Summand(piece, term, box))
        return parts
