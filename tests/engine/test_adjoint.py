"""Adjoint graphs, by the identity <Ax, y> = <x, Aᵀy>."""

import numpy as np
import pytest

from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._backends.team import Team
from ctgpu._engine.adjoint import Adjoint, Opening
from ctgpu._engine.fusion import fused, unfused
from ctgpu._engine.layout import layout
from ctgpu._engine.machine import Machine
from ctgpu._engine.plan import Plan
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.terms import paired
from ctgpu._engine.tiling import Tiling
from ctgpu._theory.operators import Operator
from ctgpu._theory.orbitals import Orbitals

COUNTS = {1: ([2], [3], [3]), 4: ([1, 0, 1, 0], [1, 2, 0, 1], [2, 1, 1, 1])}
PRODUCTS = [
    ("pqab", "abrs"),
    ("piar", "aqis"),
    ("pa", "qars"),
    ("piab", "qbia"),
    ("pq", "rs"),
    ("paqi", "ia"),
]


def run(records, outputs, arrays, tiling):
    names = [f"part{k}" for k in range(len(records))]
    plan = Plan(dict(zip(names, records, strict=True)), outputs, tiling, accumulate=True)
    machine = Machine(NumpyBackend(), Team())
    machine.reserve(8 * plan.scratch, 8 * plan.kept)
    machine.run(plan, np.float64, **dict(zip(names, arrays, strict=True)))


