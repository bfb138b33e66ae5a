"""What the comment line of an XYZ frame says of the molecule, as in extended XYZ."""

from __future__ import annotations

import re
from dataclasses import dataclass

from ctgpu._errors import InputError
from ctgpu._files.text import plain_number

_ENTRY = re.compile(r"""(?<![\w.-])(\w+)\s*(?:=|:(?!\w+:))\s*("[^"]*"|'[^']*'|[^\s,;|)]+)""")
_SPOKEN = re.compile(r"(?<![\w.-])(charge|multiplicity)\s+([-+]?\d+)(?![\w.])")
_PAIR = re.compile(r"([-+]?\d)[\s,]+([1-9])", re.ASCII)
_PROPERTIES = re.compile(r"\w+:[srilb]:[1-9]\d{0,3}(:\w+:[srilb]:[1-9]\d{0,3})*", re.ASCII)
_CHARGE = ("charge", "total_charge", "net_charge", "chrg")
_MULTIPLICITY = ("multiplicity", "spin_multiplicity", "mult")
_UNPAIRED = ("unpaired", "unpaired_electrons", "uhf")


@dataclass(frozen=True)
class Stated:
    """The charge, spin and unit that a file gives. Each is None if it gives none."""

    charge: float | None = None
    unpaired: float | None = None
    spin: float | None = None
    """A value called just `spin`, which programs use for 2S, for 2S + 1 and for S."""
    pair: tuple[int, int] | None = None
    """A comment of two small numbers, which may or may not be a charge and a multiplicity."""
    bohr: bool | None = None
    irrep: str | None = None
    """Of the state, in lower case."""


class Comment:
    """A comment line. Any text is allowed, but `Properties` must be well formed."""

    def __init__(self, where: str, line: str) -> None:
        self._where, self._line = where, line.lower().replace("\u2212", "-")
        entries = [*_SPOKEN.findall(self._line), *_ENTRY.findall(self._line)]
        self._entries = {key: value.strip("\"' ") for key, value in entries}

    def stated(self) -> Stated:
        multiplicity, pair = self._number(_MULTIPLICITY), _PAIR.fullmatch(self._line)
        unit = self._entries.get("units") or self._entries.get("unit") or ""
        return Stated(
            charge=self._number(_CHARGE),
            unpaired=self._number(_UNPAIRED) if multiplicity is None else multiplicity - 1,
            spin=self._number(("spin",)),
            pair=(int(pair[1]), int(pair[2])) if pair else None,
            bohr=True if unit.startswith("bohr") else False if unit.startswith("ang") else None,
            irrep=self._entries.get("irrep", "").replace("p", "'").replace("''", '"') or None,
        )

    @property
    def periodic(self) -> bool:
        if "pbc" in self._entries:
            return bool(re.search(r"\b(t|true|1)\b", self._entries["pbc"]))
        return "lattice" in self._entries

    @property
    def mentions_bohr(self) -> bool:
        return bool(re.search(r"\bbohrs?\b", self._line)) and not re.search("å|angs", self._line)

    def columns(self) -> dict[str, range] | None:
        """The words of an atom's line that hold each property, if the comment lists them."""
        listed = self._entries.get("properties", "")
        if ":" not in listed:
            return None
        columns, start, parts = {}, 0, listed.split(":")
        if _PROPERTIES.fullmatch(listed):
            for name, width in zip(parts[::3], map(int, parts[2::3]), strict=True):
                columns[name], start = range(start, start + width), start + width
        if len(columns.get("pos", ())) != 3 or not {"species", "z"} & set(columns):
            raise InputError(
                f"{self._where}: Properties must list name:type:count for each column, with "
                "species:S:1 and pos:R:3 among them"
            )
        return columns

    def _number(self, keys: tuple[str, ...]) -> float | None:
        found = (plain_number(self._entries[key]) for key in keys if key in self._entries)
        return next((value for value in found if value is not None), None)
