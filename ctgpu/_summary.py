"""A result as text. It ends with what was asked for: the energy, or the table of states."""

from __future__ import annotations

import math
import textwrap
from typing import Any

from pyscf.data import nist

Data = dict[str, Any]
"""The dictionary that a result gives for JSON."""


def summary(result: Data, verbose: bool, numbering: str, doubtful: list[int]) -> str:
    """Lay out a result. `numbering` says how the orbitals of the amplitudes are counted.

    Of several solves, the amplitudes are shown for the `doubtful` ones.
    """
    solves = result["solves"] or [result]
    sections = [_heading(result)]
    for k, solve in enumerate(solves):
        if solve is None:
            continue
        of = f" of state {k}" if result["solves"] else ""
        if verbose:
            sections.append(_directions(solve, of))
        if verbose or not result["solves"] or k in doubtful:
            sections.append(_amplitudes(solve, f"{of} ({numbering})"))
    if verbose:
        sections.append(_timings(result))
    sections += [_occupations(result), _active_orbitals(result), _dipole(result)]
    if result["solves"]:
        sections.append(_states(result))
    elif result["states"]:
        sections += [_energies(result), _SHARED, _states(result)]
    else:
        sections.append(_energies(result))
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


_PARTS = {
    "quadratic": "quadratic correction (Q)",
    "relaxation": "relaxation of the reference",
    "pairs": "fourth-order pairs",
    "triples": "triples",
    "increment": "second-order increment for the virtual orbitals' cut",
}
_SHARED = [
    '  These states share one transformation. A solve for each, root="each" (--root each), is',
    "  usually more accurate, except near an avoided crossing.",
]


def _heading(result: Data) -> list[str]:
    method = result["method"]
    verdict = "converged" if result["converged"] else "NOT CONVERGED"
    spaces = ", ".join(f"{count} {space}" for space, count in result["orbitals"].items())
    each = f", a solve for each of {len(result['solves'])} states" if result["solves"] else ""
    return [
        f"{result['label']} on {result['backend']}{each}: {verdict} after {result['n_steps']} "
        f"steps and {result['n_commutators']} commutators, residual {result['residual']:.1e}",
        f"  {spaces} orbitals" + ", no singles" * (not method["singles"]),
        f"  {method['decomposition'].upper()} decomposition, {method['truncation']} truncation "
        f"(tau_s {method['tau_s']:g}, tau_d {method['tau_d']:g}), {method['overlap']} overlap, "
        f"{method['contraction']} contraction",
        *_natural_virtuals(result),
    ]


def _natural_virtuals(result: Data) -> list[str]:
    cuts = [x["natural_virtuals"] for x in result["solves"] or [result] if x]
    if not all(cuts):
        return []
    kept = " to ".join(map(str, sorted({f(cut["kept"] for cut in cuts) for f in (min, max)})))
    return [
        f"  {kept} of {cuts[0]['total']} natural virtual orbitals kept "
        f"(threshold {cuts[0]['threshold']:g})"
    ]


def _occupations(result: Data) -> list[str]:
    """Of each state that has a solve of its own, or of orbitals that have no table."""
    if not result["natural_occupations"] or (result["active_orbitals"] and not result["solves"]):
        return []
    rows = {f"  state {k:<3}": x for k, x in enumerate(result["solves"]) if x} or {"  ": result}
    lines = ["  natural occupations of the active space"]
    for label, solve in rows.items():
        text = " ".join(f"{x:.4f}" for x in solve["natural_occupations"])
        lines += textwrap.wrap(
            text, 100, initial_indent=f"  {label}", subsequent_indent=" " * (2 + len(label))
        )
    return lines


def orbital_table(orbitals: list[Data]) -> list[str]:
    """A line for each orbital. A column is left out if no orbital has an entry in it."""
    columns = [
        ("number", "orbital", "{:>7}", "d"),
        ("irrep", "irrep", "{:>5}", ""),
        ("energy", "energy / Eh", "{:>11}", ".4f"),
        ("occupation", "occupation", "{:>10}", ".4f"),
        ("kind", "kind", "{:<4}", ""),
        ("character", "leading atomic orbitals", "{}", ""),
    ]
    return _table(
        orbitals, [x for x in columns if any(row.get(x[0]) not in (None, "") for row in orbitals)]
    )


