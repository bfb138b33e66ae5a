"""Find how much of a claimed point group a reference really has.

Irreps and operations are both numbered 0 to 7, so that irreps multiply by XOR and the character
of irrep `x` under operation `g` is `(-1) ** popcount(x & g)`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctgpu._arrays import Index, Real
from ctgpu._reference.checks import largest

TOLERANCE = 1e-5
"""The largest symmetry-forbidden element that is dropped. The energy moves by its square."""

GROUPS = ("D2h", "C2v", "C2h", "D2", "Cs", "Ci", "C2")
"""D2h and its subgroups, but for C1."""
ABELIAN_SUBGROUP = {"SO3": "D2h", "Dooh": "D2h", "Coov": "C2v"}
"""What stands in for the groups of atoms and linear molecules."""


def parity(irreps: Index, operation: int) -> Index:
    """1 for the irreps that change sign under the operation, otherwise 0."""
    return (np.bitwise_count(irreps & operation) & 1).astype(np.intp)


def span(generators: Iterable[int]) -> list[int]:
    """All XOR products of the generators. Bit k of a position says if generator k is in it."""
    members = [0]
    for generator in generators:
        if generator not in members:
            members += [member ^ generator for member in members]
    return members


def subgroup(members: Sequence[int], holds: Callable[[int], bool]) -> list[int]:
    """Generators of the operations among `members` for which `holds` is true."""
    generators: list[int] = []
    for operation in members:
        if operation not in span(generators) and holds(operation):
            generators.append(operation)
    return generators


def relabel(irreps: Index, generators: Sequence[int]) -> Index:
    """Irreps in the subgroup that has these generators."""
    labels = np.zeros_like(irreps)
    for bit, operation in enumerate(generators):
        labels |= parity(irreps, operation) << bit
    return labels


@dataclass(frozen=True, eq=False)
class PointGroup:
    """An abelian group, given by a complete set of symmetry-adapted functions."""

    name: str
    irrep_names: tuple[str, ...]
    functions: Real
    """The functions as columns, in the source's basis."""
    irreps: Index

    @property
    def operations(self) -> list[int]:
        return list(range(len(self.irrep_names)))

    @cached_property
    def _inverse(self) -> Real:
        return np.asarray(np.linalg.inv(self.functions), dtype=np.float64)

    def forbidden(self, matrix: Real, orbitals: Real) -> Real:
        """The part of an operator's matrix that joins different irreps, in some orbitals."""
        u, parts = self.functions, self._inverse @ orbitals
        joining = (u.T @ matrix @ u) * (self.irreps[:, None] != self.irreps)
        return np.asarray(parts.T @ joining @ parts)

    def matrix(self, operation: int) -> Real:
        """The operation, acting on columns of coefficients in the source's basis."""
        return (self.functions * (1 - 2 * parity(self.irreps, operation))) @ self._inverse

    def within(self, operation: int, orbitals: Real, metric: Real) -> Real | None:
        """The operation's matrix in a set of orbitals, or None if it leads out of their span."""
        images = self.matrix(operation) @ orbitals
        inside = orbitals.T @ (metric @ images)
        outside = images - orbitals @ inside
        if largest(np.sum(outside * (metric @ outside), axis=0)) > TOLERANCE**2:
            return None
        return inside

    def probes(self) -> Real:
        """A generic symmetric matrix of each irrep, to test integrals for forbidden elements."""
        noise = np.random.default_rng(0).standard_normal(self.functions.shape)
        noise = (noise + noise.T) / 2
        products = self.irreps[:, None] ^ self.irreps
        u = self.functions
        return np.array([u @ (noise * (products == x)) @ u.T for x in self.operations])

    def names(self, generators: Sequence[int]) -> list[str]:
        """The names of a subgroup's irreps, each made of those of the irreps merged in it."""
        labels = relabel(np.arange(len(self.irrep_names)), generators)
        return [
            "/".join(self.irrep_names[x] for x in np.flatnonzero(labels == label))
            for label in range(1 << len(generators))
        ]


@dataclass(frozen=True, eq=False)
class BasisSymmetry:
    """The operations that hold to rounding error and permute the basis functions, up to signs."""

    permutations: Index
    """One row for each distinct permutation: the image of every basis function."""
    kinds: Index
    """Each basis function's irrep under the operations that permute nothing."""
    orbital_kinds: Index
    """The same for each working orbital."""


def is_diagonal(matrix: Real) -> bool:
    return largest(matrix - np.diag(matrix.diagonal())) <= TOLERANCE


def adapt(operations: Sequence[Real], size: int) -> tuple[Real, Index]:
    """Eigenvectors that commuting operations share, and their irreps. Pure orbitals stay put."""
    counter = np.zeros((size, size))
    for bit, matrix in enumerate(operations):
        counter += (np.eye(size) - matrix) * 2.0 ** (bit - 1)
    if all(is_diagonal(matrix) for matrix in operations):
        values, vectors = counter.diagonal(), np.eye(size)
    else:
        values, vectors = np.linalg.eigh(counter)
    return vectors, np.rint(values).astype(np.intp)
