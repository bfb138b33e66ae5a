"""The eigenvectors of each class's overlap: its orthonormal excitations, with their shifts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ctgpu._arrays import Index, Real
from ctgpu._backends.base import Array, Backend
from ctgpu._equations.overlaps import Densities, Overlap
from ctgpu._equations.precision import Precision
from ctgpu._theory.excitations import EXCITATIONS
from ctgpu._theory.orbitals import Orbitals
from ctgpu._theory.truncation import Truncation


@dataclass(eq=False)
class Eigenbasis:
    """The solutions of `S u = s N u` in one class and irrep, by rising eigenvalue."""

    eigenvalues: Real
    shifts: Real
    """The level shift of each, infinite if it is dropped."""
    vectors: Array
    """Orthonormal rows `N^(1/2) u`: those that are kept or, if all were asked for, all."""
    skipped: int
    """So many of the class's first operators, its singles, take no part."""
    partners: Array
    """The exchanged partner of each of the others."""
    ordering: Array | None
    """The singles that the plans' normal order needs taken off each double, if any."""

    @property
    def dropped(self) -> int:
        """How many directions are too small to keep."""
        return int(np.isinf(self.shifts).sum())

    @property
    def kept(self) -> Array:
        """The `vectors` of the others."""
        return self.vectors[len(self.vectors) - len(self.shifts) + self.dropped :]

    def store(self, parts: list[Array], starts: list[int], rows: Array) -> None:
        """Write operators, as `rows` over those that take part, into the matrix of each part."""
        for p, part in enumerate(parts):
            if starts[p] >= self.skipped:
                part[...] = rows[:, starts[p] - self.skipped : starts[p + 1] - self.skipped]
        if self.ordering is not None:
            parts[0][...] -= rows[:, starts[1] - self.skipped :] @ self.ordering.T


class Spectra:
    """Diagonalises overlaps on demand. They do not depend on the virtual orbitals."""

    def __init__(
        self,
        backend: Backend,
        orbitals: Orbitals,
        densities: Densities,
        truncation: Truncation,
        singles: bool,
        precision: Precision,
    ) -> None:
        self.backend, self.orbitals, self.densities = backend, orbitals, densities
        self.truncation, self.singles, self.precision = truncation, singles, precision
        self._known: dict[int, list[Eigenbasis]] = {}

    def overlap(self, k: int) -> Overlap:
        """That of the class with this number."""
        return Overlap(self.backend, self.orbitals, EXCITATIONS[k], self.densities)

    def of(self, k: int, keep: bool = False) -> list[Eigenbasis]:
        """By irrep. With `keep`, the next call finds the answer held."""
        found = self._known.pop(k, None) or self.solved(k)
        if keep:
            self._known[k] = found
        return found

    def solved(self, k: int, whole: bool = False) -> list[Eigenbasis]:
        """By irrep, anew. With `whole`, the vectors of the dropped directions are there too."""
        backend, truncation, overlap = self.backend, self.truncation, self.overlap(k)
        excitation, irreps = overlap.excitation, range(self.orbitals.order)
        skipped = [at[1] * (excitation.has_singles and not self.singles) for at in overlap.starts]
        partners = [backend.upload(overlap.partners(h)[n:] - n) for h, n in enumerate(skipped)]
        ordering = overlap.ordering() if excitation.has_singles else []
        orderings = [ordering[h] if ordering and ordering[h].size else None for h in irreps]

        matrices, lowest = overlap.matrices(), truncation.lowest(excitation.threshold)
        order = max(map(len, matrices))
        dtype = self.precision.of_overlap(order, lowest, truncation.smooth, backend.on_host)
        for h, singles in enumerate(orderings):
            s = matrices[h]
            if singles is not None and truncation.smooth:
                n = len(singles)
                s[:, n:] += s[:, :n] @ singles
                s[n:] += singles.T @ s[:n]
            s = inverse_root(s[skipped[h] :, skipped[h] :], partners[h], axis=0)
            matrices[h] = s = inverse_root(s, partners[h], axis=1).astype(dtype, copy=False)
        del s
        found = []
        for h, (values, columns) in enumerate(backend.eigh(matrices, -np.inf if whole else lowest)):
            eigenvalues = backend.download(values).astype(np.float64)
            shifts = truncation.shifts(eigenvalues, excitation.threshold)
            first = 0 if whole else int(np.isinf(shifts).sum())
            vectors = backend.xp.ascontiguousarray(columns[:, first:].T, np.float64)
            remaining = None if truncation.smooth else orderings[h]
            found.append(
                Eigenbasis(eigenvalues, shifts, vectors, skipped[h], partners[h], remaining)
            )
        return found


def inverse_root(matrix: Array, partners: Index, axis: int) -> Array:
    """Apply `N^(-1/2)`. The Gram matrix `N = 4 - 2 exchange` has the eigenvalues 2 and 6."""
    same, other = (2**-0.5 + 6**-0.5) / 2, (2**-0.5 - 6**-0.5) / 2
    result = matrix.take(partners, axis=axis)
    result *= other / same
    result += matrix
    result *= same
    return result
