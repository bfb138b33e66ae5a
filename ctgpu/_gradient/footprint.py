"""The memory that a derivative takes beside that of its solve."""

from __future__ import annotations

import numpy as np

from ctgpu._driver.estimate import resources_of
from ctgpu._engine.tensors import Record
from ctgpu._equations.budget import MB, Cost
from ctgpu._equations.system import Equations
from ctgpu._files import host_memory
from ctgpu._gradient.coverage import UncoveredError
from ctgpu._options import Options
from ctgpu._reference.problem import Problem

_TERMS, _BARS, _VECTORS = 6, 3, 14
"""The terms of a usual series, the bars that are in use at a time, and the multipliers' vectors."""


def extra_bytes(equations: Equations, problem: Problem) -> tuple[int, int]:
    """About what one rank adds on its device, and on the host."""
    plans, n = equations.plans, len(problem.orbitals)
    width = np.dtype(plans.shape.precision.terms).itemsize
    copies = max(_TERMS, len(equations.transformation.nested.terms)) + _BARS
    held: list[tuple[Record, int]] = [(plans.compact, copies), (plans.ladder, copies)]
    held += [(plans.virtuals, 2 if plans.shape.fitting else 1), (plans.vector, 2 * _VECTORS)]
    if plans.shape.lean:
        held.append((plans.ovvv, 1))
    else:
        held += [(plans.ovvv, copies), (plans.singles_factors, copies)]
    device, staged = (
        sum(
            width * count * chunk.size
            for record, count in held
            for chunk in record.chunks
            if chunk.staged == on_host and chunk.owner in (None, plans.rank)
        )
        for on_host in (False, True)
    )
    pairs, fitting = n * (n + 1) // 2, int(problem.integrals.n_fitting)
    # Exact: the packed density, and as much for a batch of it. Fitted: two factors and two bars.
    return device, staged + 8 * (4 * fitting * pairs if fitting else pairs**2)


def require_memory(equations: Equations, problem: Problem, options: Options) -> None:
    """Refuse a derivative that would exceed what is free, or `max_memory`."""
    backend, plans, sharers = equations.backend, equations.plans, equations.machine.team.neighbours
    device, host = extra_bytes(equations, problem)
    room: float = host_memory.available(sharers) if backend.on_host else backend.free_memory()
    if options.max_memory is not None:
        solve = Cost(plans, resources_of(plans.orbitals, options, backend.name, room)).solver
        room = min(room, options.max_memory * MB - solve)
    needs = [(device + host, room)]
    if not backend.on_host:
        needs = [(device, room), (host, host_memory.available(sharers))]
    for need, free in needs:
        if need > free:
            raise UncoveredError(
                f"it needs {need / MB:.0f} MB more than the solve, and {max(free, 0) / MB:.0f} are "
                "left (raise max_memory, or use density_fit or lean)"
            )
