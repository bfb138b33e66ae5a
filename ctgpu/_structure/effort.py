"""How many solves the derivatives take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from pyscf import gto

from ctgpu._arrays import Real
from ctgpu._structure.displacements import internal_motions, motions_by_irrep, usable_group
from ctgpu._structure.surface import Surface


class Effort(NamedTuple):
    """Numbers of solves."""

    gradient: int
    """With the one at the centre."""
    hessian: int
    """Beyond that one."""
    symmetric_hessian: int
    """For the totally symmetric vibrations alone."""

    @classmethod
    def of(cls, surface: Surface) -> Effort:
        return cls.at(surface.site.mol, surface.symmetry())

    @classmethod
    def at(cls, mol: gto.Mole, operations: Sequence[Real]) -> Effort:
        if mol.natm == 1:
            return cls(1, 0, 0)
        n = len(internal_motions(mol, operations))
        sizes = [len(x) for x in motions_by_irrep(mol, *usable_group(mol, operations)).values()]
        return cls(1 + 2 * n, sum(k * (k + 1) // 2 for k in [sizes[0], *sizes]), n * (n + 1))

    def gradient_line(self, subject: str = "The gradient") -> str:
        return (
            f"{subject} takes {self.gradient} solves: one, and two for each totally symmetric "
            "coordinate."
        )

    def hessian_line(self) -> str:
        return f"The Hessian takes {self.hessian} more solves."
