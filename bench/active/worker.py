"""One job in a fresh process: ``python -m bench.active.worker JOB ATOMS BASIS FOLDER``.

The last line of the output is a JSON object.
"""

from __future__ import annotations

import json
import os
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
from pyscf import lib, mcscf, mrpt, scf

from bench.active import chains
from bench.active.chains import Chain
from bench.timing import Record
from bench.worker import _peak_bytes, lctsd

MAX_MEMORY = 12000
"""In MB. It leaves 4 of 16 GB for the reference's integrals and the interpreter."""


def solve(chain: Chain, folder: Path, **options: str) -> Record:
    """L-CTSD from the stored densities."""
    reference = chains.load(chain, folder)
    loading = _peak_bytes()
    with suppress(OSError):  # on Linux, this makes the peak start again from the present size
        Path("/proc/self/clear_refs").write_text("5")
    record = lctsd(reference, 0, backend="numpy", max_memory=MAX_MEMORY, verbose=0, **options)
    return record | {"process_bytes": max(loading, record["peak_bytes"])}


def nevpt2(chain: Chain, folder: Path) -> Record:
    """PySCF's SC-NEVPT2 in the same active space. It needs the FCI vector."""
    start = perf_counter()
    mc = mcscf.CASCI(scf.RHF(chain.mol), chain.atoms, chain.atoms)
    mc.fcisolver.set(wfnsym="Ag", max_cycle=500)
    mc.kernel(chains.natural_orbitals(chain, folder))
    if not mc.converged:
        raise RuntimeError("FCI did not converge")
    solved = perf_counter()
    correction = mrpt.NEVPT(mc).kernel()
    return {
        "seconds": perf_counter() - solved,
        "fci_seconds": solved - start,
        "e_ref": mc.e_tot,
        "energy": mc.e_tot + correction,
        "process_bytes": _peak_bytes(),
    }


JOBS = {
    "dmrg": partial(chains.store, with_dm3=False),
    "dmrg3": partial(chains.store, with_dm3=True),
    "full": solve,
    "strong": partial(solve, contraction="strong", overlap="cumulant"),
    "nevpt2": nevpt2,
}


def main(job: str, atoms: str, basis: str, folder: str) -> None:
    record = JOBS[job](Chain(int(atoms), basis), Path(folder))
    record.setdefault("process_bytes", _peak_bytes())
    record |= {"threads": lib.num_threads(), "cpu_seconds": process_time()}
    print(json.dumps(record | {"load": os.getloadavg()[0]}, default=np.generic.item))


if __name__ == "__main__":
    main(*sys.argv[1:])
