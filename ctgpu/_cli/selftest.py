"""Runs the checks of one back end on a user's own machine, and reports on them."""

from __future__ import annotations

import platform
import traceback
import warnings
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np

from ctgpu._backends.base import Backend
from ctgpu._backends.select import get_backend
from ctgpu._cli.primitive_checks import PRIMITIVES
from ctgpu._cli.solve_checks import SOLVES
from ctgpu._errors import BackendError, CTWarning, MemoryLimitError

CHECKS = PRIMITIVES | SOLVES
_PACKAGES = ("ctgpu", "numpy", "scipy", "pyscf", "cupy", "cutensor", "nvidia-", "cuda-")


@dataclass(frozen=True)
class Verdict:
    """How one check went. `failure` is the traceback if it raised."""

    name: str
    deviation: float
    tolerance: float
    failure: str = ""

    @property
    def passed(self) -> bool:
        return not self.failure and self.deviation <= self.tolerance

    def text(self) -> str:
        start = f"{'ok' if self.passed else 'FAILED':<8}{self.name:<28}"
        if self.failure:
            return f"{start.rstrip()}\n{self.failure}"
        return f"{start}deviation {self.deviation:.1e}, allowed {self.tolerance:.0e}"


@dataclass(frozen=True)
class Report:
    """The machine, and the outcome of each check."""

    header: tuple[str, ...]
    outcomes: tuple[Verdict, ...]

    @property
    def passed(self) -> bool:
        return all(outcome.passed for outcome in self.outcomes)

    def text(self) -> str:
        """Plain text to paste into a bug report."""
        good = sum(outcome.passed for outcome in self.outcomes)
        verdict = f"{'PASSED' if self.passed else 'FAILED'}: {good} of {len(self.outcomes)} checks"
        return "\n".join([*self.header, "", *(o.text() for o in self.outcomes), "", verdict])


def run(backend_name: str) -> Report:
    """Run every check. A back end that does not start gives a failed report that says why."""
    header = [f"Python {platform.python_version()} on {platform.platform()}", _packages()]
    try:
        backend = get_backend(backend_name, header.append)
    except (BackendError, MemoryLimitError) as error:
        return Report(tuple(header), (Verdict(f"start {backend_name}", np.inf, 0, str(error)),))
    return Report(tuple(header), tuple(attempt(name, backend) for name in CHECKS))


def attempt(name: str, backend: Backend) -> Verdict:
    """Run one of `CHECKS`."""
    compare, tolerance = CHECKS[name]
    try:
        with backend.session(), warnings.catch_warnings():
            warnings.simplefilter("ignore", CTWarning)  # advice on chemistry is beside the point
            return Verdict(name, max(deviation(*pair) for pair in compare(backend)), tolerance)
    except Exception:  # whatever went wrong belongs in the report
        return Verdict(name, np.inf, tolerance, traceback.format_exc().rstrip())


def deviation(found: Any, expected: Any) -> float:
    """The largest difference, relative to the largest value if that is above 1.

    NaN marks memory that must stay untouched, so it has to be in the same places.
    """
    found, expected = np.asarray(found, np.float64), np.asarray(expected, np.float64)
    known = ~np.isnan(expected)
    if found.shape != expected.shape or (np.isnan(found) == known).any():
        return np.inf
    scale = np.abs(expected[known]).max(initial=1.0)
    return float(np.abs(found - expected)[known].max(initial=0.0) / scale)


def _packages() -> str:
    versions = {(d.name or "").lower(): d.version for d in metadata.distributions()}
    return ", ".join(f"{n} {v}" for n, v in sorted(versions.items()) if n.startswith(_PACKAGES))
