"""Compiled plans, kept for later solves of the same size: of other states, or geometries."""

from __future__ import annotations

from typing import Any

from ctgpu._backends.team import Team
from ctgpu._equations import budget, economy
from ctgpu._equations.shape import Shape
from ctgpu._reference.problem import Problem
from ctgpu._theory.orbitals import Orbitals


class Shelf:
    """Plans read the occupations from their `Orbitals`, so only one solve may use it at a time."""

    def __init__(self) -> None:
        self._orbitals: dict[Any, Orbitals] = {}
        self._costs: dict[Any, budget.Cost] = {}

    def orbitals(self, problem: Problem) -> Orbitals:
        """The one object for a problem's spaces, now with its occupations."""
        counts = problem.n_core, problem.n_active, problem.n_virtual
        if counts not in self._orbitals:
            self._orbitals[counts] = Orbitals(*counts)
        self._orbitals[counts].occupy(problem.occupations)
        return self._orbitals[counts]

    def cheapest_fit(self, shape: Shape, resources: budget.Resources, team: Team) -> budget.Cost:
        """The plans of an earlier solve if they still fit on every rank, and otherwise new ones."""
        key = shape, resources.ranks, resources.density
        kept = self._costs.get(key)
        fits = kept is not None and kept.peak <= resources.device
        if kept is not None and resources.host is not None:
            fits = fits and kept.host <= resources.host
        if not all(team.gather(fits)):
            self._costs[key] = economy.cheapest_fit(shape, resources, team)
        return self._costs[key]
