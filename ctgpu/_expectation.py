"""Expectation values of one-body operators in the state of a finished solve."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctgpu._backends import select
from ctgpu._equations.effective import ActiveState
from ctgpu._equations.properties import Solution
from ctgpu._equations.transformation import Transformation
from ctgpu._errors import InputError
from ctgpu._solver.series import sum_series

_TOLERANCE = 1e-9


class DivergentSeriesError(ArithmeticError):
    """The series for an operator has no sum."""


def expectation_values(
    operator: ArrayLike, solution: Solution, state: ActiveState, backend_name: str
) -> NDArray[np.float64]:
    """`<exp(-A) O exp(A)>` for a matrix over the reference's basis, or for each of a stack."""
    matrices = _checked_operator(operator, len(solution.amplitudes.orbitals))
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    # Each is scaled to order one, so that one tolerance serves any units.
    scales = [float(np.abs(matrix).max()) or 1.0 for matrix in flat]
    symmetric = ((m + m.T) / (2 * scale) for m, scale in zip(flat, scales, strict=True))

    def summed(series: Transformation) -> None:
        if not np.isfinite(sum_series(series, _TOLERANCE, 0.0).remainder):
            raise DivergentSeriesError("The series for this operator does not converge.")

    backend = select.get_backend(backend_name, lambda line: None)
    with backend.session():
        transformed = solution.transformed(backend, symmetric, summed)
        values = np.array([each.expectation(state) for each in transformed])
    return np.asarray(values * scales).reshape(matrices.shape[:-2])


def _checked_operator(operator: ArrayLike, n: int) -> NDArray[np.float64]:
    try:
        matrices = np.asarray(operator)
    except ValueError:
        matrices = np.asarray(None)
    if matrices.dtype.kind not in "fiub" or not np.isfinite(matrices).all():
        raise InputError("The operator must be an array of real, finite numbers.")
    if matrices.shape[-2:] != (n, n):
        raise InputError(
            f"The operator has shape {matrices.shape}, but the reference's basis has {n} "
            f"functions. Give a matrix of shape ({n}, {n}), or a stack of them."
        )
    return matrices.astype(np.float64)
