"""What an orbital is made of, and what a chemist would call it.

The yardstick is the same in every basis: the natural orbitals of the free atoms, from ANO-RCC. The
occupied and valence ones are orthogonalised among themselves by Löwdin's method. One more shell of
each angular momentum is then orthogonalised to those, and describes correlating orbitals.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data import radii
from scipy.spatial.distance import cdist

from ctgpu._arrays import Real

_NOBLE = (0, 2, 10, 18, 36, 54, 86, 118)
_HEAVIEST = 96
"""The last element of ANO-RCC."""
_COMPONENTS = ((), ("x", "y", "z"), ("xy", "yz", "z2", "xz", "x2-y2"))
_BONDED = 1.3
"""Times the sum of two covalent radii."""
_FLAT = 0.5
"""The length that an atom's unit bond vectors may have along a π direction. NH3 has 0.65."""
_DIFFUSE = 15.0
"""In bohr²: how far the spread of a Rydberg orbital exceeds that of the nuclei."""
_MOSTLY, _NEARLY_ALL, _VISIBLE = 0.6, 0.85, 0.05
# Overlap populations of one electron. A σ bond has about 0.5 and a π bond 0.25.
_PI_ANTIBONDING, _SIGMA = -0.06, 0.25


class Share(NamedTuple):
    """The weight of an orbital on one shell of some atoms of an element, which count from 1."""

    element: str
    atoms: tuple[int, ...]
    shell: str
    weight: float


class Composition(NamedTuple):
    """An orbital's kind, such as π*, if that is plain, and its largest shares."""

    kind: str | None
    shares: list[Share]

    def text(self) -> str:
        """Such as `Fe1 3dxy 91%, O2-7 2p 6%`."""
        return ", ".join(
            f"{x.element}{ranges(x.atoms)} {x.shell} {x.weight:.0%}" for x in self.shares
        )


class _AtomicShell(NamedTuple):
    atom: int
    n: int
    momentum: int
    tier: int
    """-1 in the core, 0 in the valence, and 1 beyond it."""
    rows: slice

    @property
    def name(self) -> str:
        return f"{self.n}{'spdfg'[self.momentum]}"


