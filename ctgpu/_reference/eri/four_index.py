"""The four-index transformation, in two halves that each use the point group.

Operations that only change the signs of basis functions sort them into kinds, and make both the
orbitals and the integrals block diagonal. Those that also permute them make a symmetry-allowed
integral get the same contribution from every basis pair of an orbit. So the first half visits one
pair of each orbit, and the second forms only the allowed blocks.
"""

from __future__ import annotations

import numpy as np

from ctgpu._arrays import Index, Real, pair
from ctgpu._reference.eri.congruence import Adapted, Congruence
from ctgpu._reference.eri.repulsion import Direct, Stored
from ctgpu._reference.eri.tasks import side_by_side, task_width
from ctgpu._reference.problem import Pairs
from ctgpu._reference.symmetry import BasisSymmetry

_SMALL = 1 << 20
"""Elements below which neither threads nor several passes pay."""


def orbits(symmetry: BasisSymmetry) -> tuple[Index, Index]:
    """One packed pair of basis functions from each orbit, in ascending order, and its size."""
    moved = symmetry.permutations
    mu, nu = np.tril_indices(moved.shape[1])
    return np.unique(pair(moved[:, mu], moved[:, nu]).max(axis=0), return_counts=True)


class FourIndex:
    """From pairs of basis functions to pairs of `orbitals`, which are ordered by their `irreps`."""

    def __init__(
        self, repulsion: Stored | Direct, orbitals: Real, irreps: Index, symmetry: BasisSymmetry
    ) -> None:
        self.repulsion, self.irreps = repulsion, irreps
        self.adapted = Adapted(orbitals, irreps, symmetry)
        n = len(orbitals)
        self.mu, self.nu = np.tril_indices(n)
        self.kinds = symmetry.kinds[self.mu] ^ symmetry.kinds[self.nu]
        self.orbital_kinds = symmetry.orbital_kinds
        if isinstance(repulsion, Direct):  # a shell holds several kinds, and is computed as a whole
            self.kinds, self.orbital_kinds = 0 * self.kinds, 0 * self.orbital_kinds
        self.pairs, self.orbit = orbits(symmetry)
        self.threaded = n**4 > 16 * _SMALL

    def __call__(self, p: Index, q: Index, among: Pairs | None = None) -> Real:
        """See `Integrals.pairs`. This takes at most twice the memory of the result, or 8 MB more.

        Where they are not too many, the half-transformed integrals wait in the result's own rows.
        With `among`, they are all held beside it, so that one pass over the source will do.
        """
        r, s = among or np.tril_indices(len(self.irreps))
        width = np.bincount(self.irreps[r] ^ self.irreps[s]).max()
        widest = np.bincount(self.kinds[self.pairs]).max()
        in_place = widest <= 2 * width
        out = np.zeros((len(p), max(width, widest * in_place)))
        products = self.irreps[p] ^ self.irreps[q]
        kinds = self.orbital_kinds[p] ^ self.orbital_kinds[q]
        for kind in np.unique(kinds):
            chosen = np.flatnonzero(self.kinds[self.pairs] == kind)
            rows = np.flatnonzero(kinds == kind)
            step = len(rows) if in_place or among else max(1, max(out.size, _SMALL) // len(chosen))
            for start in range(0, len(rows), step):
                some = rows[start : start + step]
                places = some if in_place else np.arange(len(some))
                half = out if in_place else np.empty((len(some), len(chosen)))
                self._first_half(kind, chosen, p[some], q[some], half, places)
                for product in np.unique(products[some]):
                    here = products[some] == product
                    allowed = self.irreps[r] ^ self.irreps[s] == product
                    wanted = r[allowed], s[allowed]
                    self._second_half(wanted, chosen, half, places[here], out, some[here])
                del half
        return out

    def _first_half(
        self, kind: int, chosen: Index, p: Index, q: Index, half: Real, rows: Index
    ) -> None:
        """Start `half[rows]` with `(pq|μν)`, for the chosen basis pairs."""
        pairs, others = self.pairs[chosen], np.flatnonzero(self.kinds == kind)
        given = self.mu[others], self.nu[others], np.ones(len(others))
        transform = Congruence(self.adapted, *given, p, q)

        def work(batch: Index) -> None:
            values = transform(self.repulsion.columns(pairs[batch], others))
            if batch[-1] - batch[0] == len(batch) - 1:
                half[rows, batch[0] : batch[-1] + 1] = values
            else:
                half[rows[:, None], batch] = values

        # PySCF's integral code has threads of its own.
        threaded = self.threaded and isinstance(self.repulsion, Stored)
        side_by_side(work, self.repulsion.batches(pairs, task_width(len(others))), threaded)

    def _second_half(
        self, wanted: Pairs, chosen: Index, half: Real, places: Index, out: Real, rows: Index
    ) -> None:
        """Fill `out[rows]` with the `wanted` pairs, from `half[places]`."""
        pairs = self.pairs[chosen]
        given = self.mu[pairs], self.nu[pairs], self.orbit[chosen].astype(float)
        step = task_width(len(chosen))
        transform = Congruence(self.adapted, *given, *wanted)

        def work(batch: slice) -> None:
            values = transform(half[places[batch], : len(chosen)].T.copy())
            out[rows[batch], : len(values)] = values.T
            out[rows[batch], len(values) :] = 0.0

        side_by_side(work, [slice(k, k + step) for k in range(0, len(rows), step)], self.threaded)
