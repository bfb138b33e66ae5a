"""Molden files: reading orbitals, and writing normal modes.

Programs normalise and order their functions differently, and IOData knows their ways. Its parser
wants one layout, so the text is first put into that: any encoding, labelled atoms, `sp` shells,
Fortran exponents, and coefficients that are left out because they are zero.
"""

from __future__ import annotations

import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.data import elements, nist

from ctgpu._arrays import Real
from ctgpu._errors import BackendError, InputError
from ctgpu._files import limits
from ctgpu._files.isotopes import isotope_mass
from ctgpu._files.labels import read_label
from ctgpu._files.shells import Shell, expansion
from ctgpu._files.text import PathLike, atomic, open_text

HEADER = re.compile(r"\s*\[molden format\]", re.IGNORECASE)
_SECTION = re.compile(r"\s*\[([^\]]+)\](.*)")
_NUMBER = re.compile(r"[-+]?(\d*)\.?(\d*)(?:[eEdD]([-+]?\d{1,3}))?")
_SHELLS = "spdfgh"
_PURE = {"5d": "df", "5d7f": "df", "5d10f": "d", "7f": "f", "9g": "gh"}
_TABULATED = 2e-6
"""Basis sets are published to about this precision, however many zeros a file appends."""

Lines = list[tuple[int, str]]
"""The lines of a section that are not blank, with their numbers."""


@dataclass(frozen=True, eq=False)
class MoldenOrbitals:
    """Spin-restricted orbitals, in the file's order."""

    symbols: list[str]
    """`X` for a centre of basis functions that is no element's ghost."""
    charges: list[int]
    """Of the nuclei: less than the atomic number under a core potential, and 0 for a ghost."""
    coordinates: Real
    """In bohr."""
    shells: list[Shell]
    coefficients: Real
    """`[function, orbital]`. The functions are those of `shells`, in order."""
    occupations: Real
    energies: Real
    rounding: Real
    """For each orbital, the most that rounding the file's numbers can change an overlap with it."""
    masses: Sequence[float | None] = ()
    """In daltons, of each atom whose label names an isotope."""


def read_molden(path: PathLike) -> MoldenOrbitals:
    """Read the atoms, the basis and the orbitals. A fault is an `InputError` with its line."""
    sections, units = _sections(path)
    symbols, charges, coordinates, blur = _atoms(path, sections, units)
    pure = "".join(shells for name, shells in _PURE.items() if name in sections)
    basis, size, basis_blur = _basis(path, sections["gto"], len(symbols), pure)
    columns, errors, occupations, energies = _restricted(
        path, _orbitals(path, sections["mo"], size)
    )
    rounding = errors.sum(axis=0) + (4 * (blur + basis_blur) + _TABULATED) * np.abs(columns).sum(
        axis=0
    )
    text = ["[Molden Format]", "[Atoms] AU"]
    text += [f"H {k} 1 {x!r} {y!r} {z!r}" for k, (x, y, z) in enumerate(coordinates.tolist(), 1)]
    text += [f"[{name}]" for name in _PURE if name in sections] + ["[GTO]", *basis, "[MO]"]
    for column in columns.T.tolist():
        text += ["Ene=0", "Spin=Alpha", "Occup=0", *(f"{k} {x!r}" for k, x in enumerate(column, 1))]
    tidy, tolerance = "\n".join(text) + "\n", 2 * float(rounding.max())
    shells, coefficients = _understood(path, tidy, min(max(tolerance, 1e-4), 1e-2))
    masses = [_isotope(line[1].split()[0]) for line in sections["atoms"]]
    # A point with no charge and no functions is a dummy atom.
    kept = [k for k, z in enumerate(charges) if z or any(x.atom == k for x in shells)]
    return MoldenOrbitals(
        [symbols[k] for k in kept],
        [charges[k] for k in kept],
        coordinates[kept],
        [replace(x, atom=kept.index(x.atom)) for x in shells],
        coefficients,
        occupations,
        energies,
        rounding,
        [masses[k] for k in kept],
    )


