"""Reading XYZ files of one frame or many, and writing one. Only symbols and numbers come out."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyscf.data.elements import ELEMENTS, MASSES

from ctgpu._arrays import Real
from ctgpu._errors import InputError, warn
from ctgpu._files import limits
from ctgpu._files.comment import Comment, Stated
from ctgpu._files.isotopes import commonest_mass, isotope_mass, isotope_name
from ctgpu._files.labels import Label, read_label
from ctgpu._files.text import PathLike, atomic, plain_number, read_lines

_COUNT = re.compile(r"(\d{1,9})(\s+(atoms?\b|[#!]).*|[\s,;]*)", re.IGNORECASE | re.ASCII)
_CHARGE_AND_MULTIPLICITY = re.compile(r"([-+]?\d{1,2})[\s,]+([1-9]\d?)", re.ASCII)
_WHOLE = re.compile(r"[-+]?\d+", re.ASCII)
_STATE = re.compile(r"cha?rge?|spin|mult", re.IGNORECASE)
# What ORCA allows after the coordinates: a mass, and changes to the Hamiltonian.
_OWN_MASS = re.compile(r"(?:^| )m(?:ass)? ?[= ] ?([-+.\d]\S*)", re.IGNORECASE)
_OWN_HAMILTONIAN = re.compile(
    r"(?:^| )(z ?[= ] ?([\d.]\S*)|(?:new|add|del)(?:gto|ecp)\b)", re.IGNORECASE
)
# In ångström. An atom this near to another is no metal, and no noble gas unless that is hydrogen.
_COVALENT = 1.56


@dataclass(frozen=True, eq=False)
class Frames:
    """The same atoms at one or more geometries, without any dummy atoms."""

    name: str
    symbols: tuple[str, ...]
    """As PySCF spells them: a ghost is `GHOST-H`."""
    coordinates: Real
    """`[frame, atom, axis]`, in the file's unit."""
    places: tuple[int, ...]
    """The place of each atom among the lines of its frame, from 0."""
    stated: Stated
    mentions_bohr: bool
    masses: tuple[float | None, ...]
    """In daltons, of each atom for which the file gives an isotope or a mass."""


@dataclass(frozen=True)
class _Atom:
    where: str
    word: str
    label: Label
    position: list[float]
    mass: float | None = None


def read_xyz(path: PathLike) -> Frames:
    """Read frames of a count, a comment and the atoms; or one bare list of atoms."""
    name, lines = str(path), read_lines(path)
    layout = _layout(name, lines)
    frames, said = [], []
    for start, comment, rows in layout:
        atoms, stated = _frame(name, lines, comment, rows)
        if (leading := _CHARGE_AND_MULTIPLICITY.fullmatch(lines[start])) is not None:
            stated = Stated(charge=int(leading[1]), unpaired=int(leading[2]) - 1)
        frames.append(atoms)
        said.append(stated)
        where = f"{name}, line {start + 1}: frame {len(frames)} must have the"
        if [x.label.symbol for x in atoms] != [x.label.symbol for x in frames[0]]:
            raise InputError(f"{where} atoms of the first, in the same order")
        firm, firm_first = (replace(x, pair=None, irrep=None) for x in (stated, said[0]))
        if firm not in (Stated(), firm_first):
            raise InputError(f"{where} charge, spin and unit of the first")
    places = tuple(k for k, atom in enumerate(frames[0]) if atom.label.element)
    if all(frames[0][k].label.ghost for k in places):
        raise InputError(f"{name} has only dummy atoms or ghosts")
    _refuse_rivals([frames[0][k] for k in places])
    if len({tuple(x.mass or x.label.isotope for x in frame) for frame in frames}) > 1:
        warn(f"{name}: its frames differ in their isotopes, and those of the first are used")
    if any(x.irrep not in (None, said[0].irrep) for x in said):
        warn(f"{name}: its frames differ in irrep=, so that is ignored; set `state_symmetry`")
        said[0] = replace(said[0], irrep=None)
    if layout[0][1].periodic:
        warn(f"{name} describes a periodic cell; its atoms are taken as one isolated molecule")
    return Frames(
        name=name,
        symbols=tuple(str(frames[0][k].label.symbol) for k in places),
        coordinates=np.array([[frame[k].position for k in places] for frame in frames]),
        places=places,
        stated=said[0] if len({x.pair for x in said}) == 1 else replace(said[0], pair=None),
        mentions_bohr=layout[0][1].mentions_bohr,
        masses=_masses(name, [frames[0][k] for k in places]),
    )


