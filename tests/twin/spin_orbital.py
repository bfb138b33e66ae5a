"""The decomposed commutator in spin orbitals.

An operator is ``(x0, x1, x2)`` for ``x0 + x1[p,s] a^p_s + 1/4 x2[p,q,s,t] a^{pq}_{st}``, with
``x2`` antisymmetric and ``a^{pq}_{st} = p† q† t s``. ``g1`` and ``g2`` are the paper's γ.
"""

from functools import cache

import numpy as np

# 9 X ∧ Y, for a one-body X and an antisymmetric two-body Y, is the sum of sign · X[one] Y[two].
NINE = [
    ((-1) ** (i + j), upper + lower, "pqr".replace(upper, "") + "stu".replace(lower, ""))
    for i, upper in enumerate("pqr")
    for j, lower in enumerate("stu")
]


@cache
def _order(spec):
    operands = [np.empty((4,) * len(labels)) for labels in spec.split("->")[0].split(",")]
    return np.einsum_path(spec, *operands, optimize="optimal")[0]


def einsum(spec, *operands):
    return np.einsum(spec, *operands, optimize=_order(spec))


def antisymmetrise(x):
    x = x - x.transpose(1, 0, 2, 3)
    return (x - x.transpose(0, 1, 3, 2)) / 4


def wedge(g1):
    """γ ∧ γ."""
    return antisymmetrise(np.einsum("ps,qt->pqst", g1, g1))


def cumulant_g3(g1, g2):
    """9 γ ∧ γ2 − 12 γ ∧ γ ∧ γ: the three-particle density without its cumulant."""
    rest = g2 - 12 / 9 * wedge(g1)
    return sum(sign * np.einsum(f"{one},{two}->pqrstu", g1, rest) for sign, one, two in NINE)


def exact_part(x1, x2, y1, y2):
    """The one- and two-body terms of the product XY that hold a contraction.

    The only other such term is ``1/4 x2[p,q,s,x] y2[x,r,t,u] a^{pqr}_{stu}``.
    """
    two = (
        2 * einsum("px,xqst->pqst", x1, y2)
        + 2 * einsum("pqxt,xs->pqst", x2, y1)
        + einsum("pqxy,xyst->pqst", x2, y2) / 2
    )
    return x1 @ y1, antisymmetrise(two)


def decomposed_part(x2, y2, g1, g2, decomposition):
    """The three-body term of XY, reduced by one of the paper's two rules.

    CU:  a3 ⇒ 9 γ∧a2 − 12 γ∧γ∧a1
    MK:  a3 ⇒ 9 γ∧a2 − 36 γ∧γ∧a1 + 9 γ2∧a1 + 24 γ∧γ∧γ − 9 γ2∧γ
    """
    gg = wedge(g1)
    with_a2 = with_gg = with_g2 = 0
    for sign, one, two in NINE:
        with_a2 += sign / 4 * einsum(f"pqsx,xrtu,{one}->{two}", x2, y2, g1)
        with_gg += sign / 4 * einsum(f"pqsx,xrtu,{two}->{one}", x2, y2, gg)
        with_g2 += sign / 4 * einsum(f"pqsx,xrtu,{two}->{one}", x2, y2, g2)
    two_body = 4 * antisymmetrise(with_a2)
    if decomposition == "cu":
        return 0.0, -12 / 9 * with_gg, two_body
    if decomposition == "mk":
        return np.vdot(24 / 9 * with_gg - with_g2, g1), with_g2 - 36 / 9 * with_gg, two_body
    raise ValueError(f"unknown decomposition {decomposition!r}")


def commutator(h1, h2, a1, a2, g1, g2, decomposition):
    """[H, A]_{1,2} for Hermitian H and anti-Hermitian A, which is HA plus its adjoint."""
    e1, e2 = exact_part(h1, h2, a1, a2)
    c0, c1, c2 = decomposed_part(h2, a2, g1, g2, decomposition)
    c1, c2 = c1 + e1, c2 + e2
    return 2 * c0, c1 + c1.T, c2 + c2.transpose(2, 3, 0, 1)


def expectation(x0, x1, x2, g1, g2):
    return float(x0 + np.vdot(x1, g1) + np.vdot(x2, g2) / 4)


def gradient(h1, h2, g1, g2):
    """``(r1, r2)`` with ``<[H, T − T†]_{1,2}> = r1·t1 + 1/4 r2·t2``, for MK and CU alike.

    These are the terms of ``commutator``, each closed with its density and with A left out.
    """
    r1 = 2 * (h1.T @ g1 + einsum("pqxt,pqst->xs", h2, g2) / 2)
    r2 = einsum("px,pqst->xqst", h1, g2) / 2 + einsum("pqxy,pqst->xyst", h2, g2) / 8
    rest = g2 - 12 / 9 * wedge(g1)
    for sign, one, two in NINE:
        r2 += sign / 4 * einsum(f"pqsx,{one},{two}->xrtu", h2, g1, rest)
    r2 = 8 * antisymmetrise(r2)
    return r1 - r1.T, r2 - r2.transpose(2, 3, 0, 1)
