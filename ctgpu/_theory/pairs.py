"""The pair terms of L-CTSD(QT): equations (P1) to (P7) of `docs/equations.md`.

Each diagram joins `c = v/6 + fα/24` and one `a = t2 - t2†`, which make the three-body `W`, to two
more factors `a`. Those carry all the weights: the `first` has the labels `Q p R S`, and the
`second` has `r s p q`. `c` meets the other `a` in `o`. All eight labels run over any orbital.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import ceil

from ctgpu._engine.layout import layout
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.terms import Intermediate, Sum
from ctgpu._theory.operators import Amplitudes, Cumulant, Ladder, Operator, TwoBody
from ctgpu._theory.orbitals import Orbitals

_SMALLEST_SLICE = 1 << 20
"""In elements. Otherwise a slice of an intermediate with three virtual labels is an oovv block."""


class SelfEnergy:
    """The matrices `X` and `D` of (P6), for one set of weighted amplitudes."""

    def __init__(self, record: Record, orbitals: Orbitals) -> None:
        def pair(space: Space) -> list[Tensor]:
            return [Tensor({}, [record.block(layout((space,), (space,)))]) for _ in "XD"]

        self.holes, self.particles = pair(orbitals.holes), pair(orbitals.particles)


class PairMatrices(Record):
    """What the terms leave for the host to sum."""

    def __init__(self, orbitals: Orbitals) -> None:
        super().__init__()
        spaces = (orbitals.core, orbitals.active, orbitals.virtual)
        self.energy = Tensor({}, [self.block(layout((space,), (space,))) for space in spaces])
        """Its trace is (P1). Without other blocks, no product is made that the trace misses."""
        self.plain, self.rest = SelfEnergy(self, orbitals), SelfEnergy(self, orbitals)
        """For `S0 t`, and for `S t - S0 t`."""
        self.tensors = [self.energy]
        for matrices in (self.plain, self.rest):
            self.tensors += matrices.holes + matrices.particles


def _channels(x: TwoBody, labels: str, crossed: str) -> tuple[Sum, Sum]:
    """The singlet and triplet parts of a factor of a ring."""
    return 2 * x[labels] - x[crossed], x[crossed]


class _Diagrams:
    """One of the two products of weights in (P2). `add` is linear in `c`."""

    def __init__(self, out: Tensor, orbitals: Orbitals, a: TwoBody, m: Sum, n: Sum) -> None:
        self.out, self.orbitals, self.a = out, orbitals, a
        self.first = first = self._let("QpRS", m)
        self.second = second = self._let("rspq", n)
        self.density = a["oqrs"] * (2 * second["rsPq"] - second["srPq"])
        self.ring = self._rings(_channels(a, "oqQs", "oqsQ"), _channels(second, "rsPq", "srPq"))
        self.crossed = self._rings(_channels(a, "oRsQ", "oRQs"), _channels(first, "QpRS", "QpSR"))

    def _let(self, labels: str, value: Sum) -> Intermediate:
        return Intermediate(self.orbitals.ranges, labels, value)

    @staticmethod
    def _rings(left: Iterable[Sum], right: Iterable[Sum]) -> list[Sum]:
        return [x * y for x, y in zip(left, right, strict=True)]

    def add(self, c: TwoBody, vvvv: Sum | None = None) -> None:
        """`vvvv[Q,p,r,o]` is the product of `first` with that block of `c`."""
        first, second = self.first, self.second

        # (P3) The self-energy, which is all that a determinant has
        self._close(-4, (2 * first["QpRS"] - first["QpSR"]) * c["RSQo"], self.density)

        # (P4) A ladder of c, and a ring of a
        ladder = self._let("Qpro", first["QpRS"] * c["RSro"] + (vvvv or Sum()))
        singlet, triplet = self.ring
        self._close(2, ladder["Qpro"] - 2 * ladder["Qpor"], singlet)
        self._close(6, ladder["Qpro"], triplet)

        # (P4) A ladder of a, and a ring of c
        for part in self._slices():
            ladder = self._let("oRpq", self.a["oRrs"] * second["rspq"].within(q=part))
            factors = (x.within(q=part) for x in _channels(c, "qSoQ", "qSQo"))
            singlet, triplet = self._rings(factors, _channels(first, "QpSR", "QpRS"))
            self._close(2, singlet, ladder["oRPq"] - 2 * ladder["RoPq"])
            self._close(6, triplet, ladder["oRPq"])

        # (P5) Two rings
        singlet, triplet = self._rings(
            _channels(c, "Sqor", "Sqro"), _channels(second, "srPq", "rsPq")
        )
        other_singlet, other_triplet = self.crossed
        self._close(-1, other_singlet + 3 * other_triplet, singlet)
        self._close(-3, other_singlet - other_triplet, triplet)

    def _close(self, factor: float, left: Sum, right: Sum) -> None:
        """Add a full contraction, as the trace over `p` and `P`.

        Each side is cut to where the other is not zero, so that no more of it is computed.
        """
        if left.terms and right.terms:
            shared = set(left.terms[0].labels) - {"p"}
            ranges = {x: left.span(x) & right.span(x) for x in shared}
            self.out["pP"] += factor * (left.within(**ranges) * right.within(**ranges))

    def _slices(self) -> list[Space]:
        """Of `q`, since the ring of the ovvv block has one active and three virtual labels."""
        o = self.orbitals
        room = max((o.holes.size * o.virtual.size) ** 2, _SMALLEST_SLICE * o.order)
        return o.all.split(max(ceil(o.active.size * o.virtual.size**3 / room), 1))


class Pairs:
    """Adds every term to `out`."""

    def __init__(self, out: PairMatrices, t: Amplitudes, bare: Operator) -> None:
        self.out, self.orbitals, self.t2 = out, t.orbitals, t.t2
        t2, ranges = t.t2, t.orbitals.ranges

        # (P1) Half of [F0, T2]: the other half exchanges the electrons
        f = Intermediate(ranges, "mn", bare.f["mn"])
        f["uw"] += bare.f["uw"]
        f["ef"] += bare.f["ef"]
        half = Intermediate(ranges, "abij", f["ap"] * t2["pbij"] - t2["abpj"] * f["pi"])
        self.c = Intermediate(ranges, "pqrs", 1 / 6 * bare.v["pqrs"])
        for labels in ("abij", "baji", "ijab", "jiba"):
            self.c[labels] += 1 / 24 * half["abij"]

    def wick_terms(self, ladder: Ladder, ovvv: Iterable[TwoBody]) -> None:
        """(P1). `ladder` is the bare one, and `ovvv` any tiles that the bare operator lacks."""
        o, t2 = self.orbitals, self.t2
        nu, eta = o.nu, o.eta
        a = Intermediate(o.ranges, "pqrs", t2["pqrs"] - t2["rspq"])

        # (P2)
        up = (eta["r"] @ eta["s"] @ nu["q"]) * a["rspq"]
        down = (nu["r"] @ nu["s"] @ eta["q"]) * a["rspq"]
        gap = nu["p"] - eta["p"]
        weighted = (
            ((eta["R"] @ eta["S"] @ nu["Q"]) * a["QpRS"], 2 * (nu["p"] * up) + gap * down),
            ((nu["R"] @ nu["S"] @ eta["Q"]) * a["QpRS"], gap * up - 2 * (eta["p"] * down)),
        )
        particles, holes = (_Diagrams(self.out.energy, o, a, *pair) for pair in weighted)

        particles.add(self.c, -1 / 6 * (nu["Q"] * (ladder.z["roQp"] + ladder.z["orpQ"])))
        holes.add(self.c)
        for tile in ovvv:
            c = Intermediate(o.ranges, "pqrs", 1 / 6 * tile["pqrs"])
            particles.add(c)
            holes.add(c)

    def metric_terms(self, cumulant: Cumulant) -> None:
        """(P6) and (P7)."""
        t2, k, ranges = self.t2, cumulant.k, self.orbitals.ranges
        nu, eta = self.orbitals.nu, self.orbitals.eta
        u2 = Intermediate(ranges, "abij", 2 * t2["abij"] - t2["abji"])

        x = Intermediate(ranges, "abuw", 0.25 * ((eta["a"] @ eta["b"]) * (t2["abxy"] * k["uwxy"])))
        x["uwij"] += 0.25 * ((nu["i"] @ nu["j"]) * (t2["xyij"] * k["uwxy"]))
        x["awiu"] += 0.5 * ((eta["a"] @ nu["i"]) * (u2["axiy"] * k["uxwy"]))
        crossed = t2["axiy"] * k["uxwy"] + t2["axyi"] * k["uxyw"]
        x["awui"] -= 0.5 * ((eta["a"] @ nu["i"]) * crossed)

        plain = (nu["i"] @ nu["j"] @ eta["a"] @ eta["b"]) * u2["abij"]
        for out, value in ((self.out.plain, plain), (self.out.rest, x["abij"] + x["baji"])):
            u = Intermediate(ranges, "abij", value)
            factors = (8 * self.c["abik"], t2["abik"])
            for holes, particles, c in zip(out.holes, out.particles, factors, strict=True):
                holes["ij"] += c * u["abjk"]
                particles["aA"] += c * u["Abik"]
