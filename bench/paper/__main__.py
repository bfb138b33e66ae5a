"""Recompute the L-CTSD rows of the paper, and write the page docs/validation/paper.md.

Each result is stored as it comes, so the command can be interrupted and started again.
"""

from __future__ import annotations

from functools import partial

from bench.curves import pages
from bench.curves.store import command_line
from bench.paper import atoms, constants, energies

PARTS = {
    "h2o": partial(energies.curves, "h2o"),
    "n2": partial(energies.curves, "n2"),
    "overlaps": energies.overlaps,
    "n2-constants": constants.nitrogen,
    "size-consistency": atoms.size_consistency,
    "core-correlation": atoms.core_correlation,
    "feo": partial(energies.curves, "feo"),
    "feo-constants": constants.iron_oxide,
    "thresholds": energies.sensitivity,
}


def main() -> None:
    parts, store, docs = command_line(__doc__, list(PARTS))
    for part in parts:
        pages.fill(docs / "validation" / "paper.md", part, PARTS[part](store, docs))


if __name__ == "__main__":
    main()
