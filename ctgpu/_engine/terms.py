"""The language of the equations.

    z["pbij"] += (nu["i"] - nu["a"]) * (f["pa"] * t["abij"])

Indexing a tensor gives a `Sum`; multiplying two sums contracts the labels that they share. Nothing
is computed: the result is a graph for a `Plan`. A sub-expression that is held in a
Python variable is computed once, however often it is used.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ctgpu._engine.cells import EVERY, Region, cells, cover
from ctgpu._engine.layout import Layout
from ctgpu._engine.spaces import Box, Space

Labels = Mapping[str, Space]
"""The range of each label. Other labels run over the whole axis that they index."""

_serial = count()


class Node:
    """A tensor in the graph. It is zero outside the regions of `support`."""

    def __init__(self, spaces: Box, support: Iterable[Region]) -> None:
        self.spaces = spaces
        self.support = tuple(support)
        self.serial = next(_serial)

    def whole(self, labels: str, ranges: Labels | None = None) -> Sum:
        """This node with labelled axes."""
        box = self.spaces
        if ranges:
            box = tuple(s & ranges.get(x, s) for s, x in zip(box, labels, strict=True))
        return Sum([Term(1.0, self, labels, box, ())])


@dataclass(frozen=True, eq=False)
class Weight:
    """A diagonal matrix: `values[h, x]`, which is zero outside `support` and one inside `ones`."""

    values: NDArray[np.float64]
    support: Space
    ones: Space
    _products: dict[Weight, Weight] = field(default_factory=dict, repr=False)

    def times(self, other: Weight) -> Weight:
        """The product of two weights. It follows any later `assign` to either."""
        if other not in self._products:
            values = self.values * other.values
            product = Weight(values, self.support & other.support, self.ones & other.ones)
            self._products[other] = other._products[self] = product
        return self._products[other]

    def assign(self, values: NDArray[np.float64]) -> None:
        """Change the values in place, for plans that are compiled but not yet loaded."""
        self.values[:] = values
        for other, product in self._products.items():
            product.assign(self.values * other.values)

    def __getitem__(self, label: str) -> Polynomial:
        return Polynomial([(1.0, ((label, self),))])


class Polynomial:
    """A sum of products of weights, which scales a `Sum` element by element."""

    def __init__(self, terms: Sequence[tuple[float, tuple[tuple[str, Weight], ...]]]) -> None:
        self.terms = terms

    def __add__(self, other: Polynomial) -> Polynomial:
        return Polynomial([*self.terms, *other.terms])

    def __sub__(self, other: Polynomial) -> Polynomial:
        return self + Polynomial([(-c, w) for c, w in other.terms])

    def __matmul__(self, other: Polynomial) -> Polynomial:
        return Polynomial([(c * d, w + x) for c, w in self.terms for d, x in other.terms])

    def __mul__(self, other: Sum) -> Sum:
        terms = []
        for factor, weights in self.terms:
            for term in other.terms:
                box, attached = list(term.box), list(term.weights)
                for label, weight in weights:
                    axis = term.labels.index(label)
                    box[axis] &= weight.support
                    attached.append((axis, weight))
                terms.append(
                    Term(factor * term.factor, term.node, term.labels, tuple(box), tuple(attached))
                )
        return Sum(terms)


class Term(NamedTuple):
    """`factor * weights * node[labels]` within `box`. Weights name the node's axes."""

    factor: float
    node: Node
    labels: str
    box: Box
    weights: tuple[tuple[int, Weight], ...]

    def regions(self, order: str, support: Iterable[Region] | None = None) -> list[Region]:
        """Where the term is not zero, with one axis for each label of `order`."""
        axes = [self.labels.find(label) for label in order]
        masks = [space.mask for space in self.box]
        return [
            tuple([EVERY if k < 0 else region[k] & masks[k] for k in axes])
            for region in (self.node.support if support is None else support)
        ]


