"""What a solve's plans are compiled for: its size, its method, and what it stores."""

from __future__ import annotations

from dataclasses import dataclass

from ctgpu._engine.spaces import Space
from ctgpu._theory.orbitals import Orbitals

_MANY = 2.5e5
"""The elements of an oovv block above which a solve is large: its rounding errors cancel."""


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
    loose: bool = False
    """Whether the tolerance is far above the rounding errors of single precision."""
    drops_double: bool = False
    """Whether a `single` series does without a double-precision copy of exact ovvv and vvvv."""

    @property
    def rebuilds_ovvv(self) -> bool:
        """Whether the bare ovvv block is made, tile by tile, whenever it is read."""
        return self.lean and self.fitting is not None and not self.keeps_fitted

    @property
    def single(self) -> bool:
        """Whether the terms are in single precision: the solve is *large*, and `loose`.

        What the residual reads of the first is then computed once more in double precision.
        """
        o, v = self.orbitals.holes.size, self.orbitals.virtual.size
        return self.loose and (o * v) ** 2 > _MANY * self.orbitals.order

    @property
    def narrow(self) -> bool:
        """Whether the bare ovvv and vvvv blocks, or their factors, are in single precision only.

        Fitted ones gain nothing from more: the fit errs a thousand times as much as the rounding.
        """
        return self.single and (self.drops_double or self.fitting is not None)