class FreeAtoms:
    """The atomic orbitals by which those of a molecule are described."""

    def __init__(self, mol: gto.Mole) -> None:
        self._mol, self._places = mol, mol.atom_coords()
        self._z = np.array([gto.charge(mol.atom_symbol(a)) for a in range(mol.natm)])
        self._z[self._z > _HEAVIEST] = 0
        self._shells: list[_AtomicShell] = []
        basis: dict[str, list[Any]] = {}
        owners: list[int] = []
        for atom in np.flatnonzero(self._z).tolist():
            for n, momentum, tier, shell in _atom(int(self._z[atom]), mol.atom_nelec_core(atom)):
                basis.setdefault(f"X{atom + 1}", []).append(shell)
                rows = slice(len(owners), len(owners) + 2 * momentum + 1)
                owners += [len(self._shells)] * (2 * momentum + 1)
                self._shells.append(_AtomicShell(atom, n, momentum, tier, rows))
        self._atoms = np.array([self._shells[k].atom for k in owners], dtype=int)
        self._momenta = np.array([self._shells[k].momentum for k in owners], dtype=int)
        self._tiers = np.array([self._shells[k].tier for k in owners], dtype=int)
        self._projector, self._overlap = self._projection(basis)
        reach = np.where(self._z > 0, radii.COVALENT[self._z], -np.inf)
        self._bonds = cdist(self._places, self._places) < _BONDED * (reach[:, None] + reach)
        np.fill_diagonal(self._bonds, False)
        self._pi = self._pi_directions()
        with mol.with_common_origin(self._places.mean(axis=0)):
            self._r, self._r2 = mol.intor_symmetric("int1e_r"), mol.intor_symmetric("int1e_r2")

    def _projection(self, basis: dict[str, list[Any]]) -> tuple[Real, Real]:
        """What takes coefficients to the orthogonalised atomic orbitals, and their old overlap."""
        mol = self._mol
        if not basis:
            return np.zeros((0, mol.nao)), np.zeros((0, 0))
        atoms = [(label, self._places[int(label[1:]) - 1].tolist()) for label in basis]
        free = gto.M(atom=atoms, unit="Bohr", basis=basis, verbose=0)
        overlap = free.intor_symmetric("int1e_ovlp")
        cross = gto.intor_cross("int1e_ovlp_cart" if mol.cart else "int1e_ovlp_sph", free, mol)
        cross = free.cart2sph_coeff().T @ cross if mol.cart else cross
        vectors = np.zeros_like(overlap)
        for tier in (-1, 0, 1):
            own = self._tiers == tier
            block = np.eye(len(overlap))[:, own] - vectors @ (vectors.T @ overlap[:, own])
            values, axes = np.linalg.eigh(block.T @ overlap @ block)
            vectors[:, own] = block @ (axes / np.sqrt(values.clip(1e-10))) @ axes.T
        return vectors.T @ cross, overlap

    def _pi_directions(self) -> dict[int, Real]:
        """For each atom of a π system, the directions at right angles to its σ frame."""
        plain = np.array([z > 0 and not _is_metal(z) for z in self._z.tolist()])
        bonds, found = self._bonds & plain & plain[:, None], {}
        for atom in np.flatnonzero(bonds.any(axis=1) & (self._z > 2)).tolist():
            centre = atom if bonds[atom].sum() > 1 else int(bonds[atom].argmax())
            vectors = self._places[bonds[centre]] - self._places[centre]
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
            squares, axes = np.linalg.eigh(vectors.T @ vectors)
            if squares[0] < _FLAT**2:
                found[atom] = axes[:, squares < _FLAT**2]
        return {atom: axes for atom, axes in found.items() if bonds[atom, list(found)].any()}

    def composition(self, orbital: Real, occupation: float = 2.0) -> Composition:
        """Of a normalised orbital, given over the molecule's basis.

        An empty one is no lone pair, so it is called by its shell, as the p of a carbene is.
        """
        parts = self._projector @ orbital
        kind, shares = self._kind(orbital, parts), self._shares(parts)
        if kind == "n" and occupation < 0.5:
            kind = shares[0].shell[1] if shares and shares[0].weight > _MOSTLY else None
        return Composition(kind, shares)

    def _shares(self, parts: Real) -> list[Share]:
        """The three largest. Like atoms with like weights count as one."""
        alike: dict[tuple[int, str], list[tuple[float, _AtomicShell]]] = defaultdict(list)
        for shell in self._shells:
            weight = float(parts[shell.rows] @ parts[shell.rows])
            if weight > _VISIBLE / 10:
                alike[self._z[shell.atom], shell.name].append((weight, shell))
        shares = []
        for (z, name), members in alike.items():
            members.sort(key=lambda member: -member[0])
            while members:
                near = [shell for weight, shell in members if weight > members[0][0] * 2 / 3]
                members = members[len(near) :]
                weights = np.sum([parts[shell.rows] ** 2 for shell in near], axis=0)
                along = _COMPONENTS[near[0].momentum] if near[0].momentum < 3 else ()
                is_one = along and weights.max() > _NEARLY_ALL * weights.sum()
                atoms = tuple(sorted(shell.atom + 1 for shell in near))
                label = name + (along[weights.argmax()] if is_one else "")
                shares.append(Share(gto.mole.ELEMENTS[z], atoms, label, float(weights.sum())))
        shares.sort(key=lambda share: (-round(share.weight, 4), share.atoms))
        return [share for share in shares[:3] if share.weight >= _VISIBLE]

    def _kind(self, orbital: Real, parts: Real) -> str | None:
        weights = parts**2
        if weights[self._tiers < 0].sum() > _MOSTLY:
            return "core"
        valence = np.where(self._tiers == 0, parts, 0.0)
        if valence @ valence < 0.5:
            return "Ry" if self._is_diffuse(orbital) else None
        valence /= np.linalg.norm(valence)
        shells = [(x, valence[x.rows]) for x in self._shells if x.tier == 0]
        for momentum in (2, 3):
            if sum(c @ c for x, c in shells if x.momentum == momentum) > _MOSTLY:
                return "spdf"[momentum]
        on_atoms = np.bincount(self._atoms, valence**2, len(self._z))
        alone = ~self._bonds.any(axis=1) | [_is_metal(z) for z in self._z]
        if on_atoms[alone].sum() > 1 - _MOSTLY:
            shell, c = max(shells, key=lambda x: x[1] @ x[1])
            return shell.name if c @ c > _NEARLY_ALL else None
        bonds = self._overlap * self._bonds[np.ix_(self._atoms, self._atoms)]
        bonding = valence @ bonds @ valence
        pi = [c @ self._pi[x.atom] for x, c in shells if x.momentum == 1 and x.atom in self._pi]
        if (share := sum(c @ c for c in pi)) > 1 - _MOSTLY:
            return None if share < _MOSTLY else "π*" if bonding < _PI_ANTIBONDING else "π"
        if abs(bonding) > _SIGMA:
            return "σ" if bonding > 0 else "σ*"
        # Two p orbitals that point at each other are a bond, though s orbitals may cancel them.
        p = np.where(self._momenta == 1, valence, 0.0)
        if p @ bonds @ p > _MOSTLY * _SIGMA:
            return "σ"
        lone = [_has_lone_pair(z, n) for z, n in zip(self._z, self._bonds.sum(axis=1), strict=True)]
        if on_atoms[lone].sum() > _MOSTLY or on_atoms.max() > _NEARLY_ALL:
            return "n"
        return None if abs(bonding) < _SIGMA / 2 else "σ" if bonding > 0 else "σ*"

    def _is_diffuse(self, orbital: Real) -> bool:
        centre = self._r @ orbital @ orbital
        nuclei = ((self._places - self._places.mean(axis=0) - centre) ** 2).sum(axis=1)
        return bool(orbital @ self._r2 @ orbital - centre @ centre > nuclei.max() + _DIFFUSE)


