"""The pair terms of L-CTSD(QT), with the whole six-index array in spin orbitals."""

import numpy as np


def in_spin_orbitals(x):
    """A spin-free two-body coefficient, antisymmetrised. The spin is the slower index."""
    spins = np.einsum("pr,qs->pqrs", np.eye(2), np.eye(2))
    full = np.kron(spins, x)
    return full - full.swapaxes(2, 3)


def three_body(c, a):
    """The antisymmetric ``w[p,q,r, s,t,u]`` of ``[C, A]``, whose operator has the factor 1/36."""
    w = np.tensordot(c, a, 1) - np.tensordot(a, c, 1)
    w = w.swapaxes(2, 3)
    w = w + w.transpose(1, 2, 0, 3, 4, 5) + w.transpose(2, 0, 1, 3, 4, 5)
    return w + w.transpose(0, 1, 2, 4, 5, 3) + w.transpose(0, 1, 2, 5, 3, 4)


def double_commutator(w, a, nu):
    """``<[[{W}, A], A]>`` over an ensemble with the occupations `nu` and no cumulants."""
    (n1, n2, n3, n4), (e1, e2, e3, e4) = np.ix_(*[nu] * 4), np.ix_(*[1 - nu] * 4)
    first = a * (n3 * n4 * e1 + e3 * e4 * n1)
    second = a * (e1 * e2 * n3 * n4 - n1 * n2 * e3 * e4)
    inner = np.tensordot(first, w, ([2, 3, 0], [0, 1, 3]))
    return -0.5 * np.einsum("pqrs,rspq", inner, second)


def with_fock(f0, a):
    """The two-body part of ``[F0, A]``."""
    half = np.einsum("px,xqrs->pqrs", f0, a) - np.einsum("pqxs,xr->pqrs", a, f0)
    return half + half.transpose(1, 0, 3, 2)


def wick_part(v, f0, t2, nu):
    a = t2 - t2.transpose(2, 3, 0, 1)
    c, a = map(in_spin_orbitals, (v / 6 + with_fock(f0, a) / 24, a))
    return double_commutator(three_body(c, a), a, np.tile(nu, 2))


def cumulant_part(v, f0, t2, nu, cumulant):
    """``Σ(S t) - Σ(S0 t)``, for the spin-summed two-body cumulant over all orbitals."""
    # The spin-averaged cumulant is a spin-free coefficient like any other.
    k = in_spin_orbitals((2 * cumulant + cumulant.swapaxes(2, 3)) / 6)
    c = in_spin_orbitals((4 * v + with_fock(f0, t2 - t2.transpose(2, 3, 0, 1))) / 3)
    t, nu = in_spin_orbitals(t2), np.tile(nu, 2)
    (_, _, ni, nj), (ea, eb, _, _) = np.ix_(*[nu] * 4), np.ix_(*[1 - nu] * 4)

    ring = ea * ni * np.einsum("axiy,ybxj->abij", t, k)
    ring -= ring.swapaxes(0, 1)
    rest = ring - ring.swapaxes(2, 3)
    rest += ea * eb * np.einsum("abxy,xyij->abij", t, k) / 2
    rest += ni * nj * np.einsum("abxy,xyij->abij", k, t) / 2

    def sigma(u):
        total = 0.0
        for formula, m in (("abik,abjk->ij", nu), ("acij,bcij->ab", 1 - nu)):
            x, d = (np.einsum(formula, factor, u, optimize=True) for factor in (c, t))
            total -= np.sum((x * d)[:, m >= 1e-7] / m[m >= 1e-7]) / 8
        return total

    plain = ea * eb * ni * nj * t
    return sigma(plain + rest) - sigma(plain)
