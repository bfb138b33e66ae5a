"""The eight classes of excitations, their overlaps, and the map between them and the amplitudes.

A class has *outer* labels, on which its overlap does not depend, and *inner* ones. An overlap is
written with the inner labels `u w x` of the row and `p q r` of the column, in terms of the
Kronecker delta `d` and the spin-summed active densities `D1`, `D2` and `D3`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ctgpu._engine.layout import layout
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.terms import Intermediate
from ctgpu._theory.operators import Amplitudes, Operator
from ctgpu._theory.orbitals import Orbitals


class Part(NamedTuple):
    """The operators `E^p_i` or `E^pq_ij` with these labels.

    Exchanging the two holes, or the two particles, turns each into the one of part `partner` that
    has the inner labels `exchanged`. Without that they are their own partners.
    """

    labels: str
    inner: str
    partner: int | None = None
    exchanged: str = ""


@dataclass(frozen=True)
class Excitation:
    """One class."""

    name: str
    outer: str
    parts: tuple[Part, ...]
    overlap: Mapping[tuple[int, int], str]
    """The upper triangle of blocks between the parts."""
    threshold: str
    """Which threshold applies: "tau_s" or "tau_d"."""
    ordering: Mapping[int, str] = field(default_factory=dict)
    """The singles (rows) that normal ordering adds to the doubles (columns) of each part."""
    twins: str = ""
    """Two outer labels whose exchange adds the factor `2 - exchange` to the overlap."""
    doubled: bool = False
    """Whether the outer labels run over each pair twice."""

    @property
    def has_singles(self) -> bool:
        """Whether the first part is one-body."""
        return len(self.parts[0].labels) == 2

    @property
    def is_cubic(self) -> bool:
        """Whether the overlap has three inner labels on each side."""
        return len(self.parts[-1].inner) == 3


EXCITATIONS = (
    Excitation(
        "a→v, aa→av",
        outer="e",
        parts=(Part("eu", "u"), Part("euwx", "uwx", 1, "uxw")),
        overlap={(0, 0): "D1[up]", (0, 1): "D2[upqr]", (1, 1): "d[up] D2[wxqr] + D3[wxpqur]"},
        ordering={1: "1/2 D1[pq] d[ur] - D1[pr] d[uq]"},
        threshold="tau_s",
    ),
    Excitation(
        "c→v, ca→av",
        outer="em",
        parts=(Part("em", ""), Part("eumw", "uw", 2, "uw"), Part("euwm", "uw", 1, "uw")),
        overlap={
            (0, 0): "2",
            (0, 1): "2 D1[pq]",
            (0, 2): "- D1[pq]",
            (1, 1): "2 d[up] D1[wq] + 2 D2[wpuq]",
            (1, 2): "- d[up] D1[wq] - D2[wpuq]",
            (2, 2): "2 d[up] D1[wq] - D2[wpqu]",
        },
        ordering={1: "- D1[pq]", 2: "1/2 D1[pq]"},
        threshold="tau_s",
    ),
    Excitation(
        "cc→av",
        outer="emn",
        parts=(Part("eumn", "u"),),
        overlap={(0, 0): "2 d[up] - D1[up]"},
        twins="mn",
        threshold="tau_s",
    ),
    Excitation(
        "c→a, ca→aa",
        outer="m",
        parts=(Part("um", "u"), Part("uwmx", "uwx", 1, "wux")),
        overlap={
            (0, 0): "2 d[up] - D1[up]",
            (0, 1): "2 d[up] D1[qr] - d[uq] D1[pr] - D2[pqur]",
            (1, 1): "2 d[up] d[wq] D1[xr] - d[wp] d[uq] D1[xr] + 2 d[up] D2[xqwr]"
            " - d[wp] D2[xqur] - d[wq] D2[xpru] - d[uq] D2[xpwr] - D3[xpqwur]",
        },
        ordering={1: "1/2 D1[pr] d[uq] - D1[qr] d[up]"},
        threshold="tau_s",
    ),
    Excitation(
        "aa→vv",
        outer="ef",
        parts=(Part("efuw", "uw", 0, "wu"),),
        overlap={(0, 0): "D2[uwpq]"},
        doubled=True,
        threshold="tau_d",
    ),
    Excitation(
        "ca→vv",
        outer="efm",
        parts=(Part("efmu", "u"),),
        overlap={(0, 0): "D1[up]"},
        twins="ef",
        threshold="tau_d",
    ),
    # The second hole counts as an inner label, so that this class has the shape of the others.
    Excitation(
        "cc→vv",
        outer="efm",
        parts=(Part("efmn", "n"),),
        overlap={(0, 0): "2 d[up]"},
        twins="ef",
        doubled=True,
        threshold="tau_d",
    ),
    Excitation(
        "cc→aa",
        outer="mn",
        parts=(Part("uwmn", "uw", 0, "wu"),),
        overlap={
            (0, 0): "4 d[up] d[wq] - 2 d[uq] d[wp] - 2 d[up] D1[wq] - 2 d[wq] D1[up]"
            " + d[uq] D1[wp] + d[wp] D1[uq] + D2[uwpq]"
        },
        doubled=True,
        threshold="tau_d",
    ),
)

CUMULANT_D3 = (
    "D1[03] K[1245] + D1[14] K[0235] + D1[25] K[0134] - 1/2 D1[04] K[1235] - 1/2 D1[13] K[0245]"
    " - 1/2 D1[05] K[1243] - 1/2 D1[23] K[0154] - 1/2 D1[15] K[0234] - 1/2 D1[24] K[0135]"
)
"""`D3[012345]` without its cumulant, where `K = D2 - 2/3 G`."""


def is_contracted(orbitals: Orbitals, excitation: Excitation, strong: bool) -> bool:
    """Strong contraction applies only to the classes whose overlap would be of size a⁶."""
    return strong and excitation.is_cubic and orbitals.active.size > 0


def directions(orbitals: Orbitals, excitation: Excitation, strong: bool) -> Space:
    """Room for the orthonormal directions of a class. Those that are dropped stay zero.

    A strongly contracted class has one for each outer orbital.
    """
    if any(not space.size for space in orbitals.box(excitation.outer)):
        return Space.of([0] * orbitals.order)
    if is_contracted(orbitals, excitation, strong):
        return orbitals.ranges[excitation.outer]
    groups = (layout((orbitals.all,), orbitals.box(p.inner)).columns for p in excitation.parts)
    return Space.of([sum(dims) for dims in zip(*(g.dims for g in groups), strict=True)])


class Coordinates(Record):
    """A vector of the solver: `y[outer, Z]` for each class."""

    def __init__(self, orbitals: Orbitals, spaces: Sequence[Space]) -> None:
        super().__init__()
        self.classes = [
            Tensor({}, [self.block(layout(orbitals.box(excitation.outer), (space,)))])
            for excitation, space in zip(EXCITATIONS, spaces, strict=True)
        ]


class Basis(Record):
    """For each class, the coefficients `[Z, inner]` of its directions and their shift `[Z, Y]`."""

    def __init__(self, orbitals: Orbitals, spaces: Sequence[Space]) -> None:
        super().__init__()
        self.coefficients = [
            [Tensor({}, [self.block(layout((z,), orbitals.box(p.inner)))]) for p in x.parts]
            for x, z in zip(EXCITATIONS, spaces, strict=True)
        ]
        self.shifts = [Tensor({}, [self.block(layout((z,), (z,)))]) for z in spaces]


def contract_strongly(out: Basis, h: Operator) -> None:
    """The coefficients with which H itself holds the operators of the large classes."""
    for excitation, tensors in zip(EXCITATIONS, out.coefficients, strict=True):
        if is_contracted(h.orbitals, excitation, strong=True):
            for part, tensor in zip(excitation.parts, tensors, strict=True):
                source = h.f if len(part.labels) == 2 else h.v
                tensor[excitation.outer + part.inner] += source[part.labels]


def placements(excitation: Excitation, part: Part) -> list[tuple[float, str]]:
    """The factors and labels with which `y * coefficients` enters the amplitudes."""
    scale = 0.5**0.5 if excitation.doubled else 1.0
    if not excitation.twins:
        return [(scale, part.labels)]
    exchanged = part.labels.translate(str.maketrans(excitation.twins, excitation.twins[::-1]))
    # The inverse square root of 2 - exchange, whose eigenvalues are 1 and 3.
    return [(scale * (1 + 3**-0.5) / 2, part.labels), (scale * (1 - 3**-0.5) / 2, exchanged)]


def expand(out: Amplitudes, y: Coordinates, basis: Basis) -> None:
    """`T = sum(y * direction)`."""
    for excitation, block, parts in zip(EXCITATIONS, y.classes, basis.coefficients, strict=True):
        for part, coefficients in zip(excitation.parts, parts, strict=True):
            term = block[excitation.outer + "Z"] * coefficients["Z" + part.inner]
            for factor, labels in placements(excitation, part):
                (out.t1 if len(labels) == 2 else out.t2)[labels] += factor * term


def project(
    out: Coordinates, gradient: tuple[Intermediate, Intermediate], y: Coordinates, basis: Basis
) -> None:
    """The gradient along each direction, plus the level shift times `y`."""
    for k, excitation in enumerate(EXCITATIONS):
        block, outer = out.classes[k], excitation.outer
        for part, coefficients in zip(excitation.parts, basis.coefficients[k], strict=True):
            r = gradient[len(part.labels) // 4]
            first, *others = (factor * r[labels] for factor, labels in placements(excitation, part))
            block[outer + "Z"] += sum(others, first) * coefficients["Z" + part.inner]
        block[outer + "Z"] += y.classes[k][outer + "Y"] * basis.shifts[k]["ZY"]