def ranges(numbers: tuple[int, ...] | list[int]) -> str:
    """Rising numbers, such as `1,3-6`."""
    runs = [[x for _, x in run] for _, run in groupby(enumerate(numbers), lambda x: x[1] - x[0])]
    return ",".join(f"{x[0]}-{x[-1]}" if len(x) > 2 else ",".join(map(str, x)) for x in runs)


def _period(z: int) -> int:
    return int(np.searchsorted(_NOBLE, z))


def _is_metal(z: int) -> bool:
    """Of the s, d or f block."""
    return z > 2 and _NOBLE[_period(z)] - z > 5


def _has_lone_pair(z: int, n_bonds: int) -> bool:
    """Whether a p-block atom has electrons to spare. Carbon does with two neighbours or fewer."""
    return z > 2 and not _is_metal(z) and n_bonds <= (3 if _NOBLE[_period(z)] - z <= 3 else 2)


@cache
def _atom(z: int, n_replaced: int) -> list[tuple[int, int, int, list[Any]]]:
    """The shells of a free atom outside its core potential: n, l, tier and the contraction."""
    period, place = _period(z), z - _NOBLE[_period(z) - 1]
    in_d_block = _is_metal(z) and place > 2
    in_f_block = in_d_block and period > 5 and place < 17
    # For each l, the principal number of the last shell that is in use, and whether it is valence.
    last = [
        (period, True),
        (period - 1, False) if in_d_block else (period, True),
        (period - 1 if place > 2 else period - 2, in_d_block),
        (period - 2 if place > 2 else period - 3, in_f_block),
    ]
    try:
        replaced = gto.ecp.core_configuration(n_replaced, gto.mole.ELEMENTS[z])
    except RuntimeError:  # a core that PySCF does not know
        replaced = [0] * 4
    found = []
    for momentum, *rows in gto.basis.load("ano", gto.mole.ELEMENTS[z]):
        if momentum > 3 or (momentum and last[momentum - 1][0] < momentum):
            continue
        top, is_valence = last[momentum]
        top, table = max(top, momentum), np.array(rows)
        for n in range(momentum + 1 + replaced[momentum], min(top + 2, momentum + len(table.T))):
            tier = 1 if n > top else 0 if n == top and is_valence else -1
            found.append((n, momentum, tier, [momentum, *table[:, [0, n - momentum]].tolist()]))
    return found
