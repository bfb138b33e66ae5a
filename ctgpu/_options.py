"""The options of a solve.

Each is declared in `Options`. The signature and the help of `solve`, the attributes of `LCTSD` and
the command line's flags are all made from its fields. `Keywords` repeats their types for editors.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from math import isfinite
from numbers import Real
from typing import Any, NamedTuple, TypedDict

import numpy as np

from ctgpu._errors import InputError, whole_number
from ctgpu._files.text import PathLike
from ctgpu._theory.truncation import Truncation

_SMALLEST_TOLERANCE = 1e-12
_USUAL_OCCUPATION, _LARGEST_OCCUPATION = 1e-4, 0.1

_BOTH = {"quadratic": True, "frozen": "auto"}
PRESETS: dict[str, dict[str, Any]] = {
    "quick": {**_BOTH, "lean": True, "natural_virtuals": 2e-4, "density_fit": "auto"},
    "accurate": {**_BOTH, "triples": True, "natural_virtuals": 5e-5, "density_fit": "fine"},
}
"""Programs rely on their energies, so a released preset never changes."""


class Declaration(NamedTuple):
    """What is known of an option beside its name and default."""

    help: str
    kind: type | tuple[str, ...] | None = None
    """`bool`, `int` (0 or more), `float` (positive), the choices, or None if checked elsewhere."""
    method: bool = False
    """Whether it defines the amplitude equations, so that results and checkpoints record it."""
    stored_if_set: bool = False
    """Stored files name it only when it differs from its default, as files that predate it do."""


def _option(default: Any, help: str, kind: Any = None, **traits: bool) -> Any:
    return field(default=default, metadata={"declared": Declaration(help, kind, **traits)})


@dataclass(frozen=True)
class Options:
    """Checked options. `frozen`, `root` and `density_fit` are checked against the reference."""

    preset: str | None = _option(
        None,
        'Sets the options that are not given. "quick" is lean L-CTSD(Q) with natural virtuals '
        'cut at 2e-4, and "accurate" L-CTSD(QT) with a cut at 5e-5. Both freeze the chemical core '
        "and fit the integrals.",
        tuple(PRESETS),
        stored_if_set=True,
    )
    backend: str = _option(
        "auto",
        'Where to run. "cuda" never falls back to the CPU, and "auto" logs its choice.',
        ("auto", "numpy", "cuda"),
    )
    frozen: int | Sequence[int] | str | None = _option(
        0,
        'Orbitals left uncorrelated: a count of the first ones, a list, or "auto" for the '
        "chemical core.",
    )
    root: int | str | None = _option(
        None,
        'The state of a multi-root reference, from 0, or "each" for a solve of every state. '
        "Without it, a state-averaged reference gets one transformation for all its states.",
    )
    quadratic: bool = _option(
        False,
        "L-CTSD(Q): keep the three-body terms that diffuse bases and metals need.",
        bool,
        method=True,
        stored_if_set=True,
    )
    triples: bool = _option(
        False,
        "L-CTSD(QT): add the fourth-order pairs and triples, at the cost of (T). It implies the "
        "quadratic correction and one relaxation.",
        bool,
        method=True,
        stored_if_set=True,
    )
    natural_virtuals: bool | float | None = _option(
        None,
        "Solve in the natural virtual orbitals, faded out around this occupation, and take the "
        "others at second order. True is 1e-4.",
        method=True,
        stored_if_set=True,
    )
    lean: bool = _option(
        False,
        "Drop the ovvv blocks of the nested commutators. It saves time and memory, and as a "
        "rule moves the energy by 0.1 % of the correlation energy.",
        bool,
        method=True,
        stored_if_set=True,
    )
    decomposition: str = _option(
        "mk",
        "Of three-body operators: Mukherjee-Kutzelnigg, or cumulant.",
        ("mk", "cu"),
        method=True,
    )
    truncation: str = _option(
        "smooth",
        'Directions of small overlap fade out if "smooth", and are cut off as in the "paper".',
        ("smooth", "paper"),
        method=True,
    )
    tau_s: float | None = _option(
        None, "The overlap threshold of c→a, a→v, c→v and cc→av, with their doubles.", float
    )
    tau_d: float | None = _option(
        None, "The overlap threshold of the classes that end in vv, and of cc→aa.", float
    )
    overlap: str = _option(
        "exact",
        "From the exact active 3-RDM, or from its cumulant approximation, which needs none.",
        ("exact", "cumulant"),
        method=True,
    )
    contraction: str = _option(
        "full",
        '"strong" avoids the a³ × a³ overlaps of large active spaces.',
        ("full", "strong"),
        method=True,
    )
    singles: bool = _option(
        True, "Whether to include one-body operators. Without them it is L-CTD.", bool, method=True
    )
    density_fit: bool | str | dict[str, Any] | None = _option(
        None,
        'True or an auxiliary basis. "fine" is a larger one than True takes, and "auto" the same '
        "unless the reference has its own. By default, as the reference was computed.",
    )
    relax: str | None = _option(
        None,
        "Rediagonalise the reference in H̄ once, or iterate until it is stable.",
        ("once", "iterate"),
    )
    conv_tol: float = _option(
        1e-5, "On the norm of the residual. The default gives the energy to about 1e-7 Eh.", float
    )
    max_steps: int = _option(50, "The most Newton steps.", int)
    max_memory: float | None = _option(
        None, "In MB, on the device. By default, what is free.", float
    )
    checkpoint: PathLike | None = _option(
        None, "A file that is written after each step, and resumed from if it exists."
    )
    comm: Any = _option(None, "An mpi4py communicator, all of whose ranks make this call.")
    verbose: int | None = _option(None, "PySCF's levels. By default, that of the reference.", int)

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Options:
        """Options from keywords, or an `InputError` that names the one at fault."""
        chosen = {name: checked(name, value) for name, value in given.items()}
        chosen = cls(**chosen)._from_preset(chosen.get("quadratic") is False) | chosen
        if chosen.get("triples"):
            chosen = {"quadratic": True, **chosen, "relax": chosen.get("relax") or "once"}
        options = cls(**chosen)
        needs: dict[str, dict[str, Any]] = {
            "triples": {"quadratic": True, "relax": "once", **options.against_quadratic()},
            "quadratic": options.against_quadratic(),
            "natural_virtuals": {"contraction": "full"},
        }
        for option, needed in needs.items():
            for name, value in needed.items():
                if getattr(options, option) and getattr(options, name) != value:
                    raise InputError(
                        f"{option}={getattr(options, option)} needs {name}={_quoted(value)}, not "
                        f"{_quoted(getattr(options, name))}. Leave out one of the two options."
                    )
        return options

    def _from_preset(self, not_quadratic: bool) -> dict[str, Any]:
        """What the preset sets, less what the options that were given rule out."""
        ruled_out = set()
        if not_quadratic or self.against_quadratic():
            ruled_out |= {"quadratic", "triples"}
        if self.relax == "iterate":
            ruled_out.add("triples")
        if self.contraction == "strong":
            ruled_out.add("natural_virtuals")
        offered = PRESETS.get(self.preset or "", {})
        return {name: value for name, value in offered.items() if name not in ruled_out}

    def is_preset(self, name: str) -> bool:
        """Whether an option has its preset's value, and so yields to what a reference lacks."""
        offered, value = PRESETS.get(self.preset or "", {}), getattr(self, name)
        return name in offered and type(value) is type(offered[name]) and value == offered[name]

    def against_quadratic(self) -> dict[str, str]:
        """The options that rule out the quadratic correction, with the values that it needs."""
        needed = {"decomposition": "mk", "contraction": "full", "overlap": "exact"}
        return {name: value for name, value in needed.items() if getattr(self, name) != value}

    @property
    def label(self) -> str:
        """The name of the method, for logs, tables and plots."""
        return "lean " * self.lean + "L-CTSD" + ("(QT)" if self.triples else "(Q)" * self.quadratic)

    @property
    def thresholds(self) -> Truncation:
        """The truncation, with the defaults for thresholds that are not given."""
        smooth = self.truncation == "smooth"
        tau_s, tau_d = (0.05, 0.005) if smooth else (0.1, 0.01)
        if smooth and (self.overlap, self.contraction) == ("cumulant", "full"):
            tau_s = 0.3  # the small eigenvalues of this overlap are spurious
        return Truncation(smooth, self.tau_s or tau_s, self.tau_d or tau_d)

    def stored(self) -> dict[str, Any]:
        """The options as a stored file names them."""
        return {
            name: getattr(self, name)
            for name, declared in DECLARED.items()
            if not (declared.stored_if_set and getattr(self, name) == getattr(Options, name))
        }

    def method(self) -> dict[str, Any]:
        """The options that define the amplitude equations."""
        chosen = {name: value for name, value in self.stored().items() if DECLARED[name].method}
        return chosen | {"tau_s": self.thresholds.tau_s, "tau_d": self.thresholds.tau_d}


