"""The pairs and the triples of L-CTSD(QT), after a solve: their progress, restart and warning."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np

from ctgpu._arrays import Real
from ctgpu._driver.checkpoint import Saved
from ctgpu._driver.log import Log
from ctgpu._driver.progress import Meter, OnProgress
from ctgpu._equations.amplitudes import Snapshot
from ctgpu._equations.pair_energy import PairEnergy
from ctgpu._equations.precision import DOUBLE
from ctgpu._equations.system import Equations
from ctgpu._equations.triples_batches import virtual_tiles
from ctgpu._equations.triples_energy import Triples, TriplesParts
from ctgpu._reference.problem import Problem
from ctgpu._theory.orbitals import Orbitals

_SAVE_EVERY, _SAVE_SHARE = 10.0, 0.02
"""The fewest seconds between two saves, and the most of the time that saving may take."""
_SAME_TILE = 1e-6
"""The weight that the orbitals of a tile may have outside the tile of a stored sum."""
_LARGEST_SHARE = 0.06
"""Of the triples in the correlation energy. `docs/validation/accuracy.md` has the evidence."""
_STRONG, _LEFT_OUT = 0.3, 0.1
"""The unpaired electrons of a reference beyond its spin, and an amplitude with no active label.
A stretched H₁₀ chain in CAS(6,6) has 0.14 for the second, and is 22 mEh too low."""
_SUSPECTS, _SUSPECT = 6, 0.5
"""Of so many largest amplitudes, those that reach this share of the first name an orbital."""


class FourthOrder:
    """Holds what the two terms read of a solve, so that the rest of it can be freed first."""

    def __init__(self, equations: Equations, problem: Problem, pairs: PairEnergy) -> None:
        series = equations.transformation
        self.machine, self.problem, self.pairs = equations.machine, problem, pairs
        self._held: list[Any] = [series.bare, series.t[DOUBLE], equations.cumulant[DOUBLE]]

    def parts(
        self,
        start: Saved | None,
        save: Callable[[dict[str, Real]], None],
        log: Log,
        on_progress: OnProgress | None,
    ) -> dict[str, float]:
        """The two energies. `start` is a checkpoint of these very amplitudes, if there is one."""
        machine, (bare, t, cumulant) = self.machine, self._held
        self._held.clear()
        orbitals, dtype = bare.plans.orbitals, bare.plans.shape.precision.terms
        with machine.clock("pairs"):
            machine.reserve(self.pairs.scratch(np.dtype(dtype).itemsize), 0)
            given = bare.operator[dtype], bare.virtuals[dtype], t, cumulant
            pairs = sum(self.pairs.evaluate(machine, *given).values())
            machine.reserve(0, 0)
        with machine.clock("triples"):
            triples = Triples(machine, bare, t, self.problem)
            del bare, t, given
            state = machine.team.share(self._resumed(start, triples, orbitals, log))
            sums = _summed(triples, state, save, log, on_progress)
        return {"pairs": machine.team.share(pairs), "triples": TriplesParts.of(sums).total}

    def _resumed(self, start: Saved | None, triples: Triples, orbitals: Orbitals, log: Log) -> Real:
        """The number of batches, of those that are done, and their sums."""
        fresh = np.concatenate([[len(triples.batches), 0], np.zeros(triples.size)])
        if start is None or (state := start.sums.get("triples")) is None:
            return fresh
        alike = state.shape == fresh.shape and state[0] == fresh[0]
        if alike and (state[1] == state[0] or self._same_tiles(start.amplitudes, orbitals)):
            log.note(f"Resuming the triples after {state[1]:.0f} of {state[0]:.0f} batches")
            return state
        log.note("The stored triples are over other virtual orbitals, so they start afresh")
        return fresh

    def _same_tiles(self, stored: Snapshot, orbitals: Orbitals) -> bool:
        """A reference that was converged anew may have turned its degenerate orbitals."""
        problem = self.problem
        if stored.counts != (problem.n_core, problem.n_active, problem.n_virtual):
            return False
        overlap = stored.orbitals.T @ problem.metric @ problem.orbitals
        tiles = (tile.positions(orbitals.all) for tile in virtual_tiles(orbitals))
        return all(len(at) - (overlap[np.ix_(at, at)] ** 2).sum() < _SAME_TILE for at in tiles)


def _summed(
    triples: Triples,
    state: Real,
    save: Callable[[dict[str, Real]], None],
    log: Log,
    on_progress: OnProgress | None,
) -> Real:
    """Add the batches that are left. What is done is saved now and then, and however it ends."""
    first, flops = int(state[1]), [batch.flops for batch in triples.batches]
    meter = Meter("triples", sum(flops[:first]), sum(flops), log, on_progress)
    due = perf_counter() + _SAVE_EVERY
    try:
        for batch in triples.batches[first:]:
            state = state + np.concatenate([[0, 1], triples.evaluate(batch)])
            if (began := perf_counter()) > due:
                save({"triples": state})
                due = began + max(_SAVE_EVERY, (perf_counter() - began) / _SAVE_SHARE)
            meter.advance(batch.flops)
    except BaseException:
        with suppress(Exception):  # the first error is the one to report
            save({"triples": state})
        raise
    save({"triples": state})
    return state[2:]


def distrust(parts: dict[str, float], correlation: float, t: Snapshot, problem: Problem) -> str:
    """A warning if the active space leaves too much to a fourth-order estimate, or nothing."""
    orbitals, largest = Orbitals(*t.counts), t.largest(_SUSPECTS)
    active = set(orbitals.active.positions(orbitals.all).tolist())
    outside = (abs(x.value) for x in largest if active.isdisjoint(x.holes + x.particles))
    n, (alpha, beta) = problem.occupations, problem.n_electrons
    unpaired = np.minimum(n, 2 - n).sum() - abs(alpha - beta)
    if abs(parts["triples"]) > _LARGEST_SHARE * abs(correlation):
        cause = (
            f"The triples are {parts['triples'] / correlation:.1%} of the correlation energy, too "
            "much for a fourth-order estimate"
        )
    elif unpaired > _STRONG and (amplitude := max(outside, default=0.0)) > _LEFT_OUT:
        cause = (
            f"The active space is strongly correlated, and leaves out an excitation of amplitude "
            f"{amplitude:.2f}"
        )
    else:
        return ""
    suspects = (x for x in largest if abs(x.value) >= _SUSPECT * abs(largest[0].value))
    inactive = {p for x in suspects for p in x.holes + x.particles} - active
    names = ", ".join(map(str, sorted({int(problem.labels[p]) for p in inactive})))
    return (
        f"{cause}, so L-CTSD(QT) may be several mEh off. Make the orbitals {names} of the "
        "reference (counting from 0) active: they have the largest amplitudes."
    )
