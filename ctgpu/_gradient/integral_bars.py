"""Takes the bars of the bare operator's blocks back to the integrals that they are made from."""

from __future__ import annotations

import numpy as np

from ctgpu._arrays import Real
from ctgpu._engine.adjoint import adjoint_plan
from ctgpu._engine.machine import Arrays, Machine
from ctgpu._engine.tensors import Block
from ctgpu._equations.integrals import transfers
from ctgpu._equations.plans import Plans
from ctgpu._equations.slabs import FittedVirtuals
from ctgpu._gradient.exact_forces import ExactDensity
from ctgpu._gradient.fitted_forces import WorkingFactors


class IntegralBars:
    """Each rank handles its own blocks, and the first also those that all ranks have."""

    def __init__(self, machine: Machine, plans: Plans, operator: Arrays, virtuals: Arrays) -> None:
        self.machine, self.plans = machine, plans
        chunks = plans.operator.chunks + plans.virtuals.chunks
        self.arrays = dict(zip(chunks, operator + virtuals, strict=True))

    def _on_host(self, block: Block) -> Real:
        part = block.of(self.arrays[block.chunk])
        return np.array(part if block.chunk.staged else self.machine.backend.download(part), float)

    def _is_mine(self, block: Block) -> bool:
        return (block.chunk.owner or 0) == self.plans.rank

    def fock(self) -> Real:
        """The derivative by the Fock matrix, over the working orbitals."""
        every = self.plans.orbitals.all
        matrix = np.zeros((every.size, every.size))
        for block in self.plans.operator.f.blocks:
            at = np.ix_(*(space.positions(every) for space in block.layout.spaces))
            matrix[at] = matrix.T[at] = block.layout.to_dense(self._on_host(block)) / 2
        return matrix

    def add_to(self, density: ExactDensity | WorkingFactors) -> None:
        """Add those by the two-electron integrals, or by their factors."""
        machine, plans, backend, v = (
            self.machine,
            self.plans,
            self.machine.backend,
            self.plans.operator.v,
        )
        for plan, sources, blocks in transfers(plans):
            if not self._is_mine(blocks[0]):
                continue
            names = list(plan.records)
            back = adjoint_plan(plan, names[: len(sources)])
            given = {}
            for name, block in zip(names[len(sources) :], blocks, strict=True):
                bar = self._on_host(block)
                bar *= v.share(block) if block in v.blocks else 1.0
                given[f"{name}_bar"] = [backend.upload(bar)]
            for name, shape in zip(names, sources, strict=False):
                given[name] = given[f"{name}_bar"] = [backend.xp.zeros(shape.size)]
                if isinstance(density, WorkingFactors):  # exact integrals are not read
                    given[name] = [backend.upload(density.block(shape))]
            machine.reserve(8 * back.scratch, 0)
            machine.run(back, np.float64, **given)
            for name, shape in zip(names, sources, strict=False):
                density.add(shape, backend.download(given[f"{name}_bar"][0]))
        if isinstance(plans.virtuals, FittedVirtuals):
            for block in filter(self._is_mine, plans.virtuals.blocks):
                density.add(block.layout, self._on_host(block))
