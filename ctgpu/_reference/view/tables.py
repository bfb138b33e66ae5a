"""The orbitals and states of a portrait as plain data, for JSON and the summary."""

from __future__ import annotations

from collections.abc import Sequence
from math import isfinite
from typing import Any

import numpy as np
from pyscf.data import nist

from ctgpu._arrays import Real
from ctgpu._reference.view.configurations import leading_configurations
from ctgpu._reference.view.portrait import NaturalSet, Portrait


def orbital_facts(portrait: Portrait, natural: NaturalSet, root: int | None) -> dict[str, Any]:
    """The active orbitals, and the configurations over them if there is one state to speak of."""
    is_lone = portrait.is_cas and (root is not None or len(portrait.states) == 1)
    return {
        "active_orbitals": [orbital.as_dict() for orbital in portrait.shown(natural)],
        "configurations": _configurations(portrait, root or 0, natural.rotation) if is_lone else [],
    }


def state_facts(
    portrait: Portrait, natural: NaturalSet, energies: Sequence[float], origin: int
) -> dict[str, Any]:
    """A row for each of the correlated `energies`, as excited from `origin`, and the dipoles."""
    own = portrait.energies or (np.nan,) * len(energies)
    rows = []
    for k, energy in enumerate(energies):
        gap = float(np.maximum(energy - energies[origin], 0.0))
        strength = 2 / 3 * gap * np.sum(portrait.dipoles[origin, k] ** 2)
        rows.append(
            {
                "root": k,
                "irrep": portrait.irreps[k],
                "multiplicity": portrait.multiplicities[k],
                "energy": _known(energy),
                "excitation_ev": _known(gap * nist.HARTREE2EV),
                "oscillator_strength": None if k == origin else _known(strength),
                "reference_excitation_ev": _known((own[k] - own[origin]) * nist.HARTREE2EV),
                "name": None if k == origin else portrait.excitation(origin, k),
                "configurations": _configurations(portrait, k, natural.rotation),
            }
        )
    dipoles = [[list(map(_known, vector)) for vector in row] for row in portrait.dipoles]
    return {"states": rows, "transition_dipoles": dipoles}


def _known(value: float) -> float | None:
    return float(value) if isfinite(value) else None


def _configurations(portrait: Portrait, root: int, rotation: Real) -> list[dict[str, Any]]:
    state = portrait.states[root]
    found = leading_configurations(state, rotation) if state else []
    return [{"occupations": text, "weight": weight} for text, weight in found]
