"""Two-electron integrals over the working orbitals."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import df

from ctgpu._arrays import Index, Real
from ctgpu._backends.base import Array, Backend
from ctgpu._errors import InputError
from ctgpu._reference.eri.fine_fit import fine_basis, is_rule
from ctgpu._reference.eri.four_index import FourIndex
from ctgpu._reference.eri.on_device import Halves, fitted_factors
from ctgpu._reference.eri.repulsion import Direct, Fitted, Stored
from ctgpu._reference.eri.three_index import transformed_factors
from ctgpu._reference.problem import Pairs
from ctgpu._reference.source import RawReference
from ctgpu._reference.symmetry import BasisSymmetry


@dataclass(eq=False)
class ExactIntegrals:
    """Exact integrals, transformed from the source's at each call."""

    repulsion: Stored | Direct
    orbitals: Real
    irreps: Index
    symmetry: BasisSymmetry
    n_fitting: int = 0

    @cached_property
    def _transform(self) -> FourIndex:
        return FourIndex(self.repulsion, self.orbitals, self.irreps, self.symmetry)

    def pairs(self, p: Index, q: Index, among: Pairs | None = None) -> Real:
        return self._transform(p, q, among)

    def halves(self, backend: Backend, room: int) -> Halves:
        """The transformation on a GPU, in `room` bytes of its memory."""
        return Halves(backend, self.repulsion, self.orbitals, self.symmetry, room)

    def factors(self, backend: Backend | None = None, among: Pairs | None = None) -> Array:
        raise TypeError("Exact integrals have no factors.")


@dataclass(frozen=True, eq=False)
class Fit:
    """A density fit that may not have been computed yet."""

    size: int
    build: Callable[[], Fitted]
    description: str


@dataclass(eq=False)
class FittedIntegrals:
    """Fitted integrals, transformed from the atomic orbitals' at each call."""

    build: Callable[[], Fitted]
    orbitals: Real
    irreps: Index
    symmetry: BasisSymmetry
    n_fitting: int

    def pairs(self, p: Index, q: Index, among: Pairs | None = None) -> Real:
        raise TypeError("Fitted integrals are read through their factors.")

    def factors(self, backend: Backend | None = None, among: Pairs | None = None) -> Array:
        c = self.orbitals
        if backend is not None and not backend.on_host:
            return fitted_factors(backend, self.build(), c, self.n_fitting, among)
        p, q = among or np.tril_indices(c.shape[1])
        return transformed_factors(self.build().with_df, c, self.n_fitting, p, q)

    def read_twice(self) -> FittedIntegrals:
        """The same, but the fit that one call computes is held for the next, and no longer."""
        held: list[Fitted] = []

        def build() -> Fitted:
            if held:
                return held.pop()
            held.append(self.build())
            return held[0]

        return replace(self, build=build)


def choose_fit(source: RawReference, density_fit: Any) -> Fit | None:
    """The fit that the `density_fit` option asks for, or None for exact integrals."""
    if isinstance(density_fit, np.bool_):
        density_fit = bool(density_fit)
    if density_fit is not None and not isinstance(density_fit, bool | str | dict):
        raise InputError(
            f"density_fit must be None, True, False or an auxiliary basis, not {density_fit!r}."
        )
    own = source.repulsion
    if is_rule(density_fit):
        density_fit = (str(density_fit).lower() == "auto" and isinstance(own, Fitted)) or "fine"
    if isinstance(own, Fitted):
        if density_fit is False:
            raise InputError(
                "density_fit=False, but the reference is density-fitted. Leave the option out to "
                "use its integrals, or compute the reference with exact ones."
            )
        if density_fit is None or density_fit is True:
            return Fit(own.with_df.get_naoaux(), lambda: own, "the reference's own")
    elif density_fit is None or density_fit is False:
        return None
    if not can_be_fitted(source):
        raise InputError(
            "density_fit needs a molecule's own integrals, and this reference has given ones "
            "(a record, a FCIDUMP or a model in mf._eri). Leave the option out."
        )
    return _new_fit(source.mol, density_fit)


def can_be_fitted(source: RawReference) -> bool:
    """Whether a source's integrals are those of a molecule."""
    own = source.repulsion
    return source.mol is not None and (not isinstance(own, Stored) or own.belongs_to(source.mol))


def _new_fit(molecule: Any, basis: Any) -> Fit:
    mol = molecule.copy(deep=False)
    mol.verbose = 0
    try:
        with warnings.catch_warnings():  # where a set lacks an element, PySCF suggests a package
            warnings.filterwarnings("ignore", "Basis may be available")
            auxbasis = df.make_auxbasis(mol, mp2fit=True) if basis is True else basis
        auxbasis = fine_basis(mol) if is_rule(basis) else auxbasis
        auxmol = df.make_auxmol(mol, auxbasis)
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"density_fit={basis!r} is not an auxiliary basis that PySCF has for these atoms. "
            "Name another, such as 'cc-pvtz-ri', or use True to have one chosen."
        ) from error
    bare = {mol.bas_atom(i) for i in range(mol.nbas)} - {
        auxmol.bas_atom(i) for i in range(auxmol.nbas)
    }
    if bare:
        symbols = ", ".join(sorted({mol.atom_symbol(atom) for atom in bare}))
        raise InputError(f"The auxiliary basis in density_fit has no functions for {symbols}.")
    choices = auxbasis.values() if isinstance(auxbasis, dict) else [auxbasis]
    names = sorted({name if isinstance(name, str) else "generated" for name in choices})
    return Fit(auxmol.nao, lambda: Fitted(df.DF(mol, auxbasis)), ", ".join(names))
