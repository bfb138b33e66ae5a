"""The overlap of each class of excitations, built in the back end's memory."""

from __future__ import annotations

from itertools import accumulate

import numpy as np

from ctgpu._arrays import Index, Real
from ctgpu._backends.base import Array, Backend
from ctgpu._engine import dense
from ctgpu._engine.layout import group
from ctgpu._equations.cumulants import mean_field
from ctgpu._theory.excitations import CUMULANT_D3, Excitation
from ctgpu._theory.orbitals import Orbitals

_ROW, _COLUMN = "uwx", "pqr"
_PIECE = 1 << 17
"""Elements that are gathered at a time: within a CPU's cache. A GPU takes more."""


class Densities:
    """The active densities. With no `dm3`, its cumulant approximation is used term by term."""

    def __init__(self, backend: Backend, occupations: Real, dm2: Real, dm3: Array | None) -> None:
        self.tensors = {"D1": backend.upload(occupations), "D2": backend.upload(dm2)}
        self.tensors["K"] = backend.upload(dm2 - 2 / 3 * mean_field(occupations))
        if dm3 is not None:
            self.tensors["D3"] = dm3
        self._backend = backend

    def third_cumulant(self) -> Array:
        """λ3, as a new dense array."""
        terms, extent = dense.parse(CUMULANT_D3), len(self.tensors["D1"])
        cumulant = dense.evaluate(self._backend, terms, "012345", extent, self.tensors)
        cumulant -= self.tensors["D3"]
        cumulant *= -1.0
        return cumulant

    def terms(self, text: str) -> tuple[dense.Monomial, ...]:
        """A formula in terms of the densities that are there."""
        return dense.parse(text) if "D3" in self.tensors else dense.parse(text, "D3", CUMULANT_D3)


class Overlap:
    """The operators of one class and irrep are numbered part by part, each in its block's order."""

    def __init__(
        self, backend: Backend, orbitals: Orbitals, excitation: Excitation, densities: Densities
    ) -> None:
        self.backend, self.excitation, self.densities = backend, excitation, densities
        self.boxes = [orbitals.box(part.inner) for part in excitation.parts]
        self.extent = self.boxes[-1][0].size
        self.elements = [group(orbitals.order, box).elements for box in self.boxes]
        """For each part and irrep, the operators' positions in a dense array."""
        self.starts = [
            list(accumulate((len(part[h]) for part in self.elements), initial=0))
            for h in range(orbitals.order)
        ]
        """For each irrep, where each part starts, and the total."""

    def _fill(self, blocks: list[Array], text: str, row: int, column: int, **more: Array) -> None:
        """Set the matrix of each irrep to a formula between two parts."""
        labels = _ROW[: len(self.boxes[row])] + _COLUMN[: len(self.boxes[column])]
        terms, tensors = self.densities.terms(text), self.densities.tensors | more
        full = dense.evaluate(self.backend, terms, labels, self.extent, tensors)
        full = full.reshape(
            self.extent ** len(self.boxes[row]), self.extent ** len(self.boxes[column])
        )
        if len(blocks) == 1:
            blocks[0][...] = full
            return
        step = max(_PIECE // full.shape[1], 1) * (1 if self.backend.on_host else 64)
        for block, *at in zip(blocks, self.elements[row], self.elements[column], strict=True):
            rows, columns = map(self.backend.upload, at)
            for k in range(0, len(rows) if len(columns) else 0, step):
                block[k : k + step] = full.take(rows[k : k + step], axis=0).take(columns, axis=1)

    def matrices(self) -> list[Array]:
        """The overlap of the bare operators, by irrep."""
        matrices = [self.backend.xp.zeros((at[-1], at[-1])) for at in self.starts]

        def between(i: int, j: int) -> list[Array]:
            pairs = zip(matrices, self.starts, strict=True)
            return [matrix[at[i] : at[i + 1], at[j] : at[j + 1]] for matrix, at in pairs]

        for (i, j), text in self.excitation.overlap.items():
            if self.extent or ((i, j) == (0, 0) and not self.boxes[0]):
                self._fill(between(i, j), text, i, j)
                if i != j:
                    for lower, upper in zip(between(j, i), between(i, j), strict=True):
                        lower[...] = upper.T
        return matrices

    def within_parts(self, formulas: list[str], tensors: dict[str, Array]) -> list[Array]:
        """By irrep, the matrix that has a formula in these tensors within each part."""
        matrices = [self.backend.xp.zeros((at[-1], at[-1])) for at in self.starts]
        for k, text in enumerate(formulas):
            if text and self.extent:
                own = [slice(at[k], at[k + 1]) for at in self.starts]
                blocks = [matrix[x, x] for matrix, x in zip(matrices, own, strict=True)]
                self._fill(blocks, text, k, k, **tensors)
        return matrices

    def ordering(self) -> list[Array]:
        """By irrep, the singles (rows) that normal ordering adds to each double (columns)."""
        matrices = [self.backend.xp.zeros((at[1], at[-1] - at[1])) for at in self.starts]
        if not self.extent:
            return matrices
        for j, text in self.excitation.ordering.items():
            pairs = zip(matrices, self.starts, strict=True)
            self._fill([m[:, at[j] - at[1] : at[j + 1] - at[1]] for m, at in pairs], text, 0, j)
        return matrices

    def partners(self, h: int) -> Index:
        """The number of each operator's exchanged partner."""
        found = []
        for k, part in enumerate(self.excitation.parts):
            if part.partner is None:
                found.append(np.arange(self.starts[h][k], self.starts[h][k + 1]))
                continue
            number = np.zeros((self.extent,) * len(part.inner), dtype=np.intp)
            at = self.starts[h][part.partner : part.partner + 2]
            number.ravel()[self.elements[part.partner][h]] = np.arange(*at)
            moved = np.einsum(f"{part.exchanged}->{part.inner}", number)
            found.append(moved.ravel()[self.elements[k][h]])
        return np.concatenate(found)

    def bare_singles(self, singles: Array, doubles: Array) -> Array:
        """The one-body coefficients of normal-ordered operators `[z, inner]` of a large class."""
        terms = self.densities.terms(self.excitation.ordering[1])
        matrix = dense.evaluate(self.backend, terms, "upqr", self.extent, self.densities.tensors)
        return singles + self.backend.contract("zpqr,upqr->zu", doubles, matrix)

    def norms(self, coefficients: list[Array]) -> Array:
        """The squared norms of bare operators `[z, inner]`, with no overlap matrix formed."""
        total = self.backend.xp.zeros(len(coefficients[0]))
        for (i, j), text in self.excitation.overlap.items():
            left = _ROW[: len(self.boxes[i])], coefficients[i]
            right = _COLUMN[: len(self.boxes[j])], coefficients[j]
            terms, tensors = self.densities.terms(text), self.densities.tensors
            total += (1 + (i != j)) * dense.quadratic_form(
                self.backend, terms, left, right, tensors
            )
        return total