def _isotope(word: str) -> float | None:
    label = read_label(word)
    if label is None or label.element is None or label.isotope is None:
        return None
    return label.isotope if label.isotope % 1 else isotope_mass(label.element, int(label.isotope))


def _understood(path: PathLike, text: str, tolerance: float) -> tuple[list[Shell], Real]:
    """The basis and the orbitals, with the conventions of the program that wrote them undone."""
    try:
        import iodata
        from iodata.convert import convert_conventions, iter_cart_alphabet
        from iodata.formats import molden
    except ImportError as error:
        raise BackendError(
            f"a Molden file needs IOData: pip install 'ctgpu[molden]' ({error})"
        ) from None
    order = {}
    for n in range(len(_SHELLS)):
        order[n, "c"] = ["x" * i + "y" * j + "z" * k or "1" for i, j, k in iter_cart_alphabet(n)]
        order[n, "p"] = [f"s{-m}" if m < 0 else f"c{m}" for m in range(-n, n + 1)]

    def converted(basis: Any) -> tuple[list[Shell], Real]:
        """The shells, and the matrix that takes coefficients to their order and signs."""
        permutation, signs = convert_conventions(basis, order)
        shells = [
            Shell(x.icenter, int(x.angmoms[0]), x.kinds[0] == "p", x.exponents, x.coeffs[:, 0])
            for x in basis.shells
        ]
        return shells, np.eye(len(signs))[permutation] * signs[:, None]

    def overlap(basis: Any, coordinates: Real) -> Real:
        shells, reorder = converted(basis)
        functions, metric = expansion(shells, coordinates)
        return (functions @ reorder).T @ metric @ (functions @ reorder)

    # IOData tests each convention with overlaps that it sums in Python, which can take minutes.
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(),
        lib.temporary_env(molden, compute_overlap=overlap),
    ):
        warnings.simplefilter("ignore")
        tidy = Path(folder) / "tidy.molden"
        tidy.write_text(text, encoding="ascii")
        try:
            data = iodata.load_one(str(tidy), norm_threshold=tolerance)
        except iodata.utils.LoadError:
            raise InputError(
                f"the orbitals in {path} are not orthonormal in the conventions of any program "
                "that is known; the file is damaged, or its [5D], [7F] and [9G] tags are wrong"
            ) from None
    shells, reorder = converted(data.obasis)
    return shells, reorder @ data.mo.coeffs


@contextmanager
def _at(path: PathLike, line: tuple[int, str], expected: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, StopIteration):
        raise InputError(
            f"{path}, line {line[0]}: expected {expected}, not {line[1][:60]!r}"
        ) from None


def _number(word: str) -> tuple[float, float]:
    """A value, and half a unit of its last digit. That is NaN if it has too few digits to tell."""
    match = _NUMBER.fullmatch(word)
    value = float(word.lower().replace("d", "e"))
    if match is None or not abs(value) < 1e12:
        raise ValueError(word)
    whole, decimals, power = match.groups()
    if len(decimals) < 3 and len((whole + decimals).lstrip("0")) < 7:
        return value, np.nan
    return value, 0.5 * 10.0 ** (int(power or 0) - len(decimals))


def _typical(errors: Any) -> float:
    known = np.asarray(errors, dtype=float)
    return float(np.median(known[np.isfinite(known)])) if np.isfinite(known).any() else 0.0


def _sections(path: PathLike) -> tuple[dict[str, Lines], str]:
    """The sections by their names in lower case, and what follows `[Atoms]`."""
    sections: dict[str, Lines] = {}
    units, current = "", []
    with open_text(path) as stream:
        for number, line in enumerate(stream, 1):
            if match := _SECTION.match(line):
                name = match[1].strip().lower()
                if name == "mo" or name not in sections:
                    current = sections.setdefault(name, [])
                else:  # ORCA and others repeat tags, which hold nothing
                    current = []
                    if name in ("atoms", "gto"):
                        raise InputError(f"{path}, line {number}: a second [{match[1]}] section")
                units = match[2].lower() if name == "atoms" else units
            elif line.strip():
                current.append((number, line.strip()))
    if "sto" in sections:
        raise InputError(f"{path} has Slater functions, and ctgpu needs Gaussian ones")
    for name in ("Atoms", "GTO", "MO"):
        if not sections.get(name.lower()):
            raise InputError(f"{path} has no [{name}] section; write a Molden file with orbitals")
    return sections, units


