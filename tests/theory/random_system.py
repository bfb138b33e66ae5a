"""Random integrals, densities and amplitudes with point-group symmetry, dense and in blocks."""

from types import SimpleNamespace

import numpy as np

from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._backends.team import Team
from ctgpu._engine.machine import Machine
from ctgpu._engine.tiling import Tiling
from ctgpu._equations import integrals
from ctgpu._equations.bare import Bare
from ctgpu._equations.cumulants import cumulants, mean_field
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import DOUBLE
from ctgpu._equations.shape import Shape
from ctgpu._equations.sources import Factors
from ctgpu._equations.transformation import Transformation
from ctgpu._theory.orbitals import Orbitals


class RandomSystem:
    """`counts` gives the core, active and virtual orbitals of each irrep."""

    def __init__(self, counts, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        spaces = Orbitals(*counts)
        self.n = n = spaces.all.size
        self.irreps = spaces.all.irreps()
        core, active, holes, particles = (self.mask(spaces, x) for x in "muia")
        self.occupations = 2.0 * core + active * rng.uniform(0, 2, n)
        self.orbitals = Orbitals(*counts, self.occupations)

        self.d1 = np.diag(self.occupations)
        cumulant = self.random(active, active, active, active)
        cumulant += cumulant.transpose(2, 3, 0, 1)
        self.d2 = mean_field(self.occupations) + 0.1 * (cumulant + cumulant.transpose(1, 0, 3, 2))
        self.dm2 = self.d2[np.ix_(*[active] * 4)]

        pair = self.irreps[:, None] ^ self.irreps
        b = np.array([rng.normal(size=(n, n)) * (pair == h) for h in [*range(spaces.order)] * 3])
        self.b = 0.3 * (b + b.transpose(0, 2, 1))
        self.v = np.einsum("Qpr,Qqs->pqrs", self.b, self.b)
        self.h = self.random(*[np.ones(n)] * 2)
        self.h += self.h.T

        self.t1 = 0.1 * self.random(particles, holes) * ~np.outer(active, active)
        t2 = 0.05 * self.random(particles, particles, holes, holes)
        t2[np.ix_(*[active] * 4)] = 0
        self.t2 = t2 + t2.transpose(1, 0, 3, 2)

    def mask(self, orbitals, label):
        return np.isin(np.arange(self.n), orbitals.ranges[label].positions(orbitals.all))

    def random(self, *masks):
        product, allowed = 0, 1
        for irreps, mask in zip(
            np.ix_(*[self.irreps] * len(masks)),
            np.ix_(*[np.asarray(m, float) for m in masks]),
            strict=True,
        ):
            product, allowed = product ^ irreps, allowed * mask
        return self.rng.normal(size=(self.n,) * len(masks)) * allowed * (product == 0)

    def normal_ordered(self, one, two):
        """The one-body part of a vacuum-ordered operator, once it is normal-ordered."""
        return one + np.einsum("k,pkqk->pq", self.occupations, two - two.swapaxes(2, 3) / 2)

    def part(self, block, dense):
        positions = [space.positions(self.orbitals.all) for space in block.layout.spaces]
        return dense.transpose(block.axes)[np.ix_(*positions)]

    def pairs(self, p, q, among=None):
        r, s = np.tril_indices(self.n)
        rows = np.zeros((len(p), len(r)))
        for row, i, j in zip(rows, p, q, strict=True):
            allowed = self.irreps[r] ^ self.irreps[s] == self.irreps[i] ^ self.irreps[j]
            row[: allowed.sum()] = self.v[i, r, j, s][allowed]
        return rows

    def transformation(
        self, decomposition="mk", tiles=0, fitted=False, batch=None, backend=None, **method
    ):
        source = SimpleNamespace(pairs=self.pairs)
        problem = SimpleNamespace(fock=self.normal_ordered(self.h, self.v), integrals=source)
        factors = (
            Factors(lambda _, at: self.b[:, *at].copy(), self.orbitals, Team()) if fitted else None
        )
        shape = Shape(
            self.orbitals, factors and factors.space, decomposition, strong=False, **method
        )
        plans = Plans(shape, Tiling(tuple(self.orbitals.holes.split(tiles)), staged=tiles == 3))
        machine = Machine(backend or NumpyBackend(), Team())
        moves = integrals.transfers(plans)
        bare, virtuals = integrals.load(machine, plans, moves, problem, factors, batch)
        everything = [*plans.in_double(), *plans.in_single(), plans.gradient]
        machine.reserve(*(8 * max(getattr(p, x) for p in everything) for x in ("scratch", "kept")))
        self.cumulant, contracted = cumulants(machine, plans, self.occupations, self.dm2)
        series = Transformation(machine, Bare(machine, plans, bare, virtuals), contracted)
        t = plans.amplitudes
        for tensor, dense in (t.t1, self.normal_ordered(self.t1, self.t2)), (t.t2, self.t2):
            block = tensor.blocks[0]
            block.of(series.t[DOUBLE][0])[:] = block.layout.from_dense(self.part(block, dense))
        return series
