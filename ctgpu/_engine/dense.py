"""Sums of products of small dense tensors, written as text: `"2 d[up] D1[wq] - D2[wpqu]"`.

No label is summed within a term. A tensor given as a vector is a diagonal matrix, and `d` is the
identity, so a term that has them touches only a diagonal of the result.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from ctgpu._arrays import Real
from ctgpu._backends.base import Array, Backend

_TERM = re.compile(r"\s*([+-]?)\s*([\d/]*)((?:\s*\w+\[\w+\])*)")
_FACTOR = re.compile(r"(\w+)\[(\w+)\]")
_LETTERS = str.maketrans("0123456789", "ABCDEFGHIJ")


class Monomial(NamedTuple):
    """A number times tensors, each a name with its labels."""

    factor: float
    tensors: tuple[tuple[str, str], ...]


@cache
def parse(text: str, name: str = "", replacement: str = "") -> tuple[Monomial, ...]:
    """The terms of a formula. `replacement`, with labels 0, 1, ..., stands for tensor `name`."""
    terms = []
    for sign, number, tensors in _TERM.findall(text):
        if not (number or tensors):
            continue
        factor = float(Fraction(sign + (number or "1")))
        found = dict.fromkeys(_FACTOR.findall(tensors))
        replaced = next((labels for known, labels in found if known == name), None)
        if replaced is None:
            terms.append(Monomial(factor, tuple(found)))
            continue
        del found[name, replaced]
        names = str.maketrans("0123456789"[: len(replaced)], replaced)
        for inner in parse(replacement):
            renamed = tuple((known, labels.translate(names)) for known, labels in inner.tensors)
            terms.append(Monomial(factor * inner.factor, (*found, *renamed)))
    return tuple(terms)


def _merged(term: Monomial, labels: str, tensors: Mapping[str, Array]) -> dict[str, str]:
    """For each label, the one that stands for it once the diagonal tensors have tied labels."""
    same = {x: x for x in labels}
    for name, axes in term.tensors:
        if name == "d" or tensors[name].ndim == 1:
            first, second = same[axes[0]], same[axes[1]]
            same = {x: first if y == second else y for x, y in same.items()}
    return same


def evaluate(
    backend: Backend,
    terms: tuple[Monomial, ...],
    labels: str,
    extent: int,
    tensors: Mapping[str, Array],
) -> Array:
    """The sum as a dense array, with one axis of `extent` for each label."""
    xp = backend.xp
    total = xp.zeros((extent,) * len(labels))
    counter = xp.arange(extent)
    for term in terms:
        same = _merged(term, labels, tensors)
        distinct = list(dict.fromkeys(same.values()))
        # A lone tensor of the result's size is added in place, with no scaled copy.
        lone = abs(term.factor) == 1 and len(term.tensors) == 1 and len(distinct) == len(labels)
        value = None if lone else term.factor
        for name, axes in term.tensors:
            if name == "d":
                continue
            tensor = tensors[name]
            at = [distinct.index(same[x]) for x in axes[: tensor.ndim]]
            tensor = tensor.transpose(sorted(range(len(at)), key=at.__getitem__))
            spread = tuple(slice(None) if k in at else None for k in range(len(distinct)))
            value = tensor[spread] if value is None else tensor[spread] * value
        if len(distinct) < len(labels) and backend.on_host:  # NumPy gives a view of the diagonal
            spec = "".join([*same.values(), "->", *distinct]).translate(_LETTERS)
            diagonal = xp.einsum(spec, total)
            diagonal += value
        elif len(distinct) < len(labels):
            grids = {x: counter.reshape([-1 if x == y else 1 for y in distinct]) for x in distinct}
            total[tuple(grids[same[x]] for x in labels)] += value
        elif lone and term.factor < 0:
            total -= value
        else:
            total += value
    return total


def differentiate(
    terms: tuple[Monomial, ...], labels: str, bar: Real, tensors: Mapping[str, Real]
) -> dict[str, Real]:
    """The derivative of `vdot(bar, sum)` by each tensor, on the host.

    That by a diagonal matrix is a whole one. A tensor that stands alone in its terms is not read.
    """
    found: dict[str, Real] = {}
    for term in terms:
        for name, axes in term.tensors:
            if name == "d":
                continue
            others = [factor for factor in term.tensors if factor != (name, axes)]
            arrays = (np.ones(len(bar)) if known == "d" else tensors[known] for known, _ in others)
            spec = ",".join([labels, *(x for _, x in others)]) + "->" + axes
            wholes = (np.diag(array) if array.ndim == 1 else array for array in arrays)
            part = np.einsum(spec.translate(_LETTERS), bar, *wholes, optimize=True)
            found[name] = found.get(name, 0.0) + term.factor * part
    return found


def quadratic_form(
    backend: Backend,
    terms: tuple[Monomial, ...],
    left: tuple[str, Array],
    right: tuple[str, Array],
    tensors: Mapping[str, Array],
) -> Array:
    """For each `z`, `left[z, ...] * sum * right[z, ...]` summed over all labels.

    The sum itself is never formed. Each side is its labels and its array.
    """
    total = backend.xp.zeros(len(left[1]))
    for term in terms:
        same = _merged(term, left[0] + right[0], tensors)
        (a_labels, a), (b_labels, b) = (_tied(backend, *side, same) for side in (left, right))
        full = None
        for name, axes in term.tensors:
            if name != "d" and tensors[name].ndim > 1:
                full = axes, tensors[name]
            elif name != "d" and (label := same[axes[0]]) in a_labels:
                a = a * _along(tensors[name], label, a_labels)
            elif name != "d":
                b = b * _along(tensors[name], label, b_labels)
        wanted = a_labels + (full[0] if full else "")
        b_labels, b = _summed(b_labels, b, wanted)
        if full:
            remaining = "".join(x for x in a_labels if x in b_labels + full[0])
            b = backend.contract(f"{b_labels},{full[0]}->{remaining}", b, full[1])
            b_labels = remaining
        a_labels, a = _summed(a_labels, a, b_labels)
        b = b.transpose([b_labels.index(x) for x in a_labels])
        total += term.factor * (a * b).reshape(len(a), -1).sum(axis=1)
    return total


def _tied(
    backend: Backend, labels: str, array: Array, same: Mapping[str, str]
) -> tuple[str, Array]:
    """A side with its labels merged, and the label `z` in front."""
    renamed = [same[x] for x in labels]
    distinct = list(dict.fromkeys(renamed))
    if len(distinct) < len(renamed):
        counter = backend.xp.arange(array.shape[1])
        grids = [counter.reshape([-1 if x == y else 1 for y in distinct]) for x in renamed]
        array = array[(slice(None), *grids)]
    return "z" + "".join(distinct), array


def _along(vector: Array, label: str, labels: str) -> Array:
    return vector.reshape([-1 if x == label else 1 for x in labels])


def _summed(labels: str, array: Array, wanted: str) -> tuple[str, Array]:
    axes = tuple(k for k, x in enumerate(labels) if x not in wanted)
    return "".join(x for x in labels if x in wanted), array.sum(axis=axes) if axes else array
