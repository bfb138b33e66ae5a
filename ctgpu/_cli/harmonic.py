"""The flags and the output of a harmonic analysis, for `ctgpu frequencies` and `ctgpu optimize`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from ctgpu._cli.request import Given
from ctgpu._cli.terminal import Terminal
from ctgpu._driver.ranks import checked_together
from ctgpu._errors import InputError, warn
from ctgpu._files.isotopes import commonest_mass, isotope_mass
from ctgpu._files.molden import write_modes
from ctgpu._files.text import first_bytes, plain_number
from ctgpu._options import DECLARED
from ctgpu._structure import report
from ctgpu._structure.force_field import ForceField
from ctgpu._structure.vibrations import ROOM_TEMPERATURE, thermochemistry, vibrations

FLAGS = ("temperature", "pressure", "isotope", "relative_to")
_STATIONARY = 1e-3
"""In Eh/bohr: the largest force at which frequencies pass without a warning."""
_COMPARABLE = ("basis", "charge", "x2c", *(x for x in DECLARED if x not in ("root", "conv_tol")))


class HarmonicRequest:
    """What is asked of a force field. Making one refuses what could not be done afterwards."""

    def __init__(
        self,
        given: Given,
        symbols: Sequence[str],
        masses: Sequence[float],
        identity: dict[str, Any],
    ) -> None:
        self._conditions = given.get("temperature", ROOM_TEMPERATURE), given.get("pressure", 1.0)
        if not all(isfinite(x) and x > 0 for x in self._conditions):
            raise InputError("--temperature and --pressure must be above zero")
        self.masses = _substituted(given.get("isotope", ()), symbols, masses)
        self._other: ForceField | None = None
        self._other_path = path = given.get("relative_to")
        if path is not None:
            other = ForceField.load(path)
            differs = [x for x in _COMPARABLE if other.identity.get(x) != identity.get(x)]
            if differs := ["atoms"] * (sorted(other.symbols) != sorted(symbols)) or differs:
                raise InputError(
                    f"--relative-to needs an isomer by the same method, and {path} differs in "
                    + ", ".join(differs)
                )
            if len({_size_of_space(x) for x in (other.identity, identity)} - {None}) > 1:
                warn(f"{path} has an active space of another size, so the errors may not cancel")
            self._other = replace(other, masses=self._masses_of(other, list(symbols)))

    def _masses_of(self, other: ForceField, symbols: list[str]) -> np.ndarray:
        """Its own if it has the same isotopes, and otherwise ours atom by atom."""
        if np.allclose(np.sort(other.masses), np.sort(self.masses), rtol=0, atol=1e-4):
            return other.masses
        if other.symbols != symbols:
            raise InputError(
                f"{self._other_path} has other isotopes, and its atoms are in another order"
            )
        return self.masses

    def run(
        self, field: ForceField, modes: Path, terminal: Terminal, n_imaginary: int | None
    ) -> tuple[dict[str, Any], list[Path]]:
        """The results, and the file if it was written. `n_imaginary` is the number expected."""
        field = replace(field, masses=self.masses)
        found = vibrations(field)
        if _is_stationary(field, "this") and n_imaginary is not None:
            _check_order(
                [x for x, w in zip(found.irreps, found.frequencies, strict=True) if w < 0],
                n_imaginary,
            )
        data = report.harmonic_dict(field, found, thermochemistry(field, found, *self._conditions))
        if (other := self._other) is not None:
            _is_stationary(other, str(self._other_path))
            theirs = thermochemistry(other, vibrations(other), *self._conditions)
            data["relative"] = report.relative_dict(data["thermochemistry"], theirs)
            data["relative"]["to"] = str(self._other_path)
        content = field.symbols, field.coordinates, found.frequencies, found.modes
        return data, [modes] * terminal.attempt(lambda: write_modes(modes, *content))


def _size_of_space(identity: dict[str, Any]) -> int | None:
    """The number of active orbitals that was asked for, or `None` if it was left to a rule."""
    if identity.get("cas"):
        return int(identity["cas"][1])
    if identity.get("avas") or identity.get("auto_cas"):
        return None
    return len(identity.get("active") or ())


def require_no_orbitals(modes: Path, given: Given, comm: Any) -> None:
    """The normal modes replace a Molden file of another kind only if asked."""
    with checked_together(comm):
        head = (
            first_bytes(modes, 1 << 16) if modes.is_file() and not given.get("overwrite") else b""
        )
        if head and (b"[FREQ]" not in head or b"[GTO]" in head):
            raise InputError(
                f"{modes} holds more than normal modes; choose another name with --output, or "
                "replace it with --overwrite"
            )


def _is_stationary(field: ForceField, subject: str) -> bool:
    """With a warning if it is not."""
    force = np.linalg.norm(field.gradient.reshape(-1, 3), axis=1).max()
    if force > _STATIONARY:
        warn(
            f"{subject} is no stationary point: a force is {force:.1e} Eh/bohr, so the frequencies "
            "and the thermochemistry mean little. Use the structure of a free ctgpu optimize"
        )
    return bool(force <= _STATIONARY)


def _check_order(imaginary: list[str], expected: int) -> None:
    kind = ("minimum", "transition state")[expected]
    if len(imaginary) > expected:
        warn(
            f"the structure is no {kind}: {'a further' if expected else 'a'} mode in "
            f"{imaginary[expected]} is imaginary. An optimisation keeps its symmetry, so move the "
            "atoms along that mode and start again"
        )
    elif len(imaginary) < expected:
        warn("the structure is a minimum, and no transition state. Start nearer the barrier")


def _substituted(
    entries: Sequence[str], symbols: Sequence[str], masses: Sequence[float]
) -> np.ndarray:
    """`ATOM=MASS` names an element or an atom from 1, and D, T, a mass number or a mass."""
    result = np.array(masses, dtype=float)
    for entry in entries:
        name, _, word = (part.strip().lower() for part in entry.partition("="))
        atoms = [k for k, x in enumerate(symbols) if name in (x.lower(), str(k + 1))]
        if not atoms:
            raise InputError(
                f"--isotope {entry!r} must begin with an element of the molecule or an atom from 1 "
                f"to {len(symbols)}, as in H=D or 1=13"
            )
        element = symbols[atoms[0]]
        mass = {"d": 2.0, "t": 3.0}.get(word) if element == "H" else None
        mass = mass or plain_number(word)
        if mass is not None and "." not in word:
            mass = isotope_mass(element, round(mass))
        if mass is None or not 0 < mass < 1000:
            raise InputError(
                f"--isotope {entry!r} names no known isotope of {element}; give a mass number, or "
                f"a mass in daltons such as {commonest_mass(element):.4f}"
            )
        result[atoms] = mass
    return result
