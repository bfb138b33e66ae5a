"""The excitation operators, their overlaps and the two truncations.

A spin-free operator is its labels: ``(p, i)`` is E^p_i and ``(p, q, i, j)`` is E^{pq}_{ij}.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import eigh


@dataclass(frozen=True)
class Group:
    """The operators that empty the same core orbitals and fill the same virtual ones."""

    core: tuple
    virtual: tuple
    operators: list
    mixing: np.ndarray  # column k spells basis operator k in the bare ``operators``
    overlap: np.ndarray  # S, between the basis operators
    gram: np.ndarray  # N

    @property
    def uses_tau_d(self):
        return len(self.virtual) == 2 or (len(self.core), len(self.virtual)) == (2, 0)

    def eigenvalues(self):
        return eigh(self.overlap, self.gram, eigvals_only=True)

    def directions(self, truncation, tau_s, tau_d):
        """The normalised excitations, as columns over ``operators``, and their level shifts."""
        tau = tau_d if self.uses_tau_d else tau_s
        s, u = eigh(self.overlap, self.gram)
        kept = s > (tau if truncation == "paper" else tau / 10)
        s, u = s[kept], u[:, kept]
        x = np.clip(np.log10(10 * s / tau) / 2, 0, 1)
        fade = np.ones_like(s) if truncation == "paper" else x**2 * (3 - 2 * x)
        return self.mixing @ u / np.sqrt(s), (1 - fade) / fade


def groups(system, normal_ordered, overlap="exact", singles=True):
    """Every group of excitations. Operators of different groups do not overlap.

    ``singles=False`` takes the singles out of the basis. Normal-ordered doubles keep their
    one-body part, which is what makes them normal-ordered.
    """
    value = system.string_expectation(overlap)
    d1 = system.densities[0]
    found = []
    for (core, virtual), operators in _sorted_operators(system).items():
        basis = [k for k, op in enumerate(operators) if singles or len(op) == 4]
        if not basis:
            continue
        spelt = [_strings(op) for op in operators]
        bare = np.array([[_overlap(x, y, value) for y in spelt] for x in spelt])
        gram = np.array(
            [[sum(c * y.get(s, 0) for s, c in x.items()) for y in spelt] for x in spelt]
        )
        mixing = (_normal_order(operators, d1) if normal_ordered else np.eye(len(spelt)))[:, basis]
        metric = mixing.T @ bare @ mixing
        found.append(Group(core, virtual, operators, mixing, metric, gram[np.ix_(basis, basis)]))
    return found


def _sorted_operators(system):
    occupied = range(system.n_core + system.n_active)
    singles = list(product(range(system.n_core, len(system.h)), occupied))
    doubles = [(p, q, i, j) for (p, i), (q, j) in product(singles, singles) if (p, i) <= (q, j)]
    by_labels = defaultdict(list)
    for op in singles + doubles:
        core = tuple(sorted(p for p in op if p < system.n_core))
        virtual = tuple(sorted(p for p in op if p >= len(occupied)))
        if core or virtual:
            by_labels[core, virtual].append(op)
    return by_labels


def _strings(op):
    """The distinct spin-orbital strings of an operator, as ``{(upper, lower): coefficient}``."""
    rank = len(op) // 2
    strings = defaultdict(float)
    for spins in product((0, 1), repeat=rank):
        upper, lower = (list(zip(spins, half, strict=True)) for half in (op[:rank], op[rank:]))
        if len(set(upper)) == len(set(lower)) == rank:
            sign = (-1) ** ((upper != sorted(upper)) + (lower != sorted(lower)))
            strings[tuple(sorted(upper)), tuple(sorted(lower))] += sign
    return strings


def _factors(upper, lower):
    return tuple((True, *p) for p in upper) + tuple((False, *p) for p in reversed(lower))


def _overlap(bra, ket, value):
    return sum(
        a * b * value(_factors(left[1], left[0]) + _factors(*right))
        for (left, a), (right, b) in product(bra.items(), ket.items())
    )


def _normal_order(operators, d1):
    """Add to each double the singles that its contractions with ``d1`` take away."""
    row = {op: k for k, op in enumerate(operators)}
    mixing = np.eye(len(operators))
    for op, column in row.items():
        if len(op) == 4:
            p, q, i, j = op
            for single, weight in (
                ((p, i), -d1[q, j]),
                ((p, j), d1[q, i] / 2),
                ((q, i), d1[p, j] / 2),
                ((q, j), -d1[p, i]),
            ):
                if single in row:
                    mixing[row[single], column] += weight
    return mixing
