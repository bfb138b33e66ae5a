"""The quadratic correction `<[W, Ω]>`: equations (Q4) to (Q9) of `docs/equations.md`.

`W` is the normal-ordered three-body part of `[H, A]`. With `a = t2 - t2†` its coefficient is

    W = F(v, a) - F(a, v),        F(c, d)[p,q,r, s,t,u] = c[p,q,s,x] d[x,r,t,u],

so each group of terms is written once, for a *left* and a *right* factor. The terms that are kept
have one cumulant, λ2 or λ3. They give the expectation value for `Ω = E^pq_rs` over general
orbitals. That of `Ω†` is its negative, which supplies the terms that are not written.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import ceil

from ctgpu._engine.fusion import fused, stacked, tuples, unfused
from ctgpu._engine.spaces import Space
from ctgpu._engine.terms import Intermediate, Sum
from ctgpu._engine.tiling import Tiling
from ctgpu._theory.operators import Amplitudes, Cumulant, TwoBody
from ctgpu._theory.third_cumulant import ThirdCumulant

_TILE_ELEMENTS = 1 << 22
"""The size of a tile of a six-index intermediate, unless that leaves fewer rows than this:"""
_TILE_ROWS = 128


class _Factor:
    """`v` or `a` with its products with the cumulants: equations (Q3) and (Q4).

    `parity` is the sign that it takes when its upper and lower indices change places.
    """

    def __init__(self, c: TwoBody, parity: float, second: Cumulant, third: ThirdCumulant) -> None:
        self.c, self.parity = c, parity
        k, ranges = second.k, second.orbitals.ranges
        self.field = Intermediate(ranges, "pu", c["xywp"] * k["yxuw"])
        self.ladder = Intermediate(ranges, "pquw", c["xypq"] * k["xyuw"])
        singlet = (2 * c["pxqw"] - c["pxwq"]) * k["yxuw"]
        triplet = c["pxwq"] * (0.5 * k["yxuw"] + k["yxwu"])
        self.singlet = Intermediate(ranges, "pqyu", singlet)
        self.ring = Intermediate(ranges, "pqyu", 0.5 * singlet + triplet)
        self.three = third.with_three(c)


class _Found:
    """Terms by which indices of Ω have met `W`, before they are weighted with occupations."""

    def __init__(self, out: Amplitudes) -> None:
        self.out, self.three = out, Intermediate(out.orbitals.ranges)
        """`[p,q,r,u]`: all but the last."""
        self.ladder = Intermediate(out.orbitals.ranges)
        """`[p,q,u,w]`: both upper or both lower ones."""
        self.singlet = self.triplet = Sum()
        """`[a,i,u,w]`: an upper and a lower one."""

    def deliver(self) -> None:
        """Add them to the doubles."""
        t2, nu, eta = self.out.t2, self.out.orbitals.nu, self.out.orbitals.eta
        up = eta["a"] @ eta["b"] @ nu["i"] + nu["a"] @ nu["b"] @ eta["i"]
        down = eta["i"] @ eta["j"] @ nu["a"] + nu["i"] @ nu["j"] @ eta["a"]
        t2["abiu"] += up * self.three["abiu"]
        t2["auij"] -= down * self.three["ijau"]

        t2["abuw"] += (eta["a"] - nu["b"]) * self.ladder["abuw"]
        t2["uwij"] += (nu["i"] - eta["j"]) * self.ladder["ijuw"]

        gap = nu["i"] - nu["a"]
        t2["auiw"] += gap * self.singlet
        t2["auwi"] -= gap * (0.5 * self.singlet + self.triplet)


class Quadratic:
    """Adds `<[W, {E^a_i}]>` to `out.t1` and `<[W, {E^ab_ij}]>` to `out.t2`."""

    def __init__(
        self, out: Amplitudes, t: Amplitudes, second: Cumulant, third: ThirdCumulant
    ) -> None:
        self.out, self.orbitals, self.second, self.third = out, out.orbitals, second, third
        self._pair = self.orbitals.box("uw")
        a = Intermediate(self.orbitals.ranges, "pqrs", t.t2["pqrs"] - t.t2["rspq"])
        self.a = _Factor(a, -1.0, second, third)

    def small_terms(self, v: TwoBody) -> None:
        """The terms whose intermediates have at most four indices. Only these read ovvv."""
        h, found = _Factor(v, 1.0, self.second, self.third), _Found(self.out)
        for sign, left, right in ((1.0, h, self.a), (-1.0, self.a, h)):
            self._second_cumulant(found, sign, left, right)
            self._third_cumulant(found, sign, left, right)
        found.deliver()

    def _second_cumulant(self, found: _Found, sign: float, left: _Factor, right: _Factor) -> None:
        """Equation (Q5): three indices of Ω meet `W`, and one meets λ2."""
        c, d, g = left.c, right.c, Intermediate(self.orbitals.ranges)

        g["pqru"] += (2 * d["srqp"] - d["srpq"]) * left.field["su"]
        g["pqru"] += d["sypq"] * left.singlet["rsyu"]
        g["qpru"] -= d["sypq"] * left.ring["rsyu"]

        singlet = (2 * c["ryps"] - c["yrps"]) * right.ring["sqyu"]
        singlet += (2 * d["srwp"] - d["srpw"]) * left.ladder["qsuw"]
        g["pqru"] += singlet
        g["qpru"] -= 0.5 * singlet
        g["qpru"] += c["yrps"] * (right.singlet["sqyu"] - 0.5 * right.ring["sqyu"])
        g["qpru"] -= d["srpw"] * (left.ladder["qswu"] + 0.5 * left.ladder["qsuw"])
        found.three["pqru"] += sign * g["pqru"]

    def _third_cumulant(self, found: _Found, sign: float, left: _Factor, right: _Factor) -> None:
        """Equations (Q6) and (Q7): one factor gives λ3 three of its indices."""
        c, d, ranges = left.c, right.c, self.orbitals.ranges
        i_c, i_d = left.three, right.three

        one = right.parity * (c["yxps"] * i_d["suxy"])
        one += d["sxpy"] * i_c["sxuy"] + d["sxyp"] * i_c["sxyu"]
        single = Intermediate(ranges, "pu", sign * one)
        self.out.t1["au"] += single["au"]
        self.out.t1["ui"] -= single["iu"]

        found.ladder["pquw"] += sign * (d["sypq"] * i_c["syuw"])

        singlet = right.parity * ((2 * c["iyas"] - c["yias"]) * i_d["swyu"])
        singlet += (2 * d["siya"] - d["siay"]) * i_c["suyw"]
        triplet = right.parity * (c["yias"] * (i_d["swuy"] + 0.5 * i_d["swyu"]))
        triplet += d["siay"] * (i_c["suwy"] + 0.5 * i_c["suyw"])
        found.singlet += sign * singlet
        found.triplet += sign * triplet

    # Each factor gives λ3 two indices. The pairs are A of the left, B of the right and C of Ω.

    def large_terms(self, v: TwoBody, tiling: Tiling) -> None:
        """The terms that cost a⁶ for each pair of orbitals, tile by tile."""
        o, a, found = self.orbitals, self.a.c, _Found(self.out)
        found.ladder["pquw"] -= self._ladders(a, v, o.all, o.all, tiling)
        # Both boxes hold the all-active part of `a`, which is zero.
        found.ladder["pquw"] += self._ladders(v, a, o.holes, o.particles, tiling)
        found.ladder["pquw"] += self._ladders(v, a, o.particles, o.holes, tiling)
        if o.active.size**6 < _TILE_ELEMENTS * o.order / 8:
            self._rings(found, v, o.particles, o.holes, tiling)
        else:  # leaving out the all-active part of the result is worth a second set of products
            self._rings(found, v, o.virtual, o.holes, tiling)
            self._rings(found, v, o.active, o.core, tiling)
        found.deliver()

    def _ladders(self, c: TwoBody, d: TwoBody, inner: Space, outer: Space, tiling: Tiling) -> Sum:
        """Equation (Q8), for the part of `d` with `s` in `inner` and `q` in `outer`."""
        third, pairs, z = self.third, tuples(self._pair), Sum()
        left = fused(c["xyps"].within(s=inner), "psxy", self._pair, "A")
        forms = stacked([third["direct", "ABC"], third["exchange", "ABC"]], "B", pairs)
        for tile, owner in self._tiles(outer, inner, tiling):
            spins = (d[labels].within(s=inner, q=tile) for labels in ("sxqy", "sxyq"))
            right = stacked([fused(x, "sqxy", self._pair, "B", owner) for x in spins], "B", pairs)
            z += unfused(left * (right * forms), "pqC", self._pair, "uw")
        return z

    def _rings(
        self, found: _Found, v: TwoBody, particles: Space, holes: Space, tiling: Tiling
    ) -> None:
        """Equation (Q9). A stack holds a factor of `F(v, a)` and that of `F(a, v)`."""
        third, a = self.third, self.a.c
        lefts, rights = ((1.0, v), (-1.0, a)), (a, v)

        def stack(members: list[Sum], labels: str, first: Space, owner: int | None = None) -> Sum:
            parts = (member.within(**{labels[0]: first}) for member in members)
            joined = [fused(part, labels[:4], self._pair, labels[4], owner) for part in parts]
            return stacked(joined, "s", self.orbitals.all)

        c_singlet = stack([x * (2 * c["ixsy"] - c["ixys"]) for x, c in lefts], "isxyA", holes)
        c_triplet = stack([x * c["ixys"] for x, c in lefts], "isxyA", holes)
        d_lowers = stack([d["sixy"] for d in rights], "isxyB", holes)
        for tile in self._tiles(particles, holes, tiling):
            d_singlet = stack([2 * d["sxay"] - d["sxya"] for d in rights], "asxyB", *tile)
            d_triplet = stack([d["sxya"] for d in rights], "asxyB", *tile)
            c_uppers = stack([x * c["xysa"] for x, c in lefts], "asxyA", *tile)
            triplets, pairs = c_triplet * d_triplet, c_uppers * d_lowers
            direct = pairs * third["direct", "ACB"]

            singlet = 0.5 * ((c_singlet * d_singlet) * third["sss", "ABC"])
            singlet -= triplets * third["stt", "CAB"] + direct
            triplet = (c_triplet * d_singlet) * third["stt", "BAC"]
            triplet += (c_singlet * d_triplet) * third["stt", "ABC"]
            triplet += triplets * third["ttt", "ABC"] + direct
            triplet += 2 * (pairs * third["exchange", "ACB"])
            found.singlet += unfused(singlet, "aiC", self._pair, "uw")
            found.triplet += unfused(0.5 * triplet, "aiC", self._pair, "uw")

    def _tiles(
        self, first: Space, second: Space, tiling: Tiling
    ) -> Iterator[tuple[Space, int | None]]:
        """Slices of the first index of `[first, second, active⁴]`, each with its rank."""
        order, quadruples = self.orbitals.order, self.orbitals.active.size**4
        rows = max(_TILE_ELEMENTS * order / quadruples, _TILE_ROWS * order)
        count = ceil(first.size * second.size / rows)
        if count == 1:
            yield first, None
        elif count:
            for k, tile in enumerate(first.split(tiling.whole_rounds(count))):
                yield tile, tiling.owner(k)
