"""The cost of a solve that is not run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ctgpu._backends.team import Team
from ctgpu._driver.estimate import Estimate, device_of, needs_dm3, resources_of, shape_of
from ctgpu._driver.problem_of import problem_of
from ctgpu._equations import natural
from ctgpu._equations.economy import cheapest_fit
from ctgpu._options import Options
from ctgpu._reference.ci.density_work import DensityWork, density_work
from ctgpu._theory.orbitals import Orbitals


def estimate_shape(
    n_core: Sequence[int],
    n_active: Sequence[int],
    n_virtual: Sequence[int],
    options: Options,
    n_fitting: int = 0,
    *,
    n_electrons: Sequence[int] | None = None,
    ranks: int | None = None,
    states: int = 1,
) -> Estimate:
    """The cost for so many orbitals in each irrep, with no reference at hand."""
    orbitals, n_fitting = Orbitals(n_core, n_active, n_virtual), int(n_fitting)
    name, free = device_of(options)
    ranks = ranks or (options.comm.Get_size() if options.comm is not None else 1)
    resources = resources_of(orbitals, options, name, free, n_electrons=n_electrons, ranks=ranks)
    rank = 3 if needs_dm3(orbitals, options) else 2
    work = density_work(n_active, n_electrons, rank, states) if n_electrons else DensityWork()
    if not options.natural_virtuals:
        return Estimate.of(
            cheapest_fit(shape_of(orbitals, options, n_fitting), resources), name, work
        )
    electrons = 2 * sum(n_core) + sum(n_electrons or n_active)
    kept = natural.likely_counts(orbitals, electrons, options.natural_virtuals)
    shape = shape_of(Orbitals(n_core, n_active, kept), options, n_fitting)
    found = Estimate.of(cheapest_fit(shape, resources), name, work)
    least = natural.least_memory(orbitals, n_fitting, resources)
    remark = (
        f"Only the solve can tell how many natural virtual orbitals it keeps. These figures assume "
        f"{sum(kept)} of {sum(n_virtual)}.\nFinding them takes at least {least / 1e6:.0f} MB."
    )
    return replace(
        found,
        fits=found.fits and least <= found.available,
        peak_bytes=max(found.peak_bytes, least),
        remarks=[*found.remarks, remark],
    )


def estimate(source: Any, **given: Any) -> Estimate:
    """The cost of `solve` with the same arguments."""
    options = Options.parse(given)
    problem = problem_of(source, options, lambda line: None, Team())
    counts = problem.n_core, problem.n_active, problem.n_virtual
    n_electrons = problem.n_electrons if problem.rediagonalise else None
    return estimate_shape(
        *counts,
        options,
        problem.integrals.n_fitting,
        n_electrons=n_electrons,
        states=sum(w > 0 for w in problem.weights),
    )
