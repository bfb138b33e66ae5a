"""Spin-summed density matrices of a CI vector, up to rank three.

The block with `i` alpha and `j` beta pairs of operators is the Gram matrix of the vectors
`b_Q a_P |CI>`, where `P` and `Q` run over ascending tuples of `i` and `j` orbitals. A spin that is
more than half filled has far fewer strings with electrons added than with electrons removed, so
its hole density is formed instead, and then brought into normal order.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctgpu._backends.base import Array, Backend
from ctgpu._reference.ci.gram import Indices, Side, chunk, gram


@lru_cache(maxsize=32)
def _strings(n: int, count: int) -> Indices:
    """The bit patterns of `count` out of `n` orbitals in ascending order, which is PySCF's."""
    if not 0 <= count <= n:
        return np.zeros(0, np.int64)
    patterns = (sum(bits) for bits in itertools.combinations([1 << p for p in range(n)], count))
    return np.sort(np.fromiter(patterns, np.int64))


def _irreps(strings: Indices, orbsym: Sequence[int]) -> Indices:
    occupied = strings[:, None] >> np.arange(len(orbsym)) & 1
    return np.bitwise_xor.reduce(occupied * np.asarray(orbsym, np.int64), axis=1)


def _links(n: int, electrons: int, count: int, holes: bool = False) -> Indices:
    """`links[P, K] = ±(I + 1)` if removing the ascending tuple `P` from string `I` leaves `±K`.

    With `holes`, the orbitals of `P` are filled instead.
    """
    tuples = _strings(n, count)[:, None]
    ends = _strings(n, electrons + count if holes else electrons - count)
    below = np.zeros_like(tuples)  # the orbitals that an odd number of the operators must pass
    for p in range(n):
        below ^= (tuples >> p & 1) * ((1 << p) - 1)
    rows, columns = np.nonzero(ends & tuples == (tuples if holes else 0))
    starts = ends[columns] ^ tuples[rows, 0]
    odd = np.bitwise_count(ends[columns] & (below & ~tuples)[rows, 0]) & 1
    index = np.searchsorted(_strings(n, electrons), starts) + 1
    links = np.zeros((len(tuples), len(ends)), np.int32)
    links[rows, columns] = np.where(odd, -index, index)
    return links


def _normal_order(backend: Backend, n: int, holes: Sequence[Array]) -> Array:
    """The particle block `[P, :, P', :]` of rank k from the hole blocks of ranks 0 to k.

    By Wick's theorem it is `sum((-1)**i L**(k - i) / (k - i)! holes[i])`, with each hole block
    transposed in `P`, where `L` appends the same orbital to both tuples in every possible way.
    """
    k = len(holes) - 1
    total = holes[0]
    for i in range(1, k + 1):
        lower, total = total / (k - i + 1), (-1) ** i * holes[i].transpose(2, 1, 0, 3)
        for link in _links(n, i, 1):
            free = np.flatnonzero(link)
            sign = np.sign(link[free]).astype(np.float64)
            signs = backend.upload(np.outer(sign, sign))[:, :, None, None]
            old, new = backend.upload(free), backend.upload(np.abs(link[free]) - 1)
            total[new[:, None], :, new, :] += signs * lower[old[:, None], :, old, :]
    return total


