"""One problem for ranks that have each computed a reference of their own.

Signs of orbitals, rotations among degenerate ones and the last digits differ from rank to rank, so
all take rank 0's. A rank keeps only its two-electron integrals over the basis functions.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh

from ctgpu._arrays import Real
from ctgpu._backends.base import Array, Backend
from ctgpu._backends.team import Team
from ctgpu._errors import InputError
from ctgpu._reference.eri.repulsion import Stored
from ctgpu._reference.eri.working import ExactIntegrals, FittedIntegrals
from ctgpu._reference.problem import Integrals, Problem, States
from ctgpu._reference.source import RawReference

_LOCAL = ("dm3", "integrals", "rediagonalise")
"""The fields of a problem that cannot be sent."""
_SAME, _SAME_SPECTRUM = 1e-9, 1e-4
"""Relative differences: of rounding, and of a basis of orbitals that were converged anew."""


def require_same(team: Team, values: Mapping[str, Any]) -> None:
    """Refuse ranks that differ from the first in any of some plain values."""
    if team.size == 1:
        return
    with team.together():
        texts = {name: json.dumps(x, sort_keys=True, default=_plain) for name, x in values.items()}
    every = team.gather(texts)
    with team.together():
        for rank, theirs in enumerate(every):
            for name, text in every[0].items():
                if theirs.get(name) != text:
                    raise InputError(
                        f"The ranks differ in {name}: rank 0 has {text:.80}, and rank {rank} has "
                        f"{theirs.get(name)!s:.80}. All ranks of comm must make the same call."
                    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(value) if isinstance(value, range | set | frozenset) else repr(value)


def shared(team: Team, source: RawReference, problem: Problem) -> Problem:
    """Rank 0's problem on every rank. Each brings its own, with the source that it came from."""
    if team.size == 1:
        return problem
    facts = {
        "the number of basis functions": len(source.metric),
        "the number of orbitals": source.orbitals.shape[1],
        "the number of doubly occupied orbitals": len(source.core),
        "the number of active orbitals": len(source.active),
        "the active electrons": problem.n_electrons,
        "the weights of the states": np.round(problem.weights, 10),
        "the number of fitting functions": problem.integrals.n_fitting,
        "having a molecule": source.mol is not None,
        "having a 3-RDM": problem.dm3 is not None,
        "having CI vectors": problem.rediagonalise is not None,
    }
    require_same(team, facts)
    _require_same_hamiltonian(team, source)
    integrals = problem.integrals
    if isinstance(integrals, ExactIntegrals):
        integrals = replace(integrals, repulsion=_repulsion(team, source, integrals))
    return _first(team, problem, integrals)


def _require_same_hamiltonian(team: Team, source: RawReference) -> None:
    """Given integrals may be over each rank's own orbitals, so only their spectrum is compared."""
    marks: dict[str, Any] = {"nuclear repulsion or constant": source.constant}
    tolerance = _SAME
    with team.together():
        if source.mol is None:
            marks["one-electron spectrum"] = eigvalsh(source.hcore, source.metric)
            tolerance = _SAME_SPECTRUM
        else:
            marks |= {"overlap matrix": source.metric, "one-electron Hamiltonian": source.hcore}
    first = team.share(marks)
    with team.together():
        for name, values in marks.items():
            if not _close(values, first[name], tolerance):
                raise InputError(
                    f"The {name} differs from rank 0's, so this is another molecule, geometry or "
                    "basis. To solve different problems, give each its own comm, or none."
                )


def _close(values: Any, first: Any, tolerance: float) -> bool:
    return bool(np.abs(values - first).max() <= tolerance * max(np.abs(first).max(), 1.0))


def _repulsion(team: Team, source: RawReference, integrals: ExactIntegrals) -> Any:
    """This rank's integrals if they are rank 0's, as a molecule's own are; if not, a copy."""
    own, n = integrals.repulsion, len(source.metric)
    if source.mol is not None:
        # The `(ii|kl)` of a few functions, which cost nothing even if they must be computed.
        functions = np.unique(np.linspace(0, n - 1, 8).astype(np.intp))
        with team.together():
            sample = np.array([own.panel(np.array([i * (i + 3) // 2])) for i in functions])
        first = team.share(sample)
        with team.together():
            if not _close(sample, first, _SAME):
                raise InputError(
                    "The two-electron integrals differ from rank 0's. Give every rank the same "
                    "Hamiltonian or, to solve different problems, give each its own comm."
                )
        return own
    assert isinstance(own, Stored)
    digests = team.gather(hashlib.sha256(np.ascontiguousarray(own.eri).data).digest())
    return own if len(set(digests)) == 1 else team.share(own)


def _first(team: Team, mine: Problem, integrals: Integrals) -> Problem:
    """`mine` counts only on rank 0, but for calls that the reference's solver may need on all."""
    data = team.share({x.name: getattr(mine, x.name) for x in fields(mine) if x.name not in _LOCAL})
    own, kinds = mine.integrals, (ExactIntegrals, FittedIntegrals)
    assert isinstance(own, kinds) and isinstance(integrals, kinds)
    irreps, symmetry = team.share((own.irreps, own.symmetry))
    integrals = replace(integrals, orbitals=data["orbitals"], irreps=irreps, symmetry=symmetry)

    def dm3(backend: Backend) -> Array:
        assert mine.dm3 is not None
        with team.together():
            # A solver without CI vectors may itself be parallel, so it is asked on every rank.
            if team.rank == 0 or mine.rediagonalise is None:
                density = backend.xp.ascontiguousarray(mine.dm3(backend))
            else:
                density = backend.xp.empty((len(mine.dm2),) * 6)
        team.broadcast(density.reshape(-1), 0)
        return density

    def rediagonalise(constant: float, h1: Real, eri: Real) -> States:
        assert mine.rediagonalise is not None
        with team.together():
            states = (
                States((), (), lambda: mine) if team.rank else mine.rediagonalise(constant, h1, eri)
            )

        def following() -> Problem:
            with team.together():
                problem = states.problem()
            return _first(team, problem, integrals)

        return States(*team.share((states.energies, states.overlaps)), following)

    return replace(
        mine,
        **data,
        integrals=integrals,
        dm3=dm3 if mine.dm3 else None,
        rediagonalise=rediagonalise if mine.rediagonalise else None,
    )
