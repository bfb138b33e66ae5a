"""Basis sets and core potentials in NWChem's format.

PySCF's own reader evaluates what it cannot parse, and tells elements apart only by comment lines.
This one sorts the lines by element and checks them; PySCF gets nothing but the numbers.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from pyscf.data.elements import ELEMENTS
from pyscf.gto.basis import parse_nwchem, parse_nwchem_ecp

from ctgpu._errors import InputError
from ctgpu._files.text import plain_number

_SHELLS = {*"SPDFGHIK", "SP"}
_CHANNELS = {*"SPDFGHIK", "UL"}
_HEADING = re.compile(r"#\s*BASIS SET", re.IGNORECASE)
_OTHER_FORMAT = re.compile(r"\*{4}|\$\w+|[A-Za-z]{1,2}\s+0$|[A-Za-z]{1,2}\s+\d+\s+1\.0*$")
_EXPONENTS = (1e-8, 1e12)
_LARGEST_COEFFICIENT = 1e10
# What the integral library can hold in one shell.
_MOST_PRIMITIVES = 64


@dataclass(eq=False)
class _Rows:
    """A shell, or a channel of a potential."""

    line: int
    kind: str
    rows: list[list[float]] = field(default_factory=list)

    def text(self, element: str, form: str = "") -> str:
        rows = (" ".join([format(row[0], form), *map(repr, row[1:])]) for row in self.rows)
        return "\n".join([f"{element} {self.kind}", *rows])


class BasisFile:
    """The content of a file, by element. A fault in any line raises `InputError`."""

    def __init__(self, name: str, lines: list[str]) -> None:
        self.name, self.cartesian = name, False
        self._shells: dict[str, list[_Rows]] = {}
        self._channels: dict[str, list[_Rows]] = {}
        self._core: dict[str, int] = {}
        self._section, self._new_set = "BASIS", False
        self._block: _Rows | None = None
        self._opened: tuple[int, str] | None = None
        for number, line in enumerate(lines, start=1):
            self._new_set |= bool(_HEADING.match(line))
            if text := re.split(r"[#!]", line, maxsplit=1)[0].strip():
                self._read(number, text)
        if self._opened is not None:
            line, section = self._opened
            raise self._fault(
                line,
                f"this {section} section has no END, so the file may be cut short; if it is "
                "whole, add that line",
            )
        self._close()

    def shells(self, element: str) -> list[Any]:
        """The element's basis, in PySCF's form."""
        if element not in self._shells:
            held = f", only for {', '.join(self._shells)}" if self._shells else ""
            raise InputError(f"{self.name} has no basis functions for {element}{held}")
        texts = [block.text(element) for block in self._shells[element]]
        if len(set(texts)) < len(texts):
            raise InputError(f"{self.name} lists a shell of {element} twice; remove one")
        return list(parse_nwchem.parse("\n".join(texts), optimize=False))

    def potential(self, element: str) -> list[Any]:
        """The element's core potential in PySCF's form, or an empty list."""
        if (element in self._core) != (element in self._channels):
            raise InputError(
                f"{self.name}: the core potential of {element} needs both the line "
                f"'{element} nelec N' and its channels"
            )
        if element not in self._core:
            return []
        texts = [block.text(element, ".0f") for block in self._channels[element]]
        head = f"{element} nelec {self._core[element]}"
        return list(parse_nwchem_ecp.parse("\n".join([head, *texts])))

    def _fault(self, line: int, text: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {text}")

    def _read(self, line: int, text: str) -> None:
        words = text.upper().replace(",", " ").replace('"', " ").split() or [text]
        if words[0] in ("BASIS", "ECP", "SO", "END"):
            self._close()
            self._section, self._new_set = ("BASIS" if words[0] == "END" else words[0]), True
            self._opened = None if words[0] == "END" else (line, words[0])
            self.cartesian |= words[0] == "BASIS" and "CARTESIAN" in words
        elif _OTHER_FORMAT.match(text):
            raise self._fault(line, "this is another program's format; save the basis as NWChem's")
        elif self._section == "SO":
            pass  # spin-orbit terms are no part of a spin-free Hamiltonian
        elif words[0][0].isalpha():
            self._open(line, words, text)
        elif self._block is None:
            raise self._fault(line, "numbers must follow an element and a shell, such as 'H S'")
        else:
            self._block.rows.append(self._row(line, words, self._block))

    def _open(self, line: int, words: list[str], text: str) -> None:
        element, kind = words[0].capitalize(), words[1] if len(words) > 1 else ""
        if kind == "LIBRARY":
            raise self._fault(line, "give a library's basis set by its name, and not in a file")
        if element in ELEMENTS[1:] and kind == "NELEC":
            count = plain_number(words[2]) if len(words) == 3 else None
            if count is None or count not in range(0, ELEMENTS.index(element), 2):
                raise self._fault(line, f"nelec must be even, and leave {element} an electron")
            if element in self._core:
                raise self._fault(line, f"{element} has a second core potential; keep one")
            self._close()
            self._section, self._core[element] = "ECP", int(count)
            return
        is_shell = self._section == "BASIS"
        kind = "SP" if is_shell and kind == "L" else kind
        known = kind in (_SHELLS if is_shell else _CHANNELS)
        if element not in ELEMENTS[1:] or not known or len(words) > 2:
            raise self._fault(
                line, f"expected an element and a shell, such as 'H S', not {text[:40]!r}"
            )
        self._close()
        if is_shell and self._new_set and element in self._shells:
            raise self._fault(line, f"a second basis set for {element} starts here; keep one")
        self._new_set, self._block = False, _Rows(line, kind)
        (self._shells if is_shell else self._channels).setdefault(element, []).append(self._block)

    def _row(self, line: int, words: list[str], block: _Rows) -> list[float]:
        row = []
        for word in words:
            if (value := plain_number(word)) is None:
                raise self._fault(line, f"{word[:40]!r} is not a plain number")
            row.append(value)
        if self._section == "ECP":
            if len(row) not in (3, 4) or row[0] not in range(7):
                raise self._fault(line, "expected a power from 0 to 6, an exponent and a factor")
            exponent, *coefficients = row[1:]
        else:
            width = 3 if block.kind == "SP" else len(block.rows[0] if block.rows else row)
            if len(row) != max(width, 2) or len(row) > _MOST_PRIMITIVES:
                raise self._fault(line, f"expected {max(width, 2)} numbers, not {len(row)}")
            exponent, *coefficients = row
        unused = self._section == "ECP" and not any(coefficients)
        if not (unused or _EXPONENTS[0] < exponent < _EXPONENTS[1]):
            raise self._fault(line, f"{exponent:g} cannot be the exponent of a Gaussian")
        if max(map(abs, coefficients)) > _LARGEST_COEFFICIENT:
            raise self._fault(line, "a coefficient is too large to be meant")
        return row

    def _close(self) -> None:
        block, self._block = self._block, None
        if block is None:
            return
        if not 0 < len(block.rows) <= _MOST_PRIMITIVES:
            raise self._fault(block.line, f"1 to {_MOST_PRIMITIVES} lines of numbers must follow")
        _, *contractions = zip(*block.rows, strict=False)
        if self._section == "BASIS" and min(max(map(abs, x)) for x in contractions) < 1e-12:
            raise self._fault(block.line, "a function of this shell has only zero coefficients")
