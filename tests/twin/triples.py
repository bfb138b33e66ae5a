"""The triples of L-CTSD(QT) in spin orbitals, with six-index arrays."""

from itertools import permutations

import numpy as np

from . import spin_free
from .spin_orbital import einsum


def antisymmetrised(x):
    """The signed sum over the orders of the three upper labels, and of the three lower ones."""
    for first in (0, 3):
        axes, total = list(range(6)), 0
        for order in permutations(range(first, first + 3)):
            axes[first : first + 3] = order
            total = total + np.linalg.det(np.eye(6)[axes]) * x.transpose(axes)
        x = total
    return x


def three_body(c, alpha, upper, lower):
    """``w`` of the three-body part ``w[p,q,r,s,t,u] a^{pqr}_{stu} / 36`` of ``[c, alpha]``.

    Its upper and lower labels are contracted with two matrices.
    """

    def product(x, y):
        x = einsum("pqsx,pa,qb,si->abix", x, upper, upper, lower)
        return einsum("abix,xcjk->abcijk", x, einsum("xrtu,rc,tj,uk->xcjk", y, upper, lower, lower))

    return antisymmetrised(product(c, alpha) - product(alpha, c)) / 4


def cumulant_overlaps(x, y, holes, particles, mixed):
    """The terms of the overlap of two triples in which a two-body cumulant stands once."""
    return np.array(
        [
            einsum("abcxyk,xyuw,abcuwk->", x, holes, y) / 24,
            einsum("xycijk,uwxy,uwcijk->", x, particles, y) / 24,
            einsum("xbcyjk,ywxu,wbcujk->", x, mixed, y) / 4,
        ]
    )


def _states(f, kappa, m, sign, inactive, active):
    """Energies, turns, their duals, and which are active, for the holes or the particles."""
    active = active & (m >= 1e-7)
    k = f * (m[:, None] + m) / 2 + sign * (kappa + kappa.T) / 4
    root = np.sqrt(m[active])[:, None]
    values, vectors = np.linalg.eigh(k[np.ix_(active, active)] / root / root.T)
    unit = np.eye(len(m))
    turn, dual = (
        np.kron(np.eye(2), np.hstack([unit[:, inactive], unit[:, active] @ (vectors * scale)]))
        for scale in (root, 1 / root)
    )
    energies = np.concatenate([f.diagonal()[inactive], values])
    return np.tile(energies, 2), turn, dual, np.tile(np.arange(len(energies)) >= inactive.sum(), 2)


def energy(f, v, t1, t2, occupations, cumulant, kinds):
    """The parts for 0 to 4 active labels, and the three in the cumulant.

    All arrays are spin-free, normal-ordered and of full size. `kinds` is 0 for each core orbital,
    1 for an active one and 2 for a virtual one.
    """
    core, active, virtual = (kinds == k for k in range(3))
    kappa = np.einsum("uyxz,wyxz->uw", v, cumulant)
    e_h, holes, dual_h, active_h = _states(f, kappa, occupations / 2, 1, core, active)
    e_p, particles, dual_p, active_p = _states(f, kappa, 1 - occupations / 2, -1, virtual, active)

    f0, _ = spin_free.expand_operator(f * (kinds[:, None] == kinds), v)
    f, v = spin_free.expand_operator(f, v)
    t1, t2 = spin_free.expand_operator(t1, t2)
    _, cumulant = spin_free.expand_densities(np.diag(occupations), cumulant)
    alpha = t2 - t2.transpose(2, 3, 0, 1)
    f_alpha = einsum("px,xqrs->pqrs", f0, alpha) + einsum("qx,pxrs->pqrs", f0, alpha)
    f_alpha -= einsum("pqxs,xr->pqrs", alpha, f0) + einsum("pqrx,xs->pqrs", alpha, f0)

    def turned(x, *matrices):
        for matrix in matrices:
            x = np.tensordot(x, matrix, (0, 0))
        return x

    w = three_body(v + f_alpha / 2, alpha, particles, holes)
    z = sum(
        einsum(
            "abij,ck->abcijk",
            turned(two, particles, particles, holes, holes),
            turned(one, particles, holes),
        )
        for two, one in ((v, t1), (t2, f - f0))
    )
    x = w + antisymmetrised(z) / 4
    gap = sum(np.ix_(*[e_p] * 3, *[-e_h] * 3))
    n_active = sum(np.ix_(*[1 * active_p] * 3, *[1 * active_h] * 3))
    y = w * gap**3 / (gap**4 + 0.2**4) * (n_active <= 4)
    forms = [dual_h] * 4, [dual_p] * 4, [dual_h, dual_p, dual_p, dual_h]
    return (
        -np.bincount(n_active.ravel(), (x * y).ravel(), 5)[:5] / 36,
        -cumulant_overlaps(x, y, *(turned(cumulant, *form) for form in forms)),
    )
