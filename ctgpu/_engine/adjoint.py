"""The adjoint of a graph of terms, as another graph.

Let a number `L` depend on the outputs of a graph. The *bar* of a tensor `x` is the derivative of
`L`, so that `dL = <bar, dx>` in the scalar product of `Tensor.share`. It has the blocks and the
symmetry of `x`. With that convention the adjoint of `+=` is a plain read, and that of a read is
a plain `+=`. The adjoint of a product is two products, and that of a `Recast` is its reverse.

Two things that the compiler takes on trust hold here too. The bar of a tensor that is written
`only` in part must be zero elsewhere, and a factor that `paired` calls symmetric must stay so.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from ctgpu._engine.plan import Plan
from ctgpu._engine.tensors import Block, Chunk, Record, Tensor
from ctgpu._engine.terms import Node, Product, Recast, Sum, Term, Weight

_AXES, _OPEN = "0123", "'"


class Opening(NamedTuple):
    """Weights taken as `constant + slope * X`, for a matrix `X` that happens to be diagonal.

    `bar` receives the derivative by every element of `X` within its range. That is the matrix which
    is left when the line on which a weight stands is opened.
    """

    bar: Tensor
    slopes: Mapping[Weight, float]


class Adjoint:
    """Adds, to the bars of the `varied` records, what the bars of the `outputs` imply."""

    def __init__(
        self, outputs: Sequence[Tensor], varied: Collection[Record], opening: Opening | None = None
    ) -> None:
        self._varied = {chunk for record in varied for chunk in record.chunks}
        self._opening = opening
        self._chunks: dict[Chunk, Chunk] = {}
        self._blocks: dict[Block, Block] = {}
        self._tensors: dict[Tensor, Tensor] = {}
        self._bars: dict[Node, Sum] = defaultdict(Sum)
        self._varies = cache(self._node_varies)
        for tensor in outputs:
            by_labels: dict[str, list[Term]] = defaultdict(list)
            for labels, term in tensor.updates:
                by_labels[labels].append(term)
            for labels, terms in by_labels.items():
                self._hand_down(self._bar_of(tensor)[labels], terms)
        while self._bars:
            node = max(self._bars, key=lambda node: node.serial)
            self._visit(node, self._bars.pop(node))
        found = [*self._tensors.values(), *([opening.bar] if opening else [])]
        self.outputs = [tensor for tensor in found if tensor.updates]
        """The tensors to compile, in a plan that accumulates."""

    def bar(self, record: Record) -> Record:
        """The record that holds the bars of a record's tensors, laid out as they are."""
        return Record([self._twin(chunk) for chunk in record.chunks])

    def _twin(self, chunk: Chunk) -> Chunk:
        return self._chunks.setdefault(chunk, replace(chunk))

    def _bar_of(self, tensor: Tensor) -> Tensor:
        if tensor not in self._tensors:
            for block in tensor.blocks:
                self._blocks.setdefault(block, replace(block, chunk=self._twin(block.chunk)))
            blocks = [self._blocks[block] for block in tensor.blocks]
            self._tensors[tensor] = Tensor({}, blocks, tensor.symmetry)
        return self._tensors[tensor]

    def _node_varies(self, node: Node) -> bool:
        if isinstance(node, Tensor):
            return any(block.chunk in self._varied for block in node.blocks)
        if isinstance(node, Product):
            return self._any_varies(node.left.terms + node.right.terms)
        assert isinstance(node, Recast)
        return self._any_varies(node.operand.terms)

    def _any_varies(self, terms: Sequence[Term]) -> bool:
        return any(self._varies(term.node) or any(self._opened(term)) for term in terms)

    def _visit(self, node: Node, bar: Sum) -> None:
        """Hand the finished bar of a node, labelled by `_AXES`, to what the node is made from."""
        axes = _AXES[: len(node.spaces)]
        if not bar.terms:
            return
        if isinstance(node, Tensor):
            self._bar_of(node)[axes] += bar
        elif isinstance(node, Recast):
            self._require_whole(node.operand)
            reverse = Recast(bar, axes, node.read, node.stored, node.owner)
            self._hand_down(reverse.whole(node.labels), node.operand.terms)
        else:
            assert isinstance(node, Product)
            bar = bar.relabel(dict(zip(axes, node.free, strict=True)), {})
            for side, other in ((node.left, node.right), (node.right, node.left)):
                other = other.relabel({}, node.ranges)
                if other.terms and self._any_varies(side.terms):
                    self._require_whole(side)
                    product = Product(bar, other, node.pairs)
                    self._hand_down(product.whole(product.free), side.terms)

    def _hand_down(self, bar: Sum, terms: Sequence[Term]) -> None:
        """`bar` is that of the sum of the terms, and has their labels."""
        lines: dict[str, Sum] = defaultdict(Sum)
        for term in terms:
            if self._varies(term.node):
                self._bars[term.node] += _transposed(term, bar)
            for label, rest in self._opened(term):
                lines[label] += rest
        for label, rest in lines.items():
            assert self._opening is not None
            line = bar.within(**{label: self._opening.bar.spaces[0]}) * rest
            self._opening.bar[label + _OPEN] += line

    def _opened(self, term: Term) -> Iterator[tuple[str, Sum]]:
        """For each weight that varies, its label, and the term with that label cut loose."""
        if self._opening is None:
            return
        space = self._opening.bar.spaces[1]
        for k, (axis, weight) in enumerate(term.weights):
            if weight in self._opening.slopes and (term.box[axis] & space).size:
                label, factor = term.labels[axis], term.factor * self._opening.slopes[weight]
                rest = term._replace(
                    factor=factor, weights=term.weights[:k] + term.weights[k + 1 :]
                )
                yield label, Sum([rest]).relabel({label: _OPEN}, {_OPEN: space})

    def _require_whole(self, operand: Sum) -> None:
        """What is made from a slice has no room for the elements off the diagonal."""
        for term in operand.terms:
            for _, rest in self._opened(term):
                assert self._opening is not None
                if rest.span(_OPEN) is not self._opening.bar.spaces[1]:
                    raise ValueError("a weight cannot be opened on a slice of its range")


def _transposed(term: Term, bar: Sum) -> Sum:
    """The share of a term's node in a bar: scaled, weighted and cut as the term is."""
    axes = _AXES[: len(term.labels)]
    names = dict(zip(term.labels, axes, strict=True))
    share = term.factor * bar.relabel(names, dict(zip(axes, term.box, strict=True)))
    for axis, weight in term.weights:
        share = weight[axes[axis]] * share
    return share


def adjoint_plan(plan: Plan, varied: Collection[str], opening: Opening | None = None) -> Plan:
    """The plan that adds to the bars of some of a plan's records, and to that of an `opening`.

    It takes what the plan reads under the same names, each bar as `name_bar`, and `opening_bar`.
    """
    written = {block.chunk for tensor in plan.outputs for block in tensor.blocks}
    adjoint = Adjoint(plan.outputs, [plan.records[name] for name in varied], opening)
    records = {}
    for name, record in plan.records.items():
        is_output = not written.isdisjoint(record.chunks)
        if not is_output:
            records[name] = record
        if is_output or name in varied:
            records[f"{name}_bar"] = adjoint.bar(record)
    if opening is not None:
        records["opening_bar"] = Record([opening.bar.blocks[0].chunk])
    return Plan(records, adjoint.outputs, plan.tiling, plan.rank, accumulate=True)
