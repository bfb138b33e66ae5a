"""The directions that the solver works in.

The overlap of a class is diagonalised and truncated. The orthonormal excitations that remain are
turned to diagonalise a model Jacobian plus the level shift, so that the preconditioner is a
division, and each is scaled by `1 / sqrt(1 + its shift)`, so that all numbers stay of order one
however far a direction has faded. Neither changes the solution.
"""

from __future__ import annotations

from collections import ChainMap
from dataclasses import dataclass
from itertools import chain, pairwise
from math import ceil

import numpy as np

from ctgpu._arrays import Index, Real
from ctgpu._backends.base import Array
from ctgpu._engine.machine import Machine
from ctgpu._engine.spaces import Space
from ctgpu._equations.levels import Levels
from ctgpu._equations.overlaps import Densities, Overlap
from ctgpu._equations.plans import Plans
from ctgpu._theory.excitations import EXCITATIONS, Excitation, is_contracted
from ctgpu._theory.truncation import Truncation

_FLOOR = 0.3
"""The smallest denominator of the preconditioner, in hartree."""
_WINDOW = 150
"""The most directions that are turned among themselves, where more would be costly."""
_WORTH_TRIMMING = 2e8
"""The arithmetic of one projection, of which a solve makes about twenty."""
_LARGE, _CLEAR = 1000, 1e-3
"""The order of an overlap, and its lowest eigenvalue in use, from which single precision serves."""


@dataclass
class Spectrum:
    """What the host knows of one class. Lists go by irrep, over the directions that are kept."""

    eigenvalues: Real
    """All eigenvalues `s` of the overlap, kept or not."""
    shifts: Real
    """The level shift of each, infinite if it is dropped."""
    leading: list[Real]
    """The eigenvalue that has the most weight in each direction."""
    energies: list[Real]
    scales: list[Real]
    lacking: list[Real]
    """What the method's Jacobian lacks of each energy."""


