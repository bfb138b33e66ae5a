"""A problem in fewer virtual orbitals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctgpu._arrays import Index, Real
from ctgpu._backends.team import Team
from ctgpu._reference.eri.working import ExactIntegrals, FittedIntegrals
from ctgpu._reference.problem import Problem


def with_virtuals(problem: Problem, spaces: Sequence[tuple[Real, Real]], team: Team) -> Problem:
    """`spaces` has, by irrep, the new orbitals as columns over the old, and a shift for each.

    The shifts join the one-body Hamiltonian, and the orbitals are made semicanonical again.
    """
    rotation, shift = team.on_first(lambda: _semicanonical(problem, spaces))
    nearest: Index = np.abs(rotation).argmax(axis=0)
    orbitals, own = problem.orbitals @ rotation, problem.integrals
    assert isinstance(own, ExactIntegrals | FittedIntegrals)
    symmetry = replace(own.symmetry, orbital_kinds=own.symmetry.orbital_kinds[nearest])
    return replace(
        problem,
        n_virtual=tuple(len(shifts) for _, shifts in spaces),
        fock=rotation.T @ problem.fock @ rotation + shift,
        occupations=problem.occupations[nearest],
        integrals=replace(own, orbitals=orbitals, irreps=own.irreps[nearest], symmetry=symmetry),
        orbitals=orbitals,
        labels=problem.labels[nearest],
    )


def _semicanonical(problem: Problem, spaces: Sequence[tuple[Real, Real]]) -> tuple[Real, Real]:
    """The new working orbitals over the old, and the matrix of the shifts among them."""
    size = sum(problem.n_core) + sum(problem.n_active) + sum(len(shifts) for _, shifts in spaces)
    rotation, shift = np.zeros((len(problem.fock), size)), np.zeros((size, size))
    row = column = 0
    for h, (vectors, shifts) in enumerate(spaces):
        holes = problem.n_core[h] + problem.n_active[h]
        rotation[row : row + holes, column : column + holes] = np.eye(holes)
        old = slice(row + holes, row + holes + len(vectors))
        new = slice(column + holes, column + holes + len(shifts))
        turn = np.linalg.eigh(vectors.T @ problem.fock[old, old] @ vectors + np.diag(shifts))[1]
        rotation[old, new], shift[new, new] = vectors @ turn, (turn.T * shifts) @ turn
        row, column = old.stop, new.stop
    return rotation, shift
