"""The directions that the solver works in.

The orthonormal excitations of a class, as far as they are kept, are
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

from ctgpu._arrays import Real
from ctgpu._backends.base import Array
from ctgpu._engine.machine import Machine
from ctgpu._engine.spaces import Space
from ctgpu._equations.levels import Levels
from ctgpu._equations.overlaps import Overlap
from ctgpu._equations.plans import Plans
from ctgpu._equations.spectra import Eigenbasis, Spectra, inverse_root
from ctgpu._theory.excitations import EXCITATIONS, Excitation, is_contracted

_WINDOW = 150
"""The most directions that are turned among themselves, where more would be costly."""
_WORTH_TRIMMING = 2e8
"""The arithmetic of one projection, of which a solve makes about twenty."""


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
    """Fills a `Basis` record."""

    def __init__(
        self,
        machine: Machine,
        plans: Plans,
        bare: Array,
        overlaps: Spectra,
        levels: tuple[Levels, Levels],
    ) -> None:
        self.backend, self.plans, self.orbitals = machine.backend, plans, plans.orbitals
        self.levels, self._lacking = levels
        self.truncation, self.singles = overlaps.truncation, overlaps.singles
        self.arrays = machine.allocate(plans.basis)
        machine.assign(plans.basis, self.arrays, None)
        if plans.shape.strong:
            machine.run(plans.strong_coefficients, np.float64, c=[bare], out=self.arrays)
        self.spectra: dict[int, Spectrum] = {}
        """By the number of the class, for those that have any operators."""
        team = machine.team
        classes = [k for k, tensor in enumerate(plans.vector.classes) if tensor.support]
        # Eigenvectors are not unique, so one rank finds those of each class.
        by_size = sorted(classes, key=lambda k: -plans.directions[k].size)
        with team.together():
            for k in by_size[team.rank :: team.size]:
                if self.is_contracted(EXCITATIONS[k]):
                    self.spectra[k] = self._contracted(k, overlaps.overlap(k))
                else:
                    self.spectra[k] = self._diagonalised(k, overlaps.overlap(k), overlaps.of(k))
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

    def _diagonalised(self, k: int, overlap: Overlap, bases: list[Eigenbasis]) -> Spectrum:
        backend, xp = self.backend, self.backend.xp

        def by_irrep(levels: Levels) -> list[Array]:
            pairs = list(zip(self._inner_energies(overlap, levels), overlap.elements, strict=True))
            gaps = (np.concatenate([e[at[h]] for e, at in pairs]) for h in range(len(bases)))
            return [backend.upload(gap[x.skipped :]) for gap, x in zip(gaps, bases, strict=True)]

        gaps, lacking = by_irrep(self.levels), by_irrep(self._lacking)
        windows = [(h, run) for h, x in enumerate(bases) for run in self._windows(len(x.kept))]
        models = []
        for h, window in windows:
            some = bases[h].kept[window]
            model = (gaps[h] * some) @ some.T
            diagonal = xp.arange(len(model))
            model[diagonal, diagonal] += backend.upload(bases[h].shifts[bases[h].dropped :][window])
            models.append(model)
        solved = backend.eigh(models)
        del models

        found = [np.empty((4, len(basis.kept))) for basis in bases]
        parts, shift_matrices = self.matrices(k)
        for (h, window), (levels, turn) in zip(windows, solved, strict=True):
            basis = bases[h]
            s, shift = (x[basis.dropped :][window] for x in (basis.eigenvalues, basis.shifts))
            leading = s[backend.download(xp.abs(turn).argmax(axis=0))]
            faded = int((shift > 0).sum())
            root = backend.upload(np.sqrt(shift[:faded, None])) * turn[:faded]
            scale = 1 / xp.sqrt(1 + (root * root).sum(axis=0))
            if faded:
                root *= scale
                shift_matrices[h][window, window] = root.T @ root
            turn *= scale
            turn *= backend.upload(s[:, None] ** -0.5)
            rows = inverse_root(turn.T @ basis.kept[window], basis.partners, axis=1)
            weights = rows * rows
            missing = weights @ lacking[h] / weights.sum(axis=1)
            del weights
            found[h][:, window] = leading, *map(backend.download, (levels, scale, missing))
            basis.store([part[h][window] for part in parts], overlap.starts[h], rows)
        by_kind = ([each[kind] for each in found] for kind in range(4))
        eigenvalues, shifts = zip(*((x.eigenvalues, x.shifts) for x in bases), strict=True)
        return Spectrum(np.concatenate(eigenvalues), np.concatenate(shifts), *by_kind)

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