def _atoms(
    path: PathLike, sections: dict[str, Lines], units: str
) -> tuple[list[str], list[int], Real, float]:
    """Symbols, nuclear charges, coordinates in bohr, and the rounding error of those."""
    if "au" not in units and "ang" not in units and "bohr" not in units:
        raise InputError(f"{path}: [Atoms] must be followed by its unit, AU or Angs")
    scale = 1 / nist.BOHR if "ang" in units else 1.0
    limits.require_at_most(len(sections["atoms"]), limits.ATOMS, "atoms", "use a smaller model")
    symbols, charges, numbers = [], [], []
    for line in sections["atoms"]:
        with _at(path, line, "an element, its place, its atomic number and three coordinates"):
            label, _, charge, x, y, z = line[1].split()
            symbols.append(_element(label, round(float(charge))))
            charges.append(round(float(charge)))
            numbers.append([_number(word) for word in (x, y, z)])
    for line in sections.get("core", []) + sections.get("pseudo", []):
        with _at(path, line, "an atom's place and its core electrons or its charge"):
            *_, place, count = line[1].replace(":", " ").split()
            atom = range(len(symbols)).index(int(place) - 1)
            whole, value = elements.charge(symbols[atom]), round(float(count))
            left = whole - value if line in sections.get("core", []) else value
            charges[atom] = range(whole + 1).index(left)
    values, errors = np.moveaxis(np.array(numbers), 2, 0) * scale
    return symbols, charges, values, _typical(errors[values != 0])


def _element(label: str, charge: int) -> str:
    """From a label such as `N`, `CL2` or `H1A`. The charge settles whether `CA` is calcium."""
    if charge == 0 and re.fullmatch(r"(x|xx|bq|gh|ghost|du|dummy)\d*", label.lower()):
        return "X"
    if charge == 0 and (ghost := read_label(label)) is not None and ghost.element is not None:
        return ghost.element
    letters = re.sub(r"^(ghost|x)[-_]", "", label.lower())
    letters = re.split(r"[^a-z]", letters)[0].capitalize()
    known = [x for x in (letters[:2], letters[:1]) if x in elements.ELEMENTS[1:]]
    exact = [x for x in known if elements.charge(x) == charge]
    if known and label.startswith(known[0]):  # "Bi" under a potential has the charge of boron
        exact = []
    if not known and charge > 0:
        return elements.ELEMENTS[charge]
    symbol = (exact or known)[0]
    if not 0 <= charge <= elements.charge(symbol):
        raise ValueError(label)
    return symbol


def _basis(path: PathLike, lines: Lines, n_atoms: int, pure: str) -> tuple[list[str], int, float]:
    """The section as IOData wants it, the number of functions, and the relative rounding error."""
    text: list[str] = []
    size, errors, rest, heading = 0, [], iter(lines), ""
    for line in rest:
        words = line[1].lower().split()
        with _at(path, line, "an atom's place, or a shell from s to h followed by its primitives"):
            if words[0].isdigit():
                heading = f"{range(n_atoms).index(int(words[0]) - 1) + 1} 0"
                continue
            kinds, scale = words[0], _number(words[2])[0] if len(words) > 2 else 1.0
            if heading:  # only now, since an atom may have no shells
                text, heading = text + [""] * bool(text) + [heading], ""
            if not text or kinds not in ("sp", *_SHELLS) or int(words[1]) < 1:
                raise ValueError(kinds)
            rows = [next(rest) for _ in range(min(int(words[1]), len(lines)))]
        primitives = []
        for row in rows:
            with _at(path, row, "a positive exponent and its coefficient"):
                numbers = [_number(word) for word in row[1].split()]
                if len(numbers) != 1 + len(kinds) or numbers[0][0] <= 0:
                    raise ValueError(row)
            primitives.append([value for value, _ in numbers])
            errors += [error / abs(value) for value, error in numbers if value]
        for k, kind in enumerate(kinds, 1):
            used = [row for row in primitives if row[k]]
            if not used or (kind == "h" and kind not in pure):
                raise InputError(f"{path}, line {line[0]}: this shell is empty, or is Cartesian h")
            text.append(f"{kind} {len(used)} 1.0")
            text += [f"{row[0] * (scale or 1.0) ** 2!r} {row[k]!r}" for row in used]
            n = _SHELLS.index(kind)
            size += 2 * n + 1 if kind in pure else (n + 1) * (n + 2) // 2
    if not size:
        raise InputError(f"{path} has no shell in its [GTO] section")
    limits.require_at_most(size, limits.BASIS_FUNCTIONS, "basis functions", "use fewer")
    return [*text, ""], size, min(_typical(errors), 1e-5)


