"""Cuts a problem down to its natural virtual orbitals, and finds the increment for the rest."""

from __future__ import annotations

from dataclasses import replace

from ctgpu._backends.base import Array
from ctgpu._engine.layout import layout
from ctgpu._engine.machine import Arrays
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.terms import Sum
from ctgpu._equations import integrals
from ctgpu._equations.active_parts import ActiveParts
from ctgpu._equations.budget import Resources
from ctgpu._equations.perturbation import TILE_COPIES, Exchange, SecondOrder, tiles_of
from ctgpu._equations.sources import BlockSource, Factors, OnDevice, OnHost, PairList
from ctgpu._reference.eri import on_device
from ctgpu._reference.eri.working import FittedIntegrals
from ctgpu._reference.problem import Problem
from ctgpu._reference.virtual_space import with_virtuals
from ctgpu._theory.operators import Operator
from ctgpu._theory.orbitals import Orbitals
from ctgpu._theory.truncation import virtual_shifts

_KEPT_PER_ELECTRON = 5.3
"""At a threshold of 1e-4, as for benzene in cc-pVTZ. Water keeps 4, and larger bases a few more."""


def least_memory(orbitals: Orbitals, n_fitting: int, resources: Resources) -> int:
    """The bytes that the pass over the whole basis takes in its smallest tiles."""
    n_basis = max(resources.n_basis, orbitals.all.size)
    return _smallest_tiles(orbitals, n_fitting, n_basis) + resources.workspace


def _smallest_tiles(orbitals: Orbitals, n_fitting: int, n_basis: int) -> int:
    o, n = orbitals.holes.size, orbitals.all.size
    source = 3 * n_fitting * o * n if n_fitting else n * n_basis**2
    return 8 * (source + (4 * o**3 * n + TILE_COPIES * o * o * n) // orbitals.order)


def likely_counts(orbitals: Orbitals, n_electrons: int, threshold: float) -> list[int]:
    """By irrep, about how many virtual orbitals will be kept, for a dry run."""
    each = _KEPT_PER_ELECTRON * (1e-4 / threshold) ** (1 / 3)
    share = min(each * n_electrons / max(orbitals.virtual.size, 1), 1.0)
    return [round(share * n) for n in orbitals.virtual.dims]


class NaturalVirtuals:
    """`E = E(kept) + E2(all) - E2(kept)`. Making one takes second order in the whole basis."""

    def __init__(self, active: ActiveParts, threshold: float, room: float) -> None:
        """`active` is that of the whole problem, and `room` the bytes that may be used."""
        machine, whole, orbitals = active.machine, active.problem, active.shape.orbitals
        if isinstance(whole.integrals, FittedIntegrals):
            whole = replace(whole, integrals=whole.integrals.read_twice())
        room = min(machine.team.gather(room))
        self._room = (room - _smallest_tiles(orbitals, whole.integrals.n_fitting, 0)) / 2
        tiles = tiles_of(orbitals, self._room, machine.team.size)
        with machine.clock("integrals"):
            operator, exchange = _whole_integrals(active, whole, tiles, room / 2)
        with machine.clock("second order"):
            self._second = SecondOrder(active, operator)
            self._energy, densities = self._second.evaluate(
                orbitals, whole.fock.diagonal(), operator, exchange, tiles, with_density=True
            )
            spaces = machine.team.on_first(lambda: virtual_shifts(densities, threshold))
            self.problem = with_virtuals(whole, spaces, machine.team)
            """The reference with the kept orbitals alone, whose Fock matrix has their shifts."""

    def increment(self, orbitals: Orbitals, operator: Array) -> float:
        """`E2(all) - E2(kept)`, from the bare operator of `problem` as far as its oovv block."""
        h = Operator(orbitals, None, residual_only=True)
        tiles = tiles_of(orbitals, self._room, self._second.machine.team.size)
        with self._second.machine.clock("second order"):
            kept, _ = self._second.evaluate(
                orbitals,
                self.problem.fock.diagonal(),
                operator,
                lambda tile: (h.v["ijef"], h, [operator]),
                tiles,
            )
        return self._energy - kept


def _whole_integrals(
    active: ActiveParts, problem: Problem, tiles: list[Space], room: float
) -> tuple[Array, Exchange]:
    """The bare operator as far as its ooov block, and the source of its oovv block."""
    machine, orbitals = active.machine, active.shape.orbitals
    backend, team, pairs = machine.backend, machine.team, PairList(orbitals, with_hole=True)
    h, n_basis = Operator.singly_external(orbitals), len(problem.orbitals)
    holes, virtual = orbitals.holes, orbitals.virtual
    blocks = [block for block in h.v.blocks if block.layout.size]
    shapes = {x: layout((holes, x), (holes, virtual)) for x in tiles[team.rank :: team.size]}
    source: BlockSource
    if problem.integrals.n_fitting:
        source = factors = Factors(problem.integrals.factors, orbitals, team, backend, pairs)
        moves = [integrals.transfer([block], factors.space) for block in blocks]
    else:
        moves = [integrals.transfer([block], None) for block in blocks]
        if backend.on_host:  # the half-transformed rows of one hole take most of the room
            batch = max(int(room // (8 * orbitals.all.size * n_basis**2)), 1)
            source = OnHost(problem, pairs, None if batch >= holes.size else batch)
        else:
            rooms = on_device.exact_memory(n_basis, orbitals.all.size)
            ahead = [*(move.sources[0] for move in moves), *(x for x in shapes.values() if x.size)]
            source = OnDevice(backend, problem, orbitals, max(int(room), rooms[-1]), ahead)
    operator = machine.allocate(h)
    integrals.store_one_body(backend, h, operator, problem.fock)
    integrals.fill(machine, moves, source, {h.chunks[0]: operator[0]})

    def exact(tile: Space) -> tuple[Sum, Record, Arrays]:
        record = Record()
        tensor = Tensor({}, [record.block(shapes[tile])])
        with machine.clock("integrals"):
            return tensor["jfie"], record, [source.block(shapes[tile])]

    if not isinstance(source, Factors):
        return operator[0], exact
    record = Record()
    b = Tensor({}, [record.block(layout((source.space,), (holes, virtual)))])
    arrays = [source.block(b.blocks[0].layout)]
    return operator[0], lambda tile: (b["Cie"] * b["Cjf"].within(f=tile), record, arrays)
