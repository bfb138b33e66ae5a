"""The sums of a series, and how a solve saves on them: by precision, and by reusing late terms."""

from __future__ import annotations

from math import factorial

from ctgpu._backends.base import Array, Backend
from ctgpu._engine.machine import Arrays, Machine
from ctgpu._equations.bare import Bare
from ctgpu._equations.holdings import Both, Held, Holdings
from ctgpu._equations.nested import Nested
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import DOUBLE, ROUNDING, SINGLE, Dtype
from ctgpu._equations.stores import Turns


class Transformation:
    """Sums the nested commutators into

    total = sum(D_k / k!)          without its ovvv and vvvv blocks,
    mean  = sum(D_k / (k + 1)!)    only what the residual reads; `total = bare + [mean, A]`.
    """

    rounding = ROUNDING
    """The relative error of a last term."""

    def __init__(self, machine: Machine, bare: Bare, contracted: Both) -> None:
        self.machine, self.plans, self.bare = machine, bare.plans, bare
        self.store = Turns(machine, self.plans)
        self.nested = Nested(machine, bare, contracted, self.store)
        self.t = self.nested.t
        """The amplitudes. The caller sets the float64 ones before `begin`."""
        held = {name: x.copies(machine) for name, x in self.holdings(self.plans).items()}
        self.total, self.mean = held["total"][0][0], held["mean"][0][0]
        self._late = _LateTerms(machine.backend, held["late"])
        self._order = self.n_commutators = 0
        self.precision: Dtype | None = None
        """That in which the first term has read all the bare integrals, once there is one."""

    @staticmethod
    def holdings(plans: Plans) -> Holdings:
        """What is held beside the series."""
        return {
            "total": Held(plans.compact, (DOUBLE,)),
            "mean": Held(plans.residual_part, (DOUBLE,)),
            "late": Held(plans.residual_part, (SINGLE,) * _LateTerms.COPIES),
        }

    def begin(self) -> None:
        """Start the sums at the bare operator."""
        combine, head = self.machine.backend.combine, self.bare.head
        self.machine.assign(self.plans.amplitudes, self.t[SINGLE], self.t[DOUBLE])
        combine(self.total[: head.size], [1.0], [head])
        combine(self.total[head.size :], [1.0], [self.bare.operator[SINGLE][0][head.size :]])
        combine(self.mean, [1.0], [head[: self.mean.size]])
        self._order, self.precision = 0, None

    def add_term(self, slack: float, last: bool) -> float:
        """Add the next term, and return the norm of the blocks of it that the residual reads.

        It may have the relative error `slack`. The `last` has only those blocks.
        """
        plans, nested, rules = self.plans, self.nested, self.plans.shape.precision
        dtype = SINGLE if last else rules.of_term(slack)
        redone = self._order == 0 and not last and dtype is SINGLE and slack <= ROUNDING
        with self.machine.clock("commutators"):
            if self._order == 0:
                self.precision = rules.integrals if redone else dtype
                nested.begin(dtype, self._first_in_double() if redone else None)
            elif dtype is SINGLE and nested.dtype is DOUBLE:
                nested.to_single()
            if last:
                term = nested.add_last().compact[0][: self.mean.size]
            elif plans.shape.lean:
                term = nested.add_compact().compact[0]
            else:
                term = nested.add_full().compact[0]
        self._order += 1
        self.n_commutators += 1
        weight, n = 1 / factorial(self._order), self.mean.size
        combine, rest = self.machine.backend.combine, slice(n * redone, term.size)
        combine(self.total[rest], [1.0, weight], [self.total[rest], term[rest]])
        if not redone:
            combine(self.mean, [1.0, weight / (self._order + 1)], [self.mean, term[:n]])
        self._late.remember(self._order, weight, term[:n])
        return weight * nested.norm

    def add_earlier_terms(self, length: int) -> None:
        """After two to four terms, add the rest of so many as they were last computed."""
        self._late.add(self.total[: self.mean.size], self.mean, self._order, length)

    def _first_in_double(self) -> Arrays:
        """Add what the residual reads of the first term, and return the bare operator's ladder."""
        machine, plans, nested, n = self.machine, self.plans, self.nested, self.mean.size
        combine, total, term = machine.backend.combine, self.total, self.mean
        best = plans.shape.precision.integrals
        # No term is stored yet, and an operator has over twice the elements of a ladder.
        idle, other = (copy[0] for copy in self.store.copies["compact"][:2])
        ladder = [idle[: 2 * plans.ladder.chunks[0].size].view(DOUBLE)]
        nested.bare_ladder(best, ladder if best is DOUBLE else [other])
        if best is SINGLE:
            combine(ladder[0], [1.0], [other[: ladder[0].size]])
        given = {"t": self.t[DOUBLE], "k": nested.contracted[DOUBLE], "c": [total]}  # still bare
        nested.run(plans.compact_to_residual, DOUBLE, **given, ladder=ladder, out=[term])

        part = term if best is DOUBLE else other[:n]
        given = {"t": self.t[best], "k": nested.contracted[best], "c": self.bare.operator[best]}
        if best is SINGLE:
            combine(part, [], [])
        nested.run(plans.ovvv_to_residual, best, **given, **self.bare.fit(best), out=[part])
        if best is SINGLE:
            combine(term, [1.0, 1.0], [term, part])
        combine(total[:n], [1.0, 1.0], [total[:n], term])
        combine(self.mean, [0.5, 1.0], [term, self.bare.head[:n]])
        return ladder


class _LateTerms:
    """What the residual reads of the third term, of the fourth, and of the rest in either sum."""

    COPIES = 4

    def __init__(self, backend: Backend, copies: list[Arrays]) -> None:
        self.combine = backend.combine
        self.third, self.fourth, self.total, self.mean = (copy[0] for copy in copies)

    def remember(self, order: int, weight: float, term: Array) -> None:
        if order in (3, 4):
            self.combine(self.third if order == 3 else self.fourth, [weight], [term])
        elif order > 4:
            for out, factor in ((self.total, weight), (self.mean, weight / (order + 1))):
                self.combine(out, [1.0, factor][order == 5 :], [out, term][order == 5 :])

    def add(self, total: Array, mean: Array, after: int, length: int) -> None:
        late = [
            (self.third, self.third, 1 / 4),
            (self.fourth, self.fourth, 1 / 5),
            (self.total, self.mean, 1.0),
        ]
        totals, means, weights = zip(*late[after - 2 : length - 2], strict=True)
        self.combine(total, [1.0] * (1 + len(totals)), [total, *totals])
        self.combine(mean, [1.0, *weights], [mean, *means])