_Orbital = tuple[dict[str, Any], Real]
"""The keys of an orbital, and `[value or rounding error, function]`."""


def _orbitals(path: PathLike, lines: Lines, size: int) -> list[_Orbital]:
    found: list[_Orbital] = []
    in_keys = False
    for line in lines:
        key, equals, value = (part.strip().lower() for part in line[1].partition("="))
        with _at(
            path, line, f"a key such as Occup=, or a function from 1 to {size} with its value"
        ):
            if equals:
                if not in_keys:
                    found.append(({}, np.array([np.zeros(size), np.full(size, np.nan)])))
                found[-1][0][key] = _number(value)[0] if key in ("ene", "occup") else value
            else:
                index, word = key.split()
                found[-1][1][:, range(size).index(int(index) - 1)] = _number(word)
        in_keys = bool(equals)
        if len(found) > 2 * size:
            raise InputError(f"{path} has more orbitals than its {size} basis functions can hold")
    if any("occup" not in keys for keys, _ in found):
        raise InputError(f"{path} has an orbital with no Occup= line")
    return found


def _restricted(path: PathLike, orbitals: list[_Orbital]) -> tuple[Real, Real, Real, Real]:
    """Coefficients and their errors as columns, occupations and energies, of both spins."""
    beta = [x for x in orbitals if x[0].get("spin") == "beta"]
    alpha = [x for x in orbitals if x[0].get("spin") != "beta"]
    alike = len(beta) <= len(alpha) and all(
        min(np.abs(a[0] - b[0]).max(), np.abs(a[0] + b[0]).max()) < 1e-5
        for (_, a), (_, b) in zip(alpha, beta, strict=False)
    )
    if not alike:
        raise InputError(
            f"{path} holds unrestricted orbitals; ctgpu needs those of RHF, ROHF or CASSCF"
        )
    occupations = np.array([keys["occup"] for keys, _ in alpha])
    occupations[: len(beta)] += [keys["occup"] for keys, _ in beta]
    values, errors = np.transpose([numbers for _, numbers in alpha], (1, 2, 0))
    errors = np.where(np.isnan(errors) | (values == 0), _typical(errors[values != 0]), errors)
    return values, errors, occupations, np.array([keys.get("ene", 0.0) for keys, _ in alpha])


def write_modes(
    path: PathLike, symbols: Sequence[str], coordinates: Real, frequencies: Real, modes: Real
) -> None:
    """Normal modes for a viewer. Coordinates are in bohr, and frequencies in cm⁻¹."""
    rows = [" ".join(f"{x:z16.10f}" for x in position) for position in coordinates]
    lines = ["[Molden Format]", "[Atoms] AU"]
    for k, (symbol, row) in enumerate(zip(symbols, rows, strict=True), 1):
        lines.append(f"{symbol:<2} {k:4d} {elements.charge(symbol):3d} {row}")
    lines += ["[FREQ]", *(f"{frequency:.2f}" for frequency in frequencies), "[FR-COORD]"]
    lines += [f"{symbol:<2} {row}" for symbol, row in zip(symbols, rows, strict=True)]
    lines.append("[FR-NORM-COORD]")
    for k, mode in enumerate(modes, 1):
        lines += [f"vibration {k}", *(" ".join(f"{x:z12.8f}" for x in shift) for shift in mode)]
    with atomic(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
