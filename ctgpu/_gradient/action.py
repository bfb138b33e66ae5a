"""Spin-free operators of any rank on a CI vector: the adjoint of building its density matrices."""

from __future__ import annotations

from itertools import combinations, permutations, product

import numpy as np
from pyscf.fci import cistring
from scipy import sparse

from ctgpu._arrays import Index, Real
from ctgpu._reference.ci.wavefunction import State

_CHUNK = 1 << 22
"""Elements of the vectors with electrons removed that are held at a time."""


def density_derivative(bar: Real, state: State) -> Real:
    """The derivative of `vdot(bar, D)` by the CI matrix, for `D[p,q,.., r,s,..] = <E^pq.._rs..>`.

    With `P` and `Q` for ascending tuples of α and β orbitals, each spin block of `D` is the Gram
    matrix of the vectors `b_Q a_P |CI>`.
    """
    n, rank = len(bar), bar.ndim // 2
    summed = sum(bar.transpose(*x, *(rank + k for k in x)) for x in permutations(range(rank)))
    matrix = np.reshape(summed, (n**rank, n**rank))
    matrix = matrix + matrix.T
    out = np.zeros_like(state.ci)
    for counts in ((k, rank - k) for k in range(rank + 1)):
        if any(count > most for count, most in zip(counts, state.n_electrons, strict=True)):
            continue
        tuples = [list(combinations(range(n), count)) for count in counts]
        a, b = (_removals(n, *x) for x in zip(state.n_electrons, tuples, strict=True))
        n_p, n_q = map(len, tuples)
        block = _spin_block(matrix, n, *tuples).reshape(n_p, n_q, n_p, n_q)
        step = n_p * max(_CHUNK // (n_p * b.shape[0]), 1)
        for start in range(0, a.shape[0], step):
            some = a[start : start + step]
            vectors = (b @ (some @ state.ci).T).reshape(-1, n_q, some.shape[0] // n_p, n_p)
            vectors = np.tensordot(vectors, block, ((3, 1), (2, 3))).transpose(0, 3, 1, 2)
            out += some.T @ (b.T @ vectors.reshape(b.shape[0], -1)).T
    return out


def _spin_block(
    matrix: Real, n: int, alpha: list[tuple[int, ...]], beta: list[tuple[int, ...]]
) -> Real:
    """The rows and columns `(P, Q)`, antisymmetrised within each spin."""
    tuples: Index = np.array([p + q for p, q in product(alpha, beta)])
    count, rank = len(alpha[0]), tuples.shape[1]
    strides = n ** np.arange(rank)[::-1]
    rows, block = matrix[tuples @ strides], np.zeros((len(tuples),) * 2)
    for first, second in product(permutations(range(count)), permutations(range(count, rank))):
        order = [*first, *second]
        inversions = sum(x > y for x, y in combinations(order, 2))
        block += (-1) ** inversions * rows[:, tuples[:, order] @ strides]
    return block


def _removals(n: int, electrons: int, tuples: list[tuple[int, ...]]) -> sparse.csr_array:
    """`[(K, P), I]`: the sign with which string `I` less the orbitals `P` is string `K`."""
    steps = [_annihilators(n, electrons - k) for k in range(len(tuples[0]))]
    matrices = []
    for orbitals in tuples:
        matrix = sparse.csr_array(sparse.identity(cistring.num_strings(n, electrons)))
        for step, p in zip(steps, orbitals, strict=True):
            matrix = step[p] @ matrix
        matrices.append(matrix)
    stacked = sparse.csr_array(sparse.vstack(matrices))
    return stacked[np.arange(stacked.shape[0]).reshape(len(tuples), -1).T.ravel()]


def _annihilators(n: int, electrons: int) -> list[sparse.csr_array]:
    _, orbitals, ends, signs = cistring.gen_des_str_index(range(n), electrons).transpose(2, 0, 1)
    shape = cistring.num_strings(n, electrons - 1), len(orbitals)
    masks = (orbitals == p for p in range(n))
    return [sparse.csr_array((signs[x], (ends[x], x.nonzero()[0])), shape, float) for x in masks]
