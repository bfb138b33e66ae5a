"""What tells one long job from another, so that each resumes and replaces only its own files."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Set
from typing import Any

import numpy as np
from pyscf import gto

from ctgpu._errors import is_integer
from ctgpu._molecule.recipe import Recipe
from ctgpu._options import Options

# Options that a resumed job may change, since they do not change a converged energy.
_NEUTRAL = ("backend", "checkpoint", "comm", "max_memory", "max_steps", "verbose")


def identity_of(
    molecules: list[gto.Mole], bond: str | None, recipe: Recipe, options: Options
) -> dict[str, Any]:
    """All that decides the energies, by names that a refusal can quote."""
    mol = molecules[0]
    positions = np.array([m.atom_coords() for m in molecules])
    distances = np.linalg.norm(positions[:, :, None] - positions[:, None], axis=-1)
    values = {
        "atoms": mol.elements,
        "geometries": _digest([distances.round(6), bond]),
        "basis": _digest([mol._basis, mol._ecp, mol._pseudo, mol.cart]),
        "charge": mol.charge,
        "spin": mol.spin,
        "symmetry": mol.groupname,
        **recipe.stored(),
        **{name: value for name, value in options.stored().items() if name not in _NEUTRAL},
    }
    if mol.nucmod:
        values["nuclear model"] = _digest(mol._env[mol._atm[:, gto.PTR_ZETA]])
    return json.loads(_json(values))


def mark_of(identity: dict[str, Any]) -> str:
    """A short word for an identity, to put in an output file."""
    return "s" + _digest(identity)[:11]  # no spreadsheet's number


def _json(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=_plain)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Set) and all(map(is_integer, value)):
        return sorted(value)
    return list(value) if isinstance(value, Collection) else repr(value)


def _digest(value: Any) -> str:
    return hashlib.sha256(_json(value).encode()).hexdigest()
