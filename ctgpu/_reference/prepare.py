"""The one path from any reference to a `Problem`."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ctgpu._arrays import Index, Real
from ctgpu._backends.base import Array, Backend
from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._backends.team import Team
from ctgpu._errors import InputError, warn
from ctgpu._files.basis_sets import no_eval
from ctgpu._reference.adapters.from_pyscf import pyscf_source
from ctgpu._reference.auxiliary import auxiliary_basis
from ctgpu._reference.canonical import (
    ACTIVE,
    CORE,
    VIRTUAL,
    active_irreps,
    basis_symmetry,
    working_orbitals,
)
from ctgpu._reference.ci.densities import rotate
from ctgpu._reference.ci.rediagonalise import follow_states
from ctgpu._reference.ci.wavefunction import CIStates
from ctgpu._reference.eri.fine_fit import is_rule
from ctgpu._reference.eri.repulsion import Direct, Stored
from ctgpu._reference.eri.working import (
    ExactIntegrals,
    Fit,
    FittedIntegrals,
    can_be_fitted,
    choose_fit,
)
from ctgpu._reference.frozen import Frozen, frozen_columns, settle
from ctgpu._reference.problem import Integrals, Problem, States
from ctgpu._reference.record import Reference, record_source
from ctgpu._reference.sharing import shared
from ctgpu._reference.source import RawReference
from ctgpu._reference.symmetry import span

ENERGY_TOLERANCE = 1e-6
"""How far the rebuilt energy may be from the source's, in hartree."""
APPROXIMATE_WARNING, APPROXIMATE_TOLERANCE = 1e-4, 1e-2
"""The same for a solver such as DMRG, whose energy comes before its last truncation."""


def prepare(
    source: Any,
    *,
    frozen: Any = 0,
    root: int | None = None,
    density_fit: Any = None,
    log: Callable[[str], None] = lambda line: None,
    team: Team | None = None,
    fits: list[Fit] | None = None,
    backend: Backend | None = None,
    optional: Collection[str] = (),
) -> Problem:
    """Check a `Reference` or a PySCF object, and put it in the working orbitals of rank 0.

    Calls for several roots of one source may pass one list as `fits`, to compute a fit only once.
    The densities are built on `backend`, if one is given. Those of `frozen` and `density_fit` that
    are named in `optional` are left out if the reference cannot offer them.
    """
    team = team or Team()
    with team.together():
        if isinstance(source, Reference):
            common = record_source(source, root)
        else:
            common = pyscf_source(source, root)
        if "frozen" in optional and common.mol is None:
            log("This reference has no atoms, so the preset freezes no core")
            frozen = 0
        if "density_fit" in optional and not can_be_fitted(common):
            log("This reference brings its own integrals, so the preset does not fit them")
            density_fit = None
        columns = frozen_columns(frozen, common)
        with no_eval():
            named = (
                density_fit if is_rule(density_fit) else auxiliary_basis(density_fit, common.mol)
            )
            fit = choose_fit(common, named)
        if fit is not None and fits is not None:
            fits[:] = fits or [replace(fit, build=cache(fit.build))]
            fit = fits[0]
        if fit is not None:
            log(f"Density fitting with {fit.size} functions ({fit.description})")
        if len(weights := common.wavefunction.weights) > 1:
            log(f"State-averaged densities, with weights {', '.join(f'{w:.4g}' for w in weights)}")
        problem = _problem(common, columns, fit, log, backend)
    return shared(team, common, problem)


