"""The self-test's whole solves: one for each path through the code.

Each is compared with NumPy's solve of the same reference in another point group. The two have no
block in common, so that the check can fail for the NumPy back end too.
"""

from __future__ import annotations

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto, mcscf, scf

from ctgpu._api import solve
from ctgpu._backends.base import Backend
from ctgpu._cli.primitive_checks import Check, Pairs
from ctgpu._driver.dry_run import estimate
from ctgpu._errors import BackendError
from ctgpu._gradient.analytic import derivatives
from ctgpu._options import Options


class _Sample(NamedTuple):
    """A molecule and its active space, with the options that all its solves share."""

    atoms: str
    basis: str
    group: str
    active: tuple[tuple[str, int], ...]
    electrons: int
    frozen: int
    conv_tol: float


_SMALL = _Sample(
    "O; H 1 1.1; H 1 1.1 2 104.5", "6-31g", "C2v", (("A1", 2), ("B2", 2)), 4, 1, conv_tol=1e-8
)
_VALENCE = tuple((irrep, 1) for irrep in ("Ag", "B1u", "B2u", "B3u", "B2g", "B3g"))
_LARGE = _Sample("N 0 0 0; N 0 0 2", "def2-tzvp", "D2h", _VALENCE, 6, 0, conv_tol=1e-5)
"""Without symmetry it is just large enough for a series in single precision. With it, it is not."""


@cache
def _reference(sample: _Sample, symmetric: bool) -> Any:
    active = dict(sample.active)
    mol = gto.M(atom=sample.atoms, basis=sample.basis, symmetry=sample.group, verbose=0)
    if symmetric:
        mc = mcscf.CASSCF(scf.RHF(mol).run(), sum(active.values()), sample.electrons)
        mc.fix_spin_(ss=0).kernel(mc.sort_mo_by_irrep(active))
        return mc
    given = _reference(sample, True)
    plain = mcscf.CASSCF(scf.RHF(mol.build(symmetry=False)), given.ncas, given.nelecas)
    plain.mo_coeff, plain.ci, plain.e_tot = np.array(given.mo_coeff), given.ci, given.e_tot
    plain.converged = True
    return plain


def _solve(sample: _Sample, symmetric: bool, name: str, **options: Any) -> Any:
    options |= {"frozen": sample.frozen, "conv_tol": sample.conv_tol}
    return solve(_reference(sample, symmetric), backend=name, **options)


def _like_numpy(sample: _Sample, symmetric: bool, backend: Backend, **options: Any) -> Pairs:
    found = _solve(sample, symmetric, backend.name, **options)
    expected = _solve(sample, not symmetric, "numpy", **options)
    yield found.e_corr, expected.e_corr
    for name, part in expected.parts.items():
        yield found.parts[name], part


def _dipole(backend: Backend) -> Pairs:
    dipole = _reference(_SMALL, True).mol.intor("int1e_r")[2]
    found, expected = _solve(_SMALL, True, backend.name), _solve(_SMALL, False, "numpy")
    yield found.expectation(dipole), expected.expectation(dipole)


def _gradient(backend: Backend, **options: Any) -> Pairs:
    options |= {"frozen": _SMALL.frozen, "conv_tol": _SMALL.conv_tol}
    found, expected = (
        derivatives(_reference(_SMALL, symmetric), Options.parse({"backend": name, **options}))
        for symmetric, name in ((True, backend.name), (False, "numpy"))
    )
    yield found.gradient, expected.gradient


def _short_of_memory(backend: Backend) -> Pairs:
    """In so little memory that a GPU streams from the host, and a CPU works in tiles."""
    sample = _LARGE._replace(atoms="N 0 0 0; N 0 0 1.1")
    mc, limit = _reference(sample, False), 1e5
    while True:
        plan = estimate(mc, frozen=sample.frozen, backend=backend.name, max_memory=limit)
        if not plan.fits or (plan.tiles > 1 if backend.on_host else plan.streamed_bytes):
            break
        limit = 0.96 * plan.solver_bytes / 1e6
    found = _solve(sample, False, backend.name, max_memory=limit)
    if not (found._stats["tiles"] > 1 if backend.on_host else found._stats["staged_bytes"]):
        raise BackendError(f"The solve fitted in {limit:.0f} MB, so this path was not checked.")
    yield found.e_corr, _solve(sample, True, "numpy").e_corr


def _known(backend: Backend) -> Pairs:
    molecule = gto.M(atom="O; H 1 1.0; H 1 1.0 2 104.5", basis="dz", symmetry=True, verbose=0)
    mf = scf.RHF(molecule).run(conv_tol=1e-12)
    # The L-CTSD and RHF energies in the test suite of Forte, which shares no code with ctgpu.
    yield solve(mf, backend=backend.name, conv_tol=1e-6).e_corr, -76.158509610587 + 76.00567942583


def _small(symmetric: bool, **options: Any) -> Check:
    return Check(partial(_like_numpy, _SMALL, symmetric, **options), 1e-8)


SOLVES = {
    "H2O/DZ against Forte": Check(_known, 1e-6),
    "exact, relaxed": _small(True, relax="once"),
    "fitted, no symmetry": _small(False, density_fit=True),
    "quadratic": _small(True, quadratic=True),
    "lean, fitted": _small(True, lean=True, density_fit=True),
    "cumulant overlaps": _small(True, overlap="cumulant"),
    "strong contraction": _small(True, contraction="strong"),
    "triples": _small(True, triples=True),
    "natural virtuals, exact": _small(True, natural_virtuals=1e-3),
    "natural virtuals, fitted": _small(True, natural_virtuals=1e-3, density_fit=True, triples=True),
    "gradient, exact": Check(_gradient, 1e-6),
    "gradient, fitted": Check(partial(_gradient, density_fit=True, quadratic=True), 1e-6),
    "dipole moment": Check(_dipole, 1e-7),
    # TF32 in what the quadratic correction keeps would give 1e-6.
    "large, fitted, triples": Check(
        partial(_like_numpy, _LARGE, False, density_fit=True, triples=True), 2e-7
    ),
    "large, exact, streamed": Check(_short_of_memory, 2e-7),
}
