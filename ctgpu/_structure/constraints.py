"""Constraints of an optimisation, in geomeTRIC's format."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto

from ctgpu._arrays import Real
from ctgpu._errors import InputError
from ctgpu._files.text import PathLike, read_lines
from ctgpu._structure.displacements import action
from ctgpu._structure.geometric_library import as_molecule, require_geometric, silenced

_FORM = "Put lines such as `distance 1 2` under $freeze, or `angle 2 1 3 104.5` under $set"


@dataclass(frozen=True, eq=False)
class Constraints:
    """Coordinates that are held, each at a value or, for `None`, where it starts."""

    lines: list[str]
    coordinates: list[Any]
    values: list[float | None]

    @classmethod
    def read(cls, path: PathLike, mol: gto.Mole) -> Constraints:
        """Anything that one optimisation cannot honour is refused."""
        geometric = require_geometric()
        lines = [" ".join(line.partition("#")[0].lower().split()) for line in read_lines(path)]
        lines = [line for line in lines if line and line != "$end"]
        if odd := [x for x in lines if x.startswith("$") and x not in ("$freeze", "$set")]:
            raise InputError(f"{path}: {odd[0][:40]} is not for one optimisation. {_FORM}")
        if all(line.startswith("$") for line in lines):
            raise InputError(f"{path} holds no constraint. {_FORM}")
        try:
            with silenced():
                found, values = geometric.prepare.parse_constraints(
                    as_molecule(mol), "\n".join(lines)
                )
                start = [x.value(mol.atom_coords().ravel()) for x in found]
        except (LookupError, RuntimeError, TypeError, ValueError) as error:
            reason = " ".join(str(error).split())
            raise InputError(f"{path}: cannot read a constraint ({reason}). {_FORM}") from None
        if not found or not np.isfinite([*start, *(x or 0 for x in values[0])]).all():
            raise InputError(f"{path}: a constraint names no atom or one twice, or has no value")
        return cls(lines, found, list(values[0]))

    def respected(self, mol: gto.Mole, operations: Sequence[Real]) -> list[Real]:
        """The operations under which a displaced molecule misses the constraints as before."""
        start = mol.atom_coords().ravel()
        probe = 0.05 * np.random.default_rng(0).standard_normal(start.size)

        def misses(shift: Real) -> Real:
            return np.sort(
                [
                    abs(x.calcDiff(start + shift, xyz2=start))
                    if value is None
                    else abs(x.calcDiff(start + shift, val2=value))
                    for x, value in zip(self.coordinates, self.values, strict=True)
                ]
            )

        plain = misses(probe)
        return [
            x for x in operations if np.allclose(misses(action(mol, x) @ probe), plain, atol=1e-4)
        ]
