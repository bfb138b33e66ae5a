"""Reading the integrals of an FCIDUMP file, a few megabytes of text at a time."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from ctgpu._arrays import Index, Real, pair
from ctgpu._errors import InputError, MemoryLimitError, warn
from ctgpu._files import host_memory
from ctgpu._files.fcidump.header import COMMENT, Header, read_header
from ctgpu._files.fcidump.spin_orbitals import are_spin_orbitals
from ctgpu._files.text import PathLike, open_text

_CHUNK = 1 << 20
_ROW = np.dtype([("value", np.float64), ("index", np.int64, 4)])
_NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[EDQ]([-+]?\d+)|([-+]\d{3}))?", re.I | re.A)
_INDEX = re.compile(r"[-+]?\d{1,18}", re.ASCII)

# Two listings of one integral may differ by the writer's rounding, and by no more.
_ROUNDING = 1e-6
# An integral that symmetry forbids may be this large before the labels are disbelieved.
_FORBIDDEN = 1e-6
_LARGEST = 1e9

_NOT_EIGHT_FOLD = (
    "ctgpu needs the eight-fold symmetry of bare integrals over real, restricted orbitals, "
    "which a transformed or unrestricted Hamiltonian lacks"
)


@dataclass(frozen=True, eq=False)
class Fcidump:
    """The content of a file."""

    header: Header
    constant: float
    h1: Real
    eri: Real
    """`(pq|rs)`, packed with eight-fold symmetry in PySCF's order."""
    irreps: Index | None
    """`ORBSYM` as numbers from 0 to 7 that multiply by XOR, if the integrals obey it."""
    orbital_energies: Real | None
    """Given only if the file lists every one."""


def read(path: PathLike, max_memory: float | None = None, copies: int = 1) -> Fcidump:
    """Read a file, if `copies` of its integrals fit in what is free and in `max_memory` MB."""
    name = str(path)
    with open_text(path) as stream:
        header = read_header(stream, name)
        _require_memory(name, header, max_memory, copies)
        store = _Store(header)
        last_line = header.n_lines
        for chunk in _chunks(stream, name, header.n_lines + 1):
            store.add(chunk)
            last_line = chunk.first_line + len(chunk.lines) - 1
    return store.finish(name, last_line)


def _triangle(n: int) -> int:
    return n * (n + 1) // 2


def _require_memory(name: str, header: Header, max_memory: float | None, copies: int) -> None:
    needed = (8 * copies + header.general) * _triangle(_triangle(header.n_orbitals)) / 1e6
    free = host_memory.available() / 1e6
    if needed > min(free, max_memory or math.inf):
        limit = f"{free:,.0f} MB are free" if needed > free else f"max_memory is {max_memory:g} MB"
        raise MemoryLimitError(
            f"{name}: NORB={header.n_orbitals} needs {needed:,.1f} MB for the integrals, but "
            f"{limit}; check the header, or write the file with fewer orbitals"
        )


@dataclass(frozen=True)
class _Chunk:
    """Whole lines of the file. Its rows are the lines that are neither blank nor comments."""

    name: str
    first_line: int
    lines: list[str]

    def rows(self) -> NDArray[np.void]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # older NumPy only warns of a fractional index
                return np.loadtxt(self.lines, dtype=_ROW, comments="!", ndmin=1)
        except (ValueError, Warning):
            return np.array([self._row(*line) for line in self._words()], dtype=_ROW)

    def refuse(self, wrong: NDArray[np.bool_], text: str, rows: Index | None = None) -> None:
        """Raise at the first row that is `wrong`, of all rows or of the given ones."""
        if wrong.any():
            row = int(wrong.argmax() if rows is None else rows[wrong.argmax()])
            number, _ = next(islice(self._words(), row, None))
            raise InputError(f"{self.name}, line {number}: {text}")

    def _words(self) -> Iterator[tuple[int, list[str]]]:
        for number, line in enumerate(self.lines, start=self.first_line):
            if words := COMMENT.sub("", line).replace(",", " ").replace("\x1a", "").split():
                yield number, words

    def _row(self, number: int, words: list[str]) -> tuple[float, list[int]]:
        """The patient parser, for Fortran's rarer spellings and for naming a fault."""
        value = _NUMBER.fullmatch(words[0])
        indices = [int(word) for word in words[1:5] if _INDEX.fullmatch(word)]
        if words[0].startswith("(") or (len(words) == 6 and "." in words[1]):
            fault = "the integral is complex; write the file over real, spin-free orbitals"
        elif len(words) < 5:
            fault = "the line is cut short: it needs a value and four indices"
        elif value is None:
            fault = f"{words[0][:40]!r} is not a finite number"
        elif len(indices) < 4:
            fault = f"expected four whole-number indices, not {' '.join(words[1:5])[:60]!r}"
        elif len(words) >= 9 and all(map(_INDEX.fullmatch, words[-4:])):
            fault = "two integrals share the line; give each its own"
        else:
            return float(f"{value[1]}e{value[2] or value[3] or 0}"), indices
        raise InputError(f"{self.name}, line {number}: {fault}")


