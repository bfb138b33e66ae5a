"""One solve of one problem, from planning to the effective Hamiltonian."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from ctgpu._arrays import Real
from ctgpu._backends.base import Array, Backend
from ctgpu._backends.team import Team
from ctgpu._driver.advice import before_solving, gives_up_early, may_guess, on_failure, on_success
from ctgpu._driver.checkpoint import Checkpoint, Saved
from ctgpu._driver.fourth_order import FourthOrder, distrust
from ctgpu._driver.log import Clock, Log
from ctgpu._driver.progress import OnProgress
from ctgpu._driver.set_up import Ready, set_up
from ctgpu._driver.shelf import Shelf
from ctgpu._engine.machine import Machine
from ctgpu._equations.amplitudes import Snapshot, restore
from ctgpu._equations.diagnosis import (
    Kept,
    Soft,
    kept_directions,
    soft_direction,
    strongest_direction,
)
from ctgpu._equations.effective import ActiveOperator, ActiveState, active_blocks, turned
from ctgpu._equations.properties import Solution
from ctgpu._equations.system import Equations
from ctgpu._errors import warn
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
    problem: Problem
    """The one that was solved: with natural virtuals, it has only those that are kept."""
    parts: dict[str, float]
    """What is added to the energy of `step`."""

    @property
    def energy(self) -> float:
        """The total energy in the unrelaxed reference, without the fourth-order terms."""
        return self.problem.e_ref + self.step.energy + self.parts.get("increment", 0.0)

    @property
    def total(self) -> float:
        """The same with them."""
        return self.problem.e_ref + self.step.energy + sum(self.parts.values())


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
    on_progress: OnProgress | None = None
    _warned: bool = field(default=False, init=False)

    def solve(self, problem: Problem, start: Saved | None, checkpoint: Checkpoint | None) -> Solved:
        """Solve from `start` or from zero, saving each step if there is a checkpoint."""
        self.clock.follow(self.backend)
        solved, fourth = self._amplitudes(problem, start, checkpoint)
        if fourth is None:
            return solved
        step, t, h = solved.step, solved.solution.amplitudes, solved.hamiltonian

        def save(sums: dict[str, Real]) -> None:
            if checkpoint is not None:
                with self.clock("checkpoint"):
                    checkpoint.save(step, t, sums)

        same = start if start is not None and start.step.index == step.index else None
        parts = fourth.parts(same, save, self.log, self.on_progress)
        self.log.note(f"  pairs {parts['pairs']:.10f}  triples {parts['triples']:.10f}")
        correlation = solved.energy + sum(parts.values()) - problem.e_ref
        if (warning := distrust(parts, correlation, t, solved.problem)) and self.team.rank == 0:
            warn(warning)
        assert h is not None
        h = h._replace(constant=h.constant + sum(parts.values()))
        return replace(solved, hamiltonian=h, parts=solved.parts | parts)

    def _amplitudes(
        self, problem: Problem, start: Saved | None, checkpoint: Checkpoint | None
    ) -> tuple[Solved, FourthOrder | None]:
        """When this returns, the memory of the iterations is free."""
        options, machine = self.options, Machine(self.backend, self.team, self.clock)
        ready = set_up(problem, options, machine, self.log, self.shelf)
        equations, cost, problem, *_ = ready
        soft = soft_direction(equations.directions)
        if soft is not None and not self._warned and self.team.rank == 0:
            self._warned = True
            warn(before_solving(soft, options))
        y = equations.vector()
        if start is not None:
            restore(y, start.amplitudes, equations, problem)
            self.team.broadcast(y, 0)

        def report(step: Step) -> None:
            # Partial sums in the file belong to the amplitudes that are there.
            unchanged = start is not None and start.sums and step.index == start.step.index
            if checkpoint is not None and not unchanged:
                with self.clock("checkpoint"):
                    checkpoint.save(step, Snapshot.of(equations, problem))
            step = replace(step, energy=problem.e_ref + ready.increment + step.energy)
            self.log.note(
                f"  step {step.index:2d}  E = {step.energy:.10f}  residual {step.residual:.2e}"
                f"  {step.seconds:7.2f} s"
            )
            if self.on_step is not None:
                self.on_step(step)

        with self.clock("solver"):
            depths = SHALLOW if cost.resources.short_history else DEEP
            impatient, foresight = gives_up_early(soft, options), may_guess(options)
            newton = Newton(equations, options.conv_tol, impatient, depths, foresight)
            outcome = newton.solve(
                y, options.max_steps, report, self.log.note, start and start.step
            )
        if outcome.failure:
            equations.begin(y)
        solved = self._solved(ready, outcome, self._judge(equations, y, outcome, soft))
        if solved.failure:
            return solved, None
        if self.on_solved is not None:
            self.on_solved(equations, y, problem)
        return solved, FourthOrder(equations, problem, cost.pairs) if options.triples else None

    def _solved(self, ready: Ready, outcome: Outcome, failure: str) -> Solved:
        """What the host keeps of equations that hold their last series."""
        (equations, cost, problem, increment, peak), options = ready, self.options
        series, tiling = equations.transformation, cost.plans.tiling
        reference, u = ActiveState.of(problem), problem.active_rotation
        hamiltonian = None
        if not failure:
            blocks = active_blocks(self.backend, cost.plans.orbitals, series.total)
            f, v = (turned(x, u) for x in blocks)
            mean = problem.e_ref + increment + outcome.step.energy
            hamiltonian = self.team.share(ActiveOperator.from_normal_order(mean, f, v, reference))
        solution = Solution(
            Snapshot.of(equations, problem),
            options.decomposition,
            options.lean,
            len(tiling.tiles),
            tiling.staged,
            problem.occupations,
            problem.dm2,
            problem.frozen_orbitals,
            u,
            reference,
        )
        stats = {
            "commutator_flops": {"float64": 0, "float32": 0, **series.nested.flops},
            "jacobian_products": equations.n_products,
            "predicted_bytes": peak,
            "solver_bytes": cost.solver,
            "tiles": len(tiling.tiles),
            "staged_bytes": cost.staged,
        }
        count, kept = series.n_commutators + equations.n_products, kept_directions(equations)
        parts = {"increment": increment} if options.natural_virtuals else {}
        step = outcome.step
        return Solved(step, failure, hamiltonian, solution, kept, count, stats, problem, parts)

    def _judge(self, equations: Equations, y: Array, outcome: Outcome, soft: Soft | None) -> str:
        """Name the intruder in a failure, and warn of one in a success."""
        strongest = strongest_direction(equations, y)
        if outcome.failure:
            advice = on_failure(strongest, soft, outcome.stalled, self.options)
            return f"{outcome.failure}. {advice}"
        if (warning := on_success(strongest, self.options)) and self.team.rank == 0:
            warn(warning)
        return ""
