"""The small languages of the command line's values. Each parser raises `ValueError`."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any
from unicodedata import category

import click

from ctgpu._files import limits
from ctgpu._reference.symmetry import GROUPS


class Parsed(click.ParamType):
    """A value that a function reads from text."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value.strip()) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(f"{value!r}: {error}", param, ctx)


def escaped(text: str) -> str:
    """`text` with its control characters spelt out, as `\\x1b`."""
    if text.isprintable():
        return text
    return "".join(x if x.isprintable() or category(x) == "Zs" else ascii(x)[1:-1] for x in text)


def _words(text: str) -> list[str]:
    words = text.replace(",", " ").split()
    if not words:
        raise ValueError("it is empty")
    return words


def orbitals(text: str) -> list[int]:
    """`5-8,11`, counting from 1, as indices from 0."""
    found: list[int] = []
    for word in _words(text):
        match = re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", word)
        if match is None or not 1 <= int(match[1]) <= int(match[2] or match[1]):
            raise ValueError("expected orbitals that count from 1, such as 5-8,11")
        found += range(int(match[1]) - 1, int(match[2] or match[1]))
    if len(set(found)) < len(found):
        raise ValueError("an orbital is listed twice")
    return found


def frozen(text: str) -> str | int | list[int]:
    """`auto`, a count, or a list of orbitals."""
    if text.lower() == "auto":
        return "auto"
    try:
        return int(text) if text.isdecimal() else orbitals(text)
    except ValueError:
        raise ValueError("expected auto, a count, or orbitals from 1 such as 1,2,27-28") from None


def occupation(text: str) -> bool | float:
    """`on`, `off` or a number."""
    try:
        return {"on": True, "off": False}[text.lower()] if text.isalpha() else float(text)
    except (KeyError, ValueError):
        raise ValueError("expected an occupation such as 2e-4, on or off") from None


def root(text: str) -> int | str:
    """`each`, or a state counting from 0."""
    if text.lower() == "each":
        return "each"
    if not text.isdecimal():
        raise ValueError("expected each, or a state counting from 0")
    return int(text)


def states(text: str) -> int | str:
    """A count. Any other text is left for the recipe to read."""
    if re.fullmatch(r"-\d+|0+", text):
        raise ValueError("expected a count from 1, or a list such as 1A1:2,3B1:1")
    return int(text) if text.isdecimal() else text


def irreps(text: str) -> dict[str, int]:
    """`A1:2,B2:1`."""
    counts: dict[str, int] = {}
    for word in _words(text):
        match = re.fullmatch(r"([^:=]+)[:=](\d+)", word)
        if match is None or match[1] in counts:
            raise ValueError("expected each irrep once, with its count, such as A1:2,B2:1")
        counts[match[1]] = int(match[2])
    return counts


def symmetry(text: str) -> bool | str:
    """`auto`, `off`, or the name of D2h or a subgroup."""
    known: dict[str, bool | str] = {"auto": True, "off": False, "c1": False}
    known |= {group.lower(): group for group in GROUPS}
    if text.lower() not in known:
        raise ValueError(f"expected auto, off, or one of {', '.join(GROUPS)}")
    return known[text.lower()]


def per_element(text: str) -> tuple[str, str]:
    """`cc-pvdz` for every element, or `Fe=cc-pvtz` for one."""
    match = re.fullmatch(r"([A-Za-z]{1,2})=(.+)", text)
    return (match[1].capitalize(), match[2]) if match else ("default", text)


def distances(text: str) -> list[float]:
    """`0.9:1.3:0.05,2,3`: ranges of first, last and step, and single values."""
    found: list[float] = []
    for word in _words(text):
        try:
            numbers = [float(part) for part in word.split(":")]
        except ValueError:
            numbers = []
        if len(numbers) not in (1, 3) or not all(map(math.isfinite, numbers)):
            raise ValueError("expected lengths and ranges FIRST:LAST:STEP, such as 0.9:1.3:0.05,2")
        first, last, step = numbers if len(numbers) == 3 else (*numbers, *numbers, 1.0)
        if abs(last - first) >= (limits.POINTS - len(found)) * abs(step):
            raise ValueError(f"the step is too small: the limit is {limits.POINTS:,} points")
        step = math.copysign(step, last - first)
        for k in range(int((last - first) / step + 1e-9) + 1):
            length = round(first + k * step, 10)
            if found[-1:] != [length]:  # two ranges may meet in a point
                found.append(length)
    return found
