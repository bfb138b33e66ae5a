"""A result as text."""

from __future__ import annotations

from typing import Any


def summary(result: dict[str, Any]) -> str:
    """Lay out the dictionary that a result gives for JSON."""
    sections = (_heading(result), _energies(result), _directions(result), _amplitudes(result))
    timings = [f"  {stage:<13}{seconds:9.2f}" for stage, seconds in result["timings"].items()]
    return "\n\n".join("\n".join(lines) for lines in (*sections, ["  seconds", *timings]) if lines)


def _heading(result: dict[str, Any]) -> list[str]:
    method = result["method"]
    name = f"L-CT{'S' * method['singles']}D({method['decomposition'].upper()})"
    verdict = "converged" if result["converged"] else "NOT CONVERGED"
    spaces = ", ".join(f"{count} {space}" for space, count in result["orbitals"].items())
    return [
        f"{name} on {result['backend']}: {verdict} after {result['n_steps']} steps and "
        f"{result['n_commutators']} commutators, residual {result['residual']:.1e}",
        f"  {spaces} orbitals",
        f"  {method['truncation']} truncation (tau_s {method['tau_s']:g}, tau_d "
        f"{method['tau_d']:g}), {method['overlap']} overlap, {method['contraction']} contraction",
    ]


def _energies(result: dict[str, Any]) -> list[str]:
    rows = [("reference", result["e_ref"]), ("correlation", result["e_corr"])]
    if result["method"]["relax"]:
        rows.append(("unrelaxed", result["e_unrelaxed"]))
    rows.append(("total", result["e_tot"]))
    if len(result["e_states"]) > 1:
        rows += [(f"state {k}", energy) for k, energy in enumerate(result["e_states"])]
    return [f"  {f'E({label})':<15}{energy:18.8f} Eh" for label, energy in rows]


def _directions(result: dict[str, Any]) -> list[str]:
    rows = [tuple(row.values()) for row in result["directions"]]
    heading = [("directions", "all", "kept", "faded")] if rows else []
    return ["  {:<13}{:>7}{:>7}{:>7}".format(*row) for row in heading + rows]


def _amplitudes(result: dict[str, Any]) -> list[str]:
    lines = []
    for amplitude in result["largest_amplitudes"]:
        holes, particles = (" ".join(map(str, amplitude[side])) for side in ("from", "to"))
        lines.append(f"  {holes:>9} → {particles:<9}{amplitude['value']:10.5f}")
    return ["  largest amplitudes (nearest reference orbitals, from 0)", *lines] if lines else []