def write_xyz(
    path: PathLike, symbols: Sequence[str], coordinates: Real, masses: Sequence[float], comment: str
) -> None:
    """One frame, in ångström. Masses get a column unless the symbols, with D and T, imply them."""
    names = [isotope_name(x, mass) for x, mass in zip(symbols, masses, strict=True)]
    labels = [name if name in ("D", "T") else x for name, x in zip(names, symbols, strict=True)]
    table = np.asarray(coordinates)
    if any(
        x not in ("D", "T") and abs(mass - commonest_mass(x)) > 1e-5
        for x, mass in zip(labels, masses, strict=True)
    ):
        table = np.column_stack([table, masses])
        comment += " Properties=species:S:1:pos:R:3:masses:R:1"
    rows = zip(labels, table, strict=True)
    lines = [f"{label:<2}" + "".join(f"{x:z18.10f}" for x in row) for label, row in rows]
    with atomic(path) as temporary:
        temporary.write_text("\n".join([str(len(lines)), comment, *lines, ""]), encoding="utf-8")


def _masses(name: str, atoms: list[_Atom]) -> tuple[float | None, ...]:
    """Numbers before symbols are mass numbers if all can be, but not in a force field's names."""
    prefixed = {
        k: isotope_mass(str(x.label.element), x.label.prefix)
        for k, x in enumerate(atoms)
        if x.label.prefix is not None
    }
    counts = all(atoms[k].label.prefix == k + 1 for k in prefixed)
    if any(x.label.placed for x in atoms) or (counts and None in prefixed.values()):
        prefixed = {}
    elif None in prefixed.values():
        word = next(atoms[k].word for k, mass in prefixed.items() if mass is None)
        warn(
            f"{name}: {word!r} is no known isotope, so numbers before symbols are ignored; a mass "
            "can be given as in C@11.0114"
        )
        prefixed = {}
    elif sum(atoms[k].label.element == "H" for k in prefixed) > 1 and any(
        atoms[k].label.prefix == 1 for k in prefixed
    ):
        warn(f"{name}: 1H, 2H and 3H are read as isotopes; if they only count atoms, write H1, H2")
    return tuple(
        None if x.label.ghost else _mass(x) or prefixed.get(k) for k, x in enumerate(atoms)
    )


def _mass(atom: _Atom) -> float | None:
    """The mass on an atom's line or in its label, where a whole number is a mass number."""
    element, given = str(atom.label.element), atom.label.isotope
    if atom.mass is not None or given is None:
        return atom.mass
    mass = given if given % 1 else isotope_mass(element, int(given))
    if mass is None and 0.5 < given / commonest_mass(element) < 1.5:  # such as fluorine-18
        warn(
            f"{atom.where}: the exact mass of {element}-{given:g} is not known, so {given:g} "
            "daltons are used; a mass can be given as in C@11.0114"
        )
        return given
    if mass is None or not 0 < mass < 1000:
        raise InputError(
            f"{atom.where}: no isotope of {element} is known to have the mass {given:g}; give the "
            "mass in daltons with its decimals, as in C@11.0114"
        )
    return mass


def starts_frame(line: str) -> bool:
    """Whether an XYZ file can begin with this line."""
    return bool(_COUNT.fullmatch(line) or _CHARGE_AND_MULTIPLICITY.fullmatch(line) or _is_row(line))


