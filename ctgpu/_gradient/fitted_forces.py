"""What a density of the fitted two-electron integrals adds to the derivatives."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import df, lib
from pyscf.ao2mo.outcore import balance_partition

from ctgpu._arrays import Index, Real, pair
from ctgpu._engine.layout import Layout
from ctgpu._engine.spaces import Space
from ctgpu._gradient.coverage import UncoveredError
from ctgpu._gradient.exact_forces import Separable, pair_orbitals
from ctgpu._theory.orbitals import Orbitals

_CHUNK = 1 << 21
"""Elements that are unpacked at a time."""


def fitting_molecule(with_df: Any) -> Any:
    """The auxiliary basis of a PySCF density-fitting object, be it built or not."""
    return with_df.auxmol or df.make_auxmol(with_df.mol, with_df.auxbasis)


class FittedDensity:
    """The factors `B[Q, μ >= ν]` of `(μν|λσ) = Σ B[Q,μ,ν] B[Q,λ,σ]`, and the derivative by them.

    No density with four indices is formed.
    """

    def __init__(self, mol: Any, auxmol: Any) -> None:
        self.mol, self.auxmol = mol, auxmol
        try:
            self.root = scipy.linalg.cholesky(auxmol.intor("int2c2e", hermi=1), lower=True)
        except np.linalg.LinAlgError:
            raise UncoveredError("the auxiliary basis is linearly dependent") from None
        self.factors = self._solved(df.incore.aux_e2(mol, auxmol, aosym="s2ij").T, "N")
        self.bar = np.zeros_like(self.factors)

    def _solved(self, rows: Real, trans: str) -> Real:
        """`root⁻¹ rows` or, with "T", `root⁻ᵀ rows`, in the memory of `rows`."""
        flipped = int(trans == "N")
        solve = scipy.linalg.blas.dtrsm
        return solve(1.0, self.root, rows.T, side=1, lower=1, trans_a=flipped, overwrite_b=1).T

    def slices(self) -> Iterator[slice]:
        """The fitting functions, a few at a time."""
        step = max(_CHUNK // self.mol.nao**2, 1)
        return (slice(k, k + step) for k in range(0, len(self.factors), step))

    def orbital_derivative(self) -> Real:
        """`X[ν,μ]`, with which the terms change by `tr(δCᵀ X S C)` when the orbitals do."""
        n = self.mol.nao
        found = np.zeros((n, n))
        for at in self.slices():
            b, bar = (lib.unpack_tril(x[at]).reshape(-1, n) for x in (self.factors, self.bar))
            found += 2 * b.T @ bar
        return found

    def _add_separable(self, separable: Separable) -> None:
        left, right = (np.concatenate(x) for x in (separable.coulomb, separable.coulomb[::-1]))
        left, right = left.reshape(len(left), -1), lib.pack_tril(right)
        for at in self.slices():
            b = lib.unpack_tril(self.factors[at])
            self.bar[at] += (b.reshape(len(b), -1) @ left.T) @ right
            for x, y in separable.exchange:
                half = x @ b @ y
                self.bar[at] -= lib.pack_tril(half + half.swapaxes(1, 2)) / 2

    def forces(self, separable: Separable | None) -> Real:
        """The derivative of the integrals by the nuclei, times this density and the `separable`.

        That uses the object up.
        """
        if separable is not None:
            self._add_separable(separable)
        mol, auxmol, n = self.mol, self.auxmol, self.mol.nao
        three, fits = self._solved(self.bar, "T"), self._solved(self.factors, "T")
        del self.bar, self.factors
        fits *= 2.0 - np.equal(*np.tril_indices(n))
        two = fits @ three.T
        by_fitting = np.einsum("xPR,PR->Px", auxmol.intor("int2c2e_ip1"), two + two.T) / 2
        by_function, starts = np.zeros((n, 3)), auxmol.ao_loc
        for first, last, _ in balance_partition(starts, max(_CHUNK // n**2, 16)):
            at, shells = slice(starts[first], starts[last]), (0, mol.nbas, 0, mol.nbas, first, last)
            integrals = df.incore.aux_e2(mol, auxmol, "int3c2e_ip1", shls_slice=shells)
            part = 2 * np.einsum("xmnP,Pnm->Pmx", integrals, lib.unpack_tril(three[at]))
            by_function -= part.sum(axis=0)
            by_fitting[at] += part.sum(axis=1)  # moving all three centres changes nothing
        return _by_atom(mol, by_function) + _by_atom(auxmol, by_fitting)


def _by_atom(mol: Any, values: Real) -> Real:
    return np.array([values[start:stop].sum(axis=0) for *_, start, stop in mol.aoslice_by_atom()])


class WorkingFactors:
    """A fit over the working orbitals, with its functions combined to belong to irreps."""

    def __init__(self, density: FittedDensity, coefficients: Real, orbitals: Orbitals) -> None:
        self.density, self.coefficients, self.orbitals = density, coefficients, orbitals
        n = orbitals.all.size
        self.factors = np.empty((len(density.factors), n * (n + 1) // 2))
        for at in density.slices():
            turned = coefficients.T @ lib.unpack_tril(density.factors[at]) @ coefficients
            self.factors[at] = lib.pack_tril(turned)
        self.bar = np.zeros_like(self.factors)
        self.turns: list[Real] = []
        """For each irrep the combinations, as columns. There are none without symmetry."""

    def adapted(self, space: Space) -> list[Real]:
        """The `turns` that give as many functions in each irrep as a space has."""
        irreps, turns = self.orbitals.all.irreps(), []
        product = np.bitwise_xor.outer(irreps, irreps)[np.tril_indices(len(irreps))]
        for h, count in enumerate(space.dims if len(space.dims) > 1 else ()):
            part = self.factors[:, product == h]
            turns.append(np.linalg.eigh(part @ part.T)[1][:, len(part) - count :])
        return turns

    def _pairs(self, shape: Layout) -> list[Index]:
        return [pair(p, q) for p, q in pair_orbitals(self.orbitals, shape, columns=True)]

    def block(self, shape: Layout) -> Real:
        """`B` in a layout `[Q | p q]`."""
        parts = [self.factors.take(columns, axis=1) for columns in self._pairs(shape)]
        if self.turns:
            parts = [turn.T @ part for turn, part in zip(self.turns, parts, strict=True)]
        return np.concatenate([part.ravel() for part in parts])

    def add(self, shape: Layout, bar: Real) -> None:
        """Add the derivative by such a block."""
        sides = zip(shape.matrices(bar), pair_orbitals(self.orbitals, shape, True), strict=True)
        for h, (matrix, (p, q)) in enumerate(sides):
            matrix = (self.turns[h] @ matrix if self.turns else matrix) * (1 + (p == q)) / 2
            for half in (p >= q, p < q):  # within either, no pair comes twice
                self.bar[:, pair(p, q)[half]] += matrix[:, half]

    def hand_over(self) -> None:
        """Add all that has come in to the density over the basis."""
        c = self.coefficients
        for at in self.density.slices():
            self.density.bar[at] += lib.pack_tril(c @ lib.unpack_tril(self.bar[at]) @ c.T)
