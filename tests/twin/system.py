"""Dense integrals and densities of a PySCF reference."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
from pyscf import ao2mo

from . import fock_space, spin_free, spin_orbital


@dataclass(frozen=True)
class System:
    """A Hamiltonian over the correlated orbitals, and a Fock-space state of the active ones."""

    e: float
    h: np.ndarray
    v: np.ndarray
    n_core: int
    n_active: int
    state: np.ndarray

    @cached_property
    def densities(self):
        """Spin-summed ``(d1, d2)`` over all the correlated orbitals."""
        n = len(self.h)
        active = slice(self.n_core, self.n_core + self.n_active)
        a1, a2 = (spin_free.spin_sum(g) for g in self._active_densities(2))
        d1 = np.diag(2.0 * (np.arange(n) < self.n_core))
        d1[active, active] = a1
        d2 = np.einsum("pr,qs->pqrs", d1, d1) - np.einsum("ps,qr->pqrs", d1, d1) / 2
        d2[active, active, active, active] = a2
        return d1, d2

    @cached_property
    def string_expectation(self):
        """Given a kind of overlap: the mean of a tuple of ``(creates, spin, orbital)``."""
        return cache(self._string_expectation)

    def _string_expectation(self, overlap):
        if overlap == "exact":
            gammas = self._active_densities(3)
        elif overlap == "cumulant":
            g1, g2 = spin_free.expand_densities(*map(spin_free.spin_sum, self._active_densities(2)))
            gammas = [g1, g2, spin_orbital.cumulant_g3(g1, g2)]
        else:
            raise ValueError(f"unknown overlap {overlap!r}")

        @cache
        def value(string):
            for k in range(len(string) - 1):
                left, right = string[k : k + 2]
                if right[0] and not left[0]:  # p q† = δ − q† p
                    contracted = value(string[:k] + string[k + 2 :]) if left[1:] == right[1:] else 0
                    return contracted - value((*string[:k], right, left, *string[k + 2 :]))
            upper = [factor[1:] for factor in string if factor[0]]
            lower = [factor[1:] for factor in reversed(string) if not factor[0]]
            return self._density_element(upper, lower, gammas)

        return value

    def _active_densities(self, highest):
        count = 2 * self.n_active
        if count == 0:
            return [np.zeros((0,) * (2 * rank)) for rank in range(1, highest + 1)]
        return [fock_space.density(self.state, count, rank) for rank in range(1, highest + 1)]

    def _density_element(self, upper, lower, gammas):
        """γ^upper_lower: a virtual label gives 0, and a core label pairs off with itself."""
        if len(set(upper)) < len(upper) or len(set(lower)) < len(lower):
            return 0.0
        for (i, p), (j, q) in product(enumerate(upper), enumerate(lower)):
            if p == q and p[1] < self.n_core:
                rest = upper[:i] + upper[i + 1 :], lower[:j] + lower[j + 1 :]
                return (-1) ** (i + j) * self._density_element(*rest, gammas)
        labels = [(spin, p - self.n_core) for spin, p in upper + lower]
        if not all(0 <= p < self.n_active for _, p in labels):
            return 0.0
        index = tuple(spin * self.n_active + p for spin, p in labels)
        return gammas[len(upper) - 1][index] if upper else 1.0


def from_pyscf(method, frozen=0):
    """The system of a CASSCF, CASCI, RHF or ROHF object, with its first orbitals frozen."""
    mol, orbitals = method.mol, np.asarray(method.mo_coeff)
    if hasattr(method, "ncas"):
        n_core, n_active = method.ncore, method.ncas
        state = fock_space.from_ci(method.ci, n_active, method.nelecas)
    else:
        orbitals = orbitals[:, np.argsort(-method.mo_occ, kind="stable")]
        n_core, n_active = mol.nelec[1], mol.spin
        state = fock_space.from_ci([1.0], n_active, (n_active, 0))
    h = orbitals.T @ method.get_hcore() @ orbitals
    v = ao2mo.restore(1, ao2mo.kernel(mol, orbitals), len(h)).transpose(0, 2, 1, 3)
    f, c = slice(frozen), slice(frozen, None)
    field = 2 * np.einsum("piqi->pq", v[:, f, :, f]) - np.einsum("piiq->pq", v[:, f, f, :])
    e = mol.energy_nuc() + np.trace((2 * h + field)[f, f])
    return System(e, (h + field)[c, c], v[c, c, c, c].copy(), n_core - frozen, n_active, state)
