"""How long the iterations would take on a GPU that ran at its nominal rates."""

from __future__ import annotations

from ctgpu._backends.cuda import costs
from ctgpu._backends.cuda.cards import Card
from ctgpu._engine.plan import Plan
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import SINGLE

COMMUTATORS, JACOBIAN_PRODUCTS = 20, 15
"""Those of a typical solve."""
_SERIES = 5
"""Of its effective Hamiltonians. The first commutator of each is taken to be in float64, unless the
terms are all in float32."""


def _run(plan: Plan, card: Card, width: int, rate: float) -> float:
    """Products and sorts follow one another, while copies from the host run beside them."""
    kernels = plan.flops / rate + width * plan.moved / card.memory
    launching = plan.n_steps * costs.LAUNCH * 1e-6
    return max(kernels, launching, width * plan.streamed / card.bus)


def seconds(plans: Plans, card: Card) -> float:
    """The commutators and Jacobian products of a typical solve, on one rank."""
    single = plans.shape.precision.terms is SINGLE
    width, rate = (4, card.float32) if single else (8, card.float64)
    once = plans.in_double() if single else []
    return (
        _SERIES * sum(_run(plan, card, width, rate) for plan in plans.first_term())
        + sum(_run(plan, card, 8, card.float64) for plan in once)
        + (COMMUTATORS - _SERIES) * _run(plans.later_term(), card, 4, card.float32)
        + JACOBIAN_PRODUCTS * sum(_run(plan, card, 4, card.tf32) for plan in plans.jacobian())
    )
