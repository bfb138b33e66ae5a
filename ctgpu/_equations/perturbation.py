"""The second-order energy and virtual density on a machine, in any set of virtual orbitals."""

from __future__ import annotations

from collections.abc import Callable
from math import ceil

import numpy as np

from ctgpu._arrays import Real
from ctgpu._backends.base import Array
from ctgpu._engine.layout import layout
from ctgpu._engine.machine import Arrays
from ctgpu._engine.plan import Plan
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.terms import Sum
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.active_parts import ActiveParts
from ctgpu._equations.cumulants import mean_field
from ctgpu._equations.effective import active_blocks
from ctgpu._equations.spectra import inverse_root
from ctgpu._theory.excitations import directions
from ctgpu._theory.koopmans import damped_inverse, koopmans_matrices
from ctgpu._theory.operators import Cumulant, Operator
from ctgpu._theory.orbitals import Orbitals
from ctgpu._theory.second_order import EXTERNAL, FirstOrder, ModelBasis, Portion, model_formula
from ctgpu._theory.third_cumulant import ThirdCumulant

TILE_COPIES = 6
"""A bound on the memory for one tile, in units of its integrals."""
_TILE = 1 << 22
"""The most integrals in a tile. Larger ones are no quicker."""

Exchange = Callable[[Space], tuple[Sum, Record, Arrays]]
"""For a tile of `f`: `(ie|jf)` as `[i,j,e,f]`, with the record that it reads and its arrays."""


def tiles_of(orbitals: Orbitals, room: float, ranks: int) -> list[Space]:
    """Slices of the virtual orbitals, each of which can be worked on in `room` bytes."""
    elements = (orbitals.holes.size * orbitals.virtual.size) ** 2 / orbitals.order
    count = ceil(elements / max(min(_TILE, room / 8 / TILE_COPIES), 1))
    return orbitals.virtual.split(Tiling(ranks=ranks).whole_rounds(count))


