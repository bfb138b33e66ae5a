"""Amplitudes on the host: for results, for checkpoints, and as a guess in other orbitals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve

from ctgpu._arrays import Index, Real
from ctgpu._backends.base import Array
from ctgpu._engine.tensors import Block
from ctgpu._equations.precision import DOUBLE
from ctgpu._equations.system import Equations
from ctgpu._reference.problem import Problem
from ctgpu._theory.excitations import EXCITATIONS, placements
from ctgpu._theory.operators import Amplitudes
from ctgpu._theory.orbitals import Orbitals

Counts = tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...]]


class Amplitude(NamedTuple):
    """One coefficient, with its working orbitals."""

    value: float
    holes: tuple[int, ...]
    particles: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The normal-ordered `t1` and `t2` in their stored layouts, with the orbitals they refer to."""

    counts: Counts
    """The core, active and virtual orbitals of each irrep."""
    orbitals: Real
    values: Real

    @classmethod
    def of(cls, equations: Equations, problem: Problem) -> Snapshot:
        """The amplitudes of the latest series."""
        values = np.array(equations.backend.download(equations.transformation.t[DOUBLE][0]))
        return cls((problem.n_core, problem.n_active, problem.n_virtual), problem.orbitals, values)

    def _blocks(self) -> tuple[Orbitals, list[Block]]:
        orbitals = Orbitals(*self.counts)
        record = Amplitudes(orbitals)
        return orbitals, record.t1.blocks + record.t2.blocks

    def is_whole(self) -> bool:
        """Whether the arrays have the sizes that the counts call for."""
        orbitals, blocks = self._blocks()
        sizes = (self.values.shape, self.orbitals.shape[1:])
        return sizes == ((blocks[0].chunk.size,), (orbitals.all.size,))

    def largest(self, count: int) -> list[Amplitude]:
        """The largest amplitudes, each pair of equal doubles once."""
        orbitals, blocks = self._blocks()
        found = set()
        for block in blocks:
            shape = block.layout
            places = [space.positions(orbitals.all) for space in shape.spaces]
            sizes, half = [len(p) for p in places], shape.n_rows
            for h, matrix in enumerate(shape.matrices(block.of(self.values))):
                top = np.argsort(-np.abs(matrix), axis=None)[: 2 * count]
                for row, column in (
                    zip(*np.unravel_index(top, matrix.shape), strict=True) if top.size else ()
                ):
                    at = np.unravel_index(shape.rows.elements[h][row], sizes[:half])
                    at += np.unravel_index(shape.columns.elements[h][column], sizes[half:])
                    index = [int(p[k]) for p, k in zip(places, at, strict=True)]
                    holes, particles = zip(
                        *sorted(zip(index[half:], index[:half], strict=True)), strict=True
                    )
                    found.add(Amplitude(round(float(matrix[row, column]), 10), holes, particles))
        return sorted((a for a in found if a.value), key=lambda a: (-abs(a.value), a))[:count]

    def carried_to(self, problem: Problem, new: Orbitals) -> list[Real]:
        """Dense `t1` and `t2`, projected onto the particles and holes of another problem."""
        old, blocks = self._blocks()
        overlap = self.orbitals.T @ problem.metric @ problem.orbitals
        dense = []
        for block, labels in zip(blocks, ("ai", "abij"), strict=True):
            tensor = block.layout.to_dense(block.of(self.values))
            for x in labels:
                turn = overlap[
                    np.ix_(old.ranges[x].positions(old.all), new.ranges[x].positions(new.all))
                ]
                tensor = np.tensordot(tensor, turn, (0, 0))
            dense.append(tensor)
        return dense


def _part(orbitals: Orbitals, t: list[Real], labels: str, order: str) -> Real:
    """`t[labels]` with its axes in another order."""
    whole = orbitals.box("ai" if len(labels) == 2 else "abij")
    places: list[Index] = [
        orbitals.ranges[x].positions(s) for x, s in zip(labels, whole, strict=True)
    ]
    return t[len(labels) // 4][np.ix_(*places)].transpose([labels.index(x) for x in order])


def restore(y: Array, snapshot: Snapshot, equations: Equations, problem: Problem) -> None:
    """Set `y` to the vector whose amplitudes come closest to a snapshot's."""
    plans, directions, backend = equations.plans, equations.directions, equations.backend
    orbitals = plans.orbitals
    t = snapshot.carried_to(problem, orbitals)
    flat = np.zeros(equations.size)
    for k in directions.spectra:
        excitation, block = EXCITATIONS[k], plans.vector.classes[k].blocks[0]
        targets = []
        for part, tensor in zip(excitation.parts, plans.basis.coefficients[k], strict=True):
            # Undo the mixing of exchanged labels: (a + b X)^-1 = (a - b X) / (a² - b²).
            (a, labels), (b, other) = (*placements(excitation, part), (0.0, part.labels))[:2]
            order = excitation.outer + part.inner
            x = a * _part(orbitals, t, labels, order) - b * _part(orbitals, t, other, order)
            x = (
                x.reshape(sum(block.layout.rows.dims), -1)
                / (a * a - b * b)
                / (1 + excitation.doubled)
            )
            targets.append((x, tensor.blocks[0].layout.columns.elements))
        parts, _ = directions.matrices(k)
        for h, matrix in enumerate(block.layout.matrices(block.of(flat))):
            u = np.hstack([backend.download(part[h]) for part in parts])
            x = np.hstack([x[np.ix_(block.layout.rows.elements[h], at[h])] for x, at in targets])
            lengths = np.linalg.norm(u, axis=1)
            kept = np.flatnonzero(lengths)
            u = u[kept] / lengths[kept, None]
            if directions.is_contracted(excitation):
                matrix[kept, kept] = (u * x[kept]).sum(axis=1) / lengths[kept]
            elif kept.size and len(matrix):
                matrix[:, kept] = solve(u @ u.T, u @ x.T, assume_a="pos").T / lengths[kept]
    backend.copy(y, flat)
