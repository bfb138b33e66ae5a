"""The two sides of a product, as matrices."""

from __future__ import annotations

from collections.abc import Mapping
from math import prod
from typing import NamedTuple

from ctgpu._engine.emitter import Emitter, Summand
from ctgpu._engine.layout import Layout, layout
from ctgpu._engine.spaces import Box, Space
from ctgpu._engine.steps import Memory

Ranges = Mapping[str, Space]


def _volume(box: Box) -> int:
    return prod([space.size for space in box])


class Packing(NamedTuple):
    """One of the two halves of a `paired` product, in which its `pairs` are stored as triangles.

    With a prime for the exchange of one pair, `X Y = [(X + X')(Y + Y') + (X - X')(Y - Y')] / 2`
    once sums run over triangles. With no `pairs` it stands for the whole product.
    """

    pairs: tuple[str, ...] = ()
    sign: float = 0.0

    def layout(self, rows: str, columns: str, ranges: Ranges) -> Layout:
        """The layout of a matrix with these labels."""
        boxes = tuple([ranges[x] for x in rows]), tuple([ranges[x] for x in columns])
        if not self.pairs:
            return layout(*boxes)
        packed = "".join(self.pairs)
        return layout(*boxes, (rows[0] in packed, columns[0] in packed))

    def exchanged(self, labels: str, last: bool = False) -> str:
        """The labels with the first, or the last, of the pairs among them exchanged."""
        pair = [pair for pair in self.pairs if pair[0] in labels][-last]
        return labels.translate(str.maketrans(pair, pair[::-1]))


WHOLE = Packing()


class Matrix(NamedTuple):
    """`factor` times the data in a memory, with the labels of its rows and columns."""

    memory: Memory
    layout: Layout
    rows: str
    columns: str
    factor: float = 1.0


class Operand:
    """One side of a product, with the order of labels that costs it the least."""

    def __init__(self, parts: list[Summand], inner: str, ranges: Ranges, packing: Packing) -> None:
        self.parts, self.ranges, self.packing = parts, ranges, packing
        piece, term, box = max(parts, key=lambda part: _volume(part.box))
        labels = "".join([term.labels[k] for k in piece.axes])
        self.inner = "".join([x for x in labels if x in inner])
        self.free = "".join([x for x in labels if x not in inner])
        self.inner_last = labels[-1] in inner
        self.size = prod([ranges[x].size for x in labels])
        self.ready: Matrix | None = None
        """The operand as it is stored, if that is already a matrix of the right shape."""
        n_rows = piece.layout.n_rows
        rows, columns = labels[:n_rows], labels[n_rows:]
        if (
            len(parts) == 1
            and packing is WHOLE
            and self.inner in (rows, columns)
            and box == piece.box
            and piece.layout is WHOLE.layout(rows, columns, ranges)
            and all([box[k] <= weight.ones for k, weight in term.weights])
        ):
            self.ready = Matrix(piece.memory, piece.layout, rows, columns, term.factor)

    def matrix(self, emitter: Emitter, free: str, inner: str) -> Matrix:
        """The operand with its labels in these orders, sorted unless it is `ready`."""
        if self.ready is not None and (free, inner) == (self.free, self.inner):
            return self.ready
        rows, columns = (free, inner) if self.inner_last else (inner, free)
        packing = self.packing
        into = packing.layout(rows, columns, self.ranges)
        pieces = [part.labelled(rows + columns) for part in self.parts]
        if packing.pairs:
            crossed = (part.labelled(packing.exchanged(rows + columns)) for part in self.parts)
            pieces += [piece._replace(factor=packing.sign * piece.factor) for piece in crossed]
        # Taking the first factor out lets operands that differ by a factor be shared.
        scale = pieces[0].factor
        if scale != 1.0:
            pieces = [piece._replace(factor=piece.factor / scale) for piece in pieces]
        return Matrix(emitter.gather(pieces, into), into, rows, columns, scale)