def _chunks(stream: TextIO, name: str, first_line: int) -> Iterator[_Chunk]:
    while text := stream.read(_CHUNK):
        rest = stream.readline(_CHUNK)
        lines = (text + rest).replace("D", "E").replace("d", "e").removesuffix("\n").split("\n")
        if len(rest) == _CHUNK:
            raise InputError(f"{name}, line {first_line + len(lines) - 1}: the line never ends")
        if not (text + rest).isspace():
            yield _Chunk(name, first_line, lines)
        first_line += len(lines)


class _Store:
    """The integrals so far. A listed zero is kept as -0.0, to tell it from one not yet seen."""

    def __init__(self, header: Header) -> None:
        self.header = header
        n = header.n_orbitals
        self.constant = np.zeros(1)
        self.energies = np.zeros(n)
        self.h1 = np.zeros(_triangle(n))
        self.eri = np.zeros(_triangle(_triangle(n)))
        # Bit 0: (pq|rs) was listed. Bit 1: (qp|rs) was, which four-fold symmetry leaves free.
        self.orders = np.zeros(self.eri.size if header.general else 0, dtype=np.uint8)
        self.irreps = _readings(header.labels)

    def add(self, chunk: _Chunk) -> None:
        rows = chunk.rows()
        values, index = rows["value"], np.ascontiguousarray(rows["index"].T)
        n = self.header.n_orbitals
        chunk.refuse(~np.isfinite(values), "the value is not a finite number")
        chunk.refuse(np.abs(values) > _LARGEST, "the value is too large for an energy in hartree")
        outside = (index.min(axis=0) < 0) | (index.max(axis=0) > n)
        chunk.refuse(outside, f"an index is outside 1 to NORB={n}")
        given = index > 0
        rank = given.sum(axis=0)
        chunk.refuse(
            (rank == 3) | (given[1:] & ~given[:-1]).any(axis=0),
            "the indices are none of 'i j k l', 'i j 0 0', 'i 0 0 0' and '0 0 0 0'; "
            "orbitals count from 1",
        )
        values = np.where(values == 0, -0.0, values)
        index -= 1
        p, q, r, s = index
        two, one = np.flatnonzero(rank == 4), np.flatnonzero(rank == 2)
        places = pair(pair(p[two], q[two]), pair(r[two], s[two]))
        _assign(chunk, self.eri, places, values, two)
        _assign(chunk, self.h1, pair(p[one], q[one]), values, one)
        constants = np.flatnonzero(rank == 0)
        _assign(chunk, self.constant, np.zeros_like(constants), values, constants)
        self.energies[p[rank == 1]] = values[rank == 1]
        if self.header.general:
            turn = np.sign(p - q)[two] * np.sign(r - s)[two]
            self.orders[places[turn >= 0]] |= 1
            self.orders[places[turn <= 0]] |= 2
        # An absent index is -1 here, and a pair of them cancels in the product of irreps.
        large = index[:, (np.abs(values) > _FORBIDDEN) & (rank >= 2)]
        self.irreps = [x for x in self.irreps if not np.bitwise_xor.reduce(x[large]).any()]

    def finish(self, name: str, last_line: int) -> Fcidump:
        if not (_seen(self.constant).all() and _seen(self.h1).any()):
            lacking = "one-electron integrals"
            if _seen(self.h1).any():
                lacking = "core energy (if that is zero, add the line '0.0 0 0 0 0')"
            raise InputError(f"{name}, line {last_line}: the file is cut short, with no {lacking}")
        unpaired = np.flatnonzero((self.orders == 1) | (self.orders == 2))
        if (np.abs(self.eri[unpaired]) > _ROUNDING).any():
            raise InputError(f"{name} lists a (pq|rs) but not its (qp|rs). {_NOT_EIGHT_FOLD}")
        orbitals = np.arange(self.header.n_orbitals)
        h1 = self.h1[pair(orbitals[:, None], orbitals)]
        if are_spin_orbitals(h1, self.eri):
            raise InputError(
                f"{name} holds integrals over spin orbitals, as from a UHF or GHF; write them "
                "over the spatial orbitals of an RHF, ROHF or CASSCF"
            )
        if not self.irreps and len(set(self.header.labels or ())) > 1:
            warn(f"{name}: the integrals do not obey ORBSYM, so symmetry is not used")
        return Fcidump(
            header=self.header,
            constant=float(self.constant[0]),
            h1=h1,
            eri=self.eri,
            irreps=self.irreps[0] if self.irreps else None,
            orbital_energies=self.energies if _seen(self.energies).all() else None,
        )


def _seen(values: Real) -> NDArray[np.bool_]:
    return values.view(np.int64) != 0


def _assign(chunk: _Chunk, target: Real, places: Index, values: Real, rows: Index) -> None:
    """Set `target[places] = values[rows]`, where every repeat must agree."""
    new, old = values[rows], target[places]
    target[places] = new
    differs = _seen(old) & (np.abs(old - new) > _ROUNDING)
    differs |= np.abs(target[places] - new) > _ROUNDING
    text = f"another line gives this integral, or a permutation, another value. {_NOT_EIGHT_FOLD}"
    chunk.refuse(differs, text, rows)


def _readings(labels: tuple[int, ...] | None) -> list[Index]:
    """What `ORBSYM` can mean, likeliest first: counted from 1, or PySCF's numbers from 0."""
    if labels is None:
        return []
    written = np.array(labels)
    return [x for x in (written - 1, written % 10) if x.min() >= 0 and x.max() < 8]