class World:
    """Operators with every kind of block: symmetric, absent, and cut into tiles."""

    def __init__(self, seed, order, tiles=0):
        self.rng = np.random.default_rng(seed)
        spaces = Orbitals(*COUNTS[order])
        occupations = np.zeros(spaces.all.size)
        occupations[spaces.core.positions(spaces.all)] = 2
        occupations[spaces.active.positions(spaces.all)] = self.rng.uniform(
            0, 2, spaces.active.size
        )
        self.orbitals = Orbitals(*COUNTS[order], occupations)
        self.tiling = Tiling(tuple(self.orbitals.holes.split(tiles)), staged=tiles == 3)
        self.x, self.c, self.out = (Operator(self.orbitals, self.tiling) for _ in range(3))

    def zeros(self):
        return [np.zeros(chunk.size) for chunk in self.x.chunks]

    def random(self):
        """Adding to an operator gives it the symmetry that it claims."""
        given, made = (Operator(self.orbitals, self.tiling) for _ in range(2))
        made.f["pq"] += Tensor({}, given.f.blocks)["pq"]
        made.v["pqrs"] += Tensor({}, given.v.blocks)["pqrs"]
        arrays = [[self.rng.normal(size=chunk.size) for chunk in given.chunks], self.zeros()]
        run([given, made], [made.f, made.v], arrays, self.tiling)
        return arrays[1]

    def dot(self, first, second):
        record = self.x
        arrays = dict(zip(record.chunks, zip(first, second, strict=True), strict=True))
        return sum(
            tensor.share(block) * np.dot(*map(block.of, arrays[block.chunk]))
            for tensor in (record.f, record.v)
            for block in tensor.blocks
        )

    def term(self, record, labels):
        """Some permutations of a tensor, each with a factor, a range and perhaps weights."""
        total = None
        for _ in range(self.rng.integers(1, 3)):
            term = (record.f if len(labels) == 2 else record.v)[self.shuffled(labels)]
            term = self.disguised(term, labels)
            total = term if total is None else total + term
        return total

    def shuffled(self, labels):
        return "".join(self.rng.permutation(list(labels)))

    def disguised(self, term, labels):
        o, (first, second, *_) = self.orbitals, self.shuffled(labels)
        if self.rng.random() < 0.6:
            term = (o.nu[first] - o.eta[second] @ o.half[first]) * term
        if self.rng.random() < 0.3:
            term = term.within(**{second: [o.holes, o.particles][self.rng.integers(2)]})
        return float(self.rng.normal()) * term

    def add(self, term, labels):
        for _ in range(self.rng.integers(1, 3)):
            target = self.out.f if len(labels) == 2 else self.out.v
            target[self.shuffled(labels)] += self.disguised(term, labels)

    def forward(self, x, c):
        out = self.zeros()
        run([self.x, self.c, self.out], [self.out.f, self.out.v], [x, c, out], self.tiling)
        return out

    def check(self):
        """The graph is linear in `x`."""
        x, c, y, bar = self.random(), self.random(), self.random(), self.zeros()
        adjoint = Adjoint([self.out.f, self.out.v], [self.x])
        records = [self.c, adjoint.bar(self.out), adjoint.bar(self.x)]
        run(records, adjoint.outputs, [c, y, bar], self.tiling)
        expected = self.dot(self.forward(x, c), y)
        assert abs(expected) > 1e-3
        assert self.dot(x, bar) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(k, marks=pytest.mark.thorough) for k in range(3, 10))]
)
def test_the_adjoint_of_a_random_graph_is_its_transpose(seed):
    world = World(seed, order=(1, 4)[seed % 2], tiles=(0, 2, 3)[seed // 2 % 3])
    for index in world.rng.choice(len(PRODUCTS), 2, replace=False):
        left, right = world.rng.permutation(PRODUCTS[index]).tolist()
        product = world.term(world.x, left) * world.term(world.c, right)
        free = "".join(x for x in left + right if (x in left) != (x in right))
        world.add(product, free)
        nested = world.disguised(product, free) * world.c.f[free[0] + "z"]
        world.add(nested, "z" + free[1:])
    world.add(world.term(world.x, "pqrs"), "pqrs")
    world.check()


@pytest.mark.parametrize("order", [1, 4])
def test_packed_and_fused_products_have_adjoints(order, monkeypatch):
    monkeypatch.setattr("ctgpu._engine.products._WORTH_PACKING", 0)
    world = World(1, order)
    x, c, z, pair = world.x.v, world.c.v, world.out.v, world.orbitals.box("uw")
    z["pqij"] += paired(x["pqkl"] + 2 * x["qpkl"], c["klij"], "kl", "ij")
    z["pqij"] += paired(c["pqgh"] - c["qpgh"], x["ghij"], "gh", "ij")
    z["pqij"] += paired(x["pqub"], c["ubij"], "pq", "ij")
    left, right = fused(x["pqxy"], "pqxy", pair, "A"), fused(c["uwxy"], "uwxy", pair, "A")
    z["pquw"] += unfused(fused(left * right, "pquw", pair, "B"), "pqB", pair, "wu")
    world.check()


def test_an_opened_weight_gives_the_elements_off_the_diagonal():
    world = World(2, order=1)
    o, f, g = world.orbitals, world.x.f, world.c.f
    world.out.f["ps"] += o.eta["s"] * (f["pq"] * ((o.nu["q"] - o.eta["s"]) * g["qs"]))
    record = Record()
    bar = Tensor({}, [record.block(layout((o.active,), (o.active,)))])
    adjoint = Adjoint([world.out.f], [], Opening(bar, {o.nu: 1.0, o.eta: -1.0}))
    arrays = [world.random() for _ in range(3)]
    found = np.zeros(o.active.size**2)
    records = [world.x, world.c, adjoint.bar(world.out), record]
    run(records, adjoint.outputs, [*arrays, [found]], world.tiling)

    def dense(arrays):
        matrix = np.zeros((o.all.size,) * 2)
        for block in f.blocks:
            at = np.ix_(*(space.positions(o.all) for space in block.layout.spaces))
            matrix[at] = matrix.T[at] = block.layout.to_dense(block.of(arrays[0]))
        return matrix

    def value(change):
        nu, at = np.diag(o.nu.values[0]), o.active.positions(o.all)
        nu[np.ix_(at, at)] += change
        (a, b, y), eta = map(dense, arrays), np.eye(len(nu)) - nu
        return np.vdot(y, a @ (nu @ b - b @ eta) @ eta)

    change = world.rng.normal(size=(o.active.size,) * 2)
    change += change.T
    assert found @ change.ravel() == pytest.approx((value(change) - value(-change)) / 2)


def test_a_weight_on_a_slice_is_not_opened():
    world = World(0, order=1)
    o = world.orbitals
    thin = (o.nu["q"] * world.x.f["pq"]).within(q=o.active.slice(0, 1))
    world.out.f["ps"] += thin * world.c.f["qs"]
    bar = Tensor({}, [Record().block(layout((o.active,), (o.active,)))])
    with pytest.raises(ValueError, match="slice"):
        Adjoint([world.out.f], [], Opening(bar, {o.nu: 1.0}))
