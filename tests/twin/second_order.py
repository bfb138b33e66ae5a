"""The second-order energy of the classes with a virtual label, operator by operator.

The orbitals must be natural in the active space, and semicanonical outside it.
"""

import numpy as np

from .excitations import groups
from .spin_free import gradient


def second_order(system, tau_s=0.05, tau_d=0.005):
    """The energy, and the occupation of each orbital that is virtual."""
    (d1, d2), v = system.densities, system.v
    holes, particles = _koopmans(system)
    r = dict(zip((2, 4), gradient(system.h, v, d1, d2), strict=True))
    energy, occupations = 0.0, np.zeros(len(d1))
    for group in groups(system, normal_ordered=True):
        if not group.virtual:
            continue
        bare, shifts = group.directions("smooth", tau_s, tau_d)
        u = np.linalg.solve(group.mixing, bare)
        u /= np.sqrt(np.einsum("az,ab,bz->z", u, group.gram, u))
        model = u.T @ group.gram @ _acting(group.operators, holes, particles) @ u
        gaps, turn = np.linalg.eigh(model + np.diag(shifts))
        residual = np.array([r[len(op)][op] for op in group.operators]) @ bare @ turn
        y = -residual * gaps**3 / (gaps**4 + 0.2**4)
        energy += y @ residual
        np.add.at(occupations, list(group.virtual), y @ y)
    return energy, occupations


def _koopmans(system):
    """Over all orbitals: Fock energies, and the extended Koopmans matrices of the active ones."""
    (d1, d2), v = system.densities, system.v
    fock = system.h + np.einsum("prqs,rs->pq", v - v.swapaxes(2, 3) / 2, d1)
    a = slice(system.n_core, system.n_core + system.n_active)
    cumulant = d2 - np.einsum("pr,qs->pqrs", d1, d1) + np.einsum("ps,qr->pqrs", d1, d1) / 2
    kappa = np.einsum("uyxz,wyxz->uw", v, cumulant)[a, a]
    found = []
    for m, sign in ((d1.diagonal()[a] / 2, 1), (1 - d1.diagonal()[a] / 2, -1)):
        k = np.diag(fock.diagonal())
        k[a, a] = fock[a, a] * (m[:, None] + m) / 2 + sign * (kappa + kappa.T) / 4
        k[a, a] /= np.sqrt(np.outer(m, m))
        found.append(k)
    return found


def _acting(operators, holes, particles):
    """The one-body model on each label of each operator in turn."""
    row = {op: k for k, op in enumerate(operators)}
    row |= {(op[1], op[0], op[3], op[2]): k for op, k in row.items() if len(op) == 4}
    matrix = np.zeros((len(operators),) * 2)
    for column, op in enumerate(operators):
        for place, old in enumerate(op):
            k = particles if place < len(op) // 2 else -holes
            for new in np.flatnonzero(k[:, old]):
                matrix[row[(*op[:place], new, *op[place + 1 :])], column] += k[new, old]
    return matrix
