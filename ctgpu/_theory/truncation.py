"""Which directions of an overlap and which virtual orbitals are kept, and how they fade out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_LARGEST_SHIFT = 1e8
"""In hartree. A direction shifted further adds under 1e-12 Eh, and would spoil the rounding."""
_LARGEST_VIRTUAL_SHIFT = 1e5
"""In hartree. Dropping an orbital at this shift moves the energy by about 3e-5 Eh times `tau`."""
_VIRTUAL_FADE = 0.75, 2.0
"""The occupations, over `tau`, between which a virtual orbital fades in."""
_VIRTUAL_GAP = 8.0
"""In hartree: about what an excitation into such an orbital costs, so that its weight follows `f`.
With much less, the orbital would come in at the very start of the fade."""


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


def virtual_shifts(
    densities: list[NDArray[np.float64]], tau: float
) -> list[tuple[NDArray[np.float64], NDArray[np.float64]]]:
    """For the virtual density of each irrep, the natural orbitals that are kept and their shifts.

    (N4) The fade is `8 (1 - f) / f` with `f = x²(3 - 2x)`, as `x` goes from 0 to 1 with `log n`.
    """
    found, (low, high) = [], _VIRTUAL_FADE
    for density in densities:
        n, vectors = np.linalg.eigh(density)
        x = np.log(np.clip(n / tau, low, high) / low) / np.log(high / low)
        f = x * x * (3 - 2 * x)
        kept = _VIRTUAL_GAP * (1 - f) < _LARGEST_VIRTUAL_SHIFT * f
        found.append((vectors[:, kept], _VIRTUAL_GAP * (1 - f[kept]) / f[kept]))
    return found
