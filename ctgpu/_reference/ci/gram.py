"""The Gram matrix of a CI vector with electrons removed, which is the costly part of a density.

    G[P, Q, P', Q'] = sum_KL V[P, Q, K, L] V[P', Q', K, L],    V[P, Q, K, L] = <K L| b_Q a_P |CI>

Three things are used. `G` is symmetric, which the back end sees in a product of a matrix with
itself. It is blocked by the irrep of `P Q`. And `V` vanishes where the string `K` has an orbital
of `P`: at half filling, that is so for three pairs `P` in five.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctgpu._backends.base import Array, Backend

Indices = NDArray[Any]

_HOST_CHUNK = 1 << 20
"""Elements gathered at a time on the host, where they should stay in the cache."""
_DEVICE_CHUNK = 1 << 24
_BLOCKING_PAYS = 1 << 24
"""Multiplications in a Gram matrix, per irrep, above which symmetry saves more than it costs."""
_HOST_SKIPPING_PAYS, _DEVICE_SKIPPING_PAYS = 1 << 24, 1 << 30
"""Multiplications that one string `K` must save to be given a product of its own. The device's
figure is assumed: it is about as long as the launches take."""


class Side(NamedTuple):
    """One spin: `links[P, K]` as for `Backend.gather_ci`, and the irreps of `P` and of `K`."""

    links: Indices
    tuples: Indices
    strings: Indices


def chunk(on_host: bool) -> int:
    """The elements that are gathered at a time."""
    return _HOST_CHUNK if on_host else _DEVICE_CHUNK


def skips_zeros(rows: float, length: float, filled: float, on_host: bool) -> bool:
    """Whether to leave out the zeros of each string's matrix, a share of whose rows is `filled`."""
    saved = rows**2 * length * (1 - filled**2)
    return saved > (_HOST_SKIPPING_PAYS if on_host else _DEVICE_SKIPPING_PAYS)


def blocks_by_irrep(multiplications: float, order: int) -> bool:
    """Whether a Gram matrix is large enough to gain from a point group."""
    return multiplications >= _BLOCKING_PAYS * order


def gram(backend: Backend, ci: Array, alpha: Side, beta: Side, state: int) -> Array:
    """`G` for a CI matrix of the irrep `state`. It is quickest if `P` is the longer tuple."""
    xp = backend.xp
    (n_p, n_k), (n_q, n_l) = alpha.links.shape, beta.links.shape
    total = xp.zeros((n_p * n_q, n_p * n_q))
    irreps = [*alpha[1:], *beta[1:]]
    g = 1 << int(max(h.max(initial=state) for h in irreps)).bit_length()
    if not blocks_by_irrep(total.size * n_k * n_l, g):
        g, state, irreps = 1, 0, [np.zeros_like(h) for h in irreps]
    ps, ks, qs, ls = ([np.flatnonzero(each == h) for h in range(g)] for each in irreps)
    room = min(max(chunk(backend.on_host), n_p * n_q * n_l), n_p * n_q * n_k * n_l)
    buffer = backend.empty(room, np.float64)
    firsts = [[alpha.links[p][:, k] for k in ks] for p in ps]
    seconds = [[backend.upload(np.ascontiguousarray(beta.links[q][:, k])) for k in ls] for q in qs]
    filled = np.count_nonzero(alpha.links) / max(alpha.links.size, 1)

    for h in range(g):
        parts = [(hp, hp ^ h) for hp in range(g) if len(ps[hp]) and len(qs[hp ^ h])]
        if not parts:
            continue
        rows = np.concatenate([(ps[hp][:, None] * n_q + qs[hq]).ravel() for hp, hq in parts])
        block = xp.zeros((len(rows), len(rows)))
        for hk in range(g):
            hl = hk ^ h ^ state
            if not len(ls[hl]) or not len(ks[hk]):
                continue
            links = [(firsts[hp][hk], seconds[hq][hl]) for hp, hq in parts]
            if skips_zeros(len(rows), len(ls[hl]), filled, backend.on_host):
                for some, present in _string_by_string(links):
                    at = backend.upload(present)
                    block[at[:, None], at] += _product(backend, ci, some, buffer)
                continue
            step = buffer.size // (len(rows) * len(ls[hl]))
            for start in range(0, len(ks[hk]), step):
                some = [(first[:, start : start + step], second) for first, second in links]
                block += _product(backend, ci, some, buffer)
        where = backend.upload(rows)
        total[where[:, None], where] = block
    return total.reshape(n_p, n_q, n_p, n_q)


_Links = Sequence[tuple[Indices, Array]]
"""For each irrep of `P` in a block: the alpha links on the host, and the beta links."""


def _string_by_string(links: _Links) -> Iterator[tuple[_Links, Indices]]:
    """For each `K`, the links that it has, and the rows of the block that they stand for."""
    present = np.vstack([np.repeat(first != 0, len(second), axis=0) for first, second in links]).T
    for k, mask in enumerate(present):
        some = [(first[first[:, k] != 0, k, None], second) for first, second in links]
        if mask.any():
            yield [pair for pair in some if pair[0].size], np.flatnonzero(mask)


def _product(backend: Backend, ci: Array, links: _Links, buffer: Array) -> Array:
    """`V V'` over some links."""
    at = rows = 0
    for first, second in links:
        shape = (len(first), len(second), first.shape[1], second.shape[1])
        out = buffer[at : at + math.prod(shape)].reshape(shape)
        backend.gather_ci(out, ci, backend.upload(np.ascontiguousarray(first)), second)
        at, rows = at + out.size, rows + len(first) * len(second)
    vectors = buffer[:at].reshape(rows, -1)
    return backend.contract("pk,qk->pq", vectors, vectors)
