"""One measurement in a fresh process: ``python -m bench.worker METHOD CASE OPTIONS``.

``OPTIONS`` is a JSON object, and so is the last line of the output. Each clock starts at a
converged reference, with the method's modules imported.
"""

from __future__ import annotations

import copy
import json
import resource
import sys
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import psutil
from pyscf import cc, mcscf, mrpt
from threadpoolctl import threadpool_info

from bench.cases import CASES
from bench.molecules import build

Record = dict[str, Any]


def describe(mc: Any, frozen: int) -> Record:
    """Sizes and energy of the reference. Running this also fills the cache of references."""
    irreps = getattr(mc.mo_coeff, "orbsym", None)
    names = dict(zip(mc.mol.irrep_id, mc.mol.irrep_name, strict=True)) if mc.mol.symmetry else {}
    return {
        "e_casscf": float(mc.e_tot),
        "frozen": frozen,
        "core": int(mc.ncore - frozen),
        "active": int(mc.ncas),
        "virtual": int(mc.mo_coeff.shape[1] - mc.ncore - mc.ncas),
        "frozen_irreps": [] if irreps is None else [names[i] for i in irreps[:frozen]],
    }


def lctsd(mc: Any, frozen: int, **options: Any) -> Record:
    import ctgpu

    before = psutil.Process().memory_info().rss
    start = perf_counter()
    result = ctgpu.solve(mc, frozen=frozen, **options)
    seconds = perf_counter() - start
    return {
        "seconds": seconds,
        "energy": result.e_tot,
        "e_ref": result.e_ref,
        "steps": result.n_steps,
        "commutators": result.n_commutators,
        "timings": dict(result.timings),
        "stats": dict(result._stats),
        "bytes_before": before,
        "peak_bytes": _peak_bytes(),
    }


def ccsd(mc: Any, frozen: int) -> Record:
    start = perf_counter()
    solver = cc.CCSD(mc._scf, frozen=frozen).run(max_memory=_free_megabytes())
    seconds = perf_counter() - start
    if not solver.converged:
        raise RuntimeError("CCSD did not converge")
    return {"seconds": seconds, "energy": float(solver.e_tot)}


def nevpt2(mc: Any, frozen: int) -> Record:
    """PySCF's NEVPT2 has no frozen core, so the frozen orbitals become part of the potential."""
    start = perf_counter()
    orbitals = mc.mo_coeff[:, :frozen]
    density = 2 * orbitals @ orbitals.T
    hcore, field = mc.get_hcore(), mc._scf.get_veff(mc.mol, density)
    mf = copy.copy(mc._scf)
    mf.get_hcore = lambda *_: hcore + field
    mf.max_memory = _free_megabytes()
    valence = mcscf.casci.CASCI(mf, mc.ncas, mc.nelecas, ncore=mc.ncore - frozen)
    valence.mo_coeff, valence.ci = np.array(mc.mo_coeff[:, frozen:]), np.array(mc.ci)
    correction = mrpt.NEVPT(valence).kernel()
    return {"seconds": perf_counter() - start, "energy": float(mc.e_tot + correction)}


def gemm(backend: str, size: int = 3000) -> Record:
    """The best rate of a square matrix product in each precision, in flop/s."""
    xp = import_module("cupy" if backend == "cuda" else "numpy")
    rates = {}
    for dtype in ("float64", "float32"):
        a = xp.asarray(np.random.default_rng(0).random((size, size), dtype))
        out, times = xp.empty_like(a), []
        for _ in range(4):
            start = perf_counter()
            float(xp.matmul(a, a, out=out)[0, 0])  # reading a value waits for a GPU
            times.append(perf_counter() - start)
        rates[dtype] = 2 * size**3 / min(times)
    return {"rates": rates}


def _free_megabytes() -> float:
    return 0.8 * psutil.virtual_memory().available / 1e6


def _peak_bytes() -> int:
    """The largest resident size. On Linux ``ru_maxrss`` would include the parent's."""
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else ():
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _blas_kernels() -> str:
    """Which kernel each loaded BLAS chose, named by the package that brought it."""
    found = set()
    for library in threadpool_info():
        if library["user_api"] == "blas":
            path = library["filepath"]
            owner = next((p for p in ("pyscf", "numpy", "scipy") if f"/{p}" in path), "system")
            found.add(f"{owner} {library.get('architecture') or library['internal_api']}")
    return ", ".join(sorted(found))


METHODS = {"describe": describe, "ctgpu": lctsd, "CCSD": ccsd, "NEVPT2": nevpt2}


def main(method: str, case: str, options: str) -> None:
    if method == "gemm":
        record = gemm(**json.loads(options))
    else:
        record = METHODS[method](*build(CASES[case].recipe), **json.loads(options))
    print(json.dumps(record | {"blas": _blas_kernels()}, default=float))


if __name__ == "__main__":
    main(*sys.argv[1:])