class _SpinBlocks:
    """The blocks `<a+_P b+_Q b_Q' a_P'>` of one CI matrix, as arrays `[P, Q, P', Q']`."""

    def __init__(
        self,
        backend: Backend,
        ci: NDArray[np.float64],
        n: int,
        electrons: tuple[int, int],
        orbsym: Sequence[int],
    ) -> None:
        self._backend, self._n, self._electrons, self._orbsym = backend, n, electrons, orbsym
        strings = [_strings(n, count) for count in electrons]
        ci = np.ascontiguousarray(ci, np.float64).reshape(len(strings[0]), len(strings[1]))
        largest = np.unravel_index(
            max(ci.argmax(), ci.argmin(), key=lambda i: abs(ci.flat[i])), ci.shape
        )
        self._state = int(_irreps(strings[0][[largest[0]]] ^ strings[1][[largest[1]]], orbsym)[0])
        self._flips = electrons[0] == electrons[1] and _has_parity(ci, largest)
        self._ci = backend.upload(ci)
        self._holes = [2 * count > n for count in electrons]
        self._sides: dict[tuple[int, int], Side] = {}
        self._grams: dict[tuple[int, int], Array] = {}

    def _side(self, spin: int, count: int) -> Side:
        n, electrons, holes = self._n, self._electrons[spin], self._holes[spin]
        if (electrons, count) not in self._sides:
            ends = _strings(n, electrons + count if holes else electrons - count)
            self._sides[electrons, count] = Side(
                _links(n, electrons, count, holes),
                _irreps(_strings(n, count), self._orbsym),
                _irreps(ends, self._orbsym),
            )
        return self._sides[electrons, count]

    def _raw(self, i: int, j: int) -> Array:
        """A block in which a spin that is more than half filled still counts holes."""
        if self._flips and i < j:
            return self._raw(j, i).transpose(1, 0, 3, 2)
        if (i, j) not in self._grams:
            backend, sides = self._backend, (self._side(0, i), self._side(1, j))
            if i >= j:
                self._grams[i, j] = gram(backend, self._ci, *sides, self._state)
            else:
                turned = backend.xp.ascontiguousarray(self._ci.T)
                self._grams[i, j] = gram(backend, turned, *sides[::-1], self._state).transpose(
                    1, 0, 3, 2
                )
        return self._grams[i, j]

    def _alpha_ordered(self, i: int, j: int) -> Array:
        if not self._holes[0]:
            return self._raw(i, j)
        return _normal_order(self._backend, self._n, [self._raw(k, j) for k in range(i + 1)])

    def block(self, i: int, j: int) -> Array:
        if not self._holes[1]:
            return self._alpha_ordered(i, j)
        swapped = [self._alpha_ordered(i, k).transpose(1, 0, 3, 2) for k in range(j + 1)]
        return _normal_order(self._backend, self._n, swapped).transpose(1, 0, 3, 2)

    def both(self, i: int, j: int) -> Array:
        """Block `(i, j)` plus its image with the spins exchanged, as a matrix."""
        first = self.block(i, j)
        total = first + (first if self._flips else self.block(j, i).transpose(1, 0, 3, 2))
        size = total.shape[0] * total.shape[1]
        return self._backend.xp.ascontiguousarray(total).reshape(size, size)


def _has_parity(ci: NDArray[np.float64], largest: tuple[Any, ...]) -> bool:
    """Whether `ci = ±ci.T` to rounding. `largest` is the position of its largest element."""
    sign = np.sign(ci[largest] * ci.T[largest])
    squares = sum(
        np.square(ci[start : start + 64] - sign * ci.T[start : start + 64]).sum()
        for start in range(0, len(ci), 64)
    )
    return bool(squares < 1e-26)


def _spread(backend: Backend, matrix: Array, links: Indices, rows: slice = slice(None)) -> Array:
    """Some rows of `out[k, l] = ±matrix[|links[k]| - 1, |links[l]| - 1]`."""
    flat = np.ascontiguousarray(links, np.int32).reshape(1, -1)
    shape = (flat[:, rows].size, flat.size)
    if not matrix.size:
        return backend.xp.zeros(shape)
    out = backend.empty(math.prod(shape), np.float64).reshape(1, 1, *shape)
    backend.gather_ci(out, matrix, backend.upload(flat[:, rows]), backend.upload(flat))
    return out[0, 0]


