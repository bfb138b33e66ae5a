"""The longest acene in cc-pVTZ that each preset fits on a workstation and on one GPU, by its plans.

The molecule has no symmetry, a CAS(10,10) reference and the fit of cc-pVQZ-RI. The plans have eight
tiles, and stream nothing from the host.
"""

from __future__ import annotations

from bench.curves import pages
from bench.report import PAGE
from ctgpu._driver.estimate import resources_of, shape_of
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.budget import Cost
from ctgpu._equations.natural import likely_counts
from ctgpu._equations.plans import Plans
from ctgpu._options import PRESETS, Options
from ctgpu._theory.orbitals import Orbitals

MACHINES = {"a workstation with 64 GB": ("numpy", 64e3), "one GPU with 80 GB": ("cuda", 80e3)}
ACTIVE, TILES = 10, 8


def sizes(rings: int) -> tuple[int, int]:
    """Carbon and hydrogen atoms."""
    return 4 * rings + 2, 2 * rings + 4


def fits(rings: int, preset: str, backend: str, megabytes: float) -> bool:
    carbon, hydrogen = sizes(rings)
    core = (4 * carbon + hydrogen - ACTIVE) // 2
    virtual = 30 * carbon + 14 * hydrogen - carbon - core - ACTIVE
    options = Options.parse({"preset": preset, "backend": backend, "max_memory": megabytes})
    whole = Orbitals([core], [ACTIVE], [virtual])
    kept = likely_counts(whole, 2 * core + ACTIVE, options.natural_virtuals)
    orbitals = Orbitals([core], [ACTIVE], kept)
    shape = shape_of(orbitals, options, 132 * carbon + 55 * hydrogen)
    resources = resources_of(orbitals, options, backend, 1e6 * megabytes)
    return Cost(Plans(shape, Tiling(tuple(orbitals.holes.split(TILES)))), resources).fits()


def longest(preset: str, backend: str, megabytes: float) -> str:
    rings = 0
    while fits(rings + 1, preset, backend, megabytes):
        rings += 1
    carbon, hydrogen = sizes(rings)
    return f"C{carbon}H{hydrogen}, {30 * carbon + 14 * hydrogen} orbitals"


if __name__ == "__main__":
    rows = [(name, *(longest(x, *machine) for x in PRESETS)) for name, machine in MACHINES.items()]
    pages.fill(PAGE, "largest", pages.table(("", *PRESETS), rows, labels=3))
