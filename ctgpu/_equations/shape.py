"""What a solve's plans are compiled for: its size, its method, and what it stores."""

from __future__ import annotations

from dataclasses import dataclass, field

from ctgpu._engine.spaces import Space
from ctgpu._equations.precision import Precision
from ctgpu._theory.orbitals import Orbitals


@dataclass(frozen=True)
class Shape:
    """All that the plans depend on, apart from the tiling."""

    orbitals: Orbitals
    fitting: Space | None
    """The fitting functions by irrep, or None for exact integrals."""
    decomposition: str
    strong: bool
    quadratic: bool = False
    lean: bool = False
    """Whether the nested commutators drop their ovvv blocks."""
    keeps_fitted: bool = False
    """Whether blocks that could be rebuilt from the fitting factors are held instead."""
    kept_slabs: int | None = None
    """How many slabs of the vvvv block are among those, if not all."""
    triples: bool = False
    precision: Precision = field(default_factory=Precision)

    @property
    def rebuilds_ovvv(self) -> bool:
        """Whether the bare ovvv block is made, tile by tile, whenever it is read."""
        return self.lean and self.fitting is not None and not self.keeps_fitted
