"""The stages of a solve in their order."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ctgpu._backends import select
from ctgpu._backends.team import Team
from ctgpu._driver import presets, ranks
from ctgpu._driver.calculation import Calculation, OnSolved, Solved
from ctgpu._driver.checkpoint import Checkpoint, Saved
from ctgpu._driver.collector import collecting_rarely
from ctgpu._driver.each import as_state, checkpoint_of, combined, is_each
from ctgpu._driver.log import Clock, Log
from ctgpu._driver.problem_of import problem_of
from ctgpu._driver.progress import OnProgress
from ctgpu._driver.relax import Relaxed, check_relaxable, relaxed
from ctgpu._driver.shelf import Shelf
from ctgpu._equations.amplitudes import Snapshot
from ctgpu._errors import ConvergenceError, InputError, MemoryLimitError
from ctgpu._files.locks import claimed
from ctgpu._options import Options
from ctgpu._reference.eri.working import Fit
from ctgpu._reference.problem import Problem
from ctgpu._reference.sharing import require_same
from ctgpu._reference.states import state_weights
from ctgpu._reference.view.portrait import portrait_of
from ctgpu._result import Details, NaturalCut, Result
from ctgpu._solver.newton import Step

if TYPE_CHECKING:
    from ctgpu._backends.mpi import MpiTeam


def run(
    source: Any,
    options: Options,
    on_step: Callable[[Step], None] | None = None,
    *,
    on_state: Callable[[int, int], None] | None = None,
    on_progress: OnProgress | None = None,
    on_solved: OnSolved | None = None,
    guess: Snapshot | None = None,
    among: Team | None = None,
    shelf: Shelf | None = None,
) -> Result:
    """Solve with options that have been checked.

    Args:
        on_step: Sees each step with its total energy.
        on_state: With `root="each"`, is told which state of how many comes next.
        on_progress: Is told how far a long stage has come.
        on_solved: Is handed each converged solve's equations, before they are freed.
        guess: Amplitudes to start from, over the basis of `source`.
        among: The ranks that are running solves of their own at the same time.
        shelf: Holds plans from earlier calls with the same options.
    """
    clock = Clock()
    with collecting_rarely(), ExitStack() as stack:
        team = stack.enter_context(ranks.joined(options.comm))
        ranks.require_same_options(team, options)
        log = Log(source, options.verbose, silent=team.rank > 0)
        choice = log.note if options.backend == "auto" else log.info
        if among is not None and among.size > 1:  # keep to this rank's GPU and share of memory
            team.neighbours = among.neighbours
            backend = select.get_backend(options.backend, choice, cast("MpiTeam", among).seat)
            stack.enter_context(backend.session())
        else:
            backend = stack.enter_context(ranks.started(options.backend, team, choice))
        calculation = Calculation(
            options, backend, team, log, clock, on_step, shelf or Shelf(), on_solved, on_progress
        )
        presets.hint_once(options, log)
        weights: tuple[float, ...] = (1.0,)
        if is_each(options):
            with team.together():
                weights = state_weights(source)
            require_same(team, {"the number of states": len(weights)})
        if len(weights) > 1:
            result, failure = _each(calculation, source, weights, on_state)
        else:
            root = None if is_each(options) else options.root
            result, failure = _one(calculation, source, replace(options, root=root), guess)
        one = options.root if isinstance(options.root, int | np.integer) else None
        result = result._portrayed(team.on_first(lambda: portrait_of(source)), one)
    if failure:
        raise ConvergenceError(failure, result)
    if len(result.e_states) > 1:
        log.note("States: " + "  ".join(f"{energy:.10f}" for energy in result.e_states))
    return result


def _each(
    calculation: Calculation,
    source: Any,
    weights: tuple[float, ...],
    on_state: Callable[[int, int], None] | None,
) -> tuple[Result, str]:
    """A solve for each state. One that fails does not stop the others."""
    options, team = calculation.options, calculation.team
    solves: list[Result | None] = []
    failures, errors, fits = [], [], list[Fit]()
    for root in range(len(weights)):
        calculation.log.note(f"State {root} of 0 to {len(weights) - 1}")
        if on_state is not None:
            on_state(root, len(weights))
        own = replace(options, root=root, checkpoint=checkpoint_of(options.checkpoint, root))
        before = calculation.clock.read()
        try:
            result, failure = as_state(root, partial(_one, calculation, source, own, None, fits))
        except (InputError, MemoryLimitError, np.linalg.LinAlgError) as error:
            if team.size > 1 and not cast("MpiTeam", team).agrees_on(error):
                raise
            errors.append(error)
            solves.append(None)
            failure = str(error)
        else:
            spent = {stage: t - before.get(stage, 0.0) for stage, t in result.timings.items()}
            solves.append(replace(result, timings=spent))
        failures += [f"State {root}: {failure}"] if failure else []
    if len(errors) == len(solves):
        raise errors[0]
    if 0 < len(failures) < len(solves):
        failures.append("The other states converged, and their energies are in the result.")
    return combined(solves, weights, calculation.clock.read()), "\n".join(failures)


def _one(
    calculation: Calculation,
    source: Any,
    options: Options,
    guess: Snapshot | None,
    fits: list[Fit] | None = None,
) -> tuple[Result, str]:
    """One transformation. Returns its result, and the message of its failure if it failed."""
    team, log = calculation.team, calculation.log
    with calculation.clock("reference"):
        problem = problem_of(source, options, log.note, team, fits, calculation.backend)
    options = presets.suited(options, problem)
    calculation, checkpoint, saved = replace(calculation, options=options), None, None
    with ExitStack() as stack:
        with team.together():
            check_relaxable(problem, options)
            if options.checkpoint is not None and team.rank == 0:
                stack.enter_context(claimed(options.checkpoint))
                checkpoint = Checkpoint(options.checkpoint, problem, options)
                saved = checkpoint.load()
        saved = team.share(saved)
        spaces = ", ".join(f"{n} {name}" for name, n in _spaces(problem).items())
        log.note(f"{options.label} with {spaces} orbitals")
        if saved is not None:
            log.note(f"Resuming from step {saved.step.index} of {options.checkpoint}")
        elif guess is not None:
            saved = Saved(Step(index=1, energy=0.0, residual=0.0, seconds=0.0), guess)
        first = calculation.solve(problem, saved, checkpoint)
    final = relaxed(calculation, problem, first)
    result = _result(calculation, problem, first, final)
    if final.failure:
        return result, (
            f"{options.label} did not converge (residual {result.residual:.1e} after "
            f"{result.n_steps} steps): {final.failure}"
        )
    log.note(f"E({options.label}) = {result.e_tot:.10f}  E_corr = {result.e_corr:.10f}")
    return result, ""


def _spaces(problem: Problem) -> dict[str, int]:
    counts = {"core": problem.n_core, "active": problem.n_active, "virtual": problem.n_virtual}
    return {"frozen": int(problem.n_frozen)} | {name: int(sum(n)) for name, n in counts.items()}


def _result(calculation: Calculation, problem: Problem, first: Solved, final: Relaxed) -> Result:
    options, last = calculation.options, final.solves[-1]
    parts = dict(first.parts)
    if options.relax and problem.rediagonalise is not None:
        parts["relaxation"] = final.energy - first.total
    tau, kept = options.natural_virtuals, sum(last.problem.n_virtual)
    cut = NaturalCut(tau, kept, sum(problem.n_virtual)) if tau else None
    details = Details(
        method=options.method() | {"relax": options.relax},
        spaces=_spaces(problem),
        labels=final.labels.tolist(),
        kept=last.kept,
        hamiltonian=None if final.failure else last.hamiltonian,
        n_electrons=problem.n_electrons,
        solution=last.solution,
        state=final.state,
        label=options.label,
        parts=parts,
        natural_virtuals=cut,
    )
    return Result(
        e_tot=final.energy,
        e_corr=final.energy - problem.e_ref,
        e_ref=problem.e_ref,
        e_unrelaxed=first.energy,
        e_states=final.energies,
        converged=not final.failure,
        residual=last.step.residual,
        n_steps=last.step.index,
        n_commutators=sum(solved.n_commutators for solved in final.solves),
        backend=calculation.backend.name,
        timings=calculation.clock.read(),
        _details=details,
        _stats=first.stats,
    )
