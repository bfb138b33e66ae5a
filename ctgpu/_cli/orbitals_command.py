"""`ctgpu orbitals`, and the flags of `ctgpu run` that save its orbitals."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto

from ctgpu._arrays import Index, Real
from ctgpu._cli import inputs, request
from ctgpu._cli.guard import OK
from ctgpu._cli.request import Given
from ctgpu._cli.terminal import Terminal
from ctgpu._errors import InputError
from ctgpu._files.basis_sets import no_eval
from ctgpu._files.molden import read_molden
from ctgpu._files.molden_writer import MoldenColumn, require_expressible, write_orbitals
from ctgpu._molecule.description import describe, molecule_lines
from ctgpu._molecule.mole import masses_of
from ctgpu._molecule.partition import Start, irrep_names, irreps_of
from ctgpu._reference.view.composition import FreeAtoms, ranges
from ctgpu._reference.view.portrait import Shown
from ctgpu._result import Result
from ctgpu._summary import orbital_table

OUTPUTS = ("write_molden", "plot_orbitals")
_FRONTIER = 6
"""So many filled orbitals are listed, and so many empty ones."""
_ALWAYS = {"π", "π*", "d", "f"}
"""Orbitals of these kinds are listed wherever they lie."""
_SHALLOW = 0.25
"""In hartree: lone pairs are listed down to this far below the last filled orbital."""
_DEGENERATE = 1e-6
_MOST_DRAWN = 60


def check_orbital_files(given: Given, start: Start, needs_active: bool = True) -> None:
    """Refuse, before the long work, a file of orbitals that could not be written."""
    for name in OUTPUTS:
        if name in given and start.mol is None:
            raise InputError(f"--{name.replace('_', '-')} needs atoms, and this file has none")
    if "write_molden" in given:
        require_expressible(start.mol)
    if "plot_orbitals" in given:
        from ctgpu._files.pictures import picture_format  # slow to import

        picture_format(given["plot_orbitals"])
        if needs_active and not start.n_active:
            raise InputError("--plot-orbitals draws the active orbitals; set `cas`")


def save_orbital_files(given: Given, result: Result, terminal: Terminal) -> None:
    """Write those that the flags ask for."""
    if "write_molden" in given:
        terminal.attempt(lambda: result.write_molden(given["write_molden"]))
    if "plot_orbitals" in given:
        terminal.attempt(lambda: result.plot_orbitals(given["plot_orbitals"]))


@no_eval()
def run_orbitals(given: Given, terminal: Terminal, comm: Any) -> int:
    """List the orbitals from which an active space is chosen."""
    path, kind = given["file"], inputs.kind_of(given["file"])
    if kind == inputs.FCIDUMP:
        raise InputError(f"{kind} has no atoms, so its orbitals cannot be described")
    with request.outputs(given, [given.get(name) for name in OUTPUTS], comm):
        terminal.status(f"Reading {path}" + " and running the SCF" * (kind == inputs.XYZ))
        # No solve follows, so its memory is no reason to refuse the molecule.
        source = inputs.load(path, kind, given | {"dry_run": True}, request.options(given, comm))
        start, mf = source.start, source.start.mf
        check_orbital_files(given, start, needs_active=False)
        orbitals, atoms = np.asarray(mf.mo_coeff), FreeAtoms(mf.mol)
        occupations = _occupations(path, kind, mf)
        rows = _rows(mf, atoms, orbitals, occupations, mf.mo_energy)
        listed = _listed(given, rows, start.chosen or ())
        data: dict[str, Any] = {
            "reference": describe(mf.mol, source.recipe),
            "orbitals": [rows[k] for k in listed],
        }
        lines = molecule_lines(data["reference"])
        lines += ["", "  orbitals, numbered as --active counts them"]
        lines += orbital_table(data["orbitals"])
        drawn = orbitals[:, listed], data["orbitals"]
        if source.recipe.has_active_space:
            data["active"] = _active_rows(start, atoms, rows, occupations)
            size = f"{sum(start.n_electrons)} electrons in {start.n_active} orbitals"
            origin = "new combinations of those" if start.chosen is None else _numbers(start.chosen)
            lines += ["", f"  the active space starts as {size}: {origin}"]
            lines += orbital_table(data["active"])
            lines += ["", *map(terminal.spelt, start.choice.lines())] if start.choice else []
            drawn = drawn if "show" in given else (start.orbitals[:, start.active], data["active"])
        if "write_molden" in given:
            columns = [MoldenColumn(x["irrep"], x["energy"], x["occupation"]) for x in rows]
            content = mf.mol, orbitals, columns, masses_of(mf.mol)
            terminal.attempt(lambda: write_orbitals(given["write_molden"], *content, notes=[]))
        if "plot_orbitals" in given:
            terminal.attempt(lambda: _plot(given["plot_orbitals"], mf.mol, *drawn))
    terminal.result("\n".join(lines), data)
    return OK


def _occupations(path: Path, kind: str, mf: Any) -> Real:
    """A Molden file's own, which may be fractional."""
    if kind != inputs.MOLDEN:
        return np.asarray(mf.mo_occ, dtype=float)
    own = read_molden(path).occupations
    own = np.pad(own, (0, len(mf.mo_occ) - len(own)))
    return own if abs(own.sum() - mf.mol.nelectron) < 0.5 else np.asarray(mf.mo_occ, dtype=float)


