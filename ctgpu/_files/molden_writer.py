"""Writing orbitals in the Molden format, with a section for what the format cannot say.

That section, `[ctgpu]`, has lines of `key = value`, and a key may come several times. Viewers pass
over a section that they do not know.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.tools.molden import order_ao_index

from ctgpu._arrays import Index, Real
from ctgpu._errors import InputError, warn
from ctgpu._files.isotopes import commonest_mass
from ctgpu._files.text import PathLike, atomic, open_text

VERSION = 1
_SECTION = "[ctgpu]"
_G, _H = 4, 5

Notes = list[tuple[str, str]]


class MoldenColumn(NamedTuple):
    """What a Molden file says of an orbital besides its coefficients."""

    irrep: str | None
    energy: float
    occupation: float


def require_expressible(mol: gto.Mole) -> int:
    """Refuse a basis that no Molden file can hold. Returns its highest angular momentum."""
    highest = int(mol._bas[:, gto.ANG_OF].max())
    if highest > (_G if mol.cart else _H):
        raise InputError(
            f"the Molden format has no {'Cartesian ' * bool(mol.cart)}{'spdfghiklmn'[highest]} "
            "functions; draw the orbitals instead, or use a smaller basis"
        )
    return highest


def write_orbitals(
    path: PathLike,
    mol: gto.Mole,
    orbitals: Real,
    columns: Sequence[MoldenColumn],
    masses: Sequence[float],
    notes: Notes,
) -> None:
    """Write all the digits, so that the orbitals are read back as they were."""
    if require_expressible(mol) == _H:
        warn(
            f"the Molden format ends at g functions. {path} has h functions too, in the same "
            "order; ctgpu reads them, but a viewer may not"
        )
    if mol.cart:  # the format normalises each Cartesian function
        orbitals = orbitals * np.sqrt(mol.intor_symmetric("int1e_ovlp").diagonal())[:, None]
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8") as stream:
        lines = ["[Molden Format]", *[_SECTION, f"version = {VERSION}"] * bool(notes)]
        lines += [f"{key} = {value}" for key, value in notes]
        stream.write("\n".join([*lines, *_atoms(mol, masses), *_basis(mol), "[MO]", ""]))
        for column, values in zip(columns, orbitals[_order(mol)].T, strict=True):
            stream.write(
                f" Sym= {column.irrep or 'A'}\n Ene= {column.energy:.8f}\n Spin= Alpha\n"
                f" Occup= {column.occupation:.10f}\n"
            )
            stream.writelines(f"{k:5d} {x:24.16e}\n" for k, x in enumerate(values.tolist(), 1))


def read_notes(path: PathLike) -> Notes:
    """The `[ctgpu]` section, which comes first if a file has one."""
    notes: Notes = []
    with open_text(path) as stream:
        head = [stream.readline(100).strip().lower() for _ in range(2)]
        if head != ["[molden format]", _SECTION]:
            return []
        for number, line in enumerate(map(str.strip, stream), 3):
            if line.startswith("["):
                break
            key, equals, value = map(str.strip, line.partition("="))
            if line and not equals:
                raise InputError(f"{path}, line {number}: expected key = value, not {line[:60]!r}")
            notes += [(key, value)] * bool(line)
    if (version := dict(notes).get("version")) != str(VERSION):
        raise InputError(
            f"the {_SECTION} section of {path} has version {version}, and this ctgpu reads "
            f"{VERSION}; upgrade ctgpu, or delete the section and give the state by flags"
        )
    return notes


def _atoms(mol: gto.Mole, masses: Sequence[float]) -> Iterator[str]:
    """A ghost has no charge, and an atom with a core potential what the potential leaves.

    A rare isotope has its mass in its label, as in `H@2.014102`.
    """
    yield "[Atoms] AU"
    for atom, place in enumerate(mol.atom_coords().tolist()):
        element = gto.mole._std_symbol_without_ghost(mol.atom_symbol(atom))
        if mol.atom_charge(atom) and masses[atom] != commonest_mass(element):
            element += f"@{masses[atom]:.8f}"
        row = " ".join(f"{x:z22.15f}" for x in place)
        yield f"{element:<2} {atom + 1:4d} {mol.atom_charge(atom):3d} {row}"


def _basis(mol: gto.Mole) -> Iterator[str]:
    yield "[GTO]"
    for atom in range(mol.natm):
        yield f"{atom + 1} 0"
        for shell in mol.atom_shell_ids(atom):
            for weights in mol.bas_ctr_coeff(shell).T:
                rows = np.transpose([mol.bas_exp(shell), weights])[weights != 0]
                yield f" {'spdfgh'[mol.bas_angular(shell)]} {len(rows):3d} 1.00"
                yield from (f"{a:24.16e} {c:24.16e}" for a, c in rows)
        yield ""
    yield from [] if mol.cart else ["[5D]", "[7F]", "[9G]"]


def _order(mol: gto.Mole) -> Index:
    """PySCF's functions in the format's order. Spherical ones run m = 0, 1, -1, 2, -2 and so on."""
    if mol.cart:
        return np.array(order_ao_index(mol))
    order: list[int] = []
    for shell in range(mol.nbas):
        n = mol.bas_angular(shell)
        own = [0, 1, 2] if n == 1 else sorted(range(2 * n + 1), key=lambda k: (abs(k - n), -k))
        for _ in range(mol.bas_nctr(shell)):
            order += [len(order) + k for k in own]
    return np.array(order)