class Directions:
    """Fills a `Basis` record, and builds the preconditioner's denominators."""

    def __init__(
        self,
        machine: Machine,
        plans: Plans,
        bare: Array,
        densities: Densities,
        levels: tuple[Levels, Levels],
        truncation: Truncation,
        singles: bool,
    ) -> None:
        self.backend, self.plans, self.orbitals = machine.backend, plans, plans.orbitals
        self.levels, self._lacking = levels
        self.truncation, self.singles = truncation, singles
        self.arrays = machine.allocate(plans.basis)
        machine.assign(plans.basis, self.arrays, None)
        if plans.shape.strong:
            machine.run(plans.strong_coefficients, np.float64, [bare], self.arrays)
        self.spectra: dict[int, Spectrum] = {}
        """By the number of the class, for those that have any operators."""
        team = machine.team
        classes = [k for k, tensor in enumerate(plans.vector.classes) if tensor.support]
        # Eigenvectors are not unique, so one rank finds those of each class.
        by_size = sorted(classes, key=lambda k: -plans.directions[k].size)
        with team.together():
            for k in by_size[team.rank :: team.size]:
                excitation = EXCITATIONS[k]
                overlap = Overlap(self.backend, self.orbitals, excitation, densities)
                build = self._contracted if self.is_contracted(excitation) else self._diagonalised
                self.spectra[k] = build(k, overlap)
        self.spectra = dict(sorted(ChainMap(*team.gather(self.spectra)).items()))
        for turn, k in enumerate(by_size):
            for tensor in (*plans.basis.coefficients[k], plans.basis.shifts[k]):
                team.broadcast(tensor.blocks[0].of(self.arrays[0]), turn % team.size)

    def trim(self, machine: Machine) -> None:
        """Give up the room of the dropped directions, if that is worth compiling two plans again.

        `plans` is then another object.
        """
        if machine.team.share(self.plans.residual.flops) < _WORTH_TRIMMING:  # ranks must agree
            return
        spaces, before = list(self.plans.directions), {k: self.matrices(k) for k in self.spectra}
        for k, spectrum in self.spectra.items():
            if not self.is_contracted(EXCITATIONS[k]):
                spaces[k] = Space.of([len(scales) for scales in spectrum.scales])
        self.plans = self.plans.with_directions(spaces)
        self.arrays = machine.allocate(self.plans.basis)
        for k, (parts, shifts) in before.items():
            new_parts, new_shifts = self.matrices(k)
            for new, old in zip(chain(*new_parts, new_shifts), chain(*parts, shifts), strict=True):
                new[...] = old[: new.shape[0], : new.shape[1]]

    def is_contracted(self, excitation: Excitation) -> bool:
        """Whether a class has a single direction for each outer orbital."""
        return is_contracted(self.orbitals, excitation, self.plans.shape.strong)

    def matrices(self, k: int) -> tuple[list[list[Array]], list[Array]]:
        """By irrep, views of a class's coefficients (for each part) and of its shift."""
        tensors = (*self.plans.basis.coefficients[k], self.plans.basis.shifts[k])
        *parts, shift = (b.layout.matrices(b.of(self.arrays[0])) for t in tensors for b in t.blocks)
        return parts, shift

    def _inner_energies(self, overlap: Overlap, levels: Levels) -> list[Real]:
        return [levels.gaps(self.orbitals, p, p.inner) for p in overlap.excitation.parts]

    def _diagonalised(self, k: int, overlap: Overlap) -> Spectrum:
        backend, xp, excitation = self.backend, self.backend.xp, overlap.excitation
        irreps = range(self.orbitals.order)
        skipped = [at[1] * (excitation.has_singles and not self.singles) for at in overlap.starts]
        partners = [backend.upload(overlap.partners(h)[n:] - n) for h, n in enumerate(skipped)]
        ordering = overlap.ordering() if excitation.has_singles else []

        matrices = overlap.matrices()
        dtype = np.float32 if self._is_costly(matrices, excitation) else np.float64
        for h in irreps:
            s = matrices[h]
            if ordering and self.truncation.smooth and ordering[h].size:
                n = len(ordering[h])
                s[:, n:] += s[:, :n] @ ordering[h]
                s[n:] += ordering[h].T @ s[:n]
            s = _inverse_root(s[skipped[h] :, skipped[h] :], partners[h], axis=0)
            matrices[h] = s = _inverse_root(s, partners[h], axis=1).astype(dtype, copy=False)
        del s
        solved = backend.eigh(matrices, self.truncation.lowest(excitation.threshold))
        eigenvalues = [backend.download(values).astype(np.float64) for values, _ in solved]
        shifts = [self.truncation.shifts(s, excitation.threshold) for s in eigenvalues]
        first = [int(np.isinf(shift).sum()) for shift in shifts]
        vectors = [
            xp.ascontiguousarray(w[:, n:].T, np.float64)
            for (_, w), n in zip(solved, first, strict=True)
        ]
        del solved, matrices

        def by_irrep(levels: Levels) -> list[Array]:
            pairs = list(zip(self._inner_energies(overlap, levels), overlap.elements, strict=True))
            gaps = (np.concatenate([e[at[h]] for e, at in pairs])[skipped[h] :] for h in irreps)
            return [backend.upload(gap) for gap in gaps]

        gaps, lacking = by_irrep(self.levels), by_irrep(self._lacking)
        windows = [(h, window) for h in irreps for window in self._windows(len(vectors[h]))]
        models = []
        for h, window in windows:
            some = vectors[h][window]
            model = (gaps[h] * some) @ some.T
            diagonal = xp.arange(len(model))
            model[diagonal, diagonal] += backend.upload(shifts[h][first[h] :][window])
            models.append(model)
        solved = backend.eigh(models)
        del models

        found = [np.empty((4, len(w))) for w in vectors]
        parts, shift_matrices = self.matrices(k)
        for (h, window), (levels, turn) in zip(windows, solved, strict=True):
            s, shift = eigenvalues[h][first[h] :][window], shifts[h][first[h] :][window]
            leading = s[backend.download(xp.abs(turn).argmax(axis=0))]
            faded = int((shift > 0).sum())
            root = backend.upload(np.sqrt(shift[:faded, None])) * turn[:faded]
            scale = 1 / xp.sqrt(1 + (root * root).sum(axis=0))
            if faded:
                root *= scale
                shift_matrices[h][window, window] = root.T @ root
            turn *= scale
            turn *= backend.upload(s[:, None] ** -0.5)
            rows = _inverse_root(turn.T @ vectors[h][window], partners[h], axis=1)
            weights = rows * rows
            missing = weights @ lacking[h] / weights.sum(axis=1)
            del weights
            found[h][:, window] = leading, *map(backend.download, (levels, scale, missing))
            at = overlap.starts[h]
            for p, part in enumerate(parts):
                if at[p] >= skipped[h]:
                    part[h][window] = rows[:, at[p] - skipped[h] : at[p + 1] - skipped[h]]
            if ordering and not self.truncation.smooth and ordering[h].size:
                # The plans take normal-ordered amplitudes.
                parts[0][h][window] -= rows[:, at[1] - skipped[h] :] @ ordering[h].T
        by_kind = ([each[kind] for each in found] for kind in range(4))
        return Spectrum(np.concatenate(eigenvalues), np.concatenate(shifts), *by_kind)

    def _is_costly(self, matrices: list[Array], excitation: Excitation) -> bool:
        """Whether an overlap is worth diagonalising in single precision, and allows it.

        That changes its elements by about 1e-7. With a smooth fade, far above that level, the
        energy follows continuously, and with so many elements the errors cancel.
        """
        fades = self.truncation.smooth and self.truncation.lowest(excitation.threshold) >= _CLEAR
        large = max(map(len, matrices)) >= _LARGE
        return self.plans.shape.loose and self.backend.on_host and fades and large

    def _windows(self, count: int) -> list[slice]:
        """The runs of directions, in order of overlap, within which the model is diagonalised.

        That only serves the preconditioner, so it is done in pieces where doing it whole would
        cost more than a few Jacobian products.
        """
        pieces = ceil(count / _WINDOW)
        if pieces > 1 and 10 * count**3 < sum(plan.flops for plan in self.plans.jacobian()):
            pieces = 1
        edges = (count * k // max(pieces, 1) for k in range(pieces + 1))
        return [slice(*ends) for ends in pairwise(edges)]

    def _contracted(self, k: int, overlap: Overlap) -> Spectrum:
        backend, xp, excitation = self.backend, self.backend.xp, overlap.excitation
        parts, shift_matrices = self.matrices(k)
        edges = np.cumsum([0, *self.plans.directions[k].dims])
        slices = [slice(*edges[h : h + 2].tolist()) for h in range(self.orbitals.order)]
        if not self.singles:
            for matrix in parts[0]:
                matrix[...] = 0.0
        dense = []
        for part, elements, box in zip(parts, overlap.elements, overlap.boxes, strict=True):
            rows = xp.zeros((int(edges[-1]), overlap.extent ** len(box)))
            for matrix, at, columns in zip(part, slices, elements, strict=True):
                rows[at, backend.upload(columns)] = matrix
            dense.append(rows.reshape(-1, *(overlap.extent,) * len(box)))
        one, two = dense
        norms = backend.download(overlap.norms([overlap.bare_singles(one, two), two]))

        last = excitation.parts[1]
        exchanged = two.transpose([0, *(1 + last.exchanged.index(x) for x in last.inner)])
        weights = [2 * one * one, (two * (4 * two - 2 * exchanged)).reshape(len(two), -1)]
        lengths = backend.download(sum(weight.sum(axis=1) for weight in weights))

        def summed(levels: Levels) -> Real:
            gaps = zip(weights, self._inner_energies(overlap, levels), strict=True)
            return backend.download(sum(weight @ backend.upload(gap) for weight, gap in gaps))

        # An operator that H lacks, but for rounding, has no direction.
        present = lengths > 1e-20
        s = np.where(present, norms, 0) / np.where(present, lengths, 1)
        shifts = self.truncation.shifts(s, excitation.threshold)
        kept = np.isfinite(shifts)
        shift = np.where(kept, shifts, 0)
        scales = 1 / np.sqrt(1 + shift)
        factors = kept * scales / np.sqrt(np.where(kept, norms, 1))
        for h, at in enumerate(slices):
            for part in parts:
                part[h] *= backend.upload(factors[at, None])
            shift_matrices[h][...] = backend.upload(np.diag((shift * scales**2)[at]))
        lengths = np.where(present, lengths, 1)
        found = s, summed(self.levels) / lengths + shift, scales, summed(self._lacking) / lengths
        return Spectrum(s, shifts, *([x[at] for at in slices] for x in found))

    def outer_gaps(self, k: int) -> list[Real]:
        """By irrep, the orbital-energy difference of each set of a class's outer labels."""
        excitation, block = EXCITATIONS[k], self.plans.vector.classes[k].blocks[0]
        gaps = self.levels.gaps(self.orbitals, excitation.parts[0], excitation.outer)
        return [gaps[elements] for elements in block.layout.rows.elements]

    def denominators(self) -> Real:
        """The diagonal of the model Jacobian. It is infinite where a vector holds no direction."""
        flat = np.full(self.plans.vector.chunks[0].size, np.inf)
        for k, spectrum in self.spectra.items():
            excitation, block = EXCITATIONS[k], self.plans.vector.classes[k].blocks[0]
            outer = self.outer_gaps(k)
            for h, matrix in enumerate(block.layout.matrices(block.of(flat))):
                gaps = outer[h][:, None] + spectrum.energies[h]
                values = np.maximum(gaps, _FLOOR) * spectrum.scales[h] ** 2
                if self.is_contracted(excitation):
                    np.fill_diagonal(matrix, values.diagonal())
                else:
                    matrix[:, : values.shape[1]] = values
        return flat


def _inverse_root(matrix: Array, partners: Index, axis: int) -> Array:
    """Apply `N^(-1/2)`. The Gram matrix `N = 4 - 2 exchange` has the eigenvalues 2 and 6."""
    same, other = (2**-0.5 + 6**-0.5) / 2, (2**-0.5 - 6**-0.5) / 2
    result = matrix.take(partners, axis=axis)
    result *= other / same
    result += matrix
    result *= same
    return result
