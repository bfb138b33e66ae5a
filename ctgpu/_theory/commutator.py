"""The decomposed commutator `[C, T - T†]_{1,2}`. Equation numbers are those of `docs/equations.md`.

Only the terms of `[C, T]` are written, and of each pair that differs by an exchange of the two
electrons only one: adding to an operator supplies the rest. `Orbitals` lists the labels.

The vvvv block of an operator is never stored. That of the result is (C9),

    t_holes[e,f,i,j] v[i,j,g,h] / 2 - t1[e,i] v[i,f,g,h]   and its three symmetry partners,

and the next commutator needs only its products with t2 (a `Ladder`) and with t1. Both go through
these factors.
"""

from __future__ import annotations

from ctgpu._engine.terms import Intermediate, Sum, paired
from ctgpu._theory.operators import Amplitudes, Cumulant, Ladder, Operator, SinglesFactors, TwoBody


class WeightedAmplitudes:
    """The amplitudes times occupations and the cumulant: all that does not depend on `C`.

    `cumulant` is λ2 for MK, and `G / 3` over all holes for CU. Capital labels run over its
    orbitals.
    """

    def __init__(self, t: Amplitudes, cumulant: Cumulant) -> None:
        self.orbitals, self.t1, self.t2, self.k = t.orbitals, t.t1, t.t2, cumulant.k
        t1, t2, k, nu, eta = t.t1, t.t2, cumulant.k, t.orbitals.nu, t.orbitals.eta

        # (C1)
        self.u2 = u2 = self.let("abij", 2 * t2["abij"] - t2["abji"])
        self.t_holes = self.let("abij", (nu["i"] - eta["j"]) * t2["abij"])

        # (C7) The transition density
        self.density = self.let("ai", (nu["i"] - nu["a"]) * t1["ai"])
        self.density["aU"] += 0.5 * (t2["aWXY"] * k["UWXY"])
        self.density["Ui"] -= 0.5 * (t2["XYWi"] * k["XYWU"])

        # (C8) The doubles that leave a hole, or a particle, uncontracted
        open_hole = self.let("abij", (nu["j"] @ eta["a"] @ eta["b"]) * u2["abij"])
        open_hole["abij"] += (eta["j"] @ nu["a"] @ nu["b"]) * u2["abij"]
        open_particle = self.let("abij", (eta["b"] @ nu["i"] @ nu["j"]) * u2["abij"])
        open_particle["abij"] += (nu["b"] @ eta["i"] @ eta["j"]) * u2["abij"]
        direct = 0.5 * u2["aXiY"] * k["UXWY"]
        crossed = -0.5 * (t2["aXiY"] * k["UXWY"] + t2["aXYi"] * k["UXYW"])
        open_hole["aWiU"] += direct
        open_hole["WaiU"] += crossed
        open_hole["XYij"] += 0.5 * (t2["UWij"] * k["UWXY"])
        open_particle["aWiU"] += direct
        open_particle["aWUi"] += crossed
        open_particle["abUW"] += 0.5 * (t2["abXY"] * k["UWXY"])
        self.open_hole, self.open_particle = open_hole, open_particle

        # (C10) The amplitudes in the vvvv block, times t2
        self.t_t2 = self.let("ijkl", 0.5 * paired(self.t_holes["ghij"], t2["ghkl"], "gh", "kl"))
        self.t_t2["ihkl"] -= t1["gi"] * t2["ghkl"]

    def let(self, labels: str = "", value: Sum | None = None) -> Intermediate:
        """A new intermediate, which is zero without a value."""
        return Intermediate(self.orbitals.ranges, labels, value)


