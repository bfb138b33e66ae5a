"""The fourth-order terms of benzene/cc-pVDZ against PySCF's (T), in one run.

    python -m bench.triples [--repeats 3] [--busy]

Each figure is the median of fresh processes. PySCF holds everything in memory, and gets the best of
its threading and OpenBLAS settings. The amplitudes are not converged, which changes no timing.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import cc

from bench import molecules, timing
from bench.timing import Record, Setting
from ctgpu._driver import pipeline
from ctgpu._equations.pair_energy import PairEnergy
from ctgpu._equations.precision import DOUBLE
from ctgpu._equations.triples_energy import Triples, TriplesParts
from ctgpu._options import Options

TRIPLES_ALONE, BOTH_TERMS = 0.6, 0.7
"""The most of PySCF's time on RHF. With CAS(6,6), twice as much is allowed."""
RATE = 0.7
"""The least share of the rate of large matrix products, in the same precision, on RHF in C1."""
_ORDER = 2000
_ROUGH = 0.1
"""A `conv_tol` that ends the solve after a step or two."""

Clock = Callable[[], float]


def _rhf(symmetry: bool) -> tuple[Any, int]:
    recipe = molecules.benzene_recipe("cc-pvdz", symmetry)
    return molecules.molecule(recipe).RHF().run(), recipe.frozen


def _pyscf(symmetry: bool, clock: Clock) -> Record:
    ccsd = cc.CCSD(*_rhf(symmetry)).set(incore_complete=True, max_memory=8000)
    eris = ccsd.ao2mo()
    _, t1, t2 = ccsd.init_amps(eris)
    start = clock()
    energy = ccsd.ccsd_t(t1, t2, eris)
    return {"seconds": clock() - start, "energy": energy}


def _product_rate(dtype: Any, clock: Clock) -> float:
    a, b, out = np.ones((3, _ORDER, _ORDER), dtype)
    seconds = []
    for _ in range(4):
        start = clock()
        np.matmul(a, b, out=out)
        seconds.append(clock() - start)
    return 2 * _ORDER**3 / min(seconds)


def _ours(symmetry: bool, active: bool, clock: Clock) -> Record:
    found: Record = {}

    def evaluate(equations: Any, y: Any, problem: Any) -> None:
        series, plans = equations.transformation, equations.plans
        machine, bare, t = series.machine, series.bare, series.t[DOUBLE]
        dtype, start = plans.shape.precision.terms, clock()
        pairs = PairEnergy(plans)
        machine.reserve(pairs.scratch(np.dtype(dtype).itemsize), 0)
        given = bare.operator[dtype], bare.virtuals[dtype], t, equations.cumulant[DOUBLE]
        pairs.evaluate(machine, *given)
        between = clock()
        triples = Triples(machine, bare, t, problem)
        energy = TriplesParts.of(sum(map(triples.evaluate, triples.batches))).total
        end = clock()
        rate = sum(batch.flops for batch in triples.batches) / (end - start)
        found.update(seconds=end - start, triples=end - between, energy=energy)
        found.update(precision=np.dtype(dtype).name, rate=rate / _product_rate(dtype, clock))

    source, frozen = molecules.benzene("cc-pvdz", symmetry) if active else _rhf(symmetry)
    options = Options.parse({"frozen": frozen, "backend": "numpy", "conv_tol": _ROUGH})
    pipeline.run(source, options, on_solved=evaluate)
    return found


def _in_fresh_process(task: list[Any], setting: Setting) -> Record:
    done = subprocess.run(
        [sys.executable, "-m", "bench.triples", "--worker", json.dumps(task)],
        cwd=Path(__file__).parent.parent,
        env=timing.environment(setting),
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise timing.RunError(done.stderr.strip() or f"exit status {done.returncode}")
    return json.loads(done.stdout.splitlines()[-1])


def _judged(name: str, value: float, limit: float, at_least: bool = False) -> bool:
    met = value >= limit if at_least else value <= limit
    bound = "at least" if at_least else "at most"
    print(f"    {'ok' if met else 'MISSED':<8}{name:<32}{value:5.2f}, {bound} {limit:g}")
    return met


def main() -> int:
    """Returns 1 if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--budget", type=float, default=240, help="seconds for each figure")
    parser.add_argument("--busy", action="store_true", help="CPU seconds on one thread")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        program, busy, *case = json.loads(given.worker)
        run = _pyscf if program == "pyscf" else _ours
        print(json.dumps(run(*case, time.process_time if busy else time.perf_counter)))
        return 0

    ours, theirs = [timing.ALL_CORES], timing.pyscf_settings()
    if given.busy:
        ours = [dict.fromkeys(timing.ALL_CORES, "1")]
        theirs = [ours[0] | kernel for kernel in timing.kernels()]

    def measure(program: str, settings: list[Setting], *case: bool) -> Record:
        run = partial(_in_fresh_process, [program, given.busy, *case])
        return timing.measure(run, settings, given.repeats, given.budget)

    met = []
    for symmetry in (True, False):
        peer = measure("pyscf", theirs, symmetry)
        group = "D2h" if symmetry else "C1"
        print(f"{group}: PySCF's (T) takes {peer['seconds']:.2f} s with {peer['setting']}")
        for active in (False, True):
            found = measure("ctgpu", ours, symmetry, active)
            print(
                f"  {'CAS(6,6)' if active else 'RHF'} in {found['precision']}: both terms take "
                f"{found['seconds']:.2f} s, and the triples {found['triples']:.2f} s",
                flush=True,
            )
            for name, seconds, limit in (
                ("triples / (T)", found["triples"], TRIPLES_ALONE),
                ("both terms / (T)", found["seconds"], BOTH_TERMS),
            ):
                met.append(_judged(name, seconds / peer["seconds"], limit * (1 + active)))
            if not (symmetry or active):
                met.append(_judged("rate / that of matrix products", found["rate"], RATE, True))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