class SecondOrder:
    """Holds the directions in which the model Jacobian is diagonal, and their energies.

    They do not depend on the virtual orbitals, so they serve the whole basis and the kept one.
    """

    def __init__(self, active: ActiveParts, operator: Array) -> None:
        """`operator` starts as the bare one does, as far as its ooov block."""
        self.active, self.machine = active, active.machine
        problem, orbitals, backend = active.problem, active.shape.orbitals, self.machine.backend
        n = problem.occupations[orbitals.active.positions(orbitals.all)]
        cumulant = problem.dm2 - mean_field(n)
        self._cumulant = [
            backend.upload(
                Cumulant(orbitals, orbitals.active).k.blocks[0].layout.from_dense(cumulant)
            )
        ]
        f, v = active_blocks(backend, orbitals, operator)
        holes, particles = map(backend.upload, koopmans_matrices(f, v, cumulant, n / 2))
        core = backend.upload(problem.fock.diagonal()[orbitals.core.positions(orbitals.all)])

        classes = [k for k, x in EXTERNAL.items() if directions(orbitals, x, False).size]
        bases = {k: active.spectra.of(k, keep=True) for k in classes}
        self.directions = {k: Space.of([len(x.kept) for x in bases[k]]) for k in classes}
        record = ModelBasis(orbitals, self.directions)
        self._basis = self.machine.allocate(record)
        self.machine.assign(record, self._basis, None)
        self.energies: dict[int, list[Array]] = {}
        for k in classes:
            overlap, parts = active.spectra.overlap(k), EXTERNAL[k].parts
            levels = {"P": particles, "H": core if parts[0].inner == "n" else holes}
            models = overlap.within_parts([model_formula(part) for part in parts], levels)
            for h, basis in enumerate(bases[k]):
                models[h] = basis.kept @ models[h][basis.skipped :, basis.skipped :] @ basis.kept.T
                diagonal = backend.xp.arange(len(models[h]))
                models[h][diagonal, diagonal] += backend.upload(basis.shifts[basis.dropped :])
            solved = backend.eigh(models)
            self.energies[k] = [energies for energies, _ in solved]
            blocks = [tensor.blocks[0] for tensor in record.coefficients[k]]
            matrices = [block.layout.matrices(block.of(self._basis[0])) for block in blocks]
            for h, (basis, (_, turn)) in enumerate(zip(bases[k], solved, strict=True)):
                if len(turn):
                    turn = turn * backend.upload(basis.eigenvalues[basis.dropped :, None] ** -0.5)
                    rows = inverse_root(turn.T @ basis.kept, basis.partners, axis=1)
                    basis.store([part[h] for part in matrices], overlap.starts[h], rows)

    def evaluate(
        self,
        orbitals: Orbitals,
        levels: Real,
        operator: Array,
        exchange: Exchange,
        tiles: list[Space],
        with_density: bool = False,
    ) -> tuple[float, list[Real]]:
        """The energy and, if asked, the virtual density by irrep. The ranks share the `tiles`.

        `levels` are the Fock energies of these orbitals, and `operator` is over them too.
        """
        machine, team = self.machine, self.machine.team
        basis, second = ModelBasis(orbitals, self.directions), Cumulant(orbitals, orbitals.active)
        record = Record()
        density = Tensor({}, [record.block(layout((orbitals.virtual,), (orbitals.virtual,)))])
        total, energy = machine.allocate(record), 0.0
        machine.assign(record, total, None)
        for tile in [*tiles, None][team.rank :: team.size]:
            out = FirstOrder(orbitals, basis, tile)
            if not any(chunk.size for chunk in out.chunks):
                continue
            given = {"basis": (basis, self._basis), "second": (second, self._cumulant)}
            y = self._residual(out, second, given, operator, exchange)
            energy += sum(self._divide(portion, y[0], orbitals, levels) for portion in out.portions)
            if with_density:
                density.updates.clear()
                out.add_density(density)
                self._run({"y": (out, y), "out": (record, total)}, [density], accumulate=True)
        machine.reserve(0, 0)
        team.add(total[0])
        matrices = density.blocks[0].layout.matrices(machine.backend.download(total[0]))
        return sum(team.gather(energy)), matrices

    def _residual(
        self,
        out: FirstOrder,
        second: Cumulant,
        given: dict[str, tuple[Record, Arrays]],
        operator: Array,
        exchange: Exchange,
    ) -> Arrays:
        if out.tile is not None:
            integrals, record, arrays = exchange(out.tile)
            out.add_doubly_external(integrals, second)
            given = given | {"integrals": (record, arrays)}
        else:
            h, third = Operator.singly_external(out.orbitals), ThirdCumulant(out.orbitals)
            out.add_singly_external(h, second, third if self.active.third else None)
            given = given | {"c": (h, [operator])}
            given |= {"third": (third, self.active.third)} if self.active.third else {}
        y = self.machine.allocate(out)
        self._run(given | {"out": (out, y)}, [portion.y for portion in out.portions])
        return y

    def _run(
        self,
        given: dict[str, tuple[Record, Arrays]],
        outputs: list[Tensor],
        accumulate: bool = False,
    ) -> None:
        records = {name: record for name, (record, _) in given.items()}
        with self.machine.clock("planning"):
            plan = Plan(records, outputs, Tiling(), accumulate=accumulate)
        self.machine.reserve(8 * plan.scratch, 0)
        self.machine.run(plan, np.float64, **{name: x for name, (_, x) in given.items()})

    def _divide(self, portion: Portion, flat: Array, orbitals: Orbitals, levels: Real) -> float:
        """Turn a residual into its amplitudes `y = -r g(Δ)`, and return its share of `y r`."""
        backend, block = self.machine.backend, portion.y.blocks[0]
        gaps, shares = np.zeros(1), []
        for label, space in zip(portion.excitation.outer, block.layout.rows.spaces, strict=True):
            sign = 1.0 if label in "ef" else -1.0
            gaps = (gaps[:, None] + sign * levels[space.positions(orbitals.all)]).ravel()
        for h, matrix in enumerate(block.layout.matrices(block.of(flat))):
            if not matrix.size:
                continue
            outer = backend.upload(gaps[block.layout.rows.elements[h], None])
            y = matrix * damped_inverse(-outer - self.energies[portion.number][h])
            shares.append((y * matrix).sum())
            matrix[...] = y
        return 0.0 if portion.swapped else float(sum(shares))
