"""The orbital spaces, the labels that run over them, and the occupation weights."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ctgpu._engine.spaces import Space
from ctgpu._engine.terms import Weight


class Orbitals:
    """Labels:

    m n       core                  i j k l   holes: core and active
    u w x y   active                a b       particles: active and virtual
    e f g h   virtual               p q r s   any
    """

    def __init__(
        self,
        n_core: Sequence[int],
        n_active: Sequence[int],
        n_virtual: Sequence[int],
        occupations: NDArray[np.float64] | None = None,
    ) -> None:
        """Plans that are only to be counted need no `occupations`."""
        self.order = len(n_core)
        edges = np.cumsum([[0] * self.order, n_core, n_active, n_virtual], axis=0)
        cuts = tuple(map(tuple, edges.tolist()))
        self.core, self.active, self.virtual = (Space(cuts[k], cuts[k + 1], cuts) for k in range(3))
        self.holes = Space(cuts[0], cuts[2], cuts)
        self.particles = Space(cuts[1], cuts[3], cuts)
        self.all = Space(cuts[0], cuts[3], cuts)
        spaces = (self.core, self.active, self.virtual, self.holes, self.particles, self.all)
        letters = ("mn", "uwxy", "efgh", "ijkl", "ab", "pqrs")
        self.ranges = {x: s for group, s in zip(letters, spaces, strict=True) for x in group}

        filled = np.zeros(self.all.size) if occupations is None else occupations / 2
        self.nu = Weight(self._by_irrep(filled), self.holes, self.core)
        """The occupation of a spin orbital."""
        self.eta = Weight(self._by_irrep(1 - filled), self.particles, self.virtual)
        """One minus the occupation."""
        self.half = self.halving(self.holes)
        """1/2 on holes and 1 on virtuals: counts a pair once if its first orbital is a hole."""

    def halving(self, space: Space) -> Weight:
        """1/2 on some orbitals, and 1 on the others."""
        values = np.ones(self.all.size)
        values[space.positions(self.all)] = 0.5
        ones = self.virtual if space <= self.holes else self.virtual.slice(0, 0)
        return Weight(self._by_irrep(values), self.all, ones)

    def occupy(self, occupations: NDArray[np.float64]) -> None:
        """Take other occupations, so that the plans of one state serve the next."""
        self.nu.assign(self._by_irrep(occupations / 2))
        self.eta.assign(self._by_irrep(1 - occupations / 2))

    def _by_irrep(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        table = np.zeros((self.order, max(self.all.dims)))
        table[np.arange(table.shape[1]) < np.array(self.all.dims)[:, None]] = values
        return table

    def box(self, labels: str) -> tuple[Space, ...]:
        """The spaces of some labels."""
        return tuple(self.ranges[x] for x in labels)