class Sum:
    """A linear combination of labelled tensors."""

    def __init__(self, terms: Iterable[Term] = ()) -> None:
        self.terms = [t for t in terms if t.node.support and all([s.size for s in t.box])]

    def __add__(self, other: Sum) -> Sum:
        if self.terms and other.terms and set(self.terms[0].labels) != set(other.terms[0].labels):
            raise ValueError(f"cannot add [{self.terms[0].labels}] and [{other.terms[0].labels}]")
        total = Sum()
        total.terms = self.terms + other.terms
        return total

    def __sub__(self, other: Sum) -> Sum:
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> Sum:
        scaled = Sum()
        scaled.terms = [Term(factor * t.factor, *t[1:]) for t in self.terms]
        return scaled

    def __mul__(self, other: Sum) -> Sum:
        if not (self.terms and other.terms):
            return Sum()
        node = Product(self, other)
        return node.whole(node.free)

    def within(self, **ranges: Space) -> Sum:
        """The part in which each named label lies in the given space."""
        return self.relabel({}, ranges)

    def relabel(self, names: Mapping[str, str], ranges: Labels) -> Sum:
        """The same sum with other labels, each cut to its range."""
        terms = []
        for term in self.terms:
            labels = "".join([names.get(x, x) for x in term.labels])
            box = tuple([s & ranges.get(x, s) for s, x in zip(term.box, labels, strict=True)])
            terms.append(Term(term.factor, term.node, labels, box, term.weights))
        return Sum(terms)

    def span(self, label: str) -> Space:
        """The smallest space that holds every value of a label."""
        first, *others = (t.box[t.labels.index(label)] for t in self.terms)
        for space in others:
            first |= space
        return first

    def cells(self, order: str) -> int:
        """Where the sum is not zero."""
        bits = 0
        for term in self.terms:
            for region in term.regions(order):
                bits |= cells(region)
        return bits


class Product(Node):
    """Two sums, contracted over the labels that they share. See `paired` for the `pairs`."""

    def __init__(self, left: Sum, right: Sum, pairs: tuple[str, ...] = ()) -> None:
        self.left, self.right, self.pairs = left, right, pairs
        first, second = left.terms[0].labels, right.terms[0].labels
        self.inner = "".join(x for x in first if x in second)
        self.free = "".join(x for x in first + second if x not in self.inner)
        self.labels = self.free + self.inner
        self.ranges = {x: left.span(x) for x in first}
        for x in second:
            self.ranges[x] = right.span(x) & self.ranges[x] if x in first else right.span(x)
        self.cells = left.cells(self.labels) & right.cells(self.labels)
        self.cells &= cells(tuple(self.ranges[x].mask for x in self.labels))
        rank = len(self.free)
        support = {region[:rank] for region in cover(self.cells, len(self.labels))}
        super().__init__(tuple(self.ranges[x] for x in self.free), sorted(support))


def paired(left: Sum, right: Sum, first: str, second: str) -> Sum:
    """A product over three pairs of labels, in which exchanging two pairs at once does nothing.

    Either `first` is summed, and the factor that holds both pairs has that symmetry, or neither
    is summed, and the product is added only to tensors that symmetrise it. It may then be taken
    in symmetric and antisymmetric parts, which halves the arithmetic.
    """
    if not (left.terms and right.terms):
        return Sum()
    node = Product(left, right, (first, second))
    return node.whole(node.free)


class Recast(Node):
    """A sum stored in one layout, and that memory read in another of the same matrix shapes.

    This is how a pair of axes becomes one packed index, and back. With an `owner`, the result and
    all that is made from it stay on that rank.
    """

    def __init__(
        self, operand: Sum, labels: str, stored: Layout, read: Layout, owner: int | None = None
    ) -> None:
        self.operand, self.labels, self.stored, self.read = operand, labels, stored, read
        self.owner = owner
        alive = operand.terms and read.size
        super().__init__(read.spaces, [tuple(s.mask for s in read.spaces)] if alive else [])


class Access(Sum):
    """`tensor[labels]`, which can be read or added to. `+=` hands `addend` back to the tensor."""

    addend: Sum

    def __iadd__(self, other: Sum) -> Self:
        self.addend = other
        return self

    def __isub__(self, other: Sum) -> Self:
        return self.__iadd__(-1.0 * other)


class Intermediate:
    """A tensor that takes no memory: its terms are summed wherever it is read."""

    _AXES = "0123"

    def __init__(self, ranges: Labels, labels: str = "", value: Sum | None = None) -> None:
        self.ranges = ranges
        self.value = Sum()
        if value is not None:
            self[labels] += value

    def __getitem__(self, labels: str) -> Access:
        names = dict(zip(self._AXES, labels, strict=False))
        return Access(self.value.relabel(names, self.ranges).terms)

    def __setitem__(self, labels: str, update: Access) -> None:
        addend = update.addend.relabel({}, self.ranges)
        self.value += addend.relabel(dict(zip(labels, self._AXES, strict=False)), {})
