"""The gradient of `T -> <[C, T]_{1,2}>`. Equation numbers are those of `docs/equations.md`."""

from __future__ import annotations

from ctgpu._engine.terms import Intermediate, Sum
from ctgpu._theory.operators import Cumulant, Operator
from ctgpu._theory.third_cumulant import ThirdCumulant


def gradient(c: Operator, cumulant: Cumulant) -> tuple[Intermediate, Intermediate]:
    """`<[c, {E^a_i}]>` and `<[c, {E^ab_ij}]>`: (R1). The all-active parts have no meaning."""
    f, v, k = c.f, c.v, cumulant.k
    ranges, nu, eta = c.orbitals.ranges, c.orbitals.nu, c.orbitals.eta
    gap = nu["i"] - nu["a"]

    v_k = Intermediate(ranges, "pu", v["pwxy"] * k["uwxy"])
    r1 = Intermediate(ranges, "ai", 2 * (gap * f["ai"]))
    r1["au"] += v_k["au"]
    r1["ui"] -= v_k["iu"]

    # (R2) Of two terms that differ by an exchange of the electrons, only one is written.
    half = Intermediate(ranges, "axyw", f["ua"] * k["uxyw"])
    half["xyiw"] -= f["iu"] * k["xyuw"]
    half["abxy"] += 0.5 * ((eta["a"] - nu["b"]) * (v["uwab"] * k["uwxy"]))
    half["xyij"] += 0.5 * ((nu["i"] - eta["j"]) * (v["ijuw"] * k["xyuw"]))
    direct = gap * (v["uiwa"] * k["uxwy"])
    half["axiy"] += 2 * direct - gap * (v["uiaw"] * k["uxwy"])
    half["axyi"] -= direct + gap * (v["uiaw"] * k["uxyw"])

    r2 = Intermediate(ranges, "abij", half["abij"] + half["baji"])
    r2["abij"] += (nu["i"] @ nu["j"] @ eta["a"] @ eta["b"]) * (4 * v["ijab"] - 2 * v["ijba"])
    return r1, r2


def third_order(c: Operator, cumulant: ThirdCumulant) -> Sum:
    """The term of `<[c, {E^ab_ij}]>` in λ3, which only L-CTSD(Q) keeps: equation (Q1)."""
    # Through its transpose, only the elements `v[i,j,a,b]` of the operator are read.
    three = cumulant.with_three(Intermediate(c.orbitals.ranges, "pqrs", c.v["rspq"]))
    half = Intermediate(c.orbitals.ranges, "ayuw", three["ayuw"])
    half["uwiy"] -= three["iyuw"]
    return half["abij"] + half["baji"]
