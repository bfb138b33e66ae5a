"""Stored tensors: the inputs and outputs of plans."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ctgpu._engine.layout import Layout
from ctgpu._engine.spaces import Box, Space
from ctgpu._engine.terms import Access, Labels, Node, Term

Permutation = tuple[int, ...]


@dataclass(eq=False)
class Chunk:
    """One flat array. It exists only on rank `owner`, if set, and on the host if `staged`."""

    size: int = 0
    owner: int | None = None
    staged: bool = False


@dataclass(frozen=True, eq=False)
class Block:
    """Part of a tensor. Axis `k` of the layout is axis `axes[k]` of the tensor.

    A `tile` is one slice, along the first axis, of a block that is too large to handle whole.
    """

    layout: Layout
    axes: Permutation
    chunk: Chunk
    offset: int
    tile: bool = False

    def of(self, array: Any) -> Any:
        """This block's part of its chunk's array."""
        return array[self.offset : self.offset + self.layout.size]


class Image(NamedTuple):
    """A block as it appears in its tensor, as stored or mirrored by a permutation symmetry."""

    block: Block
    axes: Permutation
    box: Box


def _cut(image: Image, spaces: Sequence[Space]) -> Image:
    """The part of an image in which axis `k` of its block lies within `spaces[k]`."""
    box = [space & spaces[image.axes.index(k)] for k, space in enumerate(image.box)]
    return image._replace(box=tuple(box))


class Record:
    """Tensors that are stored together. A plan takes a record as one array for each chunk."""

    def __init__(self, chunks: Sequence[Chunk] = ()) -> None:
        self.chunks = list(chunks)

    def chunk(self, owner: int | None = None, staged: bool = False) -> Chunk:
        """Start a new chunk."""
        self.chunks.append(Chunk(0, owner, staged))
        return self.chunks[-1]

    def block(self, layout: Layout, axes: Permutation | None = None, tile: bool = False) -> Block:
        """Make room for a block in the newest chunk."""
        chunk = self.chunks[-1] if self.chunks else self.chunk()
        axes = axes or tuple(range(len(layout.spaces)))
        chunk.size += layout.size
        return Block(layout, axes, chunk, chunk.size - layout.size, tile)


class Tensor(Node):
    """Blocks that are unique under a group of permutations of the axes. The rest is zero.

    Adding to a tensor adds every permutation of the addend, so that it keeps its symmetry, and
    drops what falls outside the blocks or, given labels as `only`, outside their ranges.
    """

    def __init__(
        self,
        ranges: Labels,
        blocks: Sequence[Block],
        symmetry: Sequence[Permutation] = (),
        only: str = "",
    ) -> None:
        self.ranges, self.blocks, self.symmetry = ranges, list(blocks), tuple(symmetry)
        self.updates: list[tuple[str, Term]] = []
        self.mirrors: list[Image] = []
        """Every permutation of every block: where an addend is read."""
        rank = len(blocks[0].axes)
        for block in blocks:
            if not block.layout.size:
                continue
            for permutation in (tuple(range(rank)), *symmetry):
                axes = tuple(permutation[k] for k in block.axes)
                box = tuple(block.layout.spaces[axes.index(k)] for k in range(rank))
                self.mirrors.append(Image(block, axes, box))
        self.images = list({image.box: image for image in reversed(self.mirrors)}.values())
        """Disjoint mirrors that make up the tensor."""
        spans: list[Space] = [blocks[0].layout.spaces[blocks[0].axes.index(k)] for k in range(rank)]
        for image in self.images:
            spans = [a | b for a, b in zip(spans, image.box, strict=True)]
        regions = {tuple(s.mask for s in image.box) for image in self.images}
        super().__init__(tuple(spans), sorted(regions))
        if only:
            cuts = (_cut(image, [ranges[x] for x in only]) for image in self.mirrors)
            self.mirrors = [image for image in cuts if all([s.size for s in image.box])]

    def share(self, block: Block) -> float:
        """The weight of a block's elements in the tensor's scalar product.

        That is the sum over all elements, stored or mirrored, divided by the order of the group.
        """
        return sum(image.block is block for image in self.images) / (1 + len(self.symmetry))

    def __getitem__(self, labels: str) -> Access:
        return Access(self.whole(labels, self.ranges).terms)

    def __setitem__(self, labels: str, update: Access) -> None:
        for term in update.addend.relabel({}, self.ranges).terms:
            if sorted(term.labels) != sorted(labels):
                raise ValueError(f"cannot add [{term.labels}] to [{labels}]")
            self.updates.append((labels, term))
