"""How time and memory fall with the number of MPI ranks: ``python -m bench.ranks``.

The case is water, CAS(6,5), with exact integrals and no symmetry. Each rank has one thread. Memory
is how far the resident size grows during ``solve``, so it leaves out the caller's own reference.
The exit status is 1 if a target is missed. ``--estimates`` prints counts from the plans instead.
"""

from __future__ import annotations

import argparse
import json
import sys
from dataclasses import replace
from typing import Any

from bench import molecules, worker
from bench.mpirun import mpirun
from bench.timing import CORES
from ctgpu._driver.dry_run import estimate_shape
from ctgpu._options import Options

MOST_MEMORY, LEAST_SPEED_UP, SAME_ENERGY = 0.35, 1.6, 1e-9
SECONDS = 1800

SHAPES = (
    # label, irreps, core, active, virtual, fitting functions
    ("500, exact, C2v", 4, 12, 12, 476, 0),
    ("500, fitted, C2v", 4, 12, 12, 476, 1400),
    ("500, fitted, no symmetry", 1, 12, 12, 476, 1400),
    ("1000, fitted, C2v", 4, 20, 12, 968, 2800),
)


def reference(oxygen: str, hydrogen: str) -> molecules.Reference:
    recipe = molecules.h2o_recipe(1.0, hydrogen, symmetry=False)
    return molecules.build(replace(recipe, basis={"O": oxygen, "H": hydrogen}, cached=True))


def work(basis: list[str]) -> None:
    """What each rank runs. The first prints the records of all."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    mc, frozen = reference(*basis)
    comm.Barrier()
    records = comm.gather(worker.lctsd(mc, frozen, comm=comm, backend="numpy", verbose=0))
    if records:
        print(json.dumps(records))


def measure(ranks: int, basis: list[str]) -> dict[str, Any]:
    """The slowest and the fullest rank of one run."""
    done = mpirun(
        ranks, ["-m", "mpi4py", "-m", "bench.ranks", "--rank", "--basis", *basis], SECONDS
    )
    if done.returncode:
        sys.exit(f"The run on {ranks} ranks failed:\n{done.stderr}")
    records = json.loads(done.stdout.splitlines()[-1])
    return {
        "seconds": max(x["seconds"] for x in records),
        "bytes": max(x["peak_bytes"] - x["bytes_before"] for x in records),
        "predicted": max(x["stats"]["predicted_bytes"] for x in records),
        "resident": max(x["peak_bytes"] for x in records),
        "energy": records[0]["energy"],
        "timings": records[0]["timings"],
    }


def compare(basis: list[str]) -> bool:
    """Print the table, and return whether the targets are met."""
    sizes = worker.describe(*reference(*basis))
    print(
        f"Water, {basis[0]} on O and {basis[1]} on H: {sizes['core']} core, {sizes['active']} "
        f"active and {sizes['virtual']} virtual orbitals, on {CORES} cores\n\n"
        "| ranks | seconds | speed-up | integrals, s | commutators, s | MB per rank | share "
        "| predicted MB | MB with the reference | energy, Eh |\n" + "|--:" * 10 + "|"
    )
    runs = {}
    for ranks in (1, 2, 4):
        run = runs[ranks] = measure(ranks, basis)
        run["speed-up"] = runs[1]["seconds"] / run["seconds"]
        run["share"] = run["bytes"] / runs[1]["bytes"]
        print(
            f"| {ranks}{' (sharing cores)' * (ranks > CORES)} | {run['seconds']:.1f} "
            f"| {run['speed-up']:.2f} | {run['timings']['integrals']:.1f} "
            f"| {run['timings']['commutators']:.1f} | {run['bytes'] / 1e6:.0f} "
            f"| {100 * run['share']:.1f} % | {run['predicted'] / 1e6:.0f} "
            f"| {run['resident'] / 1e6:.0f} | {run['energy']:.10f} |",
            flush=True,
        )
    spread = max(abs(run["energy"] - runs[1]["energy"]) for run in runs.values())
    targets = {
        f"4 ranks each hold at most {MOST_MEMORY:.0%}": runs[4]["share"] <= MOST_MEMORY,
        f"2 ranks are {LEAST_SPEED_UP} times as fast": runs[2]["speed-up"] >= LEAST_SPEED_UP,
        f"the energies agree to {SAME_ENERGY:g} Eh ({spread:.0e})": spread <= SAME_ENERGY,
    }
    print("", *(f"{'met' if met else 'MISSED'}: {text}" for text, met in targets.items()), sep="\n")
    return all(targets.values())


def estimates() -> None:
    """The iterations of the fullest rank, with no limit on memory. Nothing is run."""
    options = Options(backend="numpy", max_memory=1e12)
    print(
        "| orbitals | core, active | ranks | memory, GB | TFLOP | traffic, GB |\n"
        "|---|---|--:|--:|--:|--:|"
    )
    for label, order, core, active, virtual, fitting in SHAPES:
        counts = [[n // order] * order for n in (core, active, virtual)]
        for ranks in (1, 4, 8):
            cost = estimate_shape(*counts, options, fitting, ranks=ranks)
            print(
                f"| {label} | {core}, {active} | {ranks} | {cost.solver_bytes / 1e9:.0f} "
                f"| {cost.commutator_flops / 1e12:.1f} | {cost.sent_bytes / 1e9:.0f} |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--basis", nargs=2, metavar=("O", "H"), default=["cc-pv5z", "cc-pvqz"])
    parser.add_argument("--estimates", action="store_true", help="for 500 and 1000 orbitals")
    parser.add_argument("--rank", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.estimates:
        estimates()
    elif given.rank:
        work(given.basis)
    elif not compare(given.basis):
        sys.exit(1)


if __name__ == "__main__":
    main()
