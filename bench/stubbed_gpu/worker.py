"""Runs solves on the stubbed GPU, and prints a line of JSON for each.

    python -m bench.stubbed_gpu.worker '[{"molecule": "water", "basis": "cc-pvdz"}]' [checkout]

The stubs compute nothing, so the solver is told the norms and dot products of a real solve of a
small molecule, and takes the steps that it took there. Every other number that comes back from the
device is 1, so that no direction is dropped, which is the worst case for memory.
"""

from __future__ import annotations

import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from typing import Any
from unittest import mock

from pyscf import gto, mcscf, scf

from bench import molecules
from bench.stubbed_gpu import vendor

_ATOMS = {
    "water": "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59",
    "nitrogen": "N 0 0 0; N 0 0 1.1",
    "benzene": list(molecules.benzene_recipe("cc-pvdz").atoms),
}
_SCALARS = (("Equations", "dots"), ("Equations", "largest"), ("Machine", "measured"))


@cache
def _mean_field(molecule: str, basis: str, symmetry: bool) -> Any:
    mol = gto.M(atom=_ATOMS[molecule], basis=basis, symmetry=symmetry, verbose=0)
    return scf.RHF(mol).run()


def _named(name: str) -> Any:
    """A class of ctgpu, wherever this release keeps it."""
    modules = [module for key, module in sys.modules.items() if key.startswith("ctgpu.")]
    return next(getattr(module, name) for module in modules if hasattr(module, name))


@contextmanager
def _filtered(methods: Any, change: Callable[[Any], Any]) -> Iterator[None]:
    """The methods run, and their results are then passed through `change`."""

    def wrapped(method: Any) -> Any:
        return lambda *given: change(method(*given))

    with ExitStack() as stack:
        for owner, name in methods:
            method = wrapped(getattr(_named(owner), name))
            stack.enter_context(mock.patch.object(_named(owner), name, method))
        yield


@contextmanager
def _true_densities() -> Iterator[None]:
    """The device builds the 1- and 2-RDMs, but the reference is checked with the host's."""
    owner = _named("CIStates")
    build = owner.dm12

    def both(states: Any, orbsym: Any, *backend: Any) -> Any:
        if backend:
            build(states, orbsym, *backend)
        return build(states, orbsym)

    with mock.patch.object(owner, "dm12", both):
        yield


def _ones(array: Any) -> Any:
    array[...] = array.dtype.kind == "f"
    return array


@cache
def _scalars(ctgpu: Any) -> list[Any]:
    """All that the solver reads in a solve of N2."""
    seen: list[Any] = []

    def note(value: Any) -> Any:
        seen.append(value.copy() if hasattr(value, "copy") else value)
        return value

    mc = mcscf.CASCI(_mean_field("nitrogen", "6-31g", True), 6, 6).run()
    with _filtered(_SCALARS, note):
        ctgpu.solve(mc, frozen=2, backend="numpy")
    return seen


def run(ctgpu: Any, gpu: vendor.Gpu, case: dict[str, Any]) -> dict[str, Any]:
    """`case` has the molecule, basis, symmetry and cas, and any options of `solve`."""
    options = dict(case)
    mf = _mean_field(options.pop("molecule"), options.pop("basis"), options.pop("symmetry", False))
    electrons, orbitals = options.pop("cas", (6, 6))
    mc = mcscf.CASCI(mf, orbitals, electrons).run()
    script = iter(_scalars(ctgpu))
    gpu.calls.clear()
    gpu.peak = gpu.live
    with (
        _filtered(_SCALARS, lambda _: next(script)),
        _filtered([("CudaBackend", "download")], _ones),
        _true_densities(),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", ctgpu.CTWarning)
        start = time.process_time()
        result = ctgpu.solve(mc, backend="cuda", **options)
        seconds = time.process_time() - start
    return {
        "seconds": seconds,
        "peak": gpu.peak,
        "left": gpu.live,
        "commutators": result.n_commutators,
        "stats": result._stats,
        "calls": gpu.calls,
        "unknown": sorted(gpu.unknown),
    }


def main(cases: str, checkout: str = "") -> None:
    """With a `checkout`, its ctgpu is used in place of this one."""
    gpu = vendor.install(memory=80e9)
    if checkout:
        sys.path.insert(0, checkout)
    ctgpu = import_module("ctgpu")
    with mock.patch("ctgpu._backends.cuda.libraries.driver_present", lambda: True):
        import_module("ctgpu._backends.select").get_backend("cuda", lambda line: None)
        for case in json.loads(cases):
            print(json.dumps(run(ctgpu, gpu, case) | {"package": ctgpu.__file__}), flush=True)
    os._exit(0)  # CuPy's destructors would call stubs that are being torn down


if __name__ == "__main__":
    main(*sys.argv[1:])