def _problem(
    source: RawReference,
    frozen: Index | None,
    fit: Fit | None,
    log: Callable[[str], None],
    backend: Backend | None,
    settled: bool = False,
) -> Problem:
    """`settled` says that `frozen` comes from an earlier problem in these orbitals."""
    wavefunction, c = source.wavefunction, source.orbitals
    orbsym = active_irreps(source)
    dm1, dm2 = wavefunction.dm12(orbsym, backend)
    fock, energy, couplings = _fock_and_energy(source, dm1, dm2)
    _check_energy(source, energy)

    chosen = Frozen(frozen) if settled and frozen is not None else settle(frozen, source, fock, log)
    frozen, turn = chosen.columns, chosen.turn
    if turn is not None:
        c, fock = c @ turn, turn.T @ fock @ turn
        source = replace(source, orbitals=c)
    taken = np.concatenate([source.core, source.active, frozen])
    spaces = [
        np.setdiff1d(source.core, frozen),
        source.active,
        np.setdiff1d(np.arange(c.shape[1]), taken),
    ]
    if not sum(map(len, spaces)):
        raise InputError("frozen leaves no orbital to correlate.")
    working = working_orbitals(source, spaces, fock, dm1, couplings, log)
    orbitals = c @ working.rotation
    is_active = working.spaces == ACTIVE
    u = np.ascontiguousarray(working.rotation[source.active][:, is_active])
    occupations = np.where(working.spaces == CORE, 2.0, 0.0)
    occupations[is_active] = np.clip((u.T @ dm1 @ u).diagonal(), 0, 2)
    fock = working.rotation.T @ fock @ working.rotation
    fock = np.where(working.irreps[:, None] == working.irreps, (fock + fock.T) / 2, 0.0)

    integrals: Integrals
    symmetry = basis_symmetry(source, working, couplings)
    if fit is not None:
        integrals = FittedIntegrals(fit.build, orbitals, working.irreps, symmetry, fit.size)
    else:
        assert isinstance(source.repulsion, Stored | Direct)
        integrals = ExactIntegrals(source.repulsion, orbitals, working.irreps, symmetry)

    def dm3(backend: Backend) -> Array:
        return rotate(backend, wavefunction.dm3(backend, orbsym), u)

    def rediagonalise(constant: float, h1: Real, eri: Real) -> States:
        assert isinstance(wavefunction, CIStates)
        irreps = active_irreps(source, span(working.generators))
        states, energies, overlaps = follow_states(wavefunction.states, irreps, h1, eri)
        relaxed = replace(source, wavefunction=replace(wavefunction, states=states), energy=None)
        return States(
            tuple(constant + e for e in energies),
            overlaps,
            lambda: _problem(relaxed, frozen, fit, lambda line: None, backend, settled=True),
        )

    return Problem(
        n_core=working.counts(CORE),
        n_active=working.counts(ACTIVE),
        n_virtual=working.counts(VIRTUAL),
        n_frozen=len(frozen),
        irrep_names=working.irrep_names,
        e_ref=energy,
        weights=wavefunction.weights,
        fock=fock,
        occupations=occupations,
        dm2=rotate(NumpyBackend(), dm2, u),
        dm3=dm3 if wavefunction.has_dm3 else None,
        integrals=integrals,
        orbitals=orbitals,
        metric=source.metric,
        frozen_orbitals=c[:, np.intersect1d(source.core, frozen)],
        labels=np.abs(working.rotation if turn is None else turn @ working.rotation).argmax(axis=0),
        active_rotation=u,
        n_electrons=wavefunction.n_electrons,
        rediagonalise=rediagonalise if isinstance(wavefunction, CIStates) else None,
    )


def _fock_and_energy(source: RawReference, dm1: Real, dm2: Real) -> tuple[Real, float, Real]:
    """The Fock matrix in the caller's orbitals, the energy, and the couplings of the probes.

    The energy is the mean field's, plus the active integrals times the 2-RDM's cumulant.
    """
    c, n_core = source.orbitals, len(source.core)
    occupied = c[:, np.concatenate([source.core, source.active])]
    density = 2 * np.eye(occupied.shape[1])
    density[n_core:, n_core:] = dm1
    fock = source.hcore + source.repulsion.mean_field(occupied, density)
    probes = source.group.probes() if source.group else np.zeros((0, len(c), len(c)))
    eri, couplings = source.repulsion.couplings(occupied[:, n_core:], probes)
    product = np.einsum("pr,qs->pqrs", dm1, dm1)
    cumulant = dm2 - product + product.swapaxes(2, 3) / 2
    mean = np.vdot(density, occupied.T @ (source.hcore + fock) @ occupied)
    energy = source.constant + (mean + np.einsum("prqs,pqrs->", eri, cumulant)) / 2
    return c.T @ fock @ c, float(energy), couplings


def _check_energy(source: RawReference, energy: float) -> None:
    if not np.isfinite(energy):
        raise InputError("The reference's integrals or densities contain NaN or infinity.")
    if source.energy is None:
        return
    error = abs(energy - source.energy)
    if error > ENERGY_TOLERANCE and source.penalty is not None:
        penalty = source.penalty()
        if abs(energy + penalty - source.energy) <= ENERGY_TOLERANCE:
            warn(
                f"The reference is not of pure spin: fix_spin_ added {penalty:.1e} Eh to its "
                "energy, which e_ref leaves out. Converge the CI vector further."
            )
            return
    facts = (
        f"The reference reports {source.energy:.8f} Eh, but its integrals and densities give "
        f"{energy:.8f} Eh."
    )
    if not error <= (APPROXIMATE_TOLERANCE if source.approximate else ENERGY_TOLERANCE):
        raise InputError(f"{facts} {source.mismatch_hint}")
    if error > APPROXIMATE_WARNING:
        warn(
            f"{facts} The second is used as e_ref. They meet as the solver converges; for DMRG, "
            "raise the bond dimension or end with one-site sweeps."
        )
