"""Spin-free arrays in and out of the spin-orbital equations.

Spin orbital ``spin * n + p`` is orbital ``p`` with spin 0 (α) or 1 (β).
"""

import numpy as np

from . import spin_orbital


def commutator(h, v, t1, t2, d1, d2, decomposition="mk"):
    """``(e, h, v)`` of [H, T − T†]_{1,2}, in bare (vacuum-ordered) operators."""
    _require_hermitian(h=h, v=v, d1=d1, d2=d2)
    a1, a2 = expand_operator(t1 - t1.T, t2 - t2.transpose(2, 3, 0, 1))
    c0, c1, c2 = spin_orbital.commutator(
        *expand_operator(h, v), a1, a2, *expand_densities(d1, d2), decomposition
    )
    n = len(h)
    return float(c0), c1[:n, :n].copy(), c2[:n, n:, :n, n:].copy()


def expectation(e, h, v, d1, d2):
    return spin_orbital.expectation(e, *expand_operator(h, v), *expand_densities(d1, d2))


def gradient(h, v, d1, d2):
    """``(r1, r2)`` with ``1/2 <[H, T − T†]_{1,2}> = r1·t1 + 1/2 r2·t2`` for any T."""
    _require_hermitian(h=h, v=v, d1=d1, d2=d2)
    r1, r2 = spin_orbital.gradient(*expand_operator(h, v), *expand_densities(d1, d2))
    return spin_sum(r1) / 2, spin_sum(r2) / 2


def expand_operator(x1, x2):
    return np.kron(np.eye(2), x1), 2 * spin_orbital.antisymmetrise(_spin_diagonal(x2))


def expand_densities(d1, d2):
    """The densities of the equal mixture of all M_S components: the spin-free choice."""
    opposite_spins = (2 * d2 + d2.transpose(0, 1, 3, 2)) / 6
    return expand_operator(d1 / 2, opposite_spins)


def spin_sum(x):
    x = x.reshape((2, len(x) // 2) * x.ndim)
    return np.einsum("apaq->pq" if x.ndim == 4 else "apbqarbs->pqrs", x)


def _spin_diagonal(x):
    spread = np.einsum("ac,bd,pqrs->apbqcrds", np.eye(2), np.eye(2), x)
    return spread.reshape((2 * len(x),) * 4)


def _require_hermitian(**arrays):
    for name, x in arrays.items():
        partners = [x.T] if x.ndim == 2 else [x.transpose(2, 3, 0, 1), x.transpose(1, 0, 3, 2)]
        if any(np.abs(x - y).max() > 1e-9 * max(1, np.abs(x).max()) for y in partners):
            raise ValueError(f"{name} lacks the symmetry of a Hermitian spin-free operator")
