"""The problem that a reference and some options stand for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ctgpu._backends.base import Backend
from ctgpu._backends.team import Team
from ctgpu._driver import presets
from ctgpu._driver.each import is_each
from ctgpu._options import Options
from ctgpu._reference.eri.working import Fit
from ctgpu._reference.prepare import prepare
from ctgpu._reference.problem import Problem


def problem_of(
    source: Any,
    options: Options,
    log: Callable[[str], None],
    team: Team,
    fits: list[Fit] | None = None,
    backend: Backend | None = None,
) -> Problem:
    """With `root="each"`, that of the first state. See `prepare` for the other arguments."""
    frozen, fit = options.frozen, options.density_fit
    root: Any = 0 if is_each(options) else options.root
    return prepare(
        source,
        frozen=frozen,
        root=root,
        density_fit=fit,
        log=log,
        team=team,
        fits=fits,
        backend=backend,
        optional=presets.optional(options),
    )
