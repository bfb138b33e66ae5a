"""The options of a solve, checked before any work is done."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np

from ctgpu._errors import InputError
from ctgpu._files import PathLike
from ctgpu._theory.truncation import Truncation

_CHOICES: dict[str, tuple[str | None, ...]] = {
    "backend": ("auto", "numpy", "cuda"),
    "decomposition": ("mk", "cu"),
    "truncation": ("smooth", "paper"),
    "overlap": ("exact", "cumulant"),
    "contraction": ("full", "strong"),
    "relax": (None, "once", "iterate"),
}
_SMALLEST_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Options:
    """See `ctgpu.solve`. `frozen`, `root` and `density_fit` are checked against the reference."""

    backend: str = "auto"
    frozen: Any = 0
    root: int | None = None
    decomposition: str = "mk"
    truncation: str = "smooth"
    tau_s: float | None = None
    tau_d: float | None = None
    overlap: str = "exact"
    contraction: str = "full"
    singles: bool = True
    density_fit: Any = None
    relax: str | None = None
    conv_tol: float = 1e-5
    max_steps: int = 50
    max_memory: float | None = None
    checkpoint: PathLike | None = None
    comm: Any = None
    verbose: int | None = None

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Options:
        """Options from keywords, or an `InputError` that names the one at fault."""
        names = [field.name for field in fields(cls)]
        for name in given:
            if name not in names:
                raise InputError(f"There is no option {name!r}.{_suggestion(name, names)}")
        return cls(**{name: _checked(name, value) for name, value in given.items()})

    @property
    def thresholds(self) -> Truncation:
        """The truncation, with the defaults for thresholds that are not given."""
        smooth = self.truncation == "smooth"
        tau_s, tau_d = (0.05, 0.005) if smooth else (0.1, 0.01)
        if smooth and (self.overlap, self.contraction) == ("cumulant", "full"):
            tau_s = 0.3  # the small eigenvalues of this overlap are spurious
        return Truncation(smooth, self.tau_s or tau_s, self.tau_d or tau_d)

    def method(self) -> dict[str, Any]:
        """The options that define the amplitude equations."""
        names = ("decomposition", "truncation", "overlap", "contraction", "singles")
        thresholds = {"tau_s": self.thresholds.tau_s, "tau_d": self.thresholds.tau_d}
        return {name: getattr(self, name) for name in names} | thresholds


def _suggestion(given: Any, valid: Iterable[Any]) -> str:
    names = [name for name in valid if isinstance(name, str)]
    close = get_close_matches(str(given).lower(), names, n=1, cutoff=0.5)
    return f" Did you mean {close[0]!r}?" if close else f" Choose from {', '.join(names)}."


def _checked(name: str, value: Any) -> Any:
    if value is None and getattr(Options, name) is None:
        return None
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if name in _CHOICES:
        if isinstance(value, str) and value.lower() in _CHOICES[name]:
            return value.lower()
        raise InputError(f"{name} cannot be {value!r}.{_suggestion(value, _CHOICES[name])}")
    if name in ("tau_s", "tau_d", "conv_tol", "max_memory"):
        if not (is_number and isfinite(value) and value > 0):
            raise InputError(f"{name} must be a positive number, not {value!r}.")
        if name == "conv_tol" and value < _SMALLEST_TOLERANCE:
            raise InputError(f"conv_tol must be at least {_SMALLEST_TOLERANCE}: less is rounding.")
        return float(value)
    if name in ("max_steps", "verbose"):
        if not (is_number and isinstance(value, Integral) and int(value) >= 0):
            raise InputError(f"{name} must be a whole number, zero or more, not {value!r}.")
        return int(value)
    if name == "singles":
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"singles must be True or False, not {value!r}.")
        return bool(value)
    if name == "checkpoint" and not (isinstance(value, str | os.PathLike) and os.fspath(value)):
        raise InputError(f"checkpoint must be a file name, not {value!r}.")
    if name == "comm" and not all(hasattr(value, x) for x in ("Get_rank", "Allreduce")):
        raise InputError(f"comm must be an mpi4py communicator, not {value!r}.")
    return value
