"""Which directions of an overlap matrix are kept, and how they fade out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_LARGEST_SHIFT = 1e8
"""In hartree. A direction shifted further adds under 1e-12 Eh, and would spoil the rounding."""


@dataclass(frozen=True)
class Truncation:
    """The thresholds on the eigenvalue `s`, and whether they are a fade or a cut."""

    smooth: bool
    tau_s: float
    tau_d: float

    def lowest(self, threshold: str) -> float:
        """No direction with a smaller eigenvalue is kept."""
        return float(getattr(self, threshold)) / (10 if self.smooth else 1)

    def shifts(self, s: NDArray[np.float64], threshold: str) -> NDArray[np.float64]:
        """The level shift of each direction in hartree: infinite for one that is dropped.

        The fade is `(1 - f) / f` with `f = x²(3 - 2x)` and `x = clip(log10(10 s / tau) / 2, 0, 1)`.
        """
        tau = getattr(self, threshold)
        if not self.smooth:
            return np.where(s > tau, 0.0, np.inf)
        x = np.minimum(np.log10(np.maximum(10 * s / tau, 1)) / 2, 1)
        f = x * x * (3 - 2 * x)
        kept = f * _LARGEST_SHIFT > 1
        return np.where(kept, (1 - f) / np.where(kept, f, 1), np.inf)
