"""What the directions and the amplitudes say of a solve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ctgpu._backends.base import Array
from ctgpu._model.equations import Equations
from ctgpu._reference.problem import Real
from ctgpu._theory.excitations import EXCITATIONS


class Kept(NamedTuple):
    """The directions of one class, for each set of core and virtual orbitals."""

    name: str
    total: int
    kept: int
    faded: int
    """How many of those kept have a level shift."""


class Strongest(NamedTuple):
    """The direction that is furthest from being a small correction."""

    name: str
    threshold: str
    eigenvalue: float
    amplitude: float
    """The coefficient of the normalised excitation. That of its operator is larger by 1/√s."""

    @property
    def severity(self) -> float:
        """More than 1 for an intruder."""
        return float(self.amplitude / _tolerable(np.array(self.eigenvalue)))


def _tolerable(s: Real) -> Real:
    """One excitation with over 4 % of the weight belongs in the reference, and an operator
    with a coefficient over 1/2 makes the series for H̄ unreliable."""
    return np.minimum(0.2, 0.5 * np.sqrt(s))


def kept_directions(equations: Equations) -> list[Kept]:
    """For each class that has operators."""
    found = []
    for k, spectrum in equations.directions.spectra.items():
        kept = spectrum.shifts[np.isfinite(spectrum.shifts)]
        found.append(
            Kept(EXCITATIONS[k].name, len(spectrum.shifts), len(kept), int((kept > 0).sum()))
        )
    return found


def strongest_direction(equations: Equations, y: Array) -> Strongest | None:
    """The likeliest intruder, or None if there are no amplitudes."""
    flat, found = equations.backend.download(y), []
    for k, spectrum in equations.directions.spectra.items():
        excitation, block = EXCITATIONS[k], equations.plans.vector.classes[k].blocks[0]
        for h, matrix in enumerate(block.layout.matrices(block.of(flat))):
            s = spectrum.leading[h]
            sizes = np.abs(matrix[:, : len(s)]).max(axis=0, initial=0) * spectrum.scales[h]
            if sizes.any():
                z = np.argmax(sizes / _tolerable(np.where(sizes > 0, s, 1)))
                found.append(
                    Strongest(excitation.name, excitation.threshold, float(s[z]), float(sizes[z]))
                )
    return max(found, key=lambda direction: direction.severity, default=None)
