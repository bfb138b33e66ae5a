"""What the solver needs of the equations. It knows neither blocks nor back ends."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

Vector = Any
FRESH_TERMS = (2, 3, 4)
"""After so many terms, a series can be finished with the terms of an earlier one."""


class Series(Protocol):
    """A sum of nested commutators that has been started."""

    rounding: float
    """The relative error of a last term."""

    def add_term(self, slack: float, last: bool) -> float:
        """Add the next term, which may have the relative error `slack`, and return its size."""

    def add_earlier_terms(self, length: int) -> None:
        """Finish a series of so many terms with the rest as they were last computed."""


class Solvable(Series, Protocol):
    """A residual that is evaluated through a series, and its approximate Jacobian."""

    def vector(self, dtype: DTypeLike = np.float64) -> Vector:
        """An uninitialised vector."""

    def combine(self, out: Vector, weights: Sequence[float], vectors: Sequence[Vector]) -> None:
        """`out = sum(w * v)`. `out` may be the first of the vectors."""

    def dots(self, x: Vector, vectors: Sequence[Vector]) -> NDArray[np.float64]:
        """The products of one vector with several."""

    def largest(self, x: Vector) -> float:
        """The largest magnitude in a vector."""

    def precondition(self, out: Vector, x: Vector) -> None:
        """Apply a cheap inverse of the Jacobian."""

    def begin(self, y: Vector) -> None:
        """Start the series for the amplitudes `y`."""

    def residual(self, out: Vector, y: Vector) -> None:
        """The residual of the series so far."""

    def energy(self, y: Vector, work: Sequence[Vector]) -> float:
        """The correlation energy of the series so far. The two vectors `work` are overwritten."""

    def linearise(self, dressing: float) -> None:
        """Take the Jacobian from `H + dressing * (H̄ - H)`, until the next `begin`.

        That ends the series: only another `linearise` may still read it.
        """

    def jacobian(self, out: Vector, x: Vector) -> None:
        """The product of the Jacobian with a vector."""