class Commutator:
    """The terms of `[C, T - T†]`. Each method adds one group of them to its outputs.

    They are linear in `C`, whose parts are `f` and `v`, so it may be given a few blocks at a time.
    """

    def __init__(self, f: TwoBody, v: TwoBody, t: WeightedAmplitudes) -> None:
        self.f, self.v, self.t = f, v, t
        # (C1)
        self.v_t1 = t.let("pqis", v["pqgs"] * t.t1["gi"])
        self.v_t2 = t.let("iqkl", paired(v["iqgh"], t.t2["ghkl"], "gh", "kl"))

    def two_body(
        self, out: Operator, ladder: Ladder | None, factors: SinglesFactors | None = None
    ) -> None:
        """`ladder` and `factors` stand for the vvvv block of `C`."""
        f, v, t, z = self.f, self.v, self.t, out.v
        t1, t2, u2, t_holes = t.t1, t.t2, t.u2, t.t_holes
        nu, eta, half = t.orbitals.nu, t.orbitals.eta, t.orbitals.half
        single, double = (factors.single, factors.double) if factors else (t.let(), t.let())

        # (C2) The one-body part meets t2
        z["pbij"] += f["pa"] * t2["abij"]
        z["abpj"] -= t2["abij"] * f["ip"]

        # (C3) The two-body part meets t1
        z["pqis"] += self.v_t1["pqis"]
        z["eqrs"] -= t1["ei"] * (v["iqrs"] + single["iqrs"])
        z["iqrs"] += (t1["ji"] - t1["ij"]) * v["jqrs"]

        # (C4) Particle ladder
        if ladder is not None:
            z["efij"] += ladder.z["efij"]
        z["iqkl"] += half["q"] * self.v_t2["iqkl"]
        t_particles = (half["b"] @ (eta["b"] - nu["u"])) * t2["ubij"]
        z["pqij"] += paired(v["pqub"], t_particles, "pq", "ij")

        # (C4) Hole ladder
        z["efks"] += paired(t_holes["efij"], half["s"] * (v["ijks"] + double["ijks"]), "ij", "ef")
        z["ubrs"] += paired(half["b"] * t_holes["ubij"], v["ijrs"], "ij", "rs")

        # (C5) Rings, in their singlet and triplet channels
        gap = nu["i"] - nu["a"]
        z["pbrj"] += 0.5 * (2 * v["pira"] - v["piar"]) * (gap * u2["abij"])
        exchange = v["piar"] * (gap * t2["abji"])
        z["pbrj"] -= 0.5 * exchange
        z["pbjr"] -= exchange

    def one_body(self, out: Operator) -> None:
        """The terms that the decomposition leaves with one pair of indices."""
        f, v, t, z = self.f, self.v, self.t, out.f
        nu = t.orbitals.nu

        # (C6) The one-body part meets t1, and its mean field meets t2
        z["pi"] += f["pa"] * t.t1["ai"]
        z["ap"] -= t.t1["ai"] * f["ip"]
        v_k = t.let("pU", v["pWXY"] * t.k["UWXY"])
        field = t.let("ai", (nu["i"] - nu["a"]) * f["ai"])
        field["aU"] += 0.5 * v_k["aU"]
        field["Ui"] -= 0.5 * v_k["iU"]
        z["bj"] += field["ai"] * t.u2["abij"]

        # (C7) One pair of indices of v meets the transition density
        z["pr"] += (2 * v["pira"] - v["piar"]) * t.density["ai"]

        # (C8) Three indices of v meet t2
        z["pi"] += v["pjqr"] * t.open_hole["qrij"]
        z["ap"] -= t.open_particle["aqij"] * v["ijpq"]

    def next_ladder(self, out: Ladder) -> None:
        """(C10) The result's vvvv block times t2."""
        t, v_t2 = self.t, self.v_t2
        out.z["efkl"] += 0.5 * paired(t.t_holes["efij"], v_t2["ijkl"], "ij", "ef")
        out.z["efkl"] -= t.t1["ei"] * v_t2["ifkl"]
        out.z["efkl"] += paired(self.v["iqef"], t.t_t2["iqkl"], "ef", "kl")

    def next_factors(self, out: SinglesFactors) -> None:
        """(C11) The part of the result's vvvv block times t1 that is shaped like (C3) and (C4)."""
        out.single["ifkh"] += self.v_t1["ifkh"]
        out.single["ifhk"] += self.v_t1["fikh"]
        out.single["ikgh"] += self.v_t1["hgki"]
        out.double["ijkh"] += self.v_t1["ijkh"]

    def previous(self, out: Operator, before: Operator) -> None:
        """(C12) The rest of the vvvv block of `C` times t1, where `C` is `[before, T - T†]`."""
        t1 = self.t.t1
        out.v["efkh"] += paired(before.v["ijef"], self.t.t_holes["ghij"] * t1["gk"], "ij", "ef")
        out.v["efkh"] -= before.v["ihef"] * (t1["gi"] * t1["gk"])
