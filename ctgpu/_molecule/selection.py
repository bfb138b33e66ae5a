"""An active space with nothing to choose, from natural occupations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto, mcscf
from scipy.optimize import linear_sum_assignment

from ctgpu._arrays import Index, Real
from ctgpu._errors import InputError, warn
from ctgpu._molecule.avas import labelled_projector
from ctgpu._molecule.correlated import Determinant
from ctgpu._molecule.degenerate import eigh_within, symmetry_partners
from ctgpu._reference.view.composition import Composition, FreeAtoms

# The valence d shell of groups 3 to 11. That of zinc's group is full and stays out of bonds.
_D_SHELLS = {"3d": range(21, 30), "4d": range(39, 48), "5d": range(72, 80)}
# Occupations this close, relative to their distance from 0 or 2, are a degenerate set's.
_ALIKE = 0.003
# A partner has at least this share of the largest pair amplitude, and so many pairs get a CI.
_FAIR, _LEADING = 0.5, 16
# An excited state counts by this weight, so that its lesser orbitals stay out.
_EXCITED = 0.4
# A set that the cap leaves out is worth a warning from this occupation.
_STRONG = 0.05
# The next set is tried in a CASCI if it reaches this share of the threshold.
_WORTH_A_CI = 0.3
# Occupations below which an orbital is not looked at for its kind, and is never taken.
_FAINTEST, _NOTHING = 0.01, 1e-4


class Candidate(NamedTuple):
    """An orbital, as it is reported."""

    irrep: str
    occupation: float
    character: str
    """Such as `π*`, or the leading atomic orbitals."""

    def text(self) -> str:
        return f"{self.occupation:.3f} {self.irrep} {self.character}"


class Excitations(NamedTuple):
    """Single excitations that the space must describe."""

    n_states: int
    irrep: int | None
    triplet: bool


@dataclass(frozen=True)
class Choice:
    """What was taken, and the next set that was not."""

    taken: tuple[Candidate, ...]
    left_out: tuple[Candidate, ...]
    is_capped: bool
    """Whether the cap on the size left that set out, and not the threshold."""
    next_weight: float
    """The threshold at which that set enters."""
    strength: float
    """How far the taken orbitals are from a closed shell, as a sum of occupations."""

    def lines(self) -> list[str]:
        def listed(orbitals: Sequence[Candidate]) -> str:
            return ", ".join(x.text() for x in orbitals)

        lines = [f"Chosen by MP2 natural occupation: {listed(self.taken)}"]
        if self.left_out:
            size = len(self.taken) + len(self.left_out)
            needs = f"auto_cas_threshold={np.floor(self.next_weight * 1e4) / 1e4:g}"
            needs = f"max_active={size}" if self.is_capped else needs
            lines.append(f"Next, and left out: {listed(self.left_out)}. That takes {needs}")
        return lines

    def as_dict(self) -> dict[str, Any]:
        return {
            "taken": [x._asdict() for x in self.taken],
            "left_out": [x._asdict() for x in self.left_out],
            "capped": self.is_capped,
        }


class Selection:
    """Natural orbitals, found apart among the full, the open and the empty ones of an SCF."""

    def __init__(
        self,
        mf: Any,
        irreps: Index,
        excitations: Sequence[Excitations] = (),
        held: tuple[Real, int] | None = None,
    ) -> None:
        """`held` has orbitals to take, over those of the SCF, and how many of them are full."""
        self._mf, self._irreps, self._filling = mf, irreps, np.rint(mf.mo_occ).astype(int)
        determinant, self._atoms = Determinant(mf, irreps), FreeAtoms(mf.mol)
        self._fock, self._is_inner = determinant.fock, determinant.is_inner
        change = determinant.second_order()
        for wanted in excitations:
            change += _EXCITED * determinant.excitations(*wanted)
        sets = 4 * irreps + np.where(self._is_inner, 3, self._filling)
        turn, self._is_required = self._required(sets, held)
        moved, within = eigh_within(turn.T @ change @ turn, 2 * sets + self._is_required)
        self._turn = turn @ within
        self._twins = self._degenerate_sets(np.abs(moved))
        self._needs = self._twins.copy()
        """Whether taking each orbital means taking each other one."""
        moved += self._pair(determinant, moved)
        self._occupations = (self._filling + moved.clip(-1, 1)).clip(0, 2)
        # Half of what a full orbital loses goes to the many that are hardly occupied.
        to_open = np.sum(self._turn * (determinant.into_open_shells() @ self._turn), axis=0)
        self._weights = np.choose(self._filling, [moved, 0, to_open - moved / 2]) * ~self._is_inner
        # The ends of a conjugated system are correlated as little as σ orbitals, but belong to it.
        for k in np.flatnonzero(self._weights > _FAINTEST).tolist():
            self._weights[k] *= 1 + (self._composition(k).kind == ("π" if moved[k] < 0 else "π*"))

    def _composition(self, k: int) -> Composition:
        return self._atoms.composition(np.asarray(self._mf.mo_coeff) @ self._turn[:, k])

    def _required(self, sets: Index, held: tuple[Real, int] | None) -> tuple[Real, Any]:
        """A rotation that sets the d shells or the held orbitals apart, and which must be taken."""
        filling, is_valence = self._filling, ~self._is_inner
        is_required, labels = filling == 1, _d_shells(self._mf.mol)
        if held is not None:
            projector, n_empty = held[0] @ held[0].T, held[0].shape[1] - held[1] - sum(is_required)
            quotas = [(is_valence & (filling == 2), held[1]), (filling == 0, n_empty)]
        elif labels:
            projector = labelled_projector(self._mf, sorted(set(labels)))
            quotas = [(is_valence, 5 * len(labels))]
        else:
            return np.eye(len(sets)), is_required
        weights, turn = eigh_within(projector, sets)
        for is_member, count in quotas:
            ranked = np.flatnonzero(is_member)[np.argsort(-weights[is_member], kind="stable")]
            is_required[ranked[:count]] = True
            if held is None:  # the last may be one of a degenerate set
                is_required |= is_member & (weights > (1 - _ALIKE) * weights[ranked[:count][-1]])
        return turn, is_required

    def _degenerate_sets(self, moved: Real) -> Any:
        kinds = 2 * self._filling + self._is_required
        alike = (np.abs(moved[:, None] - moved) < _ALIKE * moved) & (kinds[:, None] == kinds)
        return alike | symmetry_partners(self._mf, np.asarray(self._mf.mo_coeff) @ self._turn)

    def _pair(self, determinant: Determinant, moved: Real) -> Real:
        """Tie each empty orbital to the full one that it correlates.

        Returns what the leading pairs' own CI moves beyond their MP2 amplitudes.
        """
        full = np.flatnonzero((self._filling == 2) & ~self._is_inner)
        empty, more = np.flatnonzero(self._filling == 0), np.zeros(len(moved))
        if not len(full) or not len(empty):
            return more
        empty = empty[np.argsort(-moved[empty], kind="stable")]
        sizes = determinant.pair_amplitudes(self._turn[:, full], self._turn[:, empty])
        partners = sizes.argmax(axis=0)
        self._needs[empty, full[partners]] = True
        # Delocalised bonds all feed the same orbitals, so each gets a partner of its own too.
        for i, a in zip(*linear_sum_assignment(sizes**2, maximize=True), strict=True):
            partners[a] = i if sizes[i, a] > _FAIR * sizes[:, a].max() else partners[a]
        self._needs[empty, full[partners]] = True
        first = np.arange(min(len(empty), _LEADING))
        holes, particles = full[partners[first]], empty[first]
        exact = determinant.pair_occupations(self._turn[:, holes], self._turn[:, particles])
        more[particles] = (exact - 2 * sizes[partners[first], first] ** 2).clip(0)
        np.subtract.at(more, holes, more[particles])
        return more

    def choose(
        self, threshold: float, most: int, names: dict[int, str]
    ) -> tuple[list[Real], Choice]:
        """The core, active and virtual orbitals, each in order of energy, and what was chosen."""
        taken = _closure(self._is_required, self._twins)
        if taken.sum() > most:
            raise InputError(
                f"the open shells and the metals' d shells alone are {taken.sum()} orbitals; "
                f"allow max_active={taken.sum()} or more, or choose the active space yourself"
            )
        rest, weight, by_ci = np.zeros_like(taken), 0.0, False
        for seed in np.argsort(-self._weights.round(9), kind="stable"):
            if self._weights[seed] < _NOTHING or (self._filling[seed] and not taken.any()):
                continue
            own = _closure(np.arange(len(taken)) == seed, self._needs)
            if not (own & ~taken).any():
                continue
            weight = float(self._weights[seed])
            fits, is_weak = (taken | own).sum() <= most, weight < threshold and taken.any()
            if fits and is_weak:
                by_ci = weight > _WORTH_A_CI * threshold and self._in_ci(taken, own) >= threshold
            if not fits or (is_weak and not by_ci):
                rest = own & ~taken
                break
            taken = taken | own
        is_capped = bool(rest.any() and (weight >= threshold or by_ci or not taken.any()))
        if is_capped and not taken.any():
            raise InputError(f"the least whole active space needs max_active={rest.sum()}")
        occupation = np.minimum(self._occupations, 2 - self._occupations)[rest].max(initial=0)
        if is_capped and (occupation > _STRONG or by_ci):
            warn(
                f"the cap of {most} active orbitals leaves out strongly correlated ones, so the "
                f"energy may be many mEh off; allow max_active={(taken | rest).sum()}"
            )
        if not taken.any():  # nothing can be correlated, as in helium's minimal basis
            taken[np.where(self._filling == 2, self._fock.diagonal(), -np.inf).argmax()] = True
        listed = [self._listed(members, names) for members in (taken, rest)]
        choice = Choice(listed[0], listed[1], is_capped, weight, float(self._weights[taken].sum()))
        return self._spaces(taken), choice

    def _in_ci(self, taken: Any, more: Any) -> float:
        """The weight of `more` orbitals in a CASCI with the `taken` ones.

        Where many bonds are stretched together, each is far more correlated than MP2 finds.
        """
        active = taken | more
        core, filling = (self._filling == 2) & ~active, self._filling[active]
        orbitals = np.asarray(self._mf.mo_coeff) @ self._turn
        mc = mcscf.CASCI(self._mf, len(filling), (int(sum(filling > 0)), int(sum(filling > 1))))
        mc.verbose = mc.fcisolver.verbose = 0
        mc.canonicalization, mc.fcisolver.conv_tol = False, 1e-6
        if mc.mol.symmetry:
            mc.fcisolver.wfnsym = int(np.bitwise_xor.reduce(self._irreps[self._filling == 1]))
        mc.kernel(np.hstack([orbitals[:, x] for x in (core, active, ~core & ~active)]))
        moved = mc.fcisolver.make_rdm1(mc.ci, mc.ncas, mc.nelecas).diagonal() - filling
        return float(np.choose(filling, [moved, 0, -moved / 2])[~taken[active]].max())

    def _listed(self, members: Any, names: dict[int, str]) -> tuple[Candidate, ...]:
        found = []
        for k in np.flatnonzero(members).tolist():
            shown = self._composition(k)
            character = shown.kind or shown.text().partition("%")[0].rpartition(" ")[0]
            found.append(Candidate(names[self._irreps[k]], float(self._occupations[k]), character))
        return tuple(sorted(found, key=lambda x: (-round(x.occupation, 6), x.irrep)))

    def _spaces(self, taken: Any) -> list[Real]:
        sets = 6 * self._irreps + 2 * self._filling + taken
        energies, canonical = eigh_within(self._turn.T @ self._fock @ self._turn, sets)
        order = np.lexsort((energies.round(8), -self._filling))
        spaces = np.where(taken, 1, np.where(self._filling == 2, 0, 2))
        orbitals = np.asarray(self._mf.mo_coeff) @ self._turn @ canonical
        return [orbitals[:, order[spaces[order] == space]] for space in range(3)]


def _d_shells(mol: gto.Mole) -> list[str]:
    """A label for each transition metal atom."""
    symbols = [mol.atom_symbol(atom) for atom in range(mol.natm)]
    return [
        f" {symbol} {shell}"
        for symbol in symbols
        for shell, charges in _D_SHELLS.items()
        if gto.charge(symbol) in charges
    ]


def _closure(members: Any, needs: Any) -> Any:
    while (more := needs[members].any(axis=0) & ~members).any():
        members = members | more
    return members.copy()
