"""The triples of L-CTSD(QT) on a machine, in batches that can be summed in any order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import permutations
from math import comb
from typing import NamedTuple

import numpy as np

from ctgpu._arrays import Real
from ctgpu._backends.base import Array
from ctgpu._backends.triples_op import Axis, Coupling, Disconnected, Rows, Segment, TriplesBox
from ctgpu._engine.machine import Arrays, Machine
from ctgpu._engine.plan import Plan
from ctgpu._engine.spaces import Box, Space
from ctgpu._engine.tensors import Block, Tensor
from ctgpu._equations.bare import Bare
from ctgpu._equations.cumulants import mean_field
from ctgpu._equations.effective import active_blocks
from ctgpu._equations.precision import DOUBLE
from ctgpu._equations.triples_batches import Batch, batches, share
from ctgpu._equations.triples_plans import Pair, TriplesPlans
from ctgpu._reference.problem import Problem
from ctgpu._theory.koopmans import DAMPING
from ctgpu._theory.triples import MOST_ACTIVE, cumulant_terms, koopmans

_Stored = tuple[Block, Array]


class TriplesParts(NamedTuple):
    """The energy of the triples, in hartree."""

    by_active: Real
    """(T6), for 0 to 4 active labels."""
    cumulant: Real
    """(T7) and (T8): the terms in which λ2 joins two holes, two particles, and one of each."""

    @property
    def total(self) -> float:
        """E_triples."""
        return float(self.by_active.sum() + self.cumulant.sum())

    @classmethod
    def of(cls, sums: Real) -> TriplesParts:
        """Views of what `Triples.evaluate` returns, or of a sum of such."""
        return cls(*np.split(sums, [MOST_ACTIVE + 1]))


def _rows(stored: Sequence[_Stored], box: Box) -> Rows | None:
    """The rows of a box of a tensor, if one of its blocks holds the box."""
    for block, array in stored:
        if all(part <= whole for part, whole in zip(box, block.layout.spaces, strict=True)):
            h = np.ix_(*(space.irreps() for space in box[:3]))
            x = np.ix_(*(np.concatenate(list(map(np.arange, s.lo, s.hi))) for s in box[:3]))
            g, table = block.layout.order, block.layout.table
            at = (h[0] * g + h[1]) * g + h[2]
            starts = table[at, 0] + np.array(box[3].lo)[h[0] ^ h[1] ^ h[2]]
            starts += sum(x[k] * table[at, 1 + k] for k in range(3))
            return Rows(block.of(array), starts)
    return None


class Triples:
    """All calls are collective, and every rank gets the same sums.

    The machine's arenas are replaced, and its plans forgotten.
    """

    size = MOST_ACTIVE + 1 + 3
    """The length of what `evaluate` returns."""

    def __init__(self, machine: Machine, bare: Bare, t: Arrays, problem: Problem) -> None:
        """`t` is in float64. Of the arguments, only the ovvv block or its factors are kept."""
        plans = bare.plans
        self.machine, self.plans, self.orbitals = machine, TriplesPlans(plans), plans.orbitals
        self.dtype = dtype = plans.shape.precision.terms
        self.batches = batches(self.orbitals)
        self._source = bare.fit(dtype).get("virtuals", bare.operator[dtype][1:])
        self._panels: dict[Pair, _Stored] = {}
        self._turn(problem, active_blocks(machine.backend, plans.orbitals, bare.head)[1])

        factors, amplitudes = self.plans.factors, t
        if dtype is not DOUBLE:
            amplitudes = machine.allocate(plans.amplitudes, dtype)
            machine.assign(plans.amplitudes, amplitudes, t)
        (self._factors,) = self._run(self.plans.prepare, c=bare.operator[dtype][:1], t=amplitudes)
        self._singles = [
            block.layout.to_dense(machine.backend.download(block.of(self._factors)))
            for block in (singles.blocks[0] for _, singles in factors.disconnected)
        ]

    def _turn(self, problem: Problem, v: Real) -> None:
        """Find the Koopmans states. Their signs are arbitrary, so rank 0 has the say."""
        orbitals, turns = self.orbitals, self.plans.turns
        active = orbitals.active.positions(orbitals.all)
        occupations = problem.occupations[active]
        cumulant = problem.dm2 - mean_field(occupations)
        given = problem.fock[np.ix_(active, active)], v, cumulant, occupations / 2
        states = self.machine.team.share(koopmans(*given, orbitals.active.irreps()))
        self._terms = list(cumulant_terms(cumulant, *states)) if len(active) else []
        self._energies = np.tile(problem.fock.diagonal(), (2, 1))
        self._energies[:, active] = [each.energies for each in states]
        flat = [turns.holes.blocks[0].layout.from_dense(each.turn) for each in states]
        self._turns = [self.machine.backend.upload(np.concatenate(flat).astype(self.dtype))]

    def _run(self, plan: Plan, **given: Arrays) -> Arrays:
        """Run a plan once for its `out`, and leave no temporary memory behind."""
        machine = self.machine
        out = machine.allocate(plan.records["out"], self.dtype)
        machine.reserve(plan.scratch * np.dtype(self.dtype).itemsize, 0)
        machine.run(plan, self.dtype, turns=self._turns, out=out, **given)
        machine.reserve(0, 0)
        return out

    def _load_panels(self, batch: Batch) -> None:
        wanted = dict.fromkeys(permutations(batch.tiles[batch.n_active :], 2))
        self._panels = {pair: held for pair, held in self._panels.items() if pair in wanted}
        if missing := [pair for pair in wanted if pair not in self._panels]:
            plan, panels = self.plans.panels(missing)
            arrays = self._run(plan, source=self._source)
            for pair, panel, array in zip(missing, panels, arrays, strict=True):
                self._panels[pair] = panel.v.blocks[0], array

    def _stored(self, tensor: Tensor) -> list[_Stored]:
        return [(block, self._factors) for block in tensor.blocks]

    def _segments(self, p: Space, q: Space, r: Space) -> Iterator[Segment]:
        """The parts of the summed label for which both factors have a block."""
        orbitals, holes = self.orbitals, self.orbitals.holes
        for k, (left, right) in enumerate(self.plans.factors.products):
            lefts = self._stored(left) + ([] if k else list(self._panels.values()))
            for x in (orbitals.core, orbitals.active, orbitals.virtual):
                if (
                    x.size
                    and (last := _rows(self._stored(right), (r, holes, holes, x)))
                    and (first := _rows(lefts, (p, q, holes, x)))
                    and (second := _rows(lefts, (q, p, holes, x)))
                ):
                    yield Segment(first, second, last, np.array(x.dims))

    def _disconnected(self, p: Space, q: Space, r: Space) -> Iterator[Disconnected]:
        holes, at = self.orbitals.holes, r.positions(self.orbitals.particles)
        for (two, _), one in zip(self.plans.factors.disconnected, self._singles, strict=True):
            rows = _rows(self._stored(two), (p, q, holes, holes))
            assert rows is not None
            yield Disconnected(rows, one[at])

    def _axis(self, space: Space, energies: Real) -> Axis:
        orbitals, at = self.orbitals, space.positions(self.orbitals.all)
        is_active = np.isin(at, orbitals.active.positions(orbitals.all))
        return Axis(space.irreps(), energies[at], is_active)

    def evaluate(self, batch: Batch) -> Real:
        """A batch's part of the sums, which `TriplesParts.of` names."""
        orbitals, team, n = self.orbitals, self.machine.team, batch.n_active
        self._load_panels(batch)
        a, b, c = batch.tiles
        sides = (b, c, a), (a, c, b), (a, b, c)
        # A term is written for its first particles. It counts for each choice of active ones.
        coupled = [(term, sum(x in "xy" for x in term.left[:3])) for term in self._terms]
        terms = [(term, comb(n, k) / comb(3, k)) for term, k in coupled if k <= n]
        hole_energies, particle_energies = self._energies
        first, second, third = (self._axis(tile, particle_energies) for tile in batch.tiles)
        box = TriplesBox(
            tiles=(first, second, third),
            holes=self._axis(orbitals.holes, hole_energies),
            weights=share(batch, team.rank, team.size),
            segments=[list(self._segments(*side)) for side in sides],
            disconnected=[list(self._disconnected(*side)) for side in sides],
            couplings=[Coupling(term.left, term.matrix, term.right) for term, _ in terms],
            most_active_holes=MOST_ACTIVE - n,
            damping=DAMPING,
            room=self.plans.room,
        )
        found = self.machine.backend.triples(box)

        sums = np.zeros(self.size)
        parts = TriplesParts.of(sums)
        parts.by_active[n : n + 4] = found.by_active[: MOST_ACTIVE + 1 - n]
        for (term, factor), energy in zip(terms, found.couplings, strict=True):
            parts.cumulant[term.kind] += factor * energy
        return np.sum(team.gather(sums), axis=0)
