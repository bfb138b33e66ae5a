"""Gives a small molecule the treatment that only pays for a large one."""

from contextlib import ExitStack, contextmanager
from math import inf
from unittest.mock import patch

PLANS = (
    "_engine.liveness._TASK",
    "_engine.products._WORTH_PACKING",
    "_engine.products._WORTH_SENDING",
    "_equations.directions._WORTH_TRIMMING",
)
"""These change how the same numbers are computed."""
PRECISION = ("_equations.precision._MANY", "_equations.precision._LARGE")
"""These bring in single precision, at the default tolerance."""


@contextmanager
def as_if_large(thresholds=PLANS + PRECISION):
    with ExitStack() as stack:
        for name in thresholds:
            stack.enter_context(patch(f"ctgpu.{name}", -inf))
        yield
