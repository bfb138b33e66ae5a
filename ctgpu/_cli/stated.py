"""What a Molden file that ctgpu wrote says of itself, as the defaults of the flags."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
import numpy as np

from ctgpu._errors import InputError, warn
from ctgpu._files import hdf5
from ctgpu._files.molden_writer import Notes, read_notes
from ctgpu._files.text import first_bytes

_SPACE = ("cas", "active", "active_irreps", "avas", "auto_cas")
_STATE = ("spin", "states", "state_symmetry")
_SAME = 1e-6
_FITTING = 1e-4
"""For each atom: about the most that a usual fit moves the energy of a reference."""


def with_stated(given: dict[str, Any]) -> dict[str, Any]:
    """`given`, with what its file states. A flag that asks for something else wins.

    Another active space or state sets the file's aside. The keys `stated_energies` and
    `stated_basis` are added for `require_stated` and for the reader.
    """
    path = given.get("file")
    if not isinstance(path, Path) or not path.is_file():
        return given
    if first_bytes(path, len(hdf5.SIGNATURE)) == hdf5.SIGNATURE or not (notes := read_notes(path)):
        return given
    try:
        stated = _flags(notes)
    except (ValueError, LookupError) as error:
        raise InputError(
            f"the [ctgpu] section of {path} is damaged ({error!r}); write the file again, or "
            "delete the section and give the state by flags"
        ) from None
    ecp = dict(given.get("ecp", ()))
    changed = {name for name, value in given.items() if not _agree(value, stated.get(name))}
    dropped: set[str] = set()
    if changed & {*_SPACE}:
        dropped |= {*_SPACE, "casscf"}
    if changed & {*_STATE, "symmetry"}:
        dropped |= {"states", "state_symmetry", "root"}
    # A preset fits the reference unasked, and the solve more finely than the flag would.
    if "preset" in given and not stated.pop("density_fit", False) and "density_fit" not in given:
        changed.add("density_fit")
    context = click.get_current_context(silent=True)
    if context is not None and context.command.name not in ("run", "orbitals"):
        dropped.add("casscf")  # where atoms move, the orbitals must follow
    if dropped or changed & {"casscf", "ecp", "x2c"}:
        dropped.add("stated_energies")
    elif changed & {"density_fit", "auxbasis"}:
        stated["stated_other_fit"] = True
    merged = {name: value for name, value in stated.items() if name not in dropped} | given
    if "ecp" in stated and "default" not in ecp:
        merged["ecp"] = tuple((dict(stated["ecp"]) | ecp).items())
    return merged


def require_stated(given: dict[str, Any], reference: Any) -> None:
    """Refuse a reference that is not the one for which its file was written."""
    if "stated_energies" not in given:
        return
    wanted = given["stated_energies"]
    found = np.ravel(getattr(reference, "e_states", reference.e_tot))[-len(wanted) :]
    if "stated_other_fit" in given and len(found) == len(wanted):
        if (error := np.abs(found - wanted).max()) > _FITTING * reference.mol.natm:
            warn(
                f"the reference is {error:.1e} Eh from the one that {given['file']} was written "
                "for, more than density fitting usually explains. If its Hamiltonian had other "
                "terms, such as a field, solve it in Python"
            )
    elif len(found) != len(wanted) or np.abs(found - wanted).max() > _SAME:
        own, ours = (", ".join(f"{x:.8f}" for x in side) for side in (wanted, found))
        raise InputError(
            f"{given['file']} was written for a reference of {own} Eh, but its orbitals give "
            f"{ours} Eh. If that state was not the lowest of its kind, give `states` and `root`. "
            "If its Hamiltonian had other terms, such as a field, solve it in Python; `casscf` "
            "optimises the orbitals without them"
        )


def _agree(value: Any, stated: Any) -> bool:
    if isinstance(value, list | tuple) and isinstance(stated, list | tuple):
        return list(value) == list(stated)
    return str(value).lower() == str(stated).lower()


def _flags(notes: Notes) -> dict[str, Any]:
    one = dict(notes)
    flags: dict[str, Any] = {
        name: int(one[name]) for name in ("charge", "spin", "root") if name in one
    }
    flags |= {name: True for name in ("x2c", "density_fit") if one.get(name) == "true"}
    flags |= {name: one[name] for name in ("state_symmetry", "auxbasis") if name in one}
    flags["symmetry"] = {"auto": True, "off": False}.get(one["symmetry"], one["symmetry"])
    if "cas" in one:
        flags["cas"] = tuple(map(int, one["cas"].split()))
        flags["active"] = [int(word) - 1 for word in one["active"].split()]
        flags["states"] = int(one["states"]) if one["states"].isdigit() else one["states"]
        flags["casscf"] = False
    if "energies" in one:
        flags["stated_energies"] = [float(word) for word in one["energies"].split()]
    named = {
        wanted: dict(value.split(maxsplit=1) for key, value in notes if key == wanted)
        for wanted in ("ecp", "basis")
    }
    lines = [value for key, value in notes if key == "potential"]
    text = "\n".join(["ECP", *lines, "END"])
    named["ecp"] |= {line.split()[0]: text for line in lines if " nelec " in line}
    flags |= {"ecp": tuple(named["ecp"].items())} if named["ecp"] else {}
    return flags | {"stated_basis": named["basis"]}
