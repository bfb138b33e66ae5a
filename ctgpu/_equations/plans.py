"""The records and compiled plans of one calculation. Nothing here allocates an array.

A plan takes its records by name: the amplitudes `t`, the contracted density `k`, an operator `c`
with its `ladder`, and the result `out`. Where the bare ovvv block is rebuilt, a plan that reads it
takes the factors too, as `virtuals`. The commutators differ in the blocks that they read and write:

    full       every stored block: all but vvvv
    compact    all but ovvv and vvvv
    ovvv       that block alone
    residual   only what the residual reads: the oo and ov blocks of f, and `v[i,j,a,b]`

`commutator` goes from full to full, and the names of the others say what they do.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from itertools import chain, islice
from typing import Any

from ctgpu._engine.plan import Plan
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.precision import DOUBLE, SINGLE, is_large
from ctgpu._equations.shape import Shape
from ctgpu._equations.slabs import FittedVirtuals, StoredVirtuals
from ctgpu._theory.commutator import Commutator, WeightedAmplitudes
from ctgpu._theory.excitations import (
    EXCITATIONS,
    Basis,
    Coordinates,
    contract_strongly,
    directions,
    expand,
    project,
)
from ctgpu._theory.operators import Amplitudes, Cumulant, Ladder, Operator, SinglesFactors, TwoBody
from ctgpu._theory.quadratic import Quadratic
from ctgpu._theory.residual import gradient, third_order
from ctgpu._theory.third_cumulant import ThirdCumulant


class Plans:
    """Each plan is compiled when it is first used."""

    def __init__(self, shape: Shape, tiling: Tiling, rank: int = 0) -> None:
        self.shape, self.tiling, self.rank = shape, tiling, rank
        self.orbitals = orbitals = shape.orbitals
        self.operator = Operator(orbitals, None if shape.rebuilds_ovvv else tiling)
        """The bare operator."""
        self.compact = Operator(orbitals, None)
        """An operator without its ovvv block, which is the first chunk of any other."""
        self.residual_part = Operator(orbitals, None, residual_only=True)
        """What the residual reads of an operator, which is the start of that chunk."""
        self.ovvv = Record(self.operator.chunks[1:])
        """The other chunks."""
        self.amplitudes = Amplitudes(orbitals)
        self.ladder, self.singles_factors = Ladder(orbitals), SinglesFactors(orbitals)
        self.cumulant = Cumulant(orbitals, orbitals.active)
        mk = shape.decomposition == "mk"
        self.contracted = self.cumulant if mk else Cumulant(orbitals, orbitals.holes)
        """The density that the decomposition contracts with two pairs of indices."""
        self._set_directions([directions(orbitals, x, shape.strong) for x in EXCITATIONS])

    def _set_directions(self, spaces: list[Space]) -> None:
        self.directions = spaces
        self.vector, self.basis = Coordinates(self.orbitals, spaces), Basis(self.orbitals, spaces)

    def with_directions(self, spaces: list[Space]) -> Plans:
        """The same plans, but for other numbers of directions in the classes."""
        other = copy(self)
        other._set_directions(spaces)
        for name in ("expansion", "residual", "strong_coefficients"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def virtuals(self) -> StoredVirtuals | FittedVirtuals:
        """The bare vvvv block, or the factors that it is made from."""
        if self.shape.fitting is None:
            return StoredVirtuals(self.orbitals, self.tiling)
        shape = self.shape
        return FittedVirtuals(self.orbitals, self.tiling, self.shape.fitting, shape.rebuilds_ovvv)

    @cached_property
    def kept_virtuals(self) -> StoredVirtuals | None:
        """The fitted vvvv block, if it is held. It serves single precision only."""
        if not self.shape.keeps_fitted:
            return None
        return StoredVirtuals(self.orbitals, self.tiling, halved=True, count=self.shape.kept_slabs)

    @cached_property
    def third_cumulant(self) -> ThirdCumulant:
        """The record of λ3."""
        return ThirdCumulant(self.orbitals)

    def _plan(self, records: Mapping[str, Record], outputs: Sequence[Tensor], **how: Any) -> Plan:
        return Plan(records, outputs, self.tiling, self.rank, **how)

    # The bare operator. Where its ovvv block is rebuilt, the factors count as one of its chunks.

    @property
    def _bare(self) -> dict[str, Record]:
        fit = {"virtuals": self.virtuals} if self.shape.rebuilds_ovvv else {}
        return {"c": self.operator, **fit}

    @property
    def _given(self) -> dict[str, Record]:
        return {"t": self.amplitudes, "k": self.contracted}

    def _rebuilt_tiles(self) -> Iterator[TwoBody]:
        if self.shape.rebuilds_ovvv:
            assert isinstance(self.virtuals, FittedVirtuals)
            yield from self.virtuals.ovvv_tiles()

    def _hoisted(self, *records: Record) -> tuple[Record, ...]:
        """Records whose sorted forms are held between runs, unless that would undo the tiling."""
        return () if self.tiling.saves_memory or self.shape.rebuilds_ovvv else records

    # Commutators

    @cached_property
    def commutator(self) -> Plan:
        """`out = [c, A]`, where `c = [before, A]`, with the ladder and singles factors of both."""
        orbitals, t, k = self.orbitals, self.amplitudes, self.contracted
        before, out = Operator(orbitals, self.tiling), Operator(orbitals, self.tiling)
        ladder, factors = Ladder(orbitals), SinglesFactors(orbitals)
        terms = Commutator(self.operator.f, self.operator.v, WeightedAmplitudes(t, k))
        terms.two_body(out, self.ladder, self.singles_factors)
        terms.one_body(out)
        terms.previous(out, before)
        terms.next_ladder(ladder)
        terms.next_factors(factors)
        read = {"c": self.operator, "ladder": self.ladder, "factors": self.singles_factors}
        written = {"out": out, "out_ladder": ladder, "out_factors": factors}
        outputs = (out.f, out.v, ladder.z, factors.single, factors.double)
        return self._plan(
            {**self._given, "before": before, **read, **written},
            outputs,
            static=self._hoisted(t, k),
            measured=out.leading,
        )

    def _terms(self, t: WeightedAmplitudes, with_ovvv: bool) -> Iterator[Commutator]:
        """The terms of an operator without its ovvv block, and then those of that block.

        Taken apart, the block is sorted into fewer forms, which no other block spoils.
        """
        c = self.operator if with_ovvv else self.compact
        compact, *ovvv = c.parts if self.splits_ovvv else [c.v]
        yield Commutator(c.f, compact, t)
        for part in chain(ovvv, self._rebuilt_tiles() if with_ovvv else ()):
            yield Commutator(t.let(), part, t)

    def _partial(self, with_ovvv: bool, residual_only: bool, **how: Any) -> Plan:
        """A commutator that writes no ovvv block and, unless `residual_only`, an `out_ladder`."""
        t = WeightedAmplitudes(self.amplitudes, self.contracted)
        out, ladder = Operator(self.orbitals, None, residual_only), Ladder(self.orbitals)
        for k, terms in enumerate(self._terms(t, with_ovvv)):
            terms.two_body(out, None if k else self.ladder)
            terms.one_body(out)
            if not residual_only:
                terms.next_ladder(ladder)
        records = self._given | (self._bare if with_ovvv else {"c": self.compact})
        records |= {"ladder": self.ladder, "out": out}
        records |= {} if residual_only else {"out_ladder": ladder}
        outputs = (out.f, out.v) if residual_only else (out.f, out.v, ladder.z)
        return self._plan(records, outputs, measured=out.leading, **how)

    @cached_property
    def full_to_compact(self) -> Plan:
        """`[C, A]` without its ovvv block."""
        return self._partial(with_ovvv=True, residual_only=False)

    @cached_property
    def compact_to_compact(self) -> Plan:
        """The same, for a `C` that has no ovvv block either."""
        static = self._hoisted(self.amplitudes, self.contracted)
        return self._partial(with_ovvv=False, residual_only=False, static=static)

    @cached_property
    def full_to_residual(self) -> Plan:
        """What the residual reads of `[C, A]`. `prepare` sorts `C`, for many `A`."""
        static = (self.contracted, *self._hoisted(self.operator))
        return self._partial(True, residual_only=True, static=static, lasting=self.ovvv.chunks)

    @cached_property
    def compact_to_residual(self) -> Plan:
        """What the residual reads of `[C, A]`, for a `C` that has no ovvv block."""
        return self._partial(with_ovvv=False, residual_only=True)

    @cached_property
    def ovvv_to_residual(self) -> Plan:
        """Adds what that leaves out."""
        t = WeightedAmplitudes(self.amplitudes, self.contracted)
        out = Operator(self.orbitals, None, residual_only=True)
        for terms in islice(self._terms(t, with_ovvv=True), 1, None):
            terms.two_body(out, None)
            terms.one_body(out)
        records = {**self._given, **self._bare, "out": out}
        return self._plan(records, (out.f, out.v), accumulate=True, measured=out.leading)

    @property
    def splits_ovvv(self) -> bool:
        """Whether the ovvv block has plans of its own, as a lean or a large series needs."""
        shape = self.shape
        return shape.lean or shape.precision.terms is SINGLE or is_large(self.orbitals)

    # The bare vvvv block

    @cached_property
    def bare_ladder(self) -> Plan:
        """The `Ladder` of the bare operator."""
        out = Ladder(self.orbitals)
        self.virtuals.ladder(out, self.amplitudes)
        return self._plan({"t": self.amplitudes, "virtuals": self.virtuals, "out": out}, (out.z,))

    @cached_property
    def single_ladder(self) -> Plan:
        """The same for single precision. It takes any `kept_virtuals` as `slabs`."""
        out, kept = Ladder(self.orbitals), self.kept_virtuals
        if kept is None:
            return self.bare_ladder
        kept.ladder(out, self.amplitudes)
        self.virtuals.ladder(out, self.amplitudes, first_slab=len(kept.slabs))
        records = {"t": self.amplitudes, "slabs": kept, "virtuals": self.virtuals, "out": out}
        return self._plan(records, (out.z,))

    @cached_property
    def keep_virtuals(self) -> Plan:
        """Makes the `slabs` of `kept_virtuals`."""
        kept = self.kept_virtuals
        assert kept is not None and isinstance(self.virtuals, FittedVirtuals)
        self.virtuals.store(kept)
        outputs = [part for parts in kept.parts for part in parts]
        return self._plan({"virtuals": self.virtuals, "slabs": kept}, outputs)

    @cached_property
    def bare_singles(self) -> Plan:
        """Adds vvvv times t1 to the first commutator."""
        out = Operator(self.orbitals, self.tiling)
        self.virtuals.singles(out, self.amplitudes)
        records = {"t": self.amplitudes, "virtuals": self.virtuals, "out": out}
        return self._plan(records, (out.v,), accumulate=True)

    # The amplitude equations

    @cached_property
    def expansion(self) -> Plan:
        """The amplitudes of a vector `y` in a `basis`."""
        out = Amplitudes(self.orbitals)
        expand(out, self.vector, self.basis)
        return self._plan({"basis": self.basis, "y": self.vector, "out": out}, (out.t1, out.t2))

    @cached_property
    def residual(self) -> Plan:
        """`R + σ y` in the solver's directions, for the residual part of an operator.

        It takes λ2 as `second` and, for L-CTSD(Q), λ3 as `third` and `<[W, Ω]>` as `correction`.
        """
        out = Coordinates(self.orbitals, self.directions)
        records: dict[str, Record] = {"basis": self.basis, "second": self.cumulant}
        records |= {"c": self.residual_part, "y": self.vector, "out": out}
        r1, r2 = gradient(self.residual_part, self.cumulant)
        if self.shape.quadratic:
            records |= {"third": self.third_cumulant, "correction": self.amplitudes}
            r1["ai"] += self.amplitudes.t1["ai"]
            r2["abij"] += self.amplitudes.t2["abij"] + third_order(
                self.residual_part, self.third_cumulant
            )
        project(out, (r1, r2), self.vector, self.basis)
        return self._plan(records, out.classes)

    @cached_property
    def quadratic(self) -> Plan:
        """`<[W, Ω]>`, shaped as amplitudes, for the bare operator."""
        out, cumulants = Amplitudes(self.orbitals), (self.cumulant, self.third_cumulant)
        terms = Quadratic(out, self.amplitudes, *cumulants)
        terms.large_terms(self.operator.v, self.tiling)
        terms.small_terms(self.operator.v)
        for tile in self._rebuilt_tiles():
            terms.small_terms(tile)
        records = {"t": self.amplitudes, **self._bare, "out": out}
        records |= {"second": self.cumulant, "third": self.third_cumulant}
        return self._plan(
            records, (out.t1, out.t2), static=self._hoisted(self.operator, *cumulants)
        )

    @cached_property
    def gradient(self) -> Plan:
        """Amplitudes `g` with `g @ t = <[C, T - T†]>`."""
        out = Amplitudes(self.orbitals)
        r1, r2 = gradient(self.residual_part, self.cumulant)
        out.t1["ai"] += 2 * r1["ai"]
        out.t2["abij"] += 0.5 * r2["abij"]
        records = {"second": self.cumulant, "c": self.residual_part, "out": out}
        return self._plan(records, (out.t1, out.t2))

    @cached_property
    def strong_coefficients(self) -> Plan:
        """Adds H's own coefficients to a basis."""
        out = Basis(self.orbitals, self.directions)
        contract_strongly(out, self.compact)
        outputs = [tensor for tensors in out.coefficients for tensor in tensors]
        return self._plan({"c": self.compact, "out": out}, outputs, accumulate=True)

    # What a solve replays

    def first_term(self) -> list[Plan]:
        """The plans of the first term of a series, and of the quadratic correction."""
        own = [self.full_to_compact] if self.shape.lean else [self.commutator, self.bare_singles]
        ladder = self.single_ladder if self.shape.precision.terms is SINGLE else self.bare_ladder
        return [*own, ladder, *self._correction()]

    def later_term(self) -> Plan:
        """The plan of the terms that follow."""
        return self.compact_to_compact if self.shape.lean else self.commutator

    def last_terms(self) -> list[Plan]:
        """The plans that may end a series, always in single precision."""
        if self.shape.lean:
            return [self.compact_to_residual]
        if self.splits_ovvv:
            return [self.compact_to_residual, self.ovvv_to_residual]
        return [self.full_to_residual]

    def jacobian(self) -> list[Plan]:
        """The costly plans of a Jacobian product."""
        return [self.full_to_residual, self.single_ladder, *self._correction()]

    def _correction(self) -> list[Plan]:
        return [self.quadratic] if self.shape.quadratic else []

    def in_double(self) -> list[Plan]:
        """The plans that a solve replays in double precision, and perhaps in single too."""
        if self.shape.precision.terms is DOUBLE:
            series = [*self.first_term(), self.later_term()]
        elif self.shape.precision.integrals is SINGLE:
            series = [self.compact_to_residual]
        else:
            series = [self.compact_to_residual, self.ovvv_to_residual, self.bare_ladder]
            series += self._correction()
        return [*series, self.expansion, self.residual]

    def in_single(self) -> list[Plan]:
        """The plans that a solve replays in single precision."""
        plans = [*self.jacobian(), *self.last_terms()]
        if self.shape.precision.terms is SINGLE:
            plans += [*self.first_term(), self.later_term(), self.ovvv_to_residual]
        return plans + ([self.keep_virtuals] if self.kept_virtuals else [])

    def arenas(self) -> tuple[int, int]:
        """The bytes of scratch and of kept memory that the plans share.

        What a Jacobian product keeps is not among them: it has arrays of its own.
        """
        widths = [(plan, 8) for plan in self.in_double()]
        own = [plan for plan in self.jacobian() if plan not in self.last_terms()]
        kept = max(width * plan.kept for plan, width in widths)
        kept = max([kept, *(4 * plan.kept for plan in self.in_single() if plan not in own)])
        widths += [(plan, 4) for plan in self.in_single()]
        return max(width * plan.scratch for plan, width in widths), kept
