"""Operators as explicit matrices over all determinants of a few spin orbitals."""

import numpy as np
from pyscf.fci import cistring
from scipy import sparse


def annihilators(count):
    """One sparse matrix per spin orbital; bit ``p`` of a basis index is the occupation of ``p``."""
    states = np.arange(2**count)
    matrices = []
    for p in range(count):
        filled = states[(states >> p) & 1 == 1]
        sign = (-1.0) ** np.bitwise_count(filled & (2**p - 1))
        matrices.append(sparse.csr_array((sign, (filled - 2**p, filled)), shape=(2**count,) * 2))
    return matrices


def lowered(states, count, rank):
    """``out[s,t,...] = ... t s |states>`` for ``rank`` annihilators, with ``s,t,...`` flattened."""
    matrices = annihilators(count)
    out = [states]
    for _ in range(rank):
        out = [a @ state for state in out for a in matrices]
    return np.array(out)


def density(state, count, rank):
    """γ of the given rank."""
    rows = lowered(state, count, rank)
    return (rows @ rows.T).reshape((count,) * (2 * rank))


def matrix(coefficients):
    """The matrix of ``x[p,q,...,s,t,...] a^{pq...}_{st...}``, summed with no prefactor."""
    count, rank = len(coefficients), coefficients.ndim // 2
    strings = lowered(np.eye(2**count), count, rank)
    right = np.tensordot(coefficients.reshape(count**rank, -1), strings, 1)
    return np.tensordot(strings, right, ([0, 1], [0, 1]))


def from_ci(ci, orbitals, electrons):
    """A PySCF CI vector as a Fock-space state."""
    alpha, beta = (cistring.make_strings(range(orbitals), n) for n in electrons)
    state = np.zeros(4**orbitals)
    state[alpha[:, None] + (beta << orbitals)] = np.reshape(ci, (len(alpha), len(beta)))
    return state
