"""The nested commutators of one operator with one set of amplitudes, on a machine."""

from __future__ import annotations

from collections import Counter
from math import factorial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ctgpu._engine.machine import Arrays, Machine
from ctgpu._engine.plan import Plan
from ctgpu._engine.tensors import Record
from ctgpu._equations.buffers import DOUBLE, SINGLE, Blocks, Both, Buffer, Pool
from ctgpu._equations.plans import Plans


def _ovvv_copies(plans: Plans) -> int:
    """A commutator reads two and writes one."""
    return 0 if plans.shape.lean else 3


class Transformation:
    """Sums `D_0 = bare`, `D_k = [D_{k-1}, A]` into

        total = sum(D_k / k!)          without its ovvv and vvvv blocks,
        mean  = sum(D_k / (k + 1)!)    only what the residual reads; `total = bare + [mean, A]`.

    `virtuals` is None for a one-body operator. With `Shape.narrow`, the double-precision arrays
    of `bare` are cut down to its `head`.
    """

    def __init__(
        self, machine: Machine, plans: Plans, bare: Both, virtuals: Both | None, contracted: Both
    ) -> None:
        self.machine, self.plans = machine, plans
        self.bare, self.virtuals, self.contracted = bare, virtuals, contracted
        if plans.shape.narrow:
            (head,) = machine.allocate(plans.operator.head)
            machine.backend.copy(head, bare[DOUBLE][0][: head.size])
            bare[DOUBLE][:] = [head]
        self.t: Both = {
            dtype: machine.allocate(plans.amplitudes, dtype) for dtype in (DOUBLE, SINGLE)
        }
        """The amplitudes. The caller sets the float64 ones before `begin`."""
        self.total = machine.backend.empty(plans.operator.chunks[0].size, DOUBLE)
        self.mean = machine.backend.empty(plans.residual_part.chunks[0].size, DOUBLE)
        widest = SINGLE if plans.shape.single else DOUBLE
        self.pools = [Pool(machine, record, count, widest) for record, count in self.pooled(plans)]
        self.operators, self.ladders, self.singles_factors = self.pools
        self._blocks = Blocks(machine, plans.ovvv, _ovvv_copies(plans), widest)
        self._vvvv = None if virtuals is None else virtuals[SINGLE]
        if plans.kept_virtuals is not None:
            factors, kept = self._vvvv or [], machine.allocate(plans.kept_virtuals, SINGLE)
            with machine.clock("integrals"):
                machine.run(plans.keep_virtuals, SINGLE, factors, kept)
            self._vvvv = kept + factors
        self._late = [machine.backend.empty(self.mean.size, SINGLE) for _ in range(4)]
        self._order = 0
        self.n_commutators = 0
        self.flops: Counter[str] = Counter()

    @staticmethod
    def pooled(plans: Plans) -> list[tuple[Record, int]]:
        """How many copies the terms take. Only the ovvv block depends on the last term but one."""
        lean = plans.shape.lean
        return [
            (plans.lean_operator, 3 - lean),
            (plans.ladder, 2),
            (plans.singles_factors, 2 - 2 * lean),
        ]

    @staticmethod
    def footprint(plans: Plans) -> list[tuple[Record, int]]:
        """The records held by a transformation and its arguments, with the bytes per element."""
        large, width = 4 if plans.shape.narrow else 12, 4 if plans.shape.single else 8
        return [
            (plans.virtuals, large),
            *([(plans.kept_virtuals, 4)] if plans.kept_virtuals else []),
            (plans.ovvv, large + width * _ovvv_copies(plans)),
            (plans.contracted, 12),
            (plans.amplitudes, 12),
            (plans.operator.head if plans.shape.narrow else plans.lean_operator, 8),
            (plans.lean_operator, 4 + 8),
            (plans.residual_part, 8 + 4 * 4),
            *((record, width * count) for record, count in Transformation.pooled(plans)),
        ]

    def run(self, plan: Plan, dtype: DTypeLike, *arguments: Arrays, kept: Any = None) -> None:
        """Replay a plan that is part of a commutator, and count its arithmetic."""
        with self.machine.clock("commutators"):
            self.machine.run(plan, dtype, *arguments, kept=kept)
        self.flops[np.dtype(dtype).name] += plan.flops

    def factors(self, dtype: DTypeLike) -> list[Arrays]:
        """What follows the bare operator among a plan's records: the factors of its ovvv block."""
        return [self.virtuals[dtype]] if self.virtuals and self.plans.shape.rebuilds_ovvv else []

    def bare_ladder(self, dtype: DTypeLike, t: Arrays, out: Arrays) -> None:
        """The bare vvvv block times some amplitudes."""
        assert self.virtuals is not None and self._vvvv is not None
        if dtype is SINGLE:
            self.run(self.plans.single_ladder, dtype, t, self._vvvv, out)
        else:
            self.run(self.plans.bare_ladder, dtype, t, self.virtuals[dtype], out)

    def begin(self) -> None:
        """Start the sums at the bare operator."""
        backend, bare = self.machine.backend, self.bare[DOUBLE][0]
        self.machine.assign(self.plans.amplitudes, self.t[SINGLE], self.t[DOUBLE])
        backend.combine(self.total[: bare.size], [1.0], [bare])
        backend.combine(self.total[bare.size :], [1.0], [self.bare[SINGLE][0][bare.size :]])
        backend.combine(self.mean, [1.0], [bare[: self.mean.size]])
        self._known, self._order, self._prepared = self._order, 0, False
        self.precision: DTypeLike | None = None
        """That in which the first term has read all the bare integrals, once there is one."""
        self._dtype: DTypeLike = SINGLE if self.plans.shape.single else DOUBLE
        for pool in self.pools:
            pool.reset()

    def add_term(self, single: bool, last: bool, lean: bool = False) -> float:
        """Add the next term, and return the norm of the blocks of it that the residual reads.

        After a term in `single` precision the others are too. The `last` has only those blocks,
        and is always in single precision. A term may be `lean`, with no ovvv block, if it is in
        single precision and the saving is worth a plan. With `Shape.lean`, every term is.
        """
        dtype, plans = SINGLE if single or last else self._dtype, self.plans
        refined = self._order == 0 and plans.shape.single and not single
        with self.machine.clock("commutators"):
            if self._order == 0:
                self._start(dtype, refined)
            elif dtype is not self._dtype:
                self._narrow()
            self._dtype = dtype
            self._order += 1
            self.n_commutators += 1
            if last:
                term = self._last_term()
            elif plans.shape.lean or (lean and dtype is SINGLE and plans.skips_ovvv):
                term = self._lean_term()
            else:
                term = self._full_term()
        weight, n = 1 / factorial(self._order), self.mean.size
        combine, rest = self.machine.backend.combine, slice(n * refined, term.size)
        combine(self.total[rest], [1.0, weight], [self.total[rest], term[rest]])
        if not refined:
            combine(self.mean, [1.0, weight / (self._order + 1)], [self.mean, term[:n]])
        self._remember(term[:n], weight)
        return weight * self._norm

    def lends_ovvv(self, order: int) -> bool:
        """Whether the ovvv block of a term, as it was last computed, is still held."""
        return self.plans.shape.single and order in self._blocks.orders

    def borrow_ovvv(self) -> None:
        """Give the latest term, which is lean, the ovvv block that it last had."""
        self._ovvv: Arrays | None = self._blocks.of(self._order)

    def _remember(self, term: Any, weight: float) -> None:
        """Keep what the residual reads of the third and fourth terms, and of the rest together."""
        combine, (third, fourth, total, mean) = self.machine.backend.combine, self._late
        order = self._order
        if order in (3, 4):
            combine(third if order == 3 else fourth, [weight], [term])
        elif order > 4:
            for out, factor in ((total, weight), (mean, weight / (order + 1))):
                combine(out, [1.0, factor][order == 5 :], [out, term][order == 5 :])

    def add_earlier_terms(self) -> None:
        """Finish with the remaining terms as they were last computed, after two to four."""
        third, fourth, total, mean = self._late
        late = [(third, third, 1 / 4), (fourth, fourth, 1 / 5), (total, mean, 1.0)]
        totals, means, weights = zip(*late[self._order - 2 : self._known - 2], strict=True)
        combine, leading = self.machine.backend.combine, self.total[: self.mean.size]
        combine(leading, [1.0] * (1 + len(totals)), [leading, *totals])
        combine(self.mean, [1.0, *weights], [self.mean, *means])
        self._order = self._known

    def _start(self, dtype: DTypeLike, refined: bool) -> None:
        plans, bare = self.plans, self.bare[dtype]
        self.precision = DOUBLE if refined and not plans.shape.narrow else dtype
        self._term = Buffer(None, bare[:1])
        self._ovvv = bare[1:] if self.virtuals is not None or not plans.shape.lean else None
        self._ladder = self.ladders.take(dtype, clear=self.virtuals is None)
        if refined:
            self._first_in_double()
        elif self.virtuals is not None:
            self.bare_ladder(dtype, self.t[dtype], self._ladder.arrays)

    def _first_in_double(self) -> None:
        """Add what the residual reads of the first term, and leave the bare ladder for the rest."""
        machine, plans, n = self.machine, self.plans, self.mean.size
        combine, total, term = machine.backend.combine, self.total, self.mean
        # An operator has over twice the elements of a ladder, and none is in use yet.
        idle, size = self.operators.free[0][0], plans.ladder.chunks[0].size
        ladder = [idle[: 2 * size].view(DOUBLE)]
        ladders = {DOUBLE: ladder, SINGLE: self._ladder.arrays}
        dtype, other = (SINGLE, DOUBLE) if plans.shape.narrow else (DOUBLE, SINGLE)
        self.bare_ladder(dtype, self.t[dtype], ladders[dtype])
        machine.assign(plans.ladder, ladders[other], ladders[dtype])
        given = [self.t[DOUBLE], self.contracted[DOUBLE], [total], ladder]  # `total` is still bare
        self.run(plans.lean_to_residual, DOUBLE, *given, [term])

        given = [self.t[dtype], self.contracted[dtype], self.bare[dtype], *self.factors(dtype)]
        if dtype is DOUBLE:
            self.run(plans.ovvv_to_residual, dtype, *given, [term])
        else:
            part = idle[:n]
            combine(part, [], [])
            self.run(plans.ovvv_to_residual, dtype, *given, [part])
            combine(term, [1.0, 1.0], [term, part])
        combine(total[:n], [1.0, 1.0], [total[:n], term])
        combine(self.mean, [0.5, 1.0], [term, self.bare[DOUBLE][0][:n]])

    def _narrow(self) -> None:
        self._term = self.operators.narrowed(self._term)
        self._ladder = self.ladders.narrowed(self._ladder)
        if not self.plans.shape.lean:
            self._ovvv = self._narrowed_ovvv(self._order, self._ovvv)
            if self._order == 1:
                self._before = Buffer(None, self.bare[SINGLE][:1])
                self._ovvv_before = self.bare[SINGLE][1:]
            else:
                self._before = self.operators.narrowed(self._before)
                self._ovvv_before = self._narrowed_ovvv(self._order - 1, self._ovvv_before)
            self._factors: Buffer = self.singles_factors.narrowed(self._factors)
        self._prepared = False

    def _narrowed_ovvv(self, order: int, wide: Arrays | None) -> Arrays:
        narrow = self._blocks.take(order, SINGLE, busy=(self._order, self._order - 1))
        self.machine.assign(self.plans.ovvv, narrow, wide)
        return narrow

    def _replay(self, plan: Plan, *arguments: Arrays, reuse: bool = False) -> None:
        """Run a commutator. With `reuse`, what it prepares of the amplitudes serves later terms."""
        arguments = (self.t[self._dtype], self.contracted[self._dtype], *arguments)
        if not (reuse and self._prepared):
            self.machine.prepare(plan, self._dtype, *arguments)
        self._prepared = reuse
        self.run(plan, self._dtype, *arguments)
        self._norm = self.machine.measured()

    def _full_term(self) -> Any:
        dtype, pools = self._dtype, self.pools
        if self._order == 1:
            # Nothing comes before the bare operator.
            self._before = self.operators.take(dtype, clear=True)
            self._ovvv_before = self._blocks.take(-1, dtype, busy=())
            self.machine.assign(self.plans.ovvv, self._ovvv_before, None)
            self._factors = self.singles_factors.take(dtype, clear=True)
        term, ladder, factors = (pool.take(dtype) for pool in pools)
        ovvv = self._blocks.take(self._order, dtype, busy=(self._order - 1, self._order - 2))
        old = self._before.arrays + self._ovvv_before, *self._given(), self._factors.arrays
        whole = term.arrays + ovvv
        self._replay(self.plans.commutator, *old, whole, ladder.arrays, factors.arrays, reuse=True)
        if self._order == 1 and self.virtuals is not None:
            self.run(self.plans.bare_singles, dtype, self.t[dtype], self.virtuals[dtype], whole)
        for pool, buffer in zip(pools, (self._before, self._ladder, self._factors), strict=True):
            pool.give(buffer)
        self._before, self._ovvv_before = self._term, self._ovvv or []
        self._term, self._ovvv, self._ladder, self._factors = term, ovvv, ladder, factors
        return term.arrays[0]

    def _given(self) -> list[Arrays]:
        """The latest term and its ladder, as the plans take them."""
        if self._ovvv is None:
            return [self._term.arrays, self._ladder.arrays]
        return [self._term.arrays + self._ovvv, *self.factors(self._dtype), self._ladder.arrays]

    def _lean_term(self) -> Any:
        term, ladder = self.operators.take(self._dtype), self.ladders.take(self._dtype)
        lean = self._ovvv is None
        plan = self.plans.lean_to_lean if lean else self.plans.full_to_lean
        self._replay(plan, *self._given(), term.arrays, ladder.arrays, reuse=lean)
        self.operators.give(self._term)
        self.ladders.give(self._ladder)
        self._term, self._ovvv, self._ladder = term, None, ladder
        return term.arrays[0]

    def _last_term(self) -> Any:
        plans, term = self.plans, self.operators.take(self._dtype).arrays[0][: self.mean.size]
        if not plans.skips_ovvv:
            self._replay(plans.full_to_residual, *self._given(), [term])
            return term
        lean = self._term.arrays, self._ladder.arrays, [term]
        if self._ovvv is None:
            self._replay(plans.lean_to_residual, *lean)
        else:
            self.run(plans.lean_to_residual, SINGLE, self.t[SINGLE], self.contracted[SINGLE], *lean)
            self._replay(plans.ovvv_to_residual, *self._given()[:-1], [term])
        return term
