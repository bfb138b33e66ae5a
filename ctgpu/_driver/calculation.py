"""One solve of one problem, from planning to the effective Hamiltonian."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from ctgpu._backends.base import Array, Backend
from ctgpu._backends.team import Team
from ctgpu._driver.advice import before_solving, gives_up_early, on_failure, on_success
from ctgpu._driver.checkpoint import Checkpoint, Saved
from ctgpu._driver.estimate import needs_dm3, resources_of, shape_of
from ctgpu._driver.log import Clock, Log
from ctgpu._driver.shelf import Shelf
from ctgpu._engine.machine import Machine
from ctgpu._equations import budget, economy
from ctgpu._equations.amplitudes import Snapshot, restore
from ctgpu._equations.build import ActiveParts, build
from ctgpu._equations.diagnosis import (
    Kept,
    Soft,
    kept_directions,
    soft_direction,
    strongest_direction,
)
from ctgpu._equations.effective import ActiveOperator, ActiveState, active_blocks, turned
from ctgpu._equations.integrals import Factors
from ctgpu._equations.properties import Solution
from ctgpu._equations.system import Equations
from ctgpu._errors import InputError, warn
from ctgpu._options import Options
from ctgpu._reference.problem import Problem
from ctgpu._solver.newton import DEEP, SHALLOW, Newton, Outcome, Step

OnSolved = Callable[[Equations, Array, Problem], None]
"""Takes the equations, their solution and the problem. It may overwrite the series."""


@dataclass(frozen=True, eq=False)
class Solved:
    """The last step, and what can be had from it. There is a `hamiltonian` only on success."""

    step: Step
    failure: str
    hamiltonian: ActiveOperator | None
    solution: Solution
    kept: list[Kept]
    n_commutators: int
    stats: dict[str, Any]


@dataclass(eq=False)
class Calculation:
    """The setting that all solves of one call share."""

    options: Options
    backend: Backend
    team: Team
    log: Log
    clock: Clock
    on_step: Callable[[Step], None] | None
    shelf: Shelf = field(default_factory=Shelf)
    on_solved: OnSolved | None = None
    _warned: bool = field(default=False, init=False)

    def solve(self, problem: Problem, start: Saved | None, checkpoint: Checkpoint | None) -> Solved:
        """Solve from `start` or from zero, saving each step if there is a checkpoint."""
        options = self.options
        self.clock.follow(self.backend)
        equations, cost = self._set_up(problem)
        soft = soft_direction(equations.directions)
        if soft is not None and not self._warned and self.team.rank == 0:
            self._warned = True
            warn(before_solving(soft, options))
        y = equations.vector()
        if start is not None:
            restore(y, start.amplitudes, equations, problem)
            self.team.broadcast(y, 0)

        def report(step: Step) -> None:
            if checkpoint is not None:
                with self.clock("checkpoint"):
                    checkpoint.save(step, Snapshot.of(equations, problem))
            step = replace(step, energy=problem.e_ref + step.energy)
            self.log.note(
                f"  step {step.index:2d}  E = {step.energy:.10f}  residual {step.residual:.2e}"
                f"  {step.seconds:7.2f} s"
            )
            if self.on_step is not None:
                self.on_step(step)

        with self.clock("solver"):
            depths = SHALLOW if cost.resources.short_history else DEEP
            newton = Newton(equations, options.conv_tol, gives_up_early(soft, options), depths)
            outcome = newton.solve(
                y, options.max_steps, report, self.log.note, start and start.step
            )
        if outcome.failure:
            equations.begin(y)
        series = equations.transformation
        reference, u = ActiveState.of(problem), problem.active_rotation
        hamiltonian = None
        if not outcome.failure:
            f, v = (turned(x, u) for x in active_blocks(self.backend, cost.plans, series.total))
            mean = problem.e_ref + outcome.step.energy
            hamiltonian = self.team.share(ActiveOperator.from_normal_order(mean, f, v, reference))
        solution = Solution(
            Snapshot.of(equations, problem),
            options.decomposition,
            options.lean,
            len(cost.plans.tiling.tiles),
            cost.plans.tiling.staged,
            problem.occupations,
            problem.dm2,
            problem.frozen_orbitals,
            u,
            reference,
        )
        stats = {
            "commutator_flops": {"float64": 0, "float32": 0, **series.nested.flops},
            "jacobian_products": equations.n_products,
            "predicted_bytes": cost.peak,
            "solver_bytes": cost.solver,
            "tiles": len(cost.plans.tiling.tiles),
            "staged_bytes": cost.staged,
        }
        failure = self._judge(equations, y, outcome, soft)
        count = series.n_commutators + equations.n_products
        kept = kept_directions(equations)
        if self.on_solved is not None and not failure:
            self.on_solved(equations, y, problem)
        return Solved(outcome.step, failure, hamiltonian, solution, kept, count, stats)

    def _set_up(self, problem: Problem) -> tuple[Equations, budget.Cost]:
        options, backend, team = self.options, self.backend, self.team
        orbitals = self.shelf.orbitals(problem)
        with team.together():
            if problem.dm3 is None and needs_dm3(orbitals, options):
                if options.quadratic:
                    raise InputError(
                        "quadratic=True needs the active 3-RDM, which this reference does not "
                        "supply. Give it one."
                    )
                raise InputError(
                    'overlap="exact" needs the active 3-RDM, which this reference does not supply. '
                    'Give it one, or use overlap="cumulant", which needs only the 1- and 2-RDMs.'
                )
        resources = resources_of(
            orbitals,
            options,
            backend.name,
            backend.free_memory(),
            n_electrons=problem.n_electrons if problem.rediagonalise else None,
            ranks=team.size,
            sharers=team.neighbours,
            backend=backend,
            n_basis=len(problem.orbitals),
        )

        def planned(shape: Any) -> budget.Cost:
            with self.clock("planning"):
                cost = self.shelf.cheapest_fit(shape, resources, team)
                with team.together():
                    if not cost.fits():
                        raise budget.refuse(cost)
            return cost

        shape, factors = shape_of(orbitals, options, int(problem.integrals.n_fitting)), None
        if shape.fitting is not None:
            # How the fitting functions spread over the irreps shows only once they are computed.
            if any(team.gather(economy.is_hopeless(shape, resources))):
                planned(shape)
            with self.clock("integrals"):
                factors = Factors(problem.integrals.factors, orbitals, team, backend)
            shape = replace(shape, fitting=factors.space)
        cost = planned(shape)
        tiling = cost.plans.tiling
        self.log.info(
            f"Predicted peak {cost.peak / budget.MB:.0f} of {resources.device / budget.MB:.0f} MB"
            + f", in {len(tiling.tiles)} tiles" * bool(tiling.tiles)
        )
        for remark in cost.remarks():
            self.log.note(remark)
        machine = Machine(backend, team, self.clock)
        with_dm3 = bool(resources.density)
        active = ActiveParts(machine, shape, problem, with_dm3, options.thresholds, options.singles)
        equations = build(machine, cost, problem, factors, active)
        for kept in kept_directions(equations):
            self.log.info(f"  {kept.name}: {kept.kept} of {kept.total} directions kept")
        return equations, cost

    def _judge(self, equations: Equations, y: Array, outcome: Outcome, soft: Soft | None) -> str:
        """Name the intruder in a failure, and warn of one in a success."""
        strongest = strongest_direction(equations, y)
        if outcome.failure:
            advice = on_failure(strongest, soft, outcome.stalled, self.options)
            return f"{outcome.failure}. {advice}"
        if (warning := on_success(strongest, self.options)) and self.team.rank == 0:
            warn(warning)
        return ""