def _layout(name: str, lines: list[str]) -> list[tuple[int, Comment, list[int]]]:
    """For each frame, the index of its first line, its comment and the indices of its atoms."""
    filled = [k for k, line in enumerate(lines) if line.strip(",;") not in ("", ">")]
    if not filled:
        raise InputError(f"{name} is empty")
    if not _COUNT.fullmatch(lines[filled[0]]) and starts_frame(lines[filled[0]]):
        rows = filled if _is_row(lines[filled[0]]) else filled[1:]
        _require_atoms(name, filled[0], len(rows))
        return [(filled[0], Comment(name, ""), rows)]
    found: list[tuple[int, Comment, list[int]]] = []
    at = 0
    while at < len(filled):
        start = filled[at]
        if (match := _COUNT.fullmatch(lines[start])) is None:
            if found and all(_is_remark(lines[k]) for k in filled[at:]):
                break
            hint = "; does the frame above have more atoms than it says?" if found else ""
            raise InputError(
                f"{name}, line {start + 1}: expected the number of atoms of an XYZ frame, "
                f"not {lines[start][:40]!r}{hint}"
            )
        count, comment = int(match[1]), ""
        _require_atoms(name, start, min(count, len(filled)))
        at += 1
        if filled[at : at + 1] == [start + 1] and _is_comment(name, lines, filled, at, count):
            comment, at = lines[start + 1], at + 1
        rows, at = filled[at : at + count], at + count
        if len(rows) < count:
            raise InputError(
                f"{name}, line {filled[-1] + 1}: the file ends after {len(rows)} of the {count} "
                f"atoms that line {start + 1} promises"
            )
        found.append((start, Comment(f"{name}, line {start + 2}", comment), rows))
        if len(found) > limits.POINTS:
            raise InputError(f"{name} has more frames than ctgpu's limit of {limits.POINTS:,}")
    return found


def _require_atoms(name: str, start: int, count: int) -> None:
    if count == 0:
        raise InputError(f"{name}, line {start + 1}: the frame has no atoms")
    if count > limits.ATOMS:
        raise InputError(f"{name} has more atoms than ctgpu's limit of {limits.ATOMS:,}")


def _is_comment(name: str, lines: list[str], filled: list[int], at: int, count: int) -> bool:
    """Whether the line after a count is a comment, and not already the first atom."""
    line = lines[filled[at]]
    if not _is_row(line) or read_label(_words(line)[0]) is None:
        return True
    if at + count >= len(filled) or not _is_row(lines[filled[at + count]]):
        return False
    if not _words(line)[0].isdigit():
        warn(
            f"{name}, line {filled[at] + 1} looks like an atom but is read as the comment; "
            "if it is an atom, correct the count above it"
        )
    return True


def _is_remark(line: str) -> bool:
    """Whether a line after the last frame can be ignored, as QM9's frequencies and names can."""
    words = _words(line)
    has_numbers = len(words) > 1 and re.match(r"[-+]?\.?\d", words[1])
    return not (_COUNT.fullmatch(line) or _STATE.search(line) or (has_numbers and _named(words[0])))


def _named(word: str) -> bool:
    return word[:1].isalpha() or word.isdigit()


def _words(line: str) -> list[str]:
    line = re.sub(r"^(\S+)\s+:", r"\1:", line)  # a ghost, as ORCA writes it
    words = line.replace("\u2212", "-").replace(";", " ").split()
    if len(words) < 4 and line.count(",") >= 3:
        words = " ".join(words).replace(",", " ").split()
    return [bare for word in words if (bare := word.rstrip(",").strip('"'))]


def _is_row(line: str) -> bool:
    words = _words(line)
    return len(words) >= 4 and None not in map(plain_number, words[1:4])


def _frame(
    name: str, lines: list[str], comment: Comment, rows: list[int]
) -> tuple[list[_Atom], Stated]:
    table = {f"{name}, line {row + 1}": _words(lines[row]) for row in rows}
    columns, stated = comment.columns(), comment.stated()
    width = 4 if columns is None else max(column.stop for column in columns.values())
    for (where, words), row in zip(table.items(), rows, strict=True):
        if len(words) < width or (columns and len(words) > width):
            wanted = f"the {width} columns of Properties"
            wanted = wanted if columns else "an element and three coordinates"
            raise InputError(f"{where}: expected {wanted}, not {lines[row][:60]!r}")
    if columns is None:
        first = _first_coordinate(table)
        return [
            _with_extras(_atom(where, x[0], x[first : first + 3]), " ".join(x[first + 3 :]))
            for where, x in table.items()
        ], stated

    def total(column: str) -> float | None:
        """ASE keeps a molecule's charge and spin as sums over its atoms."""
        if column not in columns:
            return None
        return round(sum(_number(where, x[columns[column][0]]) for where, x in table.items()), 2)

    named, atoms = columns["z" if "z" in columns else "species"][0], []
    for where, words in table.items():
        atoms.append(_atom(where, words[named], [words[k] for k in columns["pos"]]))
        label = read_label(words[columns.get("species", [named])[0]])
        if label is not None and atoms[-1].label.element not in (label.element, label.rival):
            raise InputError(f"{where}: the species and the atomic number disagree")
        if label is not None and label.element == atoms[-1].label.element:
            atoms[-1] = replace(atoms[-1], label=replace(label, rival=atoms[-1].label.rival))
        if mass := columns.get("masses") or columns.get("mass"):
            atoms[-1] = _weighing(atoms[-1], words[mass[0]])
    if stated.charge is None:
        stated = replace(stated, charge=total("initial_charges") or None)
    if stated.unpaired is None and stated.spin is None:
        stated = replace(stated, unpaired=abs(total("initial_magmoms") or 0) or None)
    return atoms, stated


