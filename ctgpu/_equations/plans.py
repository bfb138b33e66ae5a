"""The records and compiled plans of one calculation. Nothing here allocates an array.

Each plan's docstring says what it computes, and then the records that a run takes, in order. The
commutators differ in which blocks of an operator they read and write:

    full       every stored block: all but vvvv
    lean       all but ovvv and vvvv
    ovvv       that block alone
    residual   only what the residual reads: the oo and ov blocks of f, and `v[i,j,a,b]`

`commutator` goes from full to full, and the names of the others say what they do.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import chain, islice
from typing import Any

from ctgpu._engine.plan import Plan
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.shape import Shape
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
from ctgpu._theory.virtuals import FittedVirtuals, StoredVirtuals

_WORTH_A_PLAN = 1e8
"""The value of `(o v² / g)²` above which skipping ovvv saves more than a compilation takes."""


class Plans:
    """Each plan is compiled when it is first used."""

    def __init__(self, shape: Shape, tiling: Tiling, rank: int = 0) -> None:
        self.shape, self.tiling, self.rank = shape, tiling, rank
        self.orbitals = orbitals = shape.orbitals
        self.operator = Operator(orbitals, None if shape.rebuilds_ovvv else tiling)
        """The bare operator."""
        self.lean_operator = Operator(orbitals, None)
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

    def _plan(self, records: Sequence[Record], outputs: Sequence[Tensor], **how: Any) -> Plan:
        return Plan(records, outputs, self.tiling, self.rank, **how)

    # The bare operator. Where its ovvv block is rebuilt, the factors count as one of its chunks.

    @property
    def _bare(self) -> list[Record]:
        return [self.operator, self.virtuals] if self.shape.rebuilds_ovvv else [self.operator]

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
        """`C_next = [C, A]`, where `C = [C_before, A]`.

        Takes `t`, the contracted density, `C_before`, and then `C` and `C_next`, each followed by
        its `Ladder` and its `SinglesFactors`.
        """
        orbitals, t, k = self.orbitals, self.amplitudes, self.contracted
        before, out = Operator(orbitals, self.tiling), Operator(orbitals, self.tiling)
        ladder, factors = Ladder(orbitals), SinglesFactors(orbitals)
        terms = Commutator(self.operator.f, self.operator.v, WeightedAmplitudes(t, k))
        terms.two_body(out, self.ladder, self.singles_factors)
        terms.one_body(out)
        terms.previous(out, before)
        terms.next_ladder(ladder)
        terms.next_factors(factors)
        given = (t, k, before, self.operator, self.ladder, self.singles_factors)
        outputs = (out.f, out.v, ladder.z, factors.single, factors.double)
        return self._plan(
            (*given, out, ladder, factors),
            outputs,
            static=self._hoisted(t, k),
            measured=out.leading,
        )

    def _terms(self, t: WeightedAmplitudes, with_ovvv: bool) -> Iterator[Commutator]:
        """The terms of an operator without its ovvv block, and then those of that block.

        Taken apart, the block is sorted into fewer forms, which no other block spoils.
        """
        c = self.operator if with_ovvv else self.lean_operator
        lean, *ovvv = c.parts if self.skips_ovvv else [c.v]
        yield Commutator(c.f, lean, t)
        for part in chain(ovvv, self._rebuilt_tiles() if with_ovvv else ()):
            yield Commutator(t.let(), part, t)

    def _partial(self, with_ovvv: bool, residual_only: bool, **how: Any) -> Plan:
        """A commutator that writes no ovvv block.

        Takes `t`, the contracted density, `C`, its ladder, the result and, unless that is
        `residual_only`, the result's ladder.
        """
        t = WeightedAmplitudes(self.amplitudes, self.contracted)
        out, ladder = Operator(self.orbitals, None, residual_only), Ladder(self.orbitals)
        for k, terms in enumerate(self._terms(t, with_ovvv)):
            terms.two_body(out, None if k else self.ladder)
            terms.one_body(out)
            if not residual_only:
                terms.next_ladder(ladder)
        records: list[Record] = [self.amplitudes, self.contracted]
        records += self._bare if with_ovvv else [self.lean_operator]
        records += [self.ladder, out, *([] if residual_only else [ladder])]
        outputs = (out.f, out.v) if residual_only else (out.f, out.v, ladder.z)
        return self._plan(records, outputs, measured=out.leading, **how)

    @cached_property
    def full_to_lean(self) -> Plan:
        """`[C, A]` without its ovvv block. See `_partial` for the records."""
        return self._partial(with_ovvv=True, residual_only=False)

    @cached_property
    def lean_to_lean(self) -> Plan:
        """The same, for a `C` that has no ovvv block either."""
        static = self._hoisted(self.amplitudes, self.contracted)
        return self._partial(with_ovvv=False, residual_only=False, static=static)

    @cached_property
    def full_to_residual(self) -> Plan:
        """What the residual reads of `[C, A]`. `prepare` sorts `C`, for many `A`."""
        static = (self.contracted, *self._hoisted(self.operator))
        return self._partial(True, residual_only=True, static=static, lasting=self.ovvv.chunks)

    @cached_property
    def lean_to_residual(self) -> Plan:
        """What the residual reads of `[C, A]`, for a `C` that has no ovvv block."""
        return self._partial(with_ovvv=False, residual_only=True)

    @cached_property
    def ovvv_to_residual(self) -> Plan:
        """Adds what that leaves out. Takes `t`, the contracted density, `C` and the result."""
        t = WeightedAmplitudes(self.amplitudes, self.contracted)
        out = Operator(self.orbitals, None, residual_only=True)
        for terms in islice(self._terms(t, with_ovvv=True), 1, None):
            terms.two_body(out, None)
            terms.one_body(out)
        records = (self.amplitudes, self.contracted, *self._bare, out)
        return self._plan(records, (out.f, out.v), accumulate=True, measured=out.leading)

    @property
    def skips_ovvv(self) -> bool:
        """Whether the plans that skip the ovvv block are used."""
        shape, o, v = self.shape, self.orbitals.holes.size, self.orbitals.virtual.size
        return shape.lean or shape.single or (o * v * v / self.orbitals.order) ** 2 > _WORTH_A_PLAN

    # The bare vvvv block

    @cached_property
    def bare_ladder(self) -> Plan:
        """The `Ladder` of the bare operator. Takes `t`, `virtuals` and the result."""
        out = Ladder(self.orbitals)
        self.virtuals.ladder(out, self.amplitudes)
        return self._plan((self.amplitudes, self.virtuals, out), (out.z,))

    @cached_property
    def single_ladder(self) -> Plan:
        """The same for single precision. Any `kept_virtuals` come before `virtuals`."""
        out, kept = Ladder(self.orbitals), self.kept_virtuals
        if kept is None:
            return self.bare_ladder
        kept.ladder(out, self.amplitudes)
        self.virtuals.ladder(out, self.amplitudes, first_slab=len(kept.slabs))
        return self._plan((self.amplitudes, kept, self.virtuals, out), (out.z,))

    @cached_property
    def keep_virtuals(self) -> Plan:
        """Makes `kept_virtuals`. Takes `virtuals` and the result."""
        kept = self.kept_virtuals
        assert kept is not None and isinstance(self.virtuals, FittedVirtuals)
        self.virtuals.store(kept)
        return self._plan((self.virtuals, kept), [part for parts in kept.parts for part in parts])

    @cached_property
    def bare_singles(self) -> Plan:
        """Adds vvvv times t1 to the first commutator. Takes `t`, `virtuals` and that commutator."""
        out = Operator(self.orbitals, self.tiling)
        self.virtuals.singles(out, self.amplitudes)
        return self._plan((self.amplitudes, self.virtuals, out), (out.v,), accumulate=True)

    # The amplitude equations

    @cached_property
    def expansion(self) -> Plan:
        """The amplitudes of a vector. Takes the basis, the vector and the result."""
        out = Amplitudes(self.orbitals)
        expand(out, self.vector, self.basis)
        return self._plan((self.basis, self.vector, out), (out.t1, out.t2))

    @cached_property
    def residual(self) -> Plan:
        """`R + σ y` in the solver's directions, for the residual part of an operator.

        Takes the basis, λ2, the operator, `y`, for L-CTSD(Q) λ3 and `<[W, Ω]>`, and the result.
        """
        out = Coordinates(self.orbitals, self.directions)
        records: list[Record] = [self.basis, self.cumulant, self.residual_part, self.vector]
        r1, r2 = gradient(self.residual_part, self.cumulant)
        if self.shape.quadratic:
            records += [self.third_cumulant, self.amplitudes]
            r1["ai"] += self.amplitudes.t1["ai"]
            r2["abij"] += self.amplitudes.t2["abij"] + third_order(
                self.residual_part, self.third_cumulant
            )
        project(out, (r1, r2), self.vector, self.basis)
        return self._plan((*records, out), out.classes)

    @cached_property
    def quadratic(self) -> Plan:
        """`<[W, Ω]>`, shaped as amplitudes. Takes `t`, the bare operator, λ2, λ3 and the result."""
        out, cumulants = Amplitudes(self.orbitals), (self.cumulant, self.third_cumulant)
        terms = Quadratic(out, self.amplitudes, *cumulants)
        terms.large_terms(self.operator.v, self.tiling)
        terms.small_terms(self.operator.v)
        for tile in self._rebuilt_tiles():
            terms.small_terms(tile)
        records = (self.amplitudes, *self._bare, *cumulants, out)
        return self._plan(
            records, (out.t1, out.t2), static=self._hoisted(self.operator, *cumulants)
        )

    @cached_property
    def gradient(self) -> Plan:
        """Amplitudes `g` with `g @ t = <[C, T - T†]>`. Takes λ2, `C` and the result."""
        out = Amplitudes(self.orbitals)
        r1, r2 = gradient(self.residual_part, self.cumulant)
        out.t1["ai"] += 2 * r1["ai"]
        out.t2["abij"] += 0.5 * r2["abij"]
        return self._plan((self.cumulant, self.residual_part, out), (out.t1, out.t2))

    @cached_property
    def strong_coefficients(self) -> Plan:
        """Adds H's own coefficients to a basis. Takes H's first chunk and the basis."""
        out = Basis(self.orbitals, self.directions)
        contract_strongly(out, self.lean_operator)
        outputs = [tensor for tensors in out.coefficients for tensor in tensors]
        return self._plan((self.lean_operator, out), outputs, accumulate=True)

    # What a solve replays

    def first_term(self) -> list[Plan]:
        """The plans of the first term of a series, and of the quadratic correction."""
        own = [self.full_to_lean] if self.shape.lean else [self.commutator, self.bare_singles]
        ladder = self.single_ladder if self.shape.single else self.bare_ladder
        return [*own, ladder, *self._correction()]

    def later_term(self) -> Plan:
        """The plan of the terms that follow."""
        return self.lean_to_lean if self.shape.lean else self.commutator

    def last_terms(self) -> list[Plan]:
        """The plans that may end a series, always in single precision."""
        if self.shape.lean:
            return [self.lean_to_residual]
        if self.skips_ovvv:
            return [self.full_to_lean, self.lean_to_residual, self.ovvv_to_residual]
        return [self.full_to_residual]

    def jacobian(self) -> list[Plan]:
        """The costly plans of a Jacobian product."""
        return [self.full_to_residual, self.single_ladder, *self._correction()]

    def _correction(self) -> list[Plan]:
        return [self.quadratic] if self.shape.quadratic else []

    def in_double(self) -> list[Plan]:
        """The plans that a solve replays in double precision, and perhaps in single too."""
        if not self.shape.single:
            series = [*self.first_term(), self.later_term()]
        elif self.shape.narrow:
            series = [self.lean_to_residual]
        else:
            series = [self.lean_to_residual, self.ovvv_to_residual, self.bare_ladder]
            series += self._correction()
        return [*series, self.expansion, self.residual]

    def in_single(self) -> list[Plan]:
        """The plans that a solve replays in single precision."""
        plans = [*self.jacobian(), *self.last_terms()]
        if self.shape.single:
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
