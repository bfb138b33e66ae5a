"""An average over states of several spins and irreps, written as `1A1:2,3B1`."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
from pyscf import fci

from ctgpu._arrays import Real
from ctgpu._errors import InputError

ANY = "any"
"""In place of an irrep: the lowest states, whatever their irreps."""

_WORDS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")
_ITEM = re.compile(
    rf"(?:(?P<word>{'|'.join(_WORDS)})-?|(?P<number>[1-9]\d?)(?:(?=[ab])|-(?=\d)))?"
    r"""(?P<irrep>any|[ab][123]?[gu]?(?:''|'|")?|\d)?(?:[:=](?P<count>[1-9]\d{0,2}))?""",
    re.IGNORECASE,
)


class Kind(NamedTuple):
    """The lowest `n_states` of one spin and irrep. `None` stands for the default one."""

    spin: int | None
    """2S."""
    irrep: str | None
    n_states: int


def parse_mixture(text: str) -> list[Kind]:
    """Each item is a multiplicity, an irrep or both, and then a count if that is not 1.

    The multiplicity is a digit (`3B1`) or a word (`triplet`, `triplet-B1`). An irrep of an FCIDUMP
    file is a number, so a hyphen must come before it (`triplet-2`, `9-2`). The irrep `any`
    stands for them all (`any:4`, `3any:2`).
    """
    kinds = []
    for item in text.replace(",", " ").split() or [""]:
        match = _ITEM.fullmatch(item)
        if match is None or not (match["word"] or match["irrep"]):
            raise InputError(
                f"`states` cannot read {item!r}; give a count, or multiplicities and irreps with "
                "their counts, such as 1A1:2,3B1:1, singlet:2,triplet:1 or any:4"
            )
        spin = int(match["number"]) - 1 if match["number"] else None
        spin = _WORDS.index(match["word"].lower()) if match["word"] else spin
        irrep = match["irrep"] and match["irrep"].replace("''", '"')
        irrep = ANY if irrep and irrep.lower() == ANY else irrep
        kinds.append(Kind(spin, irrep, int(match["count"] or 1)))
    return kinds


def spelt(kinds: list[Kind]) -> str:
    """Text for `parse_mixture`. Each kind has its spin, and its irrep if there is symmetry."""
    items = []
    for spin, irrep, count in kinds:
        multiplicity = (spin or 0) + 1
        if (irrep is None or irrep.isdigit()) and multiplicity <= len(_WORDS):
            name = _WORDS[multiplicity - 1] + f"-{irrep}" * bool(irrep)
        else:
            name = f"{multiplicity}{'-' * (irrep or '').isdigit()}{irrep or ANY}"
        items.append(name + f":{count}" * (count > 1))
    return ",".join(items)


def lowest_projection(n_electrons: int) -> tuple[int, int]:
    """The alpha and beta electrons of the one M_S that states of every spin have."""
    return n_electrons - n_electrons // 2, n_electrons // 2


def lowered(ci: Real, n_orbitals: int, n_electrons: tuple[int, int]) -> Real:
    """The component of a multiplet that has the `lowest_projection`, by repeated S₋."""
    alpha, beta = n_electrons
    while alpha - beta > 1:
        holes = [fci.addons.des_a(ci, n_orbitals, (alpha, beta), p) for p in range(n_orbitals)]
        alpha -= 1
        ci = np.sum(
            [fci.addons.cre_b(x, n_orbitals, (alpha, beta), p) for p, x in enumerate(holes)], axis=0
        )
        beta += 1
    return ci / np.linalg.norm(ci)
