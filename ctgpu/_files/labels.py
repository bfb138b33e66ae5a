"""The element, isotope or ghost that an atom's label means, in the spellings of other programs."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from pyscf.data.elements import ELEMENTS

_SYMBOLS = {symbol.upper(): symbol for symbol in ELEMENTS[1:]} | {"D": "H", "T": "H"}
_NUMBER = re.compile(r"(\d{1,3})(?:\.0*)?", re.ASCII)
_NAME = re.compile(
    r"(\d{0,3})([A-Za-z]{1,3})((?:[_-]?\d+[A-Za-z]?\d*|\([\w=,.]+\)|_\w+)?['\"*]*)", re.ASCII
)
_DUMMY = re.compile(r"(?:X|BQ)\d*", re.IGNORECASE | re.ASCII)
# A ghost as PySCF, Psi4, NWChem, ORCA and Gaussian write it.
_GHOST = re.compile(
    r"(?:ghost[-_:]?|x[-_:]|@|bq[-_]?)([a-z].*)|gh\((.+)\)|(.+?)(?::|-bq\d*)", re.IGNORECASE
)
_MASS = re.compile(r"(?:@|\biso=)(\d{1,3}(?:\.\d*)?)(?![\w.])", re.IGNORECASE | re.ASCII)
# Force fields and PDB files follow the element with a letter for its place: OW, HA, CB.
_PLACED = re.compile(r"[HCNOSP][A-HJ-Z]|OXT|[OH]w|H[abc]")
_ELEMENT_OR_PLACED = {"CA", "CD", "CE", "CO", "HE", "HG", "HO", "HS", "NA", "NB", "ND", "NE", "NH"}
_ELEMENT_OR_PLACED |= {"OG", "OS", "PA", "PB", "SG"}


@dataclass(frozen=True)
class Label:
    """What a label says."""

    element: str | None
    """None for a dummy atom."""
    placed: bool = False
    """Whether it can only be a force field's name."""
    rival: str | None = None
    """The element that it would be as such a name, if it is also a symbol."""
    numbered: bool = False
    ghost: bool = False
    """Whether it has the element's basis functions, but no nucleus and no electrons."""
    isotope: float | None = None
    """A mass number, or a mass in daltons."""
    prefix: int | None = None
    """A number before the symbol: a mass number as in `13C`, or a place as in `2HB`."""

    @property
    def symbol(self) -> str | None:
        """As PySCF spells it."""
        return f"GHOST-{self.element}" if self.ghost else self.element


def read_label(word: str) -> Label | None:
    """Read an atom such as `Cl_3`, an isotope such as `D`, `C(Iso=13)` or `H@2.0141`, or a ghost.

    Returns None if the word is of no such kind.
    """
    ghost = _GHOST.fullmatch(word)
    word = word if ghost is None else next(filter(None, ghost.groups()))
    mass = _MASS.search(word)
    if mass is None and re.search(r"@|iso=", word, re.IGNORECASE):
        return None
    label = _plain_label(word.partition("@")[0])
    if label is None or label.element is None:
        return label
    return replace(label, ghost=bool(ghost), isotope=float(mass[1]) if mass else label.isotope)


def _plain_label(word: str) -> Label | None:
    """Read `Cl`, `CL`, `17`, `Cl_3`, `H1A`, `O(1)`, `OW` or `X`."""
    if _DUMMY.fullmatch(word):
        return Label(None)
    if match := _NUMBER.fullmatch(word):
        return Label(ELEMENTS[int(match[1])]) if 0 < int(match[1]) < len(ELEMENTS) else None
    if (match := _NAME.fullmatch(word)) is None:
        return None
    letters = match[2]
    if letters.upper() in _SYMBOLS:
        rival = letters[0] if letters in _ELEMENT_OR_PLACED else None
        return Label(
            _SYMBOLS[letters.upper()],
            rival=rival,
            numbered=bool(match[1] or match[3]),
            isotope={"D": 2, "T": 3}.get(letters.upper()),
            prefix=int(match[1]) if match[1] else None,
        )
    return Label(letters[0], placed=True) if _PLACED.fullmatch(letters) else None