class Keywords(TypedDict, total=False):
    """The options as type checkers see them. A test holds these equal to the fields above."""

    preset: str | None
    backend: str
    frozen: int | Sequence[int] | str | None
    root: int | str | None
    quadratic: bool
    triples: bool
    natural_virtuals: bool | float | None
    lean: bool
    decomposition: str
    truncation: str
    tau_s: float | None
    tau_d: float | None
    overlap: str
    contraction: str
    singles: bool
    density_fit: bool | str | dict[str, Any] | None
    relax: str | None
    conv_tol: float
    max_steps: int
    max_memory: float | None
    checkpoint: PathLike | None
    comm: Any
    verbose: int | None


DECLARED: dict[str, Declaration] = {x.name: x.metadata["declared"] for x in fields(Options)}


def _suggestion(given: Any, names: Iterable[str]) -> str:
    close = get_close_matches(str(given).lower(), names, n=1, cutoff=0.5)
    return f" Did you mean {close[0]!r}?" if close else f" Choose from {', '.join(names)}."


def _quoted(value: Any) -> str:
    return f'"{value}"' if isinstance(value, str) else str(value)


def _occupation(value: Any) -> float | None:
    """The threshold of the natural virtual orbitals, or None if all are kept."""
    if isinstance(value, bool | np.bool_):
        return _USUAL_OCCUPATION if value else None
    if not (isinstance(value, Real) and 0 <= float(value) <= _LARGEST_OCCUPATION):
        raise InputError(
            f"natural_virtuals must be True, False or an occupation from 0 to {_LARGEST_OCCUPATION}"
            f", such as 2e-4, not {value!r}."
        )
    return float(value) or None


