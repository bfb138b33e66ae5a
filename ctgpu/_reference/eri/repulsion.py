"""Two-electron integrals in the source's basis: stored, computed as needed, or fitted."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from math import isqrt
from typing import Any, Protocol

import numpy as np
from pyscf import gto, lib
from pyscf.scf import _vhf, hf

from ctgpu._arrays import Index, Real, pair
from ctgpu._reference.checks import largest
from ctgpu._reference.eri.three_index import fitted_field

_PANEL = 1 << 19
"""Elements handled at a time: small enough to stay in cache."""
_BLOCK = 1 << 23
"""Integrals that are computed or read at a time."""
_SHORT_CONTRACTION = 6


class Repulsion(Protocol):
    """What setting up a problem needs from the integrals, at a cost far below transforming them."""

    def mean_field(self, orbitals: Real, density: Real) -> Real:
        """`J - K / 2` for a density given in a few orbitals."""

    def couplings(self, orbitals: Real, probes: Real) -> tuple[Real, Real]:
        """`(pq|rs)` over a few orbitals, and the Coulomb matrix between symmetric `probes`.

        The second serves to detect broken symmetry, so it may be zero where none can occur.
        """


def _pair_vectors(orbitals: Real, probes: Real) -> Real:
    """Orbital products and probes as columns over basis pairs, counting both orders of a pair."""
    n, (p, q) = len(orbitals), np.tril_indices(orbitals.shape[1])
    first, second = orbitals[:, p], orbitals[:, q]
    vectors = np.empty((n * (n + 1) // 2, len(p) + len(probes)))
    for mu in range(n):
        rows = vectors[mu * (mu + 1) // 2 :][: mu + 1]
        rows[:, : len(p)] = first[mu] * second[: mu + 1] + second[mu] * first[: mu + 1]
        rows[:, len(p) :] = 2 * probes[:, mu, : mu + 1].T
        rows[mu] /= 2
    return vectors


def _split(coulomb: Real, n: int) -> tuple[Real, Real]:
    pairs = n * (n + 1) // 2
    index = lib.square_mat_in_trilu_indices(n) if n else np.zeros((0, 0), dtype=int)
    return coulomb[index[:, :, None, None], index], coulomb[pairs:, pairs:]


def same_row(mol: Any, eri: Real) -> bool:
    """Whether the `(ii|kl)` of the cheapest function `i` are the molecule's. All atoms enter.

    Long contractions are left out, since a generally contracted basis would make this costly.
    """
    primitives, atoms = mol._bas[:, gto.NPRIM_OF], mol._bas[:, gto.ATOM_OF]
    fewest = np.array([primitives[atoms == atom].min() for atom in atoms])
    shells = np.flatnonzero(primitives <= np.maximum(fewest, _SHORT_CONTRACTION))
    first = int(np.lexsort((mol._bas[shells, gto.ANG_OF], primitives[shells]))[0])
    ranges = (first, first + 1) * 2 + (0, len(shells)) * 2
    own = gto.getints(mol._add_suffix("int2e"), mol._atm, mol._bas[shells], mol._env, ranges)[0, 0]
    starts = mol.ao_loc
    i, k = int(starts[shells[first]]), np.concatenate([range(*starts[x : x + 2]) for x in shells])
    return largest(lib.unpack_row(eri, i * (i + 3) // 2)[pair(k[:, None], k)] - own) < 1e-8


@dataclass(frozen=True, eq=False)
class Stored:
    """Integrals in memory, with 8-fold symmetry."""

    eri: Real

    def mean_field(self, orbitals: Real, density: Real) -> Real:
        coulomb, exchange = hf.dot_eri_dm(self.eri, orbitals @ density @ orbitals.T, hermi=1)
        return coulomb - exchange / 2

    def couplings(self, orbitals: Real, probes: Real) -> tuple[Real, Real]:
        vectors = _pair_vectors(orbitals, probes)
        pairs, width = vectors.shape
        half = np.zeros((width, width))
        height = max(16, _PANEL // pairs)
        panel = np.zeros((min(height, pairs), pairs))
        for start in range(0, pairs if width else 0, height):
            stop = min(start + height, pairs)
            for row, i in zip(panel, range(start, stop), strict=False):
                offset = i * (i + 1) // 2
                row[: i + 1] = self.eri[offset : offset + i + 1]
                row[i] /= 2
            half += vectors[start:stop].T @ (panel[: stop - start, :stop] @ vectors[:stop])
        return _split(half + half.T, orbitals.shape[1])

    def belongs_to(self, mol: Any) -> bool:
        """Whether these are a molecule's own, judged by one row and by every shell's `(ii|ii)`."""
        if not same_row(mol, self.eri):
            return False
        for shell, i in enumerate(mol.ao_loc[:-1].tolist()):
            own = mol.intor_by_shell("int2e", (shell,) * 4)[0, 0, 0, 0]
            ii = i * (i + 3) // 2
            if not abs(self.eri[ii * (ii + 3) // 2] - own) < 1e-8:
                return False
        return True

    def batches(self, pairs: Index, width: int) -> list[Index]:
        """The positions in the ascending basis `pairs`, in sets that make good panels."""
        return np.array_split(np.arange(len(pairs)), -(-len(pairs) // width))

    def panel(self, pairs: Index) -> Real:
        """`(μν|λσ)` for a batch of basis pairs and all `λ >= σ`, as a new array."""
        size = (isqrt(8 * self.eri.size + 1) - 1) // 2
        panel = np.empty((len(pairs), size))
        later = np.arange(pairs[0], size)
        starts = later * (later + 1) // 2
        panel[:, pairs[0] :] = self.eri.take(starts[:, None] + pairs, mode="clip").T
        for row, i in zip(panel, pairs.tolist(), strict=True):
            row[: i + 1] = self.eri[i * (i + 1) // 2 : (i + 1) * (i + 2) // 2]
        return panel

    def columns(self, pairs: Index, others: Index) -> Real:
        """`(others|pairs)`, for two ascending sets of basis pairs."""
        out = np.empty((len(others), len(pairs)))
        low, high = np.searchsorted(others, [pairs[0], pairs[-1]])
        before, among, after = others[:low, None], others[low:high, None], others[high:, None]
        self.eri.take(before + pairs * (pairs + 1) // 2, out=out[:low], mode="clip")
        self.eri.take(pair(among, pairs), out=out[low:high], mode="clip")
        self.eri.take(after * (after + 1) // 2 + pairs, out=out[high:], mode="clip")
        return out


@dataclass(frozen=True, eq=False)
class Direct:
    """A molecule's own integrals, computed each time they are needed."""

    mol: Any

    def mean_field(self, orbitals: Real, density: Real) -> Real:
        screening = _vhf._VHFOpt(
            self.mol, "int2e", "CVHFnrs8_prescreen", "CVHFnr_int2e_q_cond", "CVHFnr_dm_cond", 1e-14
        )
        coulomb, exchange = hf.get_jk(self.mol, orbitals @ density @ orbitals.T, 1, screening)
        return coulomb - exchange / 2

    def couplings(self, orbitals: Real, probes: Real) -> tuple[Real, Real]:
        """Each distinct integral is computed once, where PySCF's transformation takes two."""
        mol, starts, n = self.mol, self.mol.ao_loc.tolist(), orbitals.shape[1]
        vectors, engine = _pair_vectors(orbitals, probes[:0]), mol._add_suffix("int2e")
        tables = gto.moleintor.make_cintopt(mol._atm, mol._bas, mol._env, engine)
        half = np.zeros((vectors.shape[1],) * 2)
        for i, (start, stop) in enumerate(pairwise(starts) if n else ()):
            kets, own = vectors[: stop * (stop + 1) // 2], start * (start + 1) // 2
            count = min(-(-(stop - start) * stop * len(kets) // _BLOCK), i + 1)
            for first, last in pairwise((i + 1) * k // count for k in range(count + 1)):
                shells = (i, i + 1, first, last, 0, i + 1, 0, i + 1)
                block = gto.getints(
                    engine, mol._atm, mol._bas, mol._env, shells, aosym="s2kl", cintopt=tables
                )
                mu, nu = np.mgrid[start:stop, starts[first] : starts[last]].reshape(2, -1)
                bras = vectors[pair(mu, nu)] * (mu >= nu)[:, None]
                block[..., own:] /= 2  # the shell's own pairs meet each other in both orders
                half += bras.T @ (block.reshape(len(mu), -1) @ kets)
        return _split(half + half.T, n)[0], np.zeros((len(probes),) * 2)

    def batches(self, pairs: Index, width: int) -> list[Index]:
        """The positions in the ascending basis `pairs`, in sets that make good panels."""
        starts = self.mol.ao_loc
        first, second = self._functions_and_shells(pairs)[1]
        # One shell against a few neighbours: about `width` pairs, and no shell computed twice.
        stretch = starts[second] * np.diff(starts)[first] // width
        keys = first * (stretch.max() + 1) + stretch
        order = np.argsort(keys, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)

    def panel(self, pairs: Index) -> Real:
        """`(μν|λσ)` for a batch of basis pairs and all `λ >= σ`, as a new array."""
        mol = self.mol
        (mu, nu), (first, second) = self._functions_and_shells(pairs)
        i, j = first[0], second.min()
        shells = (i, i + 1, j, second.max() + 1, 0, mol.nbas, 0, mol.nbas)
        block = mol.intor("int2e", aosym="s2kl", shls_slice=shells)
        return block[mu - mol.ao_loc[i], nu - mol.ao_loc[j]]

    def columns(self, pairs: Index, others: Index) -> Real:
        """`(others|pairs)`, for a batch of basis pairs and any others."""
        return np.ascontiguousarray(self.panel(pairs).T[others])

    def _functions_and_shells(self, pairs: Index) -> tuple[Index, Index]:
        functions = np.array(np.tril_indices(self.mol.nao))[:, pairs]
        return functions, np.searchsorted(self.mol.ao_loc, functions, side="right") - 1


@dataclass(frozen=True, eq=False)
class Fitted:
    """The integrals of a PySCF density-fitting object that is ours to build."""

    with_df: Any

    def mean_field(self, orbitals: Real, density: Real) -> Real:
        return fitted_field(self.with_df, orbitals, density)

    def couplings(self, orbitals: Real, probes: Real) -> tuple[Real, Real]:
        vectors = _pair_vectors(orbitals, probes)
        blocks = self.with_df.loop(max(4, _BLOCK // len(vectors)))
        projected = np.vstack([block @ vectors for block in blocks])
        return _split(projected.T @ projected, orbitals.shape[1])
