"""The nested commutators `D_0 = bare`, `D_k = [D_{k-1}, A]`, one after the other."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from ctgpu._backends.base import Array
from ctgpu._engine.machine import Arrays, Machine
from ctgpu._engine.plan import Plan
from ctgpu._equations.bare import Bare
from ctgpu._equations.holdings import Both, Held, Holdings
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import SINGLE, Dtype
from ctgpu._equations.stores import Keeping


class SeriesTerm(NamedTuple):
    """One `D_k`. Parts that it lacks are None."""

    compact: Arrays
    """All but the ovvv and vvvv blocks. A last term has only what the residual reads."""
    ovvv: Arrays | None = None
    ladder: Arrays | None = None
    """The vvvv block times the doubles."""
    factors: Arrays | None = None
    """Those through which the vvvv block meets the singles."""


class Nested:
    """Computes the terms that it is asked for, in the precision `dtype`, and decides nothing.

    The caller sets the amplitudes `t` in that precision. With a `store` that is `Keeping`, `terms`
    holds the whole series; otherwise only the last two may be read.
    """

    def __init__(self, machine: Machine, bare: Bare, contracted: Both, store: Keeping) -> None:
        self.machine, self.plans, self.bare = machine, bare.plans, bare
        self.contracted, self.store = contracted, store
        self.t = self.holdings(self.plans)["t"].by_precision(machine)
        self.terms: list[SeriesTerm] = []
        self.dtype: Dtype = SINGLE
        self.norm = 0.0
        """That of the latest term's blocks that the residual reads."""
        self.flops: Counter[str] = Counter()
        self._prepared: Plan | None = None

    @staticmethod
    def holdings(plans: Plans) -> Holdings:
        """What is held beside the bare operator and the store."""
        return {"t": Held.up_to(plans.amplitudes), "contracted": Held.up_to(plans.contracted)}

    def run(self, plan: Plan, dtype: Dtype, /, kept: Array | None = None, **given: Arrays) -> None:
        """Replay a plan that is part of a commutator, and count its arithmetic."""
        with self.machine.clock("commutators"):
            self.machine.run(plan, dtype, kept=kept, **given)
        self.flops[np.dtype(dtype).name] += plan.flops

    def bare_ladder(self, dtype: Dtype, out: Arrays) -> None:
        """The bare vvvv block times the doubles."""
        if self.bare.virtuals is None:
            self.machine.assign(self.plans.ladder, out, None)
        else:
            plan, block = self.bare.ladder(dtype)
            self.run(plan, dtype, t=self.t[dtype], **block, out=out)

    def begin(self, dtype: Dtype, ladder: Arrays | None = None) -> None:
        """Start with `D_0`, whose `ladder` may be known, in either precision."""
        self.store.reset()
        self.dtype, self._prepared = dtype, None
        own = self.store.take("ladder", dtype)
        if ladder is None:
            self.bare_ladder(dtype, own)
        else:
            self.machine.assign(self.plans.ladder, own, ladder)
        self.terms = [self._bare_term(own)]

    def _bare_term(self, ladder: Arrays | None) -> SeriesTerm:
        arrays = self.bare.operator[self.dtype]
        has_ovvv = self.bare.virtuals is not None or not self.plans.shape.lean
        return SeriesTerm(arrays[:1], arrays[1:] if has_ovvv else None, ladder)

    def add_full(self) -> SeriesTerm:
        """The next term with all its parts. The last must have them too."""
        plans, store, dtype, last = self.plans, self.store, self.dtype, self.terms[-1]
        if first := len(self.terms) == 1:  # nothing comes before the bare operator
            before = SeriesTerm(self._zero("compact"), self._zero("ovvv"))
            last = last._replace(factors=self._zero("factors"))
        else:
            before = self.terms[-2]
        new = SeriesTerm(*(store.take(part, dtype) for part in SeriesTerm._fields))
        assert last.ladder is not None and last.factors is not None
        assert new.ladder is not None and new.factors is not None
        self._commute(
            plans.commutator,
            before=_whole(before),
            c=_whole(last),
            ladder=last.ladder,
            factors=last.factors,
            out=_whole(new),
            out_ladder=new.ladder,
            out_factors=new.factors,
        )
        self.norm = self.machine.measured()
        if first and self.bare.virtuals is not None:
            vvvv = self.bare.virtuals[dtype]
            self.run(plans.bare_singles, dtype, t=self.t[dtype], virtuals=vvvv, out=_whole(new))
        return self._append(new, before.compact, before.ovvv, last.ladder, last.factors)

    def add_compact(self) -> SeriesTerm:
        """The next term, as if its ovvv block were zero. No full one can follow."""
        plans, last = self.plans, self.terms[-1]
        compact, ladder = (self.store.take(part, self.dtype) for part in ("compact", "ladder"))
        plan = plans.compact_to_compact if last.ovvv is None else plans.full_to_compact
        assert last.ladder is not None
        self._commute(plan, **self._last(), ladder=last.ladder, out=compact, out_ladder=ladder)
        self.norm = self.machine.measured()
        return self._append(SeriesTerm(compact, ladder=ladder), last.compact, last.ladder)

    def add_last(self) -> SeriesTerm:
        """What the residual reads of the next term. No other can follow."""
        plans, last = self.plans, self.terms[-1]
        out = self.store.take("compact", self.dtype)
        assert last.ladder is not None
        if not plans.splits_ovvv:
            self._commute(plans.full_to_residual, **self._last(), ladder=last.ladder, out=out)
        else:
            self._commute(plans.compact_to_residual, c=last.compact, ladder=last.ladder, out=out)
            if last.ovvv is not None:
                self._commute(plans.ovvv_to_residual, **self._last(), out=out)
        self.norm = self.machine.measured()
        return self._append(SeriesTerm(out))

    def to_single(self) -> None:
        """Go on in single precision, with copies of what the next commutator reads."""
        self.dtype, self._prepared, last = SINGLE, None, len(self.terms) - 1
        self.terms[last] = self._converted(last, SeriesTerm._fields)
        if last and self.terms[last].ovvv is not None:
            self.terms[last - 1] = self._converted(last - 1, ("compact", "ovvv"))

    def _converted(self, order: int, parts: tuple[str, ...]) -> SeriesTerm:
        term = self.terms[order]
        if order == 0:
            term, parts = self._bare_term(term.ladder), tuple(set(parts) & {"ladder"})
        for part in parts:
            if (double := getattr(term, part)) is not None:
                single = self.store.take(part, SINGLE)
                self.machine.assign(self.store.records[part], single, double)
                self.store.give(double)
                term = term._replace(**{part: single})
        return term

    def _zero(self, part: str) -> Arrays:
        arrays = self.store.take(part, self.dtype)
        self.machine.assign(self.store.records[part], arrays, None)
        return arrays

    def _last(self) -> dict[str, Arrays]:
        last = self.terms[-1]
        return {"c": _whole(last), **({} if last.ovvv is None else self.bare.fit(self.dtype))}

    def _commute(self, plan: Plan, **given: Arrays) -> None:
        """What a plan prepares of the amplitudes alone serves it for the next term too."""
        given |= {"t": self.t[self.dtype], "k": self.contracted[self.dtype]}
        if plan is not self._prepared:
            with self.machine.clock("commutators"):
                self.machine.prepare(plan, self.dtype, **given)
            self._prepared = plan
        self.run(plan, self.dtype, **given)

    def _append(self, term: SeriesTerm, *spent: Arrays | None) -> SeriesTerm:
        for arrays in spent:
            self.store.give(arrays)
        self.terms.append(term)
        return term


def _whole(term: SeriesTerm) -> Arrays:
    return term.compact + (term.ovvv or [])
