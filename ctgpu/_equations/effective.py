"""A transformed operator, as it acts within the active space."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ctgpu._arrays import Real
from ctgpu._backends.base import Array, Backend
from ctgpu._reference.problem import Problem
from ctgpu._theory.operators import Operator
from ctgpu._theory.orbitals import Orbitals


class ActiveState(NamedTuple):
    """`D1[p,q]` and `D2[p,q,r,s]` over the active orbitals."""

    d1: Real
    d2: Real

    @classmethod
    def of(cls, problem: Problem) -> ActiveState:
        """A problem's densities, in the caller's active orbitals."""
        active = np.concatenate(
            [
                np.repeat([False, True, False], n)
                for n in zip(problem.n_core, problem.n_active, problem.n_virtual, strict=True)
            ]
        )
        u = problem.active_rotation
        return cls(turned(np.diag(problem.occupations[active]), u), turned(problem.dm2, u))


class ActiveOperator(NamedTuple):
    """`constant + h[p,q] E^p_q + v[p,q,r,s] E^pq_rs / 2`, with the core filled."""

    constant: float
    h: Real
    v: Real

    @classmethod
    def from_normal_order(cls, mean: float, f: Real, v: Real, state: ActiveState) -> ActiveOperator:
        """The operator whose normal-ordered form in `state` is `(mean, f, v)`."""
        h = f - np.einsum("qs,pqrs->pr", state.d1, v - v.swapaxes(2, 3) / 2)
        return cls(mean - cls(0.0, h, v).expectation(state), h, v)

    def expectation(self, state: ActiveState) -> float:
        """The mean value in a state."""
        return float(self.constant + np.vdot(self.h, state.d1) + np.vdot(self.v, state.d2) / 2)

    def eri(self) -> Real:
        """The two-body part in chemists' order."""
        return np.ascontiguousarray(self.v.transpose(0, 2, 1, 3))


def turned(tensor: Real, u: Real) -> Real:
    """A tensor over working active orbitals, in the caller's."""
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, u, (0, 1))
    return tensor


def active_blocks(backend: Backend, orbitals: Orbitals, operator: Array) -> tuple[Real, Real]:
    """The all-active parts of the first chunk of an operator, on the host."""
    active, record = orbitals.active.positions(orbitals.holes), Operator.singly_external(orbitals)
    f, v = (
        block.layout.to_dense(backend.download(block.of(operator)))[
            np.ix_(*[active] * len(block.axes))
        ]
        for block in (record.f.blocks[0], record.v.blocks[0])
    )
    return f, v
