"""`--extrapolate`: a second solve in another basis set, and the limit of the two."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.data import nist

from ctgpu._cli import inputs
from ctgpu._cli.preview import Spaces
from ctgpu._cli.request import Given
from ctgpu._errors import InputError
from ctgpu._molecule import series_of_bases
from ctgpu._molecule.cas import state_energies
from ctgpu._molecule.description import basis_name, describe
from ctgpu._options import Options
from ctgpu._result import Result


def second_checkpoint(path: Path | None) -> Path | None:
    """`ct.h5` becomes `ct.second.h5`."""
    return path and path.with_name(f"{path.stem}.second{path.suffix}")


class Extrapolation:
    """The second basis set, checked before any work is done in the first."""

    def __init__(self, given: Given, kind: str, options: Options) -> None:
        if kind != inputs.XYZ:
            raise InputError(f"`extrapolate` needs an XYZ file and a basis set by name, not {kind}")
        first = inputs.molecule(given["file"], given, options)
        second = given | {"basis": given["extrapolate"]}
        self._mol = inputs.molecule(given["file"], second, options)
        self._cardinals = series_of_bases.cardinal_numbers(first, self._mol)
        self._options = replace(options, checkpoint=second_checkpoint(given.get("checkpoint")))

    def check(self, spaces: Spaces) -> None:
        """Refuse frozen orbitals that have no counterpart in another basis."""
        if (frozen := spaces.frozen()) is not None and (frozen >= spaces.start.n_core).any():
            raise InputError("`extrapolate` cannot keep `frozen` virtual orbitals; list only core")

    def dry_run(self, spaces: Spaces) -> tuple[str, dict[str, Any]]:
        """The cost of the second solve, as text and for JSON."""
        start = series_of_bases.projected(spaces.start, spaces.recipe, self._mol)
        return replace(spaces, start=start).dry_run()

    def run(
        self,
        first: tuple[Spaces, Any, Result],
        status: Callable[[str], None],
        solve: Callable[[Spaces, Any], Result],
    ) -> dict[str, Any]:
        """Solve in the second basis, after the `first` spaces, reference and result."""
        spaces = first[0]
        status(f"Carrying the reference to {basis_name(describe(self._mol, spaces.recipe))}")
        reference, start = series_of_bases.carried_over(spaces.start, spaces.recipe, self._mol)
        series_of_bases.warn_of_other_states(first[1], reference)
        spaces = replace(spaces, start=start, options=self._options)
        result = solve(spaces, reference)
        rows, parts = [], []
        for cardinal, (own, mc, solved) in zip(
            self._cardinals, [first, (spaces, reference, result)], strict=True
        ):
            states = state_energies(mc) if len(solved.e_states) > 1 else [solved.e_ref]
            e_ref = np.array([solved.e_ref, *states])
            parts.append((e_ref, np.array([solved.e_tot, *solved.e_states]) - e_ref))
            name = basis_name(own.as_dict())
            rows.append({"basis": name, "cardinal": cardinal, **_energies(*parts[-1])})
        references, correlations = zip(*parts, strict=True)
        limit = _energies(
            series_of_bases.reference_limit(self._cardinals, references),
            series_of_bases.correlation_limit(self._cardinals, correlations),
        )
        return {
            **limit,
            "bases": rows,
            "result": result._as_dict() | {"reference": spaces.as_dict()},
        }


def _energies(e_ref: Any, e_corr: Any) -> dict[str, Any]:
    """Each array has the mean of the states, and then every state."""
    total = (e_ref + e_corr).tolist()
    return {"e_ref": e_ref[0], "e_corr": e_corr[0], "e_tot": total[0], "e_states": total[1:]}


def extrapolation_text(data: dict[str, Any]) -> str:
    """What `Extrapolation.run` returns, for a terminal."""
    rows = [*sorted(data["bases"], key=lambda x: x["cardinal"]), data | {"basis": "limit"}]
    width = max(len(x["basis"]) for x in rows) + 2
    lines = [
        "Basis-set limit, by exp(-1.63 X) for the reference and 1/X^3 for the correlation",
        f"  {'':<{width}}{'E(reference)':>18}{'E(correlation)':>16}{'E(total) / Eh':>18}",
        *(
            f"  {x['basis']:<{width}}{x['e_ref']:18.8f}{x['e_corr']:16.8f}{x['e_tot']:18.8f}"
            for x in rows
        ),
    ]
    if len(energies := data["e_states"]) > 1:
        lines += ["", f"  {'state':>5}{'limit / Eh':>18}{'excitation / eV':>17}"]
        for root in np.argsort(energies, kind="stable"):
            gap = (energies[root] - min(energies)) * nist.HARTREE2EV
            lines.append(f"  {root:5d}{energies[root]:18.8f}{gap:17.4f}")
    return "\n".join(lines)
