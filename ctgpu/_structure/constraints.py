"""Constraints of an optimisation, in geomeTRIC's format."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto

from ctgpu._arrays import Real
from ctgpu._errors import ConvergenceError, InputError
from ctgpu._files.text import PathLike, read_lines
from ctgpu._structure.displacements import action
from ctgpu._structure.geometric_library import as_molecule, require_geometric, silenced

_FORM = "Put lines such as `distance 1 2` under $freeze, or `angle 2 1 3 104.5` under $set"

_MET = 5e-3
"""In bohr or radians: far more than a converged optimisation leaves."""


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
        for x, value in zip(found, values[0], strict=True):
            most = {"Distance": np.inf, "Angle": np.pi + 1e-9}.get(type(x).__name__)
            if most is not None and value is not None and not 0 < value <= most:
                raise InputError(f"{path}: {x} must be above zero, and an angle at most 180")
        return cls(lines, found, list(values[0]))

    def _misses(self, here: Real, start: Real) -> Real:
        """How far each coordinate is from its value."""
        return np.abs(
            [
                x.calcDiff(here, xyz2=start) if value is None else x.calcDiff(here, val2=value)
                for x, value in zip(self.coordinates, self.values, strict=True)
            ]
        )

    def require_within_reach(self, start: Real, projector: Real) -> None:
        """Refuse a value that no motion within the symmetry's `projector` leads towards."""
        for x, miss in zip(self.coordinates, self._misses(start, start), strict=True):
            if miss > _MET and np.linalg.norm(projector @ x.derivative(start).ravel()) < 1e-6:
                raise InputError(
                    f"{x} cannot change without breaking the symmetry of the first geometry. Move "
                    "the atoms a little towards its value, and start from there"
                )

    def require_met(self, here: Real, start: Real) -> None:
        """geomeTRIC may converge without one, such as an angle that is straight."""
        misses = self._misses(here, start)
        if misses.max() > _MET:
            raise ConvergenceError(
                f"geomeTRIC has stopped with {self.coordinates[misses.argmax()]} away from its "
                "value. Start from a geometry that is nearer to it"
            )

    def respected(self, mol: gto.Mole, operations: Sequence[Real]) -> list[Real]:
        """The operations under which a displaced molecule misses the constraints as before."""
        start = mol.atom_coords().ravel()
        probe = 0.05 * np.random.default_rng(0).standard_normal(start.size)

        def misses(shift: Real) -> Real:
            return np.sort(self._misses(start + shift, start))

        plain = misses(probe)
        return [
            x for x in operations if np.allclose(misses(action(mol, x) @ probe), plain, atol=1e-4)
        ]