def _table(rows: list[Data], columns: list[tuple[str, str, str, str]]) -> list[str]:
    """A column is a key, a heading, the layout of a cell and the format of a value."""
    cells = [[heading for _, heading, _, _ in columns]]
    for row in rows:
        cells.append(["-" if row[key] is None else format(row[key], x) for key, _, _, x in columns])
    layout = "  " + "  ".join(cell for _, _, cell, _ in columns)
    return [layout.format(*line).rstrip() for line in cells]


def _active_orbitals(result: Data) -> list[str]:
    if not result["active_orbitals"]:
        return []
    of = "the states' mean" if result["states"] else "the active space"
    has_atoms = any(orbital["shares"] for orbital in result["active_orbitals"])
    numbered = "numbered as in their Molden file" if has_atoms else "numbered after the core"
    lines = [f"  natural occupations and orbitals of {of}, {numbered}"]
    lines += orbital_table(result["active_orbitals"])
    if result["configurations"]:
        lines.append(f"  leading configurations: {_configurations(result, 3)}")
    return lines


def _configurations(state: Data, most: int) -> str:
    return ", ".join(
        f"{x['occupations']} {x['weight']:.0%}" for x in state["configurations"][:most]
    )


def _dipole(result: Data) -> list[str]:
    if result["dipole"] is None:
        return []
    debye = [x * nist.AU2DEBYE for x in result["dipole"]]
    parts = ", ".join(f"{axis} {x:z.4f}" for axis, x in zip("xyz", debye, strict=True))
    return [f"  relaxed dipole moment {math.hypot(*debye):.4f} debye ({parts})"]


def _energies(result: Data) -> list[str]:
    rows = [("reference", result["e_ref"]), ("correlation", result["e_corr"])]
    if result["method"]["relax"]:
        rows.append(
            ("L-CTSD(Q)" if "triples" in result["parts"] else "unrelaxed", result["e_unrelaxed"])
        )
    rows.append(("total", result["e_tot"]))
    lines = [f"  {f'E({label})':<15}{energy:18.8f} Eh" for label, energy in rows]
    lines[2:2] = _parts(result)
    return ["  averaged over the states"] * bool(result["states"]) + lines


def _parts(result: Data) -> list[str]:
    """What the correlation energy is made of."""
    parts = result["parts"]
    rows = [(result["e_corr"] - sum(parts.values()), "singles and doubles")] * bool(parts)
    rows += [(energy, _PARTS.get(name, name)) for name, energy in parts.items()]
    return [f"    {'of which' * (k == 0):<13}{e:z18.8f} Eh  {x}" for k, (e, x) in enumerate(rows)]


def _states(result: Data) -> list[str]:
    """By rising energy. The number of a state is its `root`."""
    rows = [
        state
        | {
            "energy": "FAILED" if state["energy"] is None else f"{state['energy']:.8f}",
            "leading": _configurations(state, 2) or None,
        }
        for state in sorted(result["states"], key=lambda x: round(x["energy"] or math.inf, 6))
    ]
    columns = [
        ("root", "state", "{:>5}", ""),
        ("irrep", "irrep", "{:>5}", ""),
        ("multiplicity", "2S+1", "{:>4}", ""),
        ("energy", "energy / Eh", "{:>16}", ""),
        ("excitation_ev", "excitation / eV", "{:>15}", ".4f"),
        ("oscillator_strength", "strength f", "{:>10}", ".5f"),
    ]
    if width := max(len(row["name"] or "") for row in rows):
        columns.append(("name", "name", f"{{:<{max(width, 4)}}}", ""))
    if any(row["leading"] for row in rows):
        columns.append(("leading", "configurations", "{}", ""))
    return _table(rows, columns)


def _directions(result: Data, of: str) -> list[str]:
    rows = [tuple(row.values()) for row in result["directions"]]
    heading = [(f"directions{of}", "all", "kept", "faded")] if rows else []
    return ["  {:<23}{:>7}{:>7}{:>7}".format(*row) for row in heading + rows]


def _amplitudes(result: Data, caption: str) -> list[str]:
    lines = []
    for amplitude in result["largest_amplitudes"]:
        holes, particles = (" ".join(map(str, side)) for side in amplitude["numbers"])
        lines.append(f"  {holes:>9} → {particles:<9}{amplitude['value']:10.5f}")
    return [f"  largest amplitudes{caption}", *lines] if lines else []


def _timings(result: Data) -> list[str]:
    rows = result["timings"].items()
    return ["  seconds", *(f"  {stage:<13}{seconds:9.2f}" for stage, seconds in rows)]
