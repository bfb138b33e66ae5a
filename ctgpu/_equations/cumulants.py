"""The two-body densities that the terms and the overlaps read."""

from __future__ import annotations

import numpy as np

from ctgpu._arrays import Real
from ctgpu._engine.machine import Machine
from ctgpu._equations.holdings import Both, Held
from ctgpu._equations.plans import Plans


def mean_field(occupations: Real) -> Real:
    """`G[p,q,r,s] = D1[p,r] D1[q,s] - D1[p,s] D1[q,r] / 2` in natural orbitals."""
    p, q = np.indices((len(occupations),) * 2)
    g = np.zeros((len(occupations),) * 4)
    g[p, q, p, q] = np.outer(occupations, occupations)
    g[p, q, q, p] -= np.outer(occupations, occupations) / 2
    return g


def cumulants(machine: Machine, plans: Plans, occupations: Real, dm2: Real) -> tuple[Both, Both]:
    """The plans' `cumulant` and `contracted` records."""
    orbitals = plans.orbitals
    dense = {plans.cumulant: dm2 - mean_field(occupations[orbitals.active.positions(orbitals.all)])}
    if plans.contracted is not plans.cumulant:
        dense[plans.contracted] = (
            mean_field(occupations[orbitals.holes.positions(orbitals.all)]) / 3
        )
    stored = {}
    for record, values in dense.items():
        flat = machine.backend.upload(record.k.blocks[0].layout.from_dense(values))
        stored[record] = Held.up_to(record).filled(machine, [flat])
    return stored[plans.cumulant], stored[plans.contracted]
