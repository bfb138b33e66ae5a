"""Fresh processes, their threading and BLAS settings, and medians."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median_high
from time import perf_counter
from typing import Any

import psutil
from numpy._core._multiarray_umath import __cpu_features__ as cpu_features

Record = dict[str, Any]
Setting = dict[str, str]

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
ALL_CORES = {"OMP_NUM_THREADS": str(CORES), "OPENBLAS_NUM_THREADS": str(CORES)}
_STOLEN, _PATIENCE = 0.05, 60


class RunError(RuntimeError):
    """A measured program failed."""


class OverrunError(RunError):
    """A measured program was stopped at its time limit."""


def environment(setting: Setting) -> Setting:
    """The caller's environment with ``setting`` in place of its threading and BLAS variables."""
    tuning = ("OMP_", "GOMP_", "OPENBLAS_", "MKL_")
    return {k: v for k, v in os.environ.items() if not k.startswith(tuning)} | setting


def run_worker(
    method: str, case: str, setting: Setting, timeout: float | None = None, **options: Any
) -> Record:
    try:
        done = subprocess.run(
            [sys.executable, "-m", "bench.worker", method, case, json.dumps(options)],
            cwd=Path(__file__).parent.parent,
            env=environment(setting),
            capture_output=True,
            text=True,
            timeout=timeout,
        )
    except subprocess.TimeoutExpired:
        raise OverrunError(
            f"still running after {timeout:g} s; raise --timeout to see it end"
        ) from None
    if done.returncode:
        lines = done.stderr.strip().splitlines()
        raise RunError(lines[-1] if lines else f"exit status {done.returncode}")
    return json.loads(done.stdout.splitlines()[-1])


def undisturbed(run: Callable[[], Record]) -> Record:
    """Run again if a virtual machine's host took over 5 % of the time, for up to a minute."""
    records: list[Record] = []
    end = perf_counter() + _PATIENCE
    while not records or (records[-1]["stolen"] > _STOLEN and perf_counter() < end):
        before, record, after = psutil.cpu_times(), run(), psutil.cpu_times()
        stolen = getattr(after, "steal", 0) - getattr(before, "steal", 0)
        records.append(record | {"stolen": stolen / max(sum(after) - sum(before), 1)})
    return min(records, key=lambda record: record["stolen"])


def kernels() -> list[Setting]:
    """OpenBLAS's own choice and the kernels this CPU can run, which an old build may overlook."""
    needs = {"Haswell": "AVX2", "SkylakeX": "AVX512_SKX"}
    named = [{"OPENBLAS_CORETYPE": k} for k, flag in needs.items() if cpu_features.get(flag)]
    return [*reversed(named), {}]


def molcas_settings() -> list[Setting]:
    threads = [dict.fromkeys(ALL_CORES, str(n)) for n in sorted({1, CORES})]
    return [t | kernel for kernel in kernels() for t in threads]


def pyscf_settings() -> list[Setting]:
    """PySCF's OpenMP threads compete with NumPy's BLAS threads unless one kind stands back."""
    yielding = {"OMP_WAIT_POLICY": "passive", "OPENBLAS_THREAD_TIMEOUT": "4"}
    threads = [ALL_CORES | {"OPENBLAS_NUM_THREADS": "1"}, ALL_CORES | yielding, ALL_CORES]
    return [t | kernel for kernel in kernels() for t in threads]


def measure(
    run: Callable[[Setting], Record], settings: Sequence[Setting], repeats: int, budget: float
) -> Record:
    """Find the quickest of ``settings``, and return its median run out of ``repeats``.

    After the first, no run starts that is likely to end past ``budget`` seconds, of which the
    search gets 60 %, so pass the likeliest setting first. A setting that fails, or changes the
    energy, is passed over.
    """
    start = perf_counter()
    trials: list[Record] = []
    failures: list[RunError] = []

    def time_is_left(limit: float) -> bool:
        runs = len(trials) + len(failures)
        return not runs or (perf_counter() - start) * (runs + 1) / runs < limit

    for setting in settings:
        if not time_is_left(0.6 * budget):
            break
        try:
            trials.append(run(setting) | {"setting": setting})
        except RunError as error:
            failures.append(error)
    if not trials:
        raise failures[0]
    sound = [t for t in trials if abs(t["energy"] - trials[0]["energy"]) < 1e-6]
    sound.sort(key=lambda trial: trial["seconds"])
    best, samples = sound[0]["setting"], sound[:1]
    while len(samples) < repeats and time_is_left(budget):
        samples.append(run(best) | {"setting": best})
        trials.append(samples[-1])
    seconds = [sample["seconds"] for sample in samples]
    return samples[seconds.index(median_high(seconds))] | {
        "samples": seconds,
        "tried": [{"setting": t["setting"], "seconds": t["seconds"]} for t in sound],
    }
