"""The operators of the theory, and which of their blocks are stored.

All are normal-ordered with respect to the reference, in its natural orbitals:

    C = c + f[p,q] {E^p_q} + 1/2 v[p,q,r,s] {E^pq_rs}
    T =     t1[a,i] {E^a_i} + 1/2 t2[a,b,i,j] {E^ab_ij}
"""

from __future__ import annotations

from functools import cached_property

from ctgpu._engine.layout import layout
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Block, Chunk, Record, Tensor
from ctgpu._engine.terms import Intermediate
from ctgpu._engine.tiling import Tiling
from ctgpu._theory.orbitals import Orbitals

HERMITIAN = ((1, 0),)
EXCHANGE = ((1, 0, 3, 2),)
FOURFOLD = ((1, 0, 3, 2), (2, 3, 0, 1), (3, 2, 1, 0))

TwoBody = Tensor | Intermediate
"""Coefficients that terms can read, whether or not they are stored."""


class _Stored(Record):
    def __init__(self, orbitals: Orbitals) -> None:
        super().__init__()
        self.orbitals = orbitals

    def _blocks(self, *names: str) -> list[Block]:
        """Blocks by their labels, whose first half is the matrix row."""
        boxes = [self.orbitals.box(name) for name in names]
        return [self.block(layout(b[: len(b) // 2], b[len(b) // 2 :])) for b in boxes]

    def _tensor(self, *names: str, symmetry: tuple[tuple[int, ...], ...] = ()) -> Tensor:
        return Tensor(self.orbitals.ranges, self._blocks(*names), symmetry)


class Operator(_Stored):
    """A Hermitian operator without its constant and its vvvv block.

    The first chunk starts with all that the residual reads, which is all there is if
    `residual_only`; the two-body part is then written only as `v[i,j,a,b]`. The ovvv block follows
    in chunks of its own, unless there is no `tiling`.
    """

    def __init__(
        self, orbitals: Orbitals, tiling: Tiling | None, residual_only: bool = False
    ) -> None:
        super().__init__(orbitals)
        self.f = self._tensor("ij", "ie", symmetry=HERMITIAN)
        blocks = self._blocks("ijkl", "ijke", "ijef")
        self.leading = self.f.blocks + blocks
        if not residual_only:
            self.f = Tensor(orbitals.ranges, self.f.blocks + self._blocks("ef"), HERMITIAN)
        self.head = Record([Chunk(self.chunks[0].size)])
        """The first chunk as far as this: without the ovov and ovvo blocks."""
        if not residual_only:
            blocks += self._blocks("iejf", "iefj")
        ovvv = []
        if tiling is not None and not residual_only:
            virtual = orbitals.virtual
            for k, tile in enumerate(tiling.tiles or [orbitals.holes]):
                self.chunk(tiling.owner(k), tiling.stages_tile(k))
                shape = layout((tile, virtual), (virtual, virtual))
                ovvv.append(self.block(shape, tile=bool(tiling.tiles)))
        self.v = Tensor(orbitals.ranges, blocks + ovvv, FOURFOLD, "ijab" * residual_only)
        self._parts = blocks, ovvv

    @classmethod
    def singly_external(cls, orbitals: Orbitals) -> Operator:
        """The start of any operator: its blocks with at most one virtual label."""
        self = cls(orbitals, None, residual_only=True)
        *blocks, oovv = self.v.blocks
        self.v, self.chunks[0].size = Tensor(orbitals.ranges, blocks, FOURFOLD), oovv.offset
        return self

    @cached_property
    def parts(self) -> list[Tensor]:
        """`v` without its ovvv block, and then that block alone, if there is one."""
        return [Tensor(self.orbitals.ranges, part, FOURFOLD) for part in self._parts if part]


class Amplitudes(_Stored):
    """An excitation operator. Its all-active part is zero."""

    def __init__(self, orbitals: Orbitals) -> None:
        super().__init__(orbitals)
        self.t1 = self._tensor("ai")
        self.t2 = self._tensor("abij", symmetry=EXCHANGE)


class Ladder(_Stored):
    """An operator's vvvv block times t2: `z[e,f,i,j] + z[f,e,j,i] = v[e,f,g,h] t2[g,h,i,j]`."""

    def __init__(self, orbitals: Orbitals) -> None:
        super().__init__(orbitals)
        self.z = Tensor(
            orbitals.ranges,
            [self.block(layout(orbitals.box("ij"), orbitals.box("ef")), (2, 3, 0, 1))],
        )


class SinglesFactors(_Stored):
    """`v[p,q,g,s] t1[g,i]`, through which the next operator's vvvv block meets t1: (C11)."""

    def __init__(self, orbitals: Orbitals) -> None:
        super().__init__(orbitals)
        self.single = self._tensor("iejf", "iefj", "ijef")
        self.double = self._tensor("ijke")


class Cumulant(_Stored):
    """A four-fold symmetric density over one space: the two-body cumulant or its stand-in."""

    def __init__(self, orbitals: Orbitals, space: Space) -> None:
        super().__init__(orbitals)
        self.space = space
        self.k = Tensor({}, [self.block(layout((space, space), (space, space)))])
