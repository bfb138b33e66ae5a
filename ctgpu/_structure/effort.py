"""How the derivatives are found, and how many solves they take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from pyscf import gto

from ctgpu._arrays import Real
from ctgpu._structure.displacements import internal_motions, motions_by_irrep, usable_group
from ctgpu._structure.surface import Surface


class Effort(NamedTuple):
    """Numbers of solves, each with its gradient if that is analytic."""

    obstacle: str
    """Why it is not, or nothing."""
    gradient: int
    """With the one at the centre."""
    hessian: int
    """Beyond that one."""
    symmetric_hessian: int
    """For the totally symmetric vibrations alone."""

    @classmethod
    def of(cls, surface: Surface) -> Effort:
        operations = surface.symmetry()  # it solves, which may bring an obstacle to light
        return cls.at(surface.site.mol, operations, surface.obstacle)

    @classmethod
    def at(cls, mol: gto.Mole, operations: Sequence[Real], obstacle: str) -> Effort:
        if mol.natm == 1:
            return cls(obstacle, 1, 0, 0)
        n = len(internal_motions(mol, operations))
        sizes = [len(x) for x in motions_by_irrep(mol, *usable_group(mol, operations)).values()]
        if not obstacle:
            return cls(obstacle, 1, sizes[0] + sum(sizes), 2 * n)
        pairs = sum(k * (k + 1) // 2 for k in [sizes[0], *sizes])
        return cls(obstacle, 1 + 2 * n, pairs, n * (n + 1))

    def gradient_line(self) -> str:
        if not self.obstacle:
            return "The gradient is analytic."
        return (
            f"The gradient is by differences, because {self.obstacle}. Each takes {self.gradient} "
            "solves: one, and two for each totally symmetric coordinate."
        )

    def hessian_line(self) -> str:
        if not self.obstacle:
            return f"The Hessian takes {self.hessian} more analytic gradients."
        return (
            f"The Hessian is by differences of energies, because {self.obstacle}. It takes "
            f"{self.hessian} more solves, and gives no infrared intensities."
        )