def checked(name: str, value: Any) -> Any:
    """The value of one option in its usual form, or an `InputError`."""
    if name not in DECLARED:
        raise InputError(f"There is no option {name!r}.{_suggestion(name, DECLARED)}")
    if value is None and getattr(Options, name) is None:
        return None
    kind = DECLARED[name].kind
    if isinstance(kind, tuple):
        if isinstance(value, str) and value.lower() in kind:
            return value.lower()
        raise InputError(f"{name} cannot be {value!r}.{_suggestion(value, kind)}")
    if kind is float:
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and isfinite(value) and value > 0):
            raise InputError(f"{name} must be a positive number, not {value!r}.")
        if name == "conv_tol" and value < _SMALLEST_TOLERANCE:
            raise InputError(f"conv_tol must be at least {_SMALLEST_TOLERANCE}: less is rounding.")
        return float(value)
    if kind is int:
        return whole_number(name, value)
    if kind is bool:
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {value!r}.")
        return bool(value)
    if name == "natural_virtuals":
        return _occupation(value)
    if name == "checkpoint" and not (isinstance(value, str | os.PathLike) and os.fspath(value)):
        raise InputError(f"checkpoint must be a file name, not {value!r}.")
    if name == "comm" and not all(hasattr(value, x) for x in ("Get_rank", "Allreduce")):
        raise InputError(f"comm must be an mpi4py communicator, not {value!r}.")
    return value
