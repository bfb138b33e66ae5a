"""The triples of L-CTSD(QT). Equation numbers are those of `docs/equations.md`.

No triple is stored. These are the factors from which (T4) to (T8) are summed, block by block.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ctgpu._arrays import Index, Real
from ctgpu._engine.layout import layout
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.terms import Intermediate, Recast, Sum
from ctgpu._engine.tiling import Seat
from ctgpu._theory.koopmans import LEAST_FILLING, koopmans_matrices
from ctgpu._theory.operators import Amplitudes, Operator
from ctgpu._theory.orbitals import Orbitals

MOST_ACTIVE = 4
"""Triples with more active labels mostly repeat lower excitations, and are left out."""


class Koopmans(NamedTuple):
    """The states of the extended Koopmans theorem, for active holes or for active particles.

    State `k` has the irrep of orbital `k`. Where an orbital is left out, its state is zero.
    """

    energies: Real
    turn: Real
    """`sqrt(m[u]) V[u,k]`, for the labels of triples."""
    dual: Real
    """`V[u,k] / sqrt(m[u])`, for the labels of the cumulant."""


def koopmans(
    f: Real, v: Real, cumulant: Real, nu: Real, irreps: Index
) -> tuple[Koopmans, Koopmans]:
    """The holes and the particles, from dense arrays over the active orbitals: (T1)."""

    def states(k: Real, m: Real) -> Koopmans:
        energies, turn, dual = np.zeros(len(m)), np.zeros(k.shape), np.zeros(k.shape)
        for h in np.unique(irreps):
            kept = np.flatnonzero((irreps == h) & (m >= LEAST_FILLING))
            square, root = np.ix_(kept, kept), np.sqrt(m[kept, None])
            energies[kept], vectors = np.linalg.eigh(k[square])
            turn[square], dual[square] = vectors * root, vectors / root
        return Koopmans(energies, turn, dual)

    holes, particles = koopmans_matrices(f, v, cumulant, nu)
    return states(holes, nu), states(particles, 1 - nu)


class ActiveTurns(Record):
    """`Koopmans.turn` of the holes and of the particles."""

    def __init__(self, orbitals: Orbitals) -> None:
        super().__init__()
        self.orbitals = orbitals
        square = layout((orbitals.active,), (orbitals.active,))
        self.holes, self.particles = (Tensor({}, [self.block(square)]) for _ in range(2))

    def __call__(self, x: Sum, labels: str) -> Sum:
        """`x`, with the active part of some hole and particle labels turned: (T2)."""
        orbitals = self.orbitals
        for label in labels:
            is_hole = label in "ijkl"
            turn = self.holes if is_hole else self.particles
            inactive = x.within(**{label: orbitals.core if is_hole else orbitals.virtual})
            x = inactive + x.relabel({label: "z"}, {"z": orbitals.active}) * turn["z" + label]
        return x


class TriplesFactors(Record):
    """With `p` the one label that is summed, and not turned,

        W(c)[a,b,c,i,j,k] = sum(left[a,b,i,p] right[c,j,k,p] for left, right in products)
        Z[a,b,c,i,j,k]    = sum(two[a,b,i,j] one[c,k] for two, one in disconnected) + two more

    The first left factor lacks its block with three virtual labels, which is made in `Panel`s.
    """

    def __init__(self, orbitals: Orbitals) -> None:
        super().__init__()

        def tensor(*names: str) -> Tensor:
            boxes = [orbitals.box(name) for name in names]
            return Tensor(orbitals.ranges, [self.block(layout(b[:-1], b[-1:])) for b in boxes])

        self.orbitals = orbitals
        self.products = [
            (tensor("abij", "ubie", "fuie"), tensor("aijb", "uijm")),
            (tensor("abij", "uwie"), tensor("aijp")),
        ]
        self.disconnected = [(tensor("abij"), tensor("ai")) for _ in range(2)]
        self.tensors = [tensor for pair in self.products + self.disconnected for tensor in pair]

    def add_terms(self, bare: Operator, t: Amplitudes, turned: ActiveTurns) -> None:
        """(T3), from an operator without its ovvv block."""
        ranges, f, v = self.orbitals.ranges, bare.f, bare.v
        f0, mixing = Intermediate(ranges), Intermediate(ranges)
        for labels in ("mn", "uw", "ef"):
            f0[labels] += f[labels]
        for labels in ("um", "ei"):
            mixing[labels] += f[labels]

        alpha = Intermediate(ranges, "abij", t.t2["abij"])
        alpha["ijab"] -= t.t2["abij"]
        half = f0["ap"] * t.t2["pbij"] - t.t2["abkj"] * f0["ki"]
        c = Intermediate(ranges, "pqrs", v["pqrs"])
        for labels in ("abij", "baji", "ijab", "jiba"):
            c[labels] += 0.5 * half

        factors = ((1.0, c, alpha), (-1.0, alpha, c))
        for (left, right), (sign, first, second) in zip(self.products, factors, strict=True):
            left["abip"] += sign * turned(first["abip"], "abi")
            right["ajkp"] += turned(second["pajk"], "ajk")
        pairs: list[tuple[Tensor, Tensor | Intermediate]] = [(v, t.t1), (t.t2, mixing)]
        for (two, one), (doubles, singles) in zip(self.disconnected, pairs, strict=True):
            two["abij"] += turned(doubles["abij"], "abij")
            one["ai"] += turned(singles["ai"], "ai")


class Panel(Record):
    """`v[a,b,i,e]`, with `i` turned and with `a` and `b` in two slices of the virtual orbitals."""

    def __init__(self, orbitals: Orbitals, first: Space, second: Space) -> None:
        super().__init__()
        self.first, self.second, self.virtual = first, second, orbitals.virtual
        shape = layout((first, second, orbitals.holes), (orbitals.virtual,))
        self.v = Tensor(orbitals.ranges, [self.block(shape)])

    def cut(self, v: Tensor, holes: Space, owner: int | None) -> Sum:
        """The part with some holes, taken from the ovvv block by the rank that holds them."""
        part = layout((holes,), (self.first, self.second, self.virtual))
        return Recast(v["ibae"].within(i=holes), "iabe", part, part, owner).whole("iabe")

    def rebuilt(self, factors: Tensor, holes: Space, owner: int | None) -> Sum:
        """The same from the fitting factors."""
        thin = layout(factors.spaces[:1], (holes, self.first))
        mine = Recast(factors["Cia"], "Cia", thin, thin, owner).whole("Cia")
        return mine * factors["Cbe"].within(b=self.second)


def fill_panels(
    panels: list[Panel], source: Tensor, seats: Iterable[Seat], turned: ActiveTurns
) -> None:
    """Add the terms of some panels, in one pass over the ovvv block or the fitting factors."""
    for tile, owner in seats:
        for panel in panels:
            take = panel.cut if len(source.spaces) == 4 else panel.rebuilt
            panel.v["abie"] += turned(take(source, tile or turned.orbitals.holes, owner), "i")


class CumulantTerm(NamedTuple):
    """`X[left] matrix[x,y,u,w] Y[right]`, where `X` and `Y` have the axes of `W[a,b,c,i,j,k]`."""

    kind: int
    """0 if the cumulant joins two holes, 1 if two particles, and 2 if one of each."""
    left: str
    matrix: Real
    right: str


def cumulant_terms(cumulant: Real, holes: Koopmans, particles: Koopmans) -> Iterator[CumulantTerm]:
    """(T7) and (T8), symmetrised over the particles that they do not couple."""
    unlike_spins = (2 * cumulant + cumulant.swapaxes(2, 3)) / 6

    def turned(labels: str, *states: Koopmans) -> Real:
        """`unlike_spins[labels]`, with the axes `x, y, u, w` turned to those states."""
        matrix = unlike_spins.transpose([labels.index(x) for x in "xyuw"])
        for each in states:
            matrix = np.tensordot(matrix, each.dual, (0, 0))
        return matrix

    ladder = turned("xyuw", holes, holes, holes, holes)
    for left, right in (("abcxyk", "abcuwk"), ("abcxjy", "abcujw"), ("abcixy", "abciuw")):
        yield CumulantTerm(0, left, -ladder / 3, right)

    ladder = turned("uwxy", particles, particles, particles, particles)
    yield CumulantTerm(1, "xycijk", -ladder, "uwcijk")

    direct, crossed = (turned(x, particles, holes, holes, particles) for x in ("ywxu", "ywux"))
    yield CumulantTerm(2, "xbcyjk", crossed - 2 * direct, "wbcujk")
    for left, right in (("xbcjyk", "wbcjuk"), ("xbckjy", "wbckju")):
        yield CumulantTerm(2, left, crossed, right)
        yield CumulantTerm(2, left, direct, "wbcujk")
