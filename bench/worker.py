"""One measurement in a fresh process: ``python -m bench.worker METHOD CASE OPTIONS``.

``OPTIONS`` is a JSON object, and so is the last line of the output. Each clock starts at a
converged reference, with the method's modules imported.
"""

from __future__ import annotations

import copy
import json
import resource
import sys
from dataclasses import replace
from importlib import import_module, util
from pathlib import Path
from time import perf_counter, process_time
from typing import Any

import numpy as np
import psutil
from pyscf import cc, mcscf, mrpt
from threadpoolctl import threadpool_info

from bench.cases import CASES
from bench.molecules import OUT, Recipe, build

Record = dict[str, Any]


def describe(mc: Any, frozen: int) -> Record:
    """Sizes and energy of the reference."""
    return {
        "e_casscf": float(mc.e_tot),
        "frozen": frozen,
        "core": int(mc.ncore - frozen),
        "active": int(mc.ncas),
        "virtual": int(mc.mo_coeff.shape[1] - mc.ncore - mc.ncas),
    }


def _describe_case(source: Recipe | tuple[int, str]) -> Record:
    """Also what OpenMolcas needs to find the same orbitals. This fills the cache of references."""
    if not isinstance(source, Recipe):
        chain, _ = _stored_chain(*source)
        return {"core": 0, "active": chain.atoms, "virtual": chain.mol.nao - chain.atoms}
    mc, frozen = build(replace(source, symmetry=True))
    names = dict(zip(mc.mol.irrep_id, mc.mol.irrep_name, strict=True))
    scf_irreps = np.array([names[i] for i in mc._scf.mo_coeff.orbsym])
    return describe(mc, frozen) | {
        "frozen_irreps": [names[i] for i in mc.mo_coeff.orbsym[:frozen]],
        "active_in_scf": sorted(
            int(place)
            for irrep, count in source.active.items()
            for place in np.flatnonzero(scf_irreps == irrep)[source.core.get(irrep, 0) :][:count]
        ),
    }


def _stored_chain(atoms: int, basis: str) -> tuple[Any, Path]:
    chains = import_module("bench.active.chains")  # it imports ctgpu, so not before that is chosen
    chain = chains.Chain(atoms, basis)
    folder = OUT / "active" / chain.name
    if not all((folder / name).exists() for name in ("reference.npz", "dm3.npy")):
        chains.store(chain, folder, with_dm3=True)
    return chain, folder


def _reference(source: Recipe | tuple[int, str]) -> tuple[Any, int]:
    if isinstance(source, Recipe):
        return build(source)
    return import_module("bench.active.chains").load(*_stored_chain(*source)), 0


def use_release(folder: Path) -> None:
    """Make ``ctgpu`` the one in ``folder``, with its own compiled kernels."""
    sys.path.insert(0, str(folder))
    for module in ("ctgpu", "ctgpu._kernels._cpu"):
        spec = util.find_spec(module)
        if spec is None or not Path(spec.origin).resolve().is_relative_to(folder.resolve()):
            raise RuntimeError(f"{module} is not in {folder}; install the release there with pip")


def lctsd(mc: Any, frozen: int, gigabytes: float | None = None, **options: Any) -> Record:
    """With ``gigabytes``, the solve may have what the process leaves of 95 % of that."""
    from ctgpu import solve

    before = psutil.Process().memory_info().rss
    if gigabytes:
        options["max_memory"] = 950 * gigabytes - before / 1e6
    start, used = perf_counter(), process_time()
    result = solve(mc, frozen=frozen, **options)
    return {
        "seconds": perf_counter() - start,
        "processor_seconds": process_time() - used,
        "energy": result.e_tot,
        "e_ref": result.e_ref,
        "steps": result.n_steps,
        "commutators": result.n_commutators,
        "kept_virtuals": result._as_dict().get("natural_virtuals"),
        "timings": dict(result.timings),
        "stats": dict(result._stats),
        "max_memory": options.get("max_memory"),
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


def ccsd_t(mc: Any, frozen: int) -> Record:
    """With the reference's own fit, if it has one. PySCF's (T) uses the point group."""
    start = perf_counter()
    solver = cc.CCSD(mc._scf, frozen=frozen).set(max_memory=_free_megabytes())
    integrals = solver.ao2mo()
    solver.kernel(eris=integrals)
    if not solver.converged:
        raise RuntimeError("CCSD did not converge")
    energy = float(solver.e_tot + solver.ccsd_t(eris=integrals))
    return {"seconds": perf_counter() - start, "energy": energy}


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


METHODS = {"ctgpu": lctsd, "CCSD": ccsd, "CCSD(T)": ccsd_t, "NEVPT2": nevpt2}


def main(method: str, case: str, given: str) -> None:
    options, source = json.loads(given), CASES[case].source
    if "release" in options:
        use_release(Path(options.pop("release")))
    if method == "gemm":
        record = gemm(**options)
    elif method == "describe":
        record = _describe_case(source)
    elif "without" in options:
        with import_module("bench.rules").without(options.pop("without")):
            record = lctsd(*_reference(source), **options)
    else:
        record = METHODS[method](*_reference(source), **options)
    print(json.dumps(record | {"blas": _blas_kernels()}, default=float))


if __name__ == "__main__":
    main(*sys.argv[1:])
