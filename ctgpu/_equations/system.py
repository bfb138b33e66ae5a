"""The amplitude equations as functions of a flat vector: all that the solver sees."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from ctgpu._arrays import Real
from ctgpu._backends.base import Array
from ctgpu._engine.machine import Arrays, viewed
from ctgpu._engine.schedule import aligned
from ctgpu._engine.tensors import Record
from ctgpu._equations.buffers import DOUBLE, SINGLE, Both
from ctgpu._equations.correction import Correction
from ctgpu._equations.directions import Directions
from ctgpu._equations.plans import Plans
from ctgpu._equations.transformation import Transformation


def _idle_places(plans: Plans) -> list[tuple[int, int, int]]:
    """Room for single-precision vectors in the series' pools: the pool, the copy and the offset.

    A Jacobian product uses an operator, the start of another, and a ladder.
    """
    records = plans.lean_operator, plans.residual_part, plans.ladder
    used = dict(zip([(0, 0), (0, 1), (1, 0)], (r.chunks[0].size for r in records), strict=True))
    step, room = aligned(plans.vector.chunks[0].size), 1 if plans.shape.single else 2
    return [
        (pool, copy, start)
        for pool, (record, count) in enumerate(Transformation.pooled(plans))
        for copy in range(count)
        for start in range(
            aligned(used.get((pool, copy), 0)), room * record.chunks[0].size - step + 1, step
        )
    ]


class Equations:
    """`R(y) + shift y = 0`. Scalars that come back are the same on every rank."""

    def __init__(
        self,
        transformation: Transformation,
        directions: Directions,
        cumulant: Both,
        correction: Correction | None = None,
    ) -> None:
        self.transformation, self.directions, self.cumulant = transformation, directions, cumulant
        self.correction = correction
        self.machine, self.plans = transformation.machine, transformation.plans
        self.backend = self.machine.backend
        denominators = directions.denominators()
        self.size = denominators.size
        self._mask = None
        if self.plans.shape.strong:
            self._mask = self.backend.upload(np.isfinite(denominators).astype(SINGLE))
        self._denominators = self.backend.upload(denominators.astype(SINGLE))
        self._kept = self.backend.empty(self.plans.full_to_residual.kept, SINGLE)
        self._linearised = False
        self.n_products = 0

    @staticmethod
    def footprint(plans: Plans, spares: int) -> list[tuple[Record, int]]:
        """The records held beside the transformation's, with the bytes per element."""
        own_spares = max(spares - len(_idle_places(plans)), 0)
        vectors = (plans.vector, 4 + 4 * plans.shape.strong + 4 * own_spares)
        return [
            vectors,
            (plans.basis, 8),
            (plans.cumulant, 12),
            *(Correction.footprint(plans) if plans.shape.quadratic else []),
        ]

    # Vectors

    def vector(self, dtype: DTypeLike = DOUBLE) -> Array:
        """An uninitialised vector."""
        return self.backend.empty(self.size, dtype)

    def spare_vectors(self, count: int) -> list[Array]:
        """Single-precision vectors, as far as can be in the buffers of a finished series."""
        pools = self.transformation.pools
        spares = [
            pools[pool].all[copy][0].view(SINGLE)[start : start + self.size]
            for pool, copy, start in _idle_places(self.plans)[:count]
        ]
        return spares + [self.vector(SINGLE) for _ in range(count - len(spares))]

    def combine(self, out: Array, weights: Sequence[float], vectors: Sequence[Array]) -> None:
        """`out = sum(w * v)`. `out` may be the first of the vectors."""
        self.backend.combine(out, weights, vectors)

    def dots(self, x: Array, vectors: Sequence[Array]) -> Real:
        """The products of one vector with several."""
        return self.machine.team.share(self.backend.dots(x, vectors))

    def largest(self, x: Array) -> float:
        """The largest magnitude in a vector."""
        return self.machine.team.share(max(float(x.max()), -float(x.min())))

    def precondition(self, out: Array, x: Array) -> None:
        """Apply the inverse of the model Jacobian."""
        self.backend.precondition(out, x, self._denominators, 0.0)

    # The effective Hamiltonian

    def begin(self, y: Array) -> None:
        """Start the series for the amplitudes `y`."""
        self._expand(self.transformation.t[DOUBLE], y)
        self.transformation.begin()

    def add_term(self, single: bool, last: bool, lean: bool) -> float:
        """Add a term to the series, and return its size."""
        return self.transformation.add_term(single, last, lean)

    def lends_ovvv(self, order: int) -> bool:
        """Whether the ovvv block of a term, as it was last computed, is still held."""
        return self.transformation.lends_ovvv(order)

    def borrow_ovvv(self) -> None:
        """Give the latest term, which is lean, the ovvv block that it last had."""
        self.transformation.borrow_ovvv()

    def add_earlier_terms(self) -> None:
        """Finish the series with the remaining terms as they were last computed."""
        self.transformation.add_earlier_terms()

    def residual(self, out: Array, y: Array) -> None:
        """`R + shift y` for the series so far."""
        series = self.transformation
        if self.correction is not None:
            self.correction.evaluate(series.t.get(series.precision), series.precision)
        self._project(out, series.total, y)

    def energy(self, y: Array, work: Sequence[Array]) -> float:
        """The correlation energy, to one order more than the series so far.

        It is `2 y·<[mean, Ω]> + y·<[W, Ω]>`, so with the correction it must follow `residual`.
        """
        if self.correction is not None:
            self.combine(self.correction.gradient[0], [0.5], self.correction.gradient)
        out, zero = work
        self.combine(zero, [], [])
        self._project(out, self.transformation.mean, zero)
        return 2 * float(self.dots(y, [out])[0])

    # The Jacobian

    def linearise(self, dressing: float) -> None:
        """Fix the operator of later `jacobian` calls, until the next `begin`.

        It is `H + dressing * (H̄ - H)`, in single precision. Its ovvv and vvvv blocks are the
        bare ones: dressing them does not save a step.
        """
        series, machine = self.transformation, self.machine
        # The series is over, so its buffers are free: all but `total`.
        total, single = (viewed(arrays, SINGLE)[0] for arrays in series.operators.all[:2])
        self.combine(total, [dressing, 1 - dressing], [series.total, series.bare[SINGLE][0]])
        self._operator = [total, *series.bare[SINGLE][1:]]
        self._ladder = viewed(series.ladders.all[0], SINGLE)
        self._single = [single[: series.mean.size]]
        prepare = machine.refresh if self._linearised else machine.prepare
        with machine.clock("commutators"):
            prepare(self.plans.full_to_residual, SINGLE, *self._arguments(), kept=self._kept)
        self._linearised = True

    def _arguments(self) -> tuple[Arrays, ...]:
        series = self.transformation
        given = series.t[SINGLE], series.contracted[SINGLE], self._operator, *series.factors(SINGLE)
        return *given, self._ladder, self._single

    def jacobian(self, out: Array, x: Array) -> None:
        """`J x + shift x`, where `J x` is the residual of the commutator with `x`."""
        series, plans, t = self.transformation, self.plans, self.transformation.t
        self._expand(t[DOUBLE], x)
        self.machine.assign(plans.amplitudes, t[SINGLE], t[DOUBLE])
        with self.machine.steering():
            series.bare_ladder(SINGLE, t[SINGLE], self._ladder)
            series.run(plans.full_to_residual, SINGLE, *self._arguments(), kept=self._kept)
            if self.correction is not None:
                self.correction.evaluate(t[SINGLE], SINGLE)
        self.machine.assign(plans.residual_part, [series.mean], self._single)
        self._project(out, series.mean, x)
        self.n_products += 1

    def _expand(self, t: Arrays, y: Array) -> None:
        self.machine.run(self.plans.expansion, DOUBLE, self.directions.arrays, [y], t)

    def _project(self, out: Array, operator: Array, y: Array) -> None:
        given = [self.directions.arrays, self.cumulant[DOUBLE], [operator], [y]]
        if self.correction is not None:
            given += [self.correction.third[DOUBLE], self.correction.gradient]
        self.machine.run(self.plans.residual, DOUBLE, *given, [out])
        if self._mask is not None:
            self.backend.multiply(out, self._mask, out)
        # Every vector descends from these, so the ranks' rounding errors cannot drift apart.
        self.machine.team.broadcast(out, 0)