def _rows(
    mf: Any, atoms: FreeAtoms, orbitals: Real, occupations: Real, energies: Real
) -> list[dict[str, Any]]:
    names = irrep_names(mf.mol) if mf.mol.symmetry else {}
    rows = []
    for k, irrep in enumerate(irreps_of(mf, orbitals).tolist()):
        composition = atoms.composition(orbitals[:, k], occupations[k])
        shown = Shown(k + 1, names.get(irrep), float(occupations[k]), composition)
        rows.append(shown.as_dict() | {"energy": float(energies[k])})
    return rows


def _active_rows(
    start: Start, atoms: FreeAtoms, rows: list[dict[str, Any]], occupations: Real
) -> list[dict[str, Any]]:
    """Combinations have the mean occupation and energy of the orbitals that they are made of."""
    if start.chosen is not None:
        return [rows[k] for k in start.chosen]
    active = start.orbitals[:, start.active]
    weights = (active.T @ start.metric @ np.asarray(start.mf.mo_coeff)) ** 2
    means = weights @ occupations, weights @ start.mf.mo_energy
    return _rows(start.mf, atoms, active, *means)


def _listed(given: Given, rows: list[dict[str, Any]], chosen: tuple[int, ...]) -> Index:
    """Those asked for; or those near the Fermi level and of the usual kinds, in whole levels."""
    if "show" in given:
        if max(given["show"]) >= len(rows):
            raise InputError(f"--show goes beyond the last of the {len(rows)} orbitals")
        return np.sort(given["show"])
    energies, occupations = (np.array([x[key] for x in rows]) for key in ("energy", "occupation"))
    order = np.argsort(energies, kind="stable")
    filled, empty = order[occupations[order] == 2], order[occupations[order] == 0]
    wanted = np.array([row["kind"] in _ALWAYS for row in rows]) | (occupations % 2 != 0)
    is_shallow = energies > energies[filled].max(initial=-np.inf) - _SHALLOW
    wanted |= is_shallow & [row["kind"] == "n" for row in rows]
    wanted[[*filled[-_FRONTIER:], *empty[:_FRONTIER], *chosen]] = True
    return np.flatnonzero((np.abs(energies[:, None] - energies[wanted]) < _DEGENERATE).any(axis=1))


def _numbers(chosen: tuple[int, ...]) -> str:
    return "--active " + ranges(sorted(p + 1 for p in chosen))


def _plot(path: Path, mol: gto.Mole, orbitals: Real, rows: list[dict[str, Any]]) -> None:
    from ctgpu._files.orbital_sheet import draw_orbitals
    from ctgpu._files.pictures import save

    if len(rows) > _MOST_DRAWN:
        raise InputError(
            f"a sheet holds {_MOST_DRAWN} orbitals, not {len(rows)}; choose with --show"
        )
    save(draw_orbitals(mol, orbitals, rows), path)
