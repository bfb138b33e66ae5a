"""The multipliers of the amplitude equations: (L2)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ctgpu._backends.base import Array
from ctgpu._equations.precision import SINGLE
from ctgpu._equations.system import Equations
from ctgpu._gradient.coverage import UncoveredError
from ctgpu._gradient.reversal import Varied
from ctgpu._gradient.sweep import swept
from ctgpu._gradient.tape import Tape
from ctgpu._solver.gmres import Gmres
from ctgpu._solver.newton import Newton, Step

_TOLERANCE = 1e-7
"""On the amplitudes and the multipliers. Soft orbital rotations, as among a metal's d orbitals,
can magnify their errors tenfold in a dipole moment."""
_FORCING = 0.03
"""How far the solver's approximate Jacobian is asked to lower the residual."""
_DRESSINGS = (0.6, 1.0)
"""Of that Jacobian: the nearest to the exact one, and the safest near a soft mode."""
_DEPTH, _MOST_STEPS = 16, 40
_AMPLITUDES = (Varied.AMPLITUDES,)


def refined(equations: Equations, y: Array, conv_tol: float, log: Callable[[str], None]) -> float:
    """Converge the amplitudes as far as a derivative needs, and return that tolerance.

    An error in them enters at first order. That of a large solve is spread over so many that the
    usual tolerance serves, and with it single precision.
    """
    if equations.plans.shape.precision.terms is SINGLE or conv_tol <= _TOLERANCE:
        return conv_tol
    r = equations.vector()
    equations.residual(r, y)
    start = Step(1, 0.0, float(equations.dots(r, [r])[0]) ** 0.5, 0.0)
    if not start.residual < _TOLERANCE:
        outcome = Newton(equations, _TOLERANCE).solve(y, _MOST_STEPS, lambda _: None, log, start)
        if outcome.failure:
            raise UncoveredError(
                f"the amplitudes stall at a residual of {outcome.step.residual:.1e}"
            )
    return _TOLERANCE


class _Transposed:
    """The equations as GMRES sees them, with the transpose of the solver's Jacobian."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        (self.first,) = tape.machine.allocate(tape.plans.compact, tape.dtype)
        self.linearise(_DRESSINGS[0])

    def __getattr__(self, name: str) -> Any:
        return getattr(self.tape.equations, name)

    def linearise(self, dressing: float) -> None:
        """Take one commutator with `H + dressing * (H̄ - H)`, whose ovvv block is the bare one."""
        tape, self.dressing = self.tape, dressing
        bare, *ovvv = tape.bare.operator[tape.dtype]
        parts = [tape.equations.transformation.total, bare]
        tape.machine.backend.combine(self.first, [dressing, 1 - dressing], parts)
        self.operator = [self.first, *ovvv]

    def jacobian(self, out: Array, x: Array) -> None:
        tape, plans = self.tape, self.tape.plans
        z, ladder, t_bar = tape.amplitudes_of(x), *map(tape.zeros, (plans.ladder, plans.amplitudes))
        bare_ladder, block = tape.bare.ladder(tape.dtype)
        given = {"t_bar": t_bar, "ladder": ladder, "ladder_bar": ladder}  # the ladder is not read
        with tape.machine.steering():
            commutator = {"c": self.operator, "out_bar": tape.seed(z)}
            tape.back(plans.full_to_residual, _AMPLITUDES, given | commutator)
            tape.back(bare_ladder, _AMPLITUDES, given | block | {"out_bar": ladder})
            if plans.shape.quadratic:
                tape.back(plans.quadratic, _AMPLITUDES, given | {"out_bar": z})
        tape.project(out, t_bar, x)


def _exact_product(out: Array, tape: Tape, z: Array, tolerance: float) -> None:
    """`(J + σ)ᵀ z`. A term of order `k` changes by `k` times the amplitudes' relative change."""
    length = float(tape.equations.dots(z, [z])[0]) ** 0.5
    sizes = enumerate(tape.sizes, 1)
    count = max([2, *(k for k, size in sizes if k * size * length > tolerance * tape.length)])
    tape.project(out, swept(tape, z, _AMPLITUDES, with_energy=False, count=count)["t_bar"], z)


def multipliers(tape: Tape, tolerance: float, log: Callable[[str], None]) -> Array:
    """`z` with `(J + σ)ᵀ z = -∂E/∂y`, by generalised conjugate residuals.

    Each direction comes from the solver's approximate Jacobian, and each exact product from a
    sweep. The directions shrink, so the sweeps get shorter.
    """
    eq = tape.equations
    z, r = eq.vector(), eq.vector()
    eq.combine(z, [], [])
    tape.project(r, swept(tape, z, _AMPLITUDES)["t_bar"], z)
    model = _Transposed(tape)
    gmres = Gmres(model, _DEPTH)
    steps: list[Array] = []
    products: list[Array] = []
    while not (norm := float(eq.dots(r, [r])[0]) ** 0.5) < tolerance:
        log(f"  multipliers: residual {norm:.2e}")
        if len(steps) == _MOST_STEPS:
            raise UncoveredError(f"the multipliers stall at a residual of {norm:.1e}")
        step, product, target = eq.vector(), eq.vector(), max(_FORCING * norm, 0.3 * tolerance)
        if gmres.solve(step, r, norm, target) > 2 * target and model.dressing != _DRESSINGS[1]:
            model.linearise(_DRESSINGS[1])
            gmres.solve(step, r, norm, target)
        _exact_product(product, tape, step, 0.3 * tolerance)
        overlaps = (-eq.dots(product, products)).tolist() if products else []
        eq.combine(product, [1.0, *overlaps], [product, *products])
        eq.combine(step, [1.0, *overlaps], [step, *steps])
        square, along = eq.dots(product, [product, r])
        if not square > 0:
            raise UncoveredError("the Jacobian is singular")
        for vector, kept in ((step, steps), (product, products)):
            kept.append(eq.vector(tape.dtype))
            eq.combine(kept[-1], [square**-0.5], [vector])
        eq.combine(z, [1.0, -along / square], [z, step])
        eq.combine(r, [1.0, -along / square], [r, product])
    return z
