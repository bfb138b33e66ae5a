"""What is computed or held in single precision. `docs/architecture.md` has the same as a table.

The energy, the residual and the amplitudes are always in double precision, and a Jacobian product
and the last term of a series always in single. All else is decided here.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ctgpu._theory.orbitals import Orbitals

DOUBLE, SINGLE = np.float64, np.float32
Dtype: TypeAlias = type[np.float64] | type[np.float32]

ROUNDING = 3e-7
"""Twice the relative error that single precision leaves in a term and all that follow it."""
_COARSE = 1e-5
"""A `conv_tol` that is a hundred times the rounding of later terms in single precision."""
_MANY = 2.5e5
"""The elements of an oovv block above which a solve is large: its rounding errors cancel."""
_LARGE, _CLEAR = 1000, 1e-3
"""The order of an overlap, and its lowest eigenvalue in use, from which single precision serves."""


def is_large(orbitals: Orbitals) -> bool:
    """Whether a solve counts as large."""
    return (orbitals.holes.size * orbitals.virtual.size) ** 2 > _MANY * orbitals.order


@dataclass(frozen=True)
class Precision:
    """The choices of one solve. By default, only late terms of a series are in single precision."""

    terms: Dtype = DOUBLE
    """The most that a term gets. If single, what the residual reads of the first is redone."""
    integrals: Dtype = DOUBLE
    """The best copy of the bare ovov, ovvo, ovvv and vvvv blocks, or of their fitting factors."""
    overlaps: Dtype = DOUBLE
    """The least that a large overlap gets."""

    @classmethod
    def chosen(cls, orbitals: Orbitals, conv_tol: float, fitted: bool) -> Precision:
        """Fitted integrals need no more than the terms: a fit errs far more than rounding does."""
        if conv_tol < _COARSE:
            return cls()
        terms = SINGLE if is_large(orbitals) else DOUBLE
        return cls(terms, terms if fitted else DOUBLE, SINGLE)

    def short_of_memory(self) -> Precision:
        """Exact integrals get no more than the terms either."""
        return replace(self, integrals=self.terms)

    def of_term(self, slack: float) -> Dtype:
        """For a term of the series that may have the relative error `slack`."""
        return SINGLE if slack > ROUNDING else self.terms

    def of_overlap(self, order: int, lowest: float, smooth: bool, on_host: bool) -> Dtype:
        """For diagonalising an overlap whose eigenvalues are used from `lowest` up.

        Single precision changes its elements by about 1e-7. With a smooth fade, far above that
        level, the energy follows continuously, and with so many elements the errors cancel.
        """
        suits = on_host and smooth and lowest >= _CLEAR and order >= _LARGE
        return self.overlaps if suits else DOUBLE