def _with_extras(atom: _Atom, rest: str) -> _Atom:
    """Apply what follows an atom's coordinates, up to any remark."""
    rest = re.split("[#!]", rest, maxsplit=1)[0]
    for match in _OWN_HAMILTONIAN.finditer(rest):
        if plain_number(match[2] or "") != ELEMENTS.index(atom.label.element or "X"):
            raise InputError(
                f"{atom.where}: {match[1]!r} changes one atom's charge, basis or potential, which "
                "ctgpu cannot; remove it, and set `basis` or `ecp` for the element"
            )
    return atom if (mass := _OWN_MASS.search(rest)) is None else _weighing(atom, mass[1])


def _weighing(atom: _Atom, word: str) -> _Atom:
    mass = plain_number(word)
    if mass is None or not (0 < mass < 1000 or atom.label.symbol not in ELEMENTS[1:]):
        raise InputError(f"{atom.where}: {word[:40]!r} is no mass in daltons")
    return replace(atom, mass=mass)


def _first_coordinate(table: dict[str, list[str]]) -> int:
    """Which word of a line is x, if no header says. Some programs put another number before it."""
    wide = {where: x for where, x in table.items() if len(x) > 4 and plain_number(x[4]) is not None}
    labels = [read_label(words[0]) for words in wide.values()]
    if not wide or None in labels:
        return 1
    charges = np.array([ELEMENTS.index(label.element or "X") for label in labels if label])
    firsts = np.array([_number(where, words[1]) for where, words in wide.items()])
    is_charge = (firsts == charges).all() and len(wide) == len(table)
    if is_charge and len(set(charges)) > 1:  # as GAMESS writes it
        return 2
    has_vectors = all(len(words) == 7 for words in wide.values())  # such as forces
    is_mass = np.allclose(firsts, np.take(MASSES, charges), rtol=0.005, atol=0)
    is_whole = all(_WHOLE.fullmatch(words[1]) for words in wide.values())
    all_whole = all(_WHOLE.fullmatch(word) for words in wide.values() for word in words[1:])
    if (is_charge or is_mass or is_whole) and (all_whole or not has_vectors):
        where, words = next(iter(wide.items()))
        raise InputError(
            f"{where}: {words[1]!r} may be x, or a column before the coordinates; keep only the "
            "element and x y z, or name the columns with extended XYZ's Properties="
        )
    return 1


def _atom(where: str, word: str, position: list[str]) -> _Atom:
    if (label := read_label(word)) is None:
        raise InputError(f"{where}: {word[:40]!r} is no element symbol or atomic number")
    return _Atom(where, word, label, [_number(where, x) for x in position])


def _number(where: str, word: str) -> float:
    value = plain_number(word)
    if value is None:
        hint = "; use a decimal point" if re.fullmatch(r"[-+]?\d+,\d+", word) else ""
        raise InputError(f"{where}: the coordinate {word[:40]!r} is not a plain number{hint}")
    if abs(value) > limits.COORDINATE:
        raise InputError(
            f"{where}: the coordinate {word[:40]!r} is beyond {limits.COORDINATE:,.0f}"
        )
    return value


def _refuse_rivals(atoms: list[_Atom]) -> None:
    """Refuse HE1 or CA wherever it could as well be a hydrogen or a carbon."""
    placed = any(atom.label.placed for atom in atoms)
    for atom in atoms:
        if atom.label.rival is None:
            continue
        partners = [
            x for x in atoms if x is not atom and (atom.word, x.label.element) != ("HE", "H")
        ]
        gaps = (np.linalg.norm(np.subtract(atom.position, x.position)) for x in partners)
        if placed or atom.label.numbered or any(gap < _COVALENT for gap in gaps):
            raise InputError(
                f"{atom.where}: {atom.word!r} may be {atom.label.element} or a force field's name "
                f"for {atom.label.rival}; write one of those two"
            )
