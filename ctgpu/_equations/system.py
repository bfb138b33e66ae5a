"""The amplitude equations as functions of a flat vector: all that the solver sees."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from ctgpu._arrays import Real
from ctgpu._backends.base import Array
from ctgpu._engine.machine import Arrays, viewed
from ctgpu._equations.correction import Correction
from ctgpu._equations.directions import Directions
from ctgpu._equations.holdings import Both, Held, Holdings
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import DOUBLE, ROUNDING, SINGLE
from ctgpu._equations.preconditioner import denominators
from ctgpu._equations.transformation import Transformation


class Equations:
    """`R(y) + shift y = 0`. Scalars that come back are the same on every rank."""

    rounding = ROUNDING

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
        diagonal = denominators(directions)
        self.size = diagonal.size
        self._mask = None
        if self.plans.shape.strong:
            self._mask = self.backend.upload(np.isfinite(diagonal).astype(SINGLE))
        self._denominators = self.backend.upload(diagonal.astype(SINGLE))
        self._kept = self.backend.empty(self.plans.full_to_residual.kept, SINGLE)
        self._linearised = False
        self.n_products = 0

    @staticmethod
    def holdings(plans: Plans) -> Holdings:
        """What is held beside the transformation and the correction."""
        return {
            "preconditioner": Held(plans.vector, (SINGLE,) * (1 + plans.shape.strong)),
            "basis": Held(plans.basis, (DOUBLE,)),
            "cumulant": Held.up_to(plans.cumulant),
        }

    # Vectors

    def vector(self, dtype: DTypeLike = DOUBLE) -> Array:
        """An uninitialised vector."""
        return self.backend.empty(self.size, dtype)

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

    def add_term(self, slack: float, last: bool) -> float:
        """Add a term to the series, and return its size."""
        return self.transformation.add_term(slack, last)

    def add_earlier_terms(self, length: int) -> None:
        """Finish a series of so many terms with the rest as they were last computed."""
        self.transformation.add_earlier_terms(length)

    def residual(self, out: Array, y: Array) -> None:
        """`R + shift y` for the series so far."""
        series = self.transformation
        if self.correction is not None:
            self.correction.evaluate(series.t, series.precision)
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
        # The series is over, so its store is free.
        copies, (bare, *ovvv) = series.store.copies, series.bare.operator[SINGLE]
        dressed, out = (viewed(arrays, SINGLE)[0] for arrays in copies["compact"][:2])
        self.combine(dressed, [dressing, 1 - dressing], [series.total, bare])
        self._arguments = {
            "t": series.t[SINGLE],
            "k": series.nested.contracted[SINGLE],
            "c": [dressed, *ovvv],
            **series.bare.fit(SINGLE),
            "ladder": viewed(copies["ladder"][0], SINGLE),
            "out": [out[: series.mean.size]],
        }
        prepare = machine.refresh if self._linearised else machine.prepare
        with machine.clock("commutators"):
            prepare(self.plans.full_to_residual, SINGLE, kept=self._kept, **self._arguments)
        self._linearised = True

    def jacobian(self, out: Array, x: Array) -> None:
        """`J x + shift x`, where `J x` is the residual of the commutator with `x`."""
        series, plans, given = self.transformation, self.plans, self._arguments
        self._expand(series.t[DOUBLE], x)
        self.machine.assign(plans.amplitudes, series.t[SINGLE], series.t[DOUBLE])
        with self.machine.steering():
            series.nested.bare_ladder(SINGLE, given["ladder"])
            series.nested.run(plans.full_to_residual, SINGLE, kept=self._kept, **given)
            if self.correction is not None:
                self.correction.evaluate(series.t, SINGLE)
        self.machine.assign(plans.residual_part, [series.mean], given["out"])
        self._project(out, series.mean, x)
        self.n_products += 1

    def _expand(self, t: Arrays, y: Array) -> None:
        self.machine.run(self.plans.expansion, DOUBLE, basis=self.directions.arrays, y=[y], out=t)

    def _project(self, out: Array, operator: Array, y: Array) -> None:
        given = {"basis": self.directions.arrays, "second": self.cumulant[DOUBLE]}
        if (correction := self.correction) is not None:
            given |= {"third": correction.third[DOUBLE], "correction": correction.gradient}
        self.machine.run(self.plans.residual, DOUBLE, **given, c=[operator], y=[y], out=[out])
        if self._mask is not None:
            self.backend.multiply(out, self._mask, out)
        # Every vector descends from these, so the ranks' rounding errors cannot drift apart.
        self.machine.team.broadcast(out, 0)
