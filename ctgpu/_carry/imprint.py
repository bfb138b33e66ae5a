"""What a reference is like, apart from its geometry, and how alike two of them are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ctgpu._arrays import Real
from ctgpu._reference.ci.strings import transform_ci
from ctgpu._reference.ci.wavefunction import State

ALIKE = 0.5**0.5
"""Below this overlap, less than half of an orbital or a state is what it was."""
_DEGENERATE = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Imprint:
    """Orbitals are columns over Löwdin-orthogonalised atomic orbitals."""

    orbitals: Real
    """The core, then the active orbitals."""
    n_core: int
    states: Sequence[State] = ()
    """None for a determinant."""
    energies: Sequence[float] = ()
    averaged: bool = True
    """Whether the orbitals depend on all the states."""
    frozen: Real | None = None
    """The orbitals that a count or a list freezes, in the order of their columns."""
    root: int | None = None
    """The state that is followed."""


class Likeness(NamedTuple):
    """The overlaps, from 0 to 1, of the least alike orbital and of the least alike state."""

    orbitals: float = 1.0
    state: float = 1.0
    root: int | None = None
    """Where the state that is followed now stands."""

    def change(self, least: float = ALIKE) -> str:
        """What has an overlap below `least`, to be followed by what it is compared with."""
        for what, overlap in (
            ("a core, active or frozen orbital", self.orbitals),
            ("the state", self.state),
        ):
            if overlap < least:
                return f"{what} has an overlap of only {overlap:.2f} with"
        return ""

    def reordering(self, root: int | None) -> str:
        """A warning, if the state that was `root` has crossed another."""
        return (
            f"the states have crossed: the one that was root {root} is now root {self.root}, and "
            "is followed by its character. To stay on the adiabatic surface through an avoided "
            "crossing, take smaller steps"
        ) * (self.root != root)


def likeness(before: Imprint, after: Imprint) -> Likeness:
    """Rotations within the core, active or frozen orbitals do not count. Nor do those among the
    states, unless one is followed."""
    n_core, root = before.n_core, before.root
    overlap = before.orbitals.T @ after.orbitals
    sets = [overlap[:n_core, :n_core], overlap[n_core:, n_core:]]
    if before.frozen is not None and after.frozen is not None:
        sets.append(before.frozen.T @ after.frozen)
    orbitals = min(map(_least, sets))
    if not before.states:
        return Likeness(orbitals, 1.0, root)
    turn = scipy.linalg.polar(sets[1])[0]
    states = np.zeros((len(before.states), len(after.states)))
    for i, bra in enumerate(before.states):
        turned = transform_ci(bra.ci, turn.T, bra.n_electrons)
        for j, ket in enumerate(after.states):
            if ket.n_electrons == bra.n_electrons:
                states[i, j] = np.vdot(turned, ket.ci)
    if root is None or root not in range(len(states)):
        return Likeness(orbitals, _least(states), root)
    energies = np.asarray(after.energies)
    weights = states[root] ** 2
    by_level = (np.abs(energies[:, None] - energies) < _DEGENERATE) @ weights
    if by_level[root] < ALIKE**2 < by_level.max():
        root = int(np.argmax(weights * (by_level > ALIKE**2)))
    own = float(by_level[root] ** 0.5)
    return Likeness(orbitals, min(own, _least(states)) if before.averaged else own, root)


def _least(overlap: Real) -> float:
    return float(np.linalg.svd(overlap, compute_uv=False).min(initial=1.0))
