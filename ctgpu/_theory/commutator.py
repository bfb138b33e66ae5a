"""The decomposed commutator `[C, T - T†]_{1,2}`.

Only the terms of `[C, T]` are written, and of each pair that differs by an exchange of the two
electrons only one: adding to an operator supplies the rest. `Orbitals` lists the labels.

The vvvv block of an operator is never stored. That of the result is

    hh[e,f,i,j] v[i,j,g,h] / 2 - t1[e,i] v[i,f,g,h]   and its three symmetry partners,

and the next commutator needs only its products with t2 (a `Ladder`) and with t1. Both go through
these factors.
"""

from __future__ import annotations

from ctgpu._engine.terms import Intermediate, Sum
from ctgpu._theory.operators import Amplitudes, Cumulant, Echo, Ladder, Operator


class Commutator:
    """The terms of `[c, t - t†]`. Each method adds one group of them to its outputs."""

    def __init__(self, c: Operator, t: Amplitudes) -> None:
        self.orbitals = orbitals = c.orbitals
        self.f, self.v, self.t1, self.t2 = c.f, c.v, t.t1, t.t2
        v, t1, t2, nu, eta = c.v, t.t1, t.t2, orbitals.nu, orbitals.eta
        self.u2 = self._let("abij", 2 * t2["abij"] - t2["abji"])
        self.hh = self._let("abij", (nu["i"] - eta["j"]) * t2["abij"])
        self.v_t1 = self._let("pqis", v["pqgs"] * t1["gi"])
        self.v_t2 = self._let("iqkl", v["iqgh"] * t2["ghkl"])

    def _let(self, labels: str = "", value: Sum | None = None) -> Intermediate:
        return Intermediate(self.orbitals.ranges, labels, value)

    def two_body(self, out: Operator, ladder: Ladder, echo: Echo | None = None) -> None:
        """`ladder` and `echo` stand for the vvvv block of `c`."""
        f, v, t1, t2, u2, hh, z = self.f, self.v, self.t1, self.t2, self.u2, self.hh, out.v
        nu, eta, half = self.orbitals.nu, self.orbitals.eta, self.orbitals.half
        single, double = (echo.single, echo.double) if echo else (self._let(), self._let())

        z["pbij"] += f["pa"] * t2["abij"]
        z["abpj"] -= t2["abij"] * f["ip"]

        z["pqis"] += self.v_t1["pqis"]
        z["eqrs"] -= t1["ei"] * (v["iqrs"] + single["iqrs"])
        z["iqrs"] += (t1["ji"] - t1["ij"]) * v["jqrs"]

        # Particle ladder
        z["efij"] += ladder.z["efij"]
        z["iqkl"] += half["q"] * self.v_t2["iqkl"]
        z["pqij"] += v["pqub"] * ((half["b"] @ (eta["b"] - nu["u"])) * t2["ubij"])

        # Hole ladder
        z["efks"] += hh["efij"] * (half["s"] * (v["ijks"] + double["ijks"]))
        z["ubrs"] += (half["b"] * hh["ubij"]) * v["ijrs"]

        # Rings, in their singlet and triplet channels
        gap = nu["i"] - nu["a"]
        z["pbrj"] += 0.5 * (2 * v["pira"] - v["piar"]) * (gap * u2["abij"])
        exchange = v["piar"] * (gap * t2["abji"])
        z["pbrj"] -= 0.5 * exchange
        z["pbjr"] -= exchange

    def one_body(self, out: Operator, cumulant: Cumulant) -> None:
        """`cumulant` is the two-body cumulant for MK, and `G / 3` over all holes for CU.

        Capital labels run over its orbitals.
        """
        f, v, t1, t2, u2, k, z = self.f, self.v, self.t1, self.t2, self.u2, cumulant.k, out.f
        nu, eta = self.orbitals.nu, self.orbitals.eta
        gap = nu["i"] - nu["a"]

        z["pi"] += f["pa"] * t1["ai"]
        z["ap"] -= t1["ai"] * f["ip"]

        # One pair of indices of t2 meets the mean field
        v_k = self._let("pU", v["pWXY"] * k["UWXY"])
        field = self._let("ai", gap * f["ai"])
        field["aU"] += 0.5 * v_k["aU"]
        field["Ui"] -= 0.5 * v_k["iU"]
        z["bj"] += field["ai"] * u2["abij"]

        # One pair of indices of v meets the transition density
        density = self._let("ai", gap * t1["ai"])
        density["aU"] += 0.5 * (t2["aWXY"] * k["UWXY"])
        density["Ui"] -= 0.5 * (t2["XYWi"] * k["XYWU"])
        z["pr"] += (2 * v["pira"] - v["piar"]) * density["ai"]

        # Three indices of v meet t2
        upper = self._let("abij", (nu["j"] @ eta["a"] @ eta["b"]) * u2["abij"])
        upper["abij"] += (eta["j"] @ nu["a"] @ nu["b"]) * u2["abij"]
        lower = self._let("abij", (eta["b"] @ nu["i"] @ nu["j"]) * u2["abij"])
        lower["abij"] += (nu["b"] @ eta["i"] @ eta["j"]) * u2["abij"]
        direct = 0.5 * u2["aXiY"] * k["UXWY"]
        crossed = -0.5 * (t2["aXiY"] * k["UXWY"] + t2["aXYi"] * k["UXYW"])
        upper["aWiU"] += direct
        upper["WaiU"] += crossed
        upper["XYij"] += 0.5 * (t2["UWij"] * k["UWXY"])
        lower["aWiU"] += direct
        lower["aWUi"] += crossed
        lower["abUW"] += 0.5 * (t2["abXY"] * k["UWXY"])
        z["pi"] += v["pjqr"] * upper["qrij"]
        z["ap"] -= lower["aqij"] * v["ijpq"]

    def next_ladder(self, out: Ladder) -> None:
        """The result's vvvv block times t2."""
        v, t1, t2, hh, v_t2 = self.v, self.t1, self.t2, self.hh, self.v_t2
        t_t2 = self._let("ijkl", 0.5 * (hh["ghij"] * t2["ghkl"]))
        t_t2["ihkl"] -= t1["gi"] * t2["ghkl"]
        out.z["efkl"] += 0.5 * (hh["efij"] * v_t2["ijkl"]) - t1["ei"] * v_t2["ifkl"]
        out.z["efkl"] += v["iqef"] * t_t2["iqkl"]

    def next_echo(self, out: Echo) -> None:
        """The part of the result's vvvv block times t1 that has the shape of a `two_body` term."""
        out.single["ifkh"] += self.v_t1["ifkh"]
        out.single["ifhk"] += self.v_t1["fikh"]
        out.single["ikgh"] += self.v_t1["hgki"]
        out.double["ijkh"] += self.v_t1["ijkh"]

    def previous(self, out: Operator, before: Operator) -> None:
        """The rest of the vvvv block of `c` times t1, where `c` is the commutator of `before`."""
        t1 = self.t1
        out.v["efkh"] += before.v["ijef"] * (self.hh["ghij"] * t1["gk"])
        out.v["efkh"] -= before.v["ihef"] * (t1["gi"] * t1["gk"])