def _spin_sum(backend: Backend, blocks: _SpinBlocks, n: int, rank: int) -> Array:
    if rank == 1:
        return blocks.both(1, 0)
    pairs = _links(n, 2, 1).T  # [p, q] -> the ascending pair
    if rank == 2:
        return (blocks.both(1, 1) + _spread(backend, blocks.both(2, 0), pairs)).reshape((n,) * 4)

    # The last operator may have either spin, and each of the three takes that place in turn.
    packed = blocks.both(2, 1)
    packed += _spread(backend, blocks.both(3, 0) / 3, _links(n, 3, 1).T)
    pair = pairs[:, :, None]
    triples = np.sign(pair) * ((np.abs(pair) - 1) * n + np.arange(n) + 1)
    turns = [triples.transpose(axes).ravel() for axes in ((0, 1, 2), (1, 2, 0), (2, 0, 1))]
    total = backend.empty(n**6, np.float64)
    step = max(1, chunk(backend.on_host) // 8 // n**3)
    for start in range(0, n**3, step):
        parts = [
            _spread(backend, packed, turn, slice(start, start + step)).ravel() for turn in turns
        ]
        backend.combine(total[start * n**3 : (start + step) * n**3], (1.0, 1.0, 1.0), parts)
    return total.reshape((n,) * 6)


def densities(
    backend: Backend,
    ci: NDArray[np.float64],
    n_orbitals: int,
    n_electrons: tuple[int, int],
    orbsym: Sequence[int] | Indices,
    ranks: Iterable[int],
) -> list[Array]:
    """The densities of the given `ranks` (1, 2 or 3), as dense back-end arrays.

        D1[p, q] = <E^p_q>,  D2[p, q, r, s] = <E^pq_rs>,  D3[p, q, r, s, t, u] = <E^pqr_stu>

    `ci` is a host matrix over alpha and beta strings in PySCF's order. It must belong to one
    irrep of `orbsym`, whose labels multiply by exclusive or.
    """
    if n_orbitals == 0:
        return [backend.xp.zeros((0,) * (2 * rank)) for rank in ranks]
    electrons = (int(n_electrons[0]), int(n_electrons[1]))
    blocks = _SpinBlocks(backend, ci, n_orbitals, electrons, [int(h) for h in orbsym])
    return [_spin_sum(backend, blocks, n_orbitals, rank) for rank in ranks]


def rotate(backend: Backend, density: Array, u: Array) -> Array:
    """`density` with every axis transformed by the host or back-end matrix `u[old, new]`."""
    u = backend.upload(np.ascontiguousarray(u)) if isinstance(u, np.ndarray) else u
    old, new = u.shape
    rank = density.ndim
    if not old or not new:
        return backend.xp.zeros((new,) * rank)
    for _ in range(rank):  # each pass moves the first axis to the end
        density = backend.contract("pk,pq->kq", density.reshape(old, -1), u)
    return density.reshape((new,) * rank)


def density_memory(
    n_orbitals: int, n_electrons: tuple[int, int], ranks: Iterable[int], on_host: bool = True
) -> int:
    """An upper bound on the bytes held by `densities` and then `rotate`, results included."""
    n, ranks = n_orbitals, tuple(ranks)
    top = max(ranks, default=0)

    def ends(spin: int, count: int) -> int:
        fewer = min(n_electrons[spin], n - n_electrons[spin])
        return math.comb(n, fewer - count) if count <= fewer else 0

    most = chunk(on_host)
    grams, gathered, links = [0], 0, 0
    for i, j in itertools.product(range(top + 1), repeat=2):
        if i + j <= top:
            rows = math.comb(n, i) * math.comb(n, j)
            grams.append(rows**2)
            least = rows * ends(1, j)
            gathered = max(gathered, min(max(most, least), least * ends(0, i)))
            links = max(links, math.comb(n, i) * max(ends(0, i), ends(1, i)))
    held = 2 * ends(0, 0) * ends(1, 0) + sum(grams) + 4 * links
    building = held + max(gathered + 3 * max(grams), max(grams) + min(most, 3 * n ** (2 * top)))
    results = sum(n ** (2 * rank) for rank in ranks)
    return 8 * (results + max(building, 2 * n ** (2 * top))) + (1 << 18)
