"""The diagonal of the model Jacobian, by which the solver divides. It cannot move an energy."""

from __future__ import annotations

import numpy as np

from ctgpu._arrays import Real
from ctgpu._equations.directions import Directions
from ctgpu._theory.excitations import EXCITATIONS

_FLOOR = 0.3
"""The smallest denominator, in hartree."""


def denominators(directions: Directions) -> Real:
    """One for each element of a vector. It is infinite where that holds no direction."""
    vector = directions.plans.vector
    flat = np.full(vector.chunks[0].size, np.inf)
    for k, spectrum in directions.spectra.items():
        block, outer = vector.classes[k].blocks[0], directions.outer_gaps(k)
        for h, matrix in enumerate(block.layout.matrices(block.of(flat))):
            gaps = outer[h][:, None] + spectrum.energies[h]
            values = np.maximum(gaps, _FLOOR) * spectrum.scales[h] ** 2
            if directions.is_contracted(EXCITATIONS[k]):
                np.fill_diagonal(matrix, values.diagonal())
            else:
                matrix[:, : values.shape[1]] = values
    return flat
