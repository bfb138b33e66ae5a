"""Several axes taken as one, which is how terms reach tensors of more than four indices."""

from __future__ import annotations

from ctgpu._engine.layout import group, layout
from ctgpu._engine.spaces import Box, Space
from ctgpu._engine.terms import Recast, Sum


def tuples(box: Box) -> Space:
    """The index that runs over all tuples of some spaces."""
    return Space.of(group(len(box[0].dims), box).dims)


def fused(operand: Sum, labels: str, box: Box, name: str, owner: int | None = None) -> Sum:
    """The last of `labels`, which run over `box`, as one index `name`.

    With an `owner`, the result and all that is made from it stay on that rank.
    """
    if not operand.terms:
        return operand
    kept = labels[: -len(box)]
    rows = tuple(operand.span(x) for x in kept)
    read = layout(rows, (tuples(box),))
    return Recast(operand, labels, layout(rows, box), read, owner).whole(kept + name)


def unfused(operand: Sum, labels: str, box: Box, names: str) -> Sum:
    """The last of `labels`, which runs over the tuples of `box`, as the indices `names`."""
    if not operand.terms:
        return operand
    rows = tuple(operand.span(x) for x in labels[:-1])
    stored = layout(rows, (tuples(box),))
    return Recast(operand, labels, stored, layout(rows, box)).whole(labels[:-1] + names)


def stacked(operands: list[Sum], label: str, whole: Space) -> Sum:
    """Tensors one after the other along a label that runs within `whole`, now called `Z`.

    The product of two stacks over `Z` is the sum of the products of their members, but is made,
    and sorted, only once.
    """
    total = Sum()
    for k, operand in enumerate(operands):
        if not operand.terms:
            continue
        labels = operand.terms[0].labels
        stored = [operand.span(x) for x in labels]
        read, at = list(stored), labels.index(label)
        lo, hi = ([x + k * n for x, n in zip(b, whole.hi, strict=True)] for b in stored[at].bounds)
        read[at] = Space(lo, hi)
        shapes = (layout(tuple(box[:-1]), (box[-1],)) for box in (stored, read))
        total += Recast(operand, labels, next(shapes), next(shapes)).whole(
            labels.replace(label, "Z")
        )
    return total
