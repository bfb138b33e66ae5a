"""The types of host arrays, and the packing of their index pairs."""

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


def pair(p: Index, q: Index) -> Index:
    """The position of `(p, q)` or `(q, p)` in a packed lower triangle."""
    high = np.maximum(p, q)
    return high * (high + 1) // 2 + np.minimum(p, q)
