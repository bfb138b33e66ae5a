"""Write the tables of docs/validation/excitations.md.

Each result is stored as it comes, so the command can be interrupted and started again.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from pyscf.data.nist import HARTREE2EV

from bench.curves import pages
from bench.curves.store import Store, command_line
from bench.quest.excitations import EXCITATIONS, SPECIES, Excitation
from bench.quest.references import reference

_METHOD = {"quadratic": True, "conv_tol": 1e-4}
_SAME_CASSCF = 0.01
"""In eV. A reference that is further from QUEST's is marked in the table."""


def _gap(store: Store, excitation: Excitation, shared: bool) -> tuple[float | None, float | None]:
    """The L-CTSD(Q) and, unless `shared`, the CASSCF excitation energy in eV."""
    label = f"QUEST {excitation.species} {excitation.state}"
    frozen = sum(SPECIES[excitation.species].core.values())
    build = cache(lambda: (reference(excitation), frozen))
    if shared:
        states = store.solve(label, build, **_METHOD)["states"]
        return states and (states[excitation.root] - states[0]) * HARTREE2EV, None
    # These are two of the solves of root="each"; the others are of degenerate components.
    low, high = (store.solve(label, build, root=k, **_METHOD) for k in (0, excitation.root))
    casscf = (high["e_ref"] - low["e_ref"]) * HARTREE2EV
    if low["failure"] or high["failure"]:
        return None, casscf
    return (high["energy"] - low["energy"]) * HARTREE2EV, casscf


def each(store: Store) -> str:
    """The error of every excitation, and the statistics of each method."""
    rows, errors = [], []
    for x in EXCITATIONS:
        ours, casscf = _gap(store, x, shared=False)
        errors.append(
            [None if e is None else e - x.best for e in (casscf, x.caspt2, x.nevpt2, ours)]
        )
        mark = " *" * bool(abs(casscf - x.casscf) > _SAME_CASSCF)
        rows.append([x.species, x.state + mark, x.kind, f"{x.best:.3f}"])
        rows[-1] += [pages.number(error, 3) for error in errors[-1]]
    sizes = np.abs(np.array(errors, dtype=float))
    for name, values in (
        ("mean", np.nanmean(sizes, axis=0)),
        ("largest", np.nanmax(sizes, axis=0)),
    ):
        rows.append([f"**{name}**", "", "", "", *(f"**{value:.3f}**" for value in values)])
    header = ["", "state", "kind", "best estimate", "CASSCF", "CASPT2", "NEVPT2", "L-CTSD(Q)"]
    return pages.table(header, rows, labels=3)


def shared(store: Store) -> str:
    """One transformation against a solve for each state, for the double excitations of C₂."""
    rows = []
    for x in (x for x in EXCITATIONS if x.species == "C₂"):
        gaps = (_gap(store, x, shared)[0] for shared in (True, False))
        rows.append([x.state, *(pages.number(gap and gap - x.best, 3) for gap in gaps)])
    return pages.table(["error for C₂ (eV)", "shared", '`root="each"`'], rows)


def main() -> None:
    parts = {"quest": each, "shared": shared}
    chosen, store, docs = command_line(__doc__, list(parts))
    for part in chosen:
        pages.fill(docs / "validation" / "excitations.md", part, parts[part](store))


if __name__ == "__main__":
    main()
