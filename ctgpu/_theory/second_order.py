"""Second order in the classes that have a virtual label: (N1) to (N3) of `docs/equations.md`.

It reads no integral with a pair of virtual orbitals. The classes with two virtual labels are taken
for a slice of the second at a time, so that nothing of size o²v² need be held.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from ctgpu._engine.layout import layout
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.terms import Intermediate, Sum
from ctgpu._theory.excitations import EXCITATIONS, Excitation, Part, placements
from ctgpu._theory.operators import Cumulant, Operator
from ctgpu._theory.orbitals import Orbitals
from ctgpu._theory.residual import gradient, third_order
from ctgpu._theory.third_cumulant import ThirdCumulant

EXTERNAL = {k: x for k, x in enumerate(EXCITATIONS) if "e" in x.outer}
"""The classes by their numbers. The others do not depend on the virtual orbitals."""
_SWAP = str.maketrans("ef", "fe")


def model_formula(part: Part) -> str:
    """(N1) The energy of a part's inner labels, with the Koopmans matrices `P` and `H`."""
    pairs = [row + column for row, column in zip("uwx", "pqr"[: len(part.inner)], strict=False)]
    terms = []
    for pair, label in zip(pairs, part.inner, strict=True):
        is_particle = part.labels.index(label) < len(part.labels) // 2
        others = " ".join(f"d[{other}]" for other in pairs if other != pair)
        terms.append(f"{'+ P' if is_particle else '- H'}[{pair}] {others}")
    return " ".join(terms)


class ModelBasis(Record):
    """The coefficients `[Z, inner]` of the directions in which the model is diagonal."""

    def __init__(self, orbitals: Orbitals, directions: Mapping[int, Space]) -> None:
        super().__init__()
        self.directions = directions
        self.coefficients = {
            k: [
                Tensor({}, [self.block(layout((z,), orbitals.box(part.inner)))])
                for part in EXTERNAL[k].parts
            ]
            for k, z in directions.items()
        }


class Portion(NamedTuple):
    """`y[outer, Z]` of one class. If `swapped`, its two virtual labels have changed places."""

    number: int
    swapped: bool
    y: Tensor

    @property
    def excitation(self) -> Excitation:
        return EXTERNAL[self.number]


class FirstOrder(Record):
    """The classes with one virtual label or, given a `tile` of the second, those with two."""

    def __init__(self, orbitals: Orbitals, basis: ModelBasis, tile: Space | None) -> None:
        super().__init__()
        self.orbitals, self.basis, self.tile = orbitals, basis, tile
        self.portions = []
        for k, z in basis.directions.items():
            outer = EXTERNAL[k].outer
            if ("f" in outer) == (tile is not None):
                box = tuple(tile if tile and x == "f" else orbitals.ranges[x] for x in outer)
                lopsided = tile is not None and not EXTERNAL[k].doubled
                for swapped in (False, True)[: 1 + lopsided]:
                    y = Tensor({}, [self.block(layout(box, (z,)))])
                    self.portions.append(Portion(k, swapped, y))

    def _project(self, residual: Callable[[str], Sum]) -> None:
        for portion in self.portions:
            excitation, names = portion.excitation, _SWAP if portion.swapped else {}
            tensors = self.basis.coefficients[portion.number]
            for part, coefficients in zip(excitation.parts, tensors, strict=True):
                places = placements(excitation, part)
                r = sum((x * residual(labels.translate(names)) for x, labels in places), Sum())
                portion.y[excitation.outer + "Z"] += r * coefficients["Z" + part.inner]

    def add_singly_external(
        self, h: Operator, second: Cumulant, third: ThirdCumulant | None
    ) -> None:
        """The residual at zero amplitudes, (R1) and (Q1). It reads no oovv block."""
        r1, r2 = gradient(h, second)
        if third is not None:
            r2["abij"] += third_order(h, third)
        self._project(lambda labels: (r2 if len(labels) == 4 else r1)[labels])

    def add_doubly_external(self, exchange: Sum, second: Cumulant) -> None:
        """(N2) The same from `exchange[i,j,e,f] = (ie|jf)`."""
        ranges, nu = self.orbitals.ranges, self.orbitals.nu
        v = Intermediate(ranges, "ijef", exchange.within(f=self.tile or self.orbitals.virtual))
        r = Intermediate(ranges, "efij", (nu["i"] @ nu["j"]) * (4 * v["ijef"] - 2 * v["jief"]))
        r["efxy"] += v["uwef"] * second.k["uwxy"]
        # The tile is one of `f`, so where that comes first the two electrons change places.
        self._project(lambda x: r[x if x[0] == "e" else "ef" + x[3] + x[2]])

    def add_density(self, out: Tensor) -> None:
        """(N3) `out[e,g]`, once the portions hold the amplitudes."""
        for portion in self.portions:
            rest = portion.excitation.outer[1:] + "Z"
            both = 2.0 if portion.excitation.doubled else 1.0
            out["eg"] += both * (portion.y["e" + rest] * portion.y["g" + rest])
