"""The arithmetic and memory traffic of a CI vector's densities on a GPU, for a dry run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from math import comb
from typing import NamedTuple

from ctgpu._backends.cuda import costs
from ctgpu._backends.cuda.cards import Card
from ctgpu._reference.ci.gram import blocks_by_irrep, skips_zeros


class DensityWork(NamedTuple):
    """Operations in float64, and the bytes that the gathers write and the products read."""

    flops: float = 0.0
    moved: float = 0.0

    def seconds(self, card: Card) -> float:
        """At the card's nominal rates."""
        return self.flops / card.float64 + self.moved / card.memory


def density_work(
    active: Sequence[int], n_electrons: Sequence[int], top: int, states: int = 1
) -> DensityWork:
    """For the densities up to rank `top`, with so many `active` orbitals in each irrep.

    Strings are taken to spread evenly over the irreps, and equal numbers of alpha and beta
    electrons to be those of a pure spin state.
    """
    n, span = sum(active), {0}
    for irrep in (h for h, count in enumerate(active) if count):
        span |= {h ^ irrep for h in span}
    flops = moved = 0.0
    for ranks in ((1, 2), (3,))[: top - 1] if n else ():
        for first, second in _blocks(n, n_electrons, ranks):
            (n_p, n_k, filled), (n_q, n_l, _) = _side(n, *first), _side(n, *second)
            g = len(span) if blocks_by_irrep((n_p * n_q) ** 2 * n_k * n_l, len(span)) else 1
            rows, length = n_p * n_q / g, n_l / g
            if skips_zeros(rows, length, filled, on_host=False):
                rows *= filled
            flops += g * n_k * length * rows * (rows + 1 if rows >= costs.SYRK_ORDER else 2 * rows)
            moved += 2 * 8 * g * n_k * length * rows
    return DensityWork(states * flops, states * moved)


def _blocks(
    n: int, n_electrons: Sequence[int], ranks: Sequence[int]
) -> Iterator[list[tuple[int, int]]]:
    """For each Gram matrix, the operators and the particles or holes of its two spins."""
    alpha, beta = n_electrons
    for i, j in product(range(max(ranks) + 1), repeat=2):
        # A block of holes is brought into normal order with all the lower ones.
        needed = i + j in ranks or (i + j < max(ranks) and 2 * max(alpha, beta) > n)
        if needed and (i >= j or alpha != beta):
            sides = [(i, min(alpha, n - alpha)), (j, min(beta, n - beta))]
            yield sides if i >= j else sides[::-1]


def _side(n: int, count: int, particles: int) -> tuple[int, int, float]:
    """The tuples, the strings that they leave, and the share of those pairs that is linked."""
    if count > particles:
        return comb(n, count), 0, 1.0
    left = particles - count
    return comb(n, count), comb(n, left), comb(n - left, count) / comb(n, count)
