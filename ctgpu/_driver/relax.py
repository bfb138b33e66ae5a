"""Rediagonalising the reference in the effective Hamiltonian."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ctgpu._arrays import Index
from ctgpu._driver.calculation import Calculation, Solved
from ctgpu._driver.checkpoint import Saved
from ctgpu._equations.effective import ActiveState
from ctgpu._errors import InputError, warn
from ctgpu._options import Options
from ctgpu._reference.problem import Problem, States

_MOST_CYCLES = 30
_RECOGNISABLE = 0.5**0.5
"""A relaxed state that overlaps its reference by less has changed its character."""


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The final energies, the state that they belong to, and the solves that led there."""

    energy: float
    energies: tuple[float, ...]
    state: ActiveState
    labels: Index
    solves: list[Solved]
    failure: str


def check_relaxable(problem: Problem, options: Options) -> None:
    """Refuse, before the solve, what could not be done after it."""
    if options.triples and len(problem.weights) > 1:
        raise InputError(
            "The triples belong to one state, and this reference is an average that would share "
            'one transformation. Use root="each", or choose one root.'
        )
    if problem.rediagonalise is not None:
        return
    cure = "Diagonalise result.effective_hamiltonian() with the reference's own solver instead"
    if options.triples:
        warn(
            "This reference has only densities and no CI vector, so L-CTSD(QT) lacks its "
            f"relaxation, without which its errors double. {cure}: that eigenvalue has it."
        )
    elif options.relax:
        raise InputError(f"relax needs CI vectors, and this reference has only densities. {cure}.")
    if len(problem.weights) > 1:
        warn(f"This reference has no CI vectors, so e_states holds only their mean. {cure}.")


def _diagonalised(calculation: Calculation, problem: Problem, solved: Solved) -> States:
    assert problem.rediagonalise is not None and solved.hamiltonian is not None
    h = solved.hamiltonian
    with calculation.clock("relaxation"):
        states = problem.rediagonalise(h.constant, h.h, h.eri())
    # The states of an average are expected to mix among themselves.
    if len(problem.weights) == 1 and states.overlaps[0] < _RECOGNISABLE:
        warn(
            f"The relaxed state overlaps the reference by only {states.overlaps[0]:.2f}. Use a "
            "reference that is averaged over the states that mix."
        )
    return states


def relaxed(calculation: Calculation, problem: Problem, solved: Solved) -> Relaxed:
    """Go on from the first solve as far as `relax` and the reference's states call for."""
    options, solves = calculation.options, [solved]
    previous = np.inf
    for cycle in range(1, _MOST_CYCLES + 1):
        energy = solved.total
        found = Relaxed(
            energy,
            (energy,),
            solved.solution.reference,
            solved.problem.labels,
            solves,
            solved.failure,
        )
        wanted = options.relax or len(problem.weights) > 1
        if solved.failure or not wanted or problem.rediagonalise is None:
            return found
        states = _diagonalised(calculation, problem, solved)
        found = replace(found, energies=tuple(map(float, states.energies)))
        if not options.relax:
            return found
        with calculation.clock("relaxation"):
            following = states.problem()
        energy = float(np.dot(problem.weights, states.energies))
        found = replace(found, energy=energy, state=ActiveState.of(following))
        calculation.log.note(f"Relaxation {cycle}: E = {energy:.10f}")
        change = abs(energy - previous)
        if options.relax == "once" or change < options.conv_tol / 100:
            return found
        if cycle < _MOST_CYCLES:
            start = Saved(
                replace(solved.step, residual=0.0, final=False), solved.solution.amplitudes
            )
            problem, previous = following, energy
            solved = calculation.solve(problem, start, None)
            solves.append(solved)
    return replace(
        found,
        failure=f"the relaxed energy still changes by {change:.1e} Eh after {_MOST_CYCLES} cycles. "
        'Use relax="once", or a reference that is averaged over the states that mix.',
    )
