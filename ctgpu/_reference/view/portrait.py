"""What a result remembers of its reference. Taking it is cheap, and all else waits until asked."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import comb
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.df.df_jk import _DFHF
from pyscf.fci import direct_spin1
from pyscf.mcscf import casci
from pyscf.mcscf.addons import StateSpecificFCISolver
from pyscf.mcscf.df import _DFCAS
from pyscf.soscf.newton_ah import _CIAH_SOSCF
from pyscf.x2c.sfx2c1e import SFX2C1E_SCF

from ctgpu._arrays import Index, Real
from ctgpu._errors import InputError
from ctgpu._reference.adapters.from_pyscf import _point_group
from ctgpu._reference.adapters.gpu import as_pyscf
from ctgpu._reference.adapters.pyscf_states import _roots
from ctgpu._reference.ci.wavefunction import State
from ctgpu._reference.record import Reference
from ctgpu._reference.states import (
    ci_states,
    multiplicity_of,
    orbital_irreps,
    state_weights,
    symmetry_of,
)
from ctgpu._reference.view.composition import Composition, FreeAtoms
from ctgpu._reference.view.configurations import excitation_name

_OF_A_MOLECULE = (
    *("_atm", "_bas", "_env", "_ecpbas", "_atom", "_basis", "_ecp", "_pseudo", "_built"),
    *("basis", "ecp", "cart", "charge", "spin", "nucprop"),
    *("symmetry", "groupname", "symm_orb", "irrep_id", "irrep_name"),
)
_LARGEST_HELD = 10**6
"""The CI vector of a lone state is kept up to this length."""
_FORBIDDEN, _TIE = 1e-5, 1e-6


class Shown(NamedTuple):
    """An orbital as a table shows it. Its number counts from 1."""

    number: int
    irrep: str | None
    occupation: float
    composition: Composition

    def as_dict(self) -> dict[str, Any]:
        return {
            "number": self.number,
            "irrep": self.irrep,
            "occupation": self.occupation,
            "kind": self.composition.kind,
            "character": self.composition.text(),
            "shares": [{**x._asdict(), "atoms": list(x.atoms)} for x in self.composition.shares],
        }


class NaturalSet(NamedTuple):
    """Eigenvectors of a matrix over the active orbitals, from the largest eigenvalue."""

    values: Real
    rotation: Real
    irreps: list[str | None]


@dataclass(frozen=True, eq=False)
class Portrait:
    """The molecule, orbitals and states of a reference, as plain data."""

    molecule: dict[str, Any] | None
    """The attributes of a PySCF molecule, or None for integrals alone."""
    orbitals: Real | None
    core: Index
    active: Index
    n_electrons: tuple[int, int]
    states: tuple[State | None, ...]
    """None stands for a state with no full CI vector."""
    weights: tuple[float, ...]
    energies: tuple[float, ...] = ()
    """Of the states, unless they come from a solver other than full CI."""
    orbsym: Index | None = None
    """Of the active orbitals, where there is no molecule to tell."""
    is_cas: bool = True
    states_below: int = 0
    """Of a state-specific solver: how many lower states it has passed over."""
    x2c: bool = False
    fitted: bool = False
    auxbasis: Any = None

    @cached_property
    def mol(self) -> gto.Mole | None:
        if self.molecule is None:
            return None
        mol = gto.Mole()
        vars(mol).update(self.molecule, verbose=0, atom=self.molecule["_atom"], unit="Bohr")
        return mol

    @cached_property
    def _free_atoms(self) -> FreeAtoms | None:
        return None if self.mol is None else FreeAtoms(self.mol)

    @cached_property
    def _symmetry(self) -> tuple[Index, tuple[str, ...]] | None:
        """The irreps of the active orbitals, and the names of all."""
        if self.mol is None or self.orbitals is None:
            return None if self.orbsym is None else (self.orbsym, tuple(map(str, range(8))))
        if (group := _point_group(self.mol)) is None or not len(self.active):
            return None
        metric = self.mol.intor_symmetric("int1e_ovlp")
        irreps = orbital_irreps(group, self.orbitals[:, self.active], metric)
        return None if irreps is None else (irreps, group.irrep_names)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    def in_space(self, purpose: str) -> tuple[gto.Mole, Real]:
        """The molecule and all its orbitals, for a `purpose` that cannot do without them."""
        if self.mol is None or self.orbitals is None:
            raise InputError(f"{purpose} needs atoms, and this reference has only integrals.")
        return self.mol, self.orbitals

    def natural(self, density: Real) -> NaturalSet:
        """Those of equal eigenvalue stay as near to the reference's own orbitals as they can."""
        n = len(density)
        irreps, names = self._symmetry or (np.zeros(n, dtype=np.intp), (None,))
        if np.abs(density[irreps[:, None] != irreps]).max(initial=0) > _FORBIDDEN:
            irreps, names = np.zeros(n, dtype=np.intp), (None,)
        split, rotation = density - np.diag(np.linspace(0, _TIE, n)), np.zeros((n, n))
        for irrep in np.unique(irreps):
            block = np.ix_(irreps == irrep, irreps == irrep)
            rotation[block] = np.linalg.eigh(split[block])[1]
        values = np.sum(rotation * (density @ rotation), axis=0)
        order = np.lexsort((np.arange(n) @ rotation**2, irreps, -values.round(4)))
        return NaturalSet(values[order], rotation[:, order], [names[x] for x in irreps[order]])

    def composition(self, vector: Real, occupation: float) -> Composition:
        """Of a combination of the active orbitals."""
        if self._free_atoms is None or self.orbitals is None:
            return Composition(None, [])
        return self._free_atoms.composition(self.orbitals[:, self.active] @ vector, occupation)

    def shown(self, natural: NaturalSet) -> list[Shown]:
        """The natural orbitals, which take the numbers of the active ones."""
        rows = zip(self.active, natural.irreps, natural.values, natural.rotation.T, strict=True)
        return [
            Shown(int(p) + 1, irrep, float(np.clip(value, 0, 2)), self.composition(vector, value))
            for p, irrep, value, vector in rows
        ]

    @cached_property
    def multiplicities(self) -> list[int | None]:
        return [multiplicity_of(x, len(self.active)) if x else None for x in self.states]

    @cached_property
    def irreps(self) -> list[str | None]:
        """Of the states."""
        if self._symmetry is None:
            return [None] * len(self.states)
        orbsym, names = self._symmetry
        found = [symmetry_of(x, orbsym) if x else None for x in self.states]
        return [None if irrep is None else names[irrep] for irrep in found]

    @cached_property
    def _densities(self) -> list[Real | None]:
        n = len(self.active)
        return [direct_spin1.make_rdm1(x.ci, n, x.n_electrons) if x else None for x in self.states]

    def excitation(self, origin: int, state: int) -> str | None:
        """What takes one state to another, such as `n→π*`, if that is plain."""
        before, after = self._densities[origin], self._densities[state]
        if before is None or after is None or (excited := self.states[state]) is None:
            return None
        # These are near the origin's own natural orbitals, yet set apart those that are excited.
        rotation = self.natural(0.8 * before + 0.2 * after).rotation
        occupations = np.sum(rotation * (before @ rotation), axis=0)
        kinds = [self.composition(*x).kind for x in zip(rotation.T, occupations, strict=True)]
        return excitation_name(occupations, excited, rotation, kinds) if any(kinds) else None

    @cached_property
    def dipoles(self) -> Real:
        """`<i|μ|j>` in e·bohr, with the nuclei. It is NaN where the reference cannot tell."""
        found = np.full((len(self.states), len(self.states), 3), np.nan)
        if self.mol is None or self.orbitals is None:
            return found
        with self.mol.with_common_origin((0, 0, 0)):
            r = self.mol.intor_symmetric("int1e_r")
        core, active = self.orbitals[:, self.core], self.orbitals[:, self.active]
        rest = self.mol.atom_charges() @ self.mol.atom_coords()
        rest -= 2 * np.sum(core * (r @ core), axis=(1, 2))
        r = active.T @ r @ active
        for i, j in combinations_with_replacement(range(len(self.states)), 2):
            bra, ket, spins = self.states[i], self.states[j], self.multiplicities
            if bra is None or ket is None or sum(bra.n_electrons) != sum(ket.n_electrons):
                continue
            if None not in (spins[i], spins[j]) and spins[i] != spins[j]:
                found[i, j] = found[j, i] = 0.0
            elif bra.n_electrons == ket.n_electrons:
                density = np.zeros(r.shape[1:])
                if density.size:
                    density = direct_spin1.trans_rdm1(bra.ci, ket.ci, len(density), bra.n_electrons)
                found[i, j] = found[j, i] = rest * (i == j) - np.tensordot(r, density, 2)
        return found


def portrait_of(source: Any) -> Portrait:
    """Of a reference that has passed the checks of a solve."""
    if isinstance(source, Reference):
        active = source.ncore + np.arange(source.ncas)
        states, weights = tuple(ci_states(source)), state_weights(source)
        orbsym = None if source.orbsym is None else np.asarray(source.orbsym)[active]
        core = np.arange(source.ncore)
        return Portrait(None, None, core, active, (0, 0), states, weights, orbsym=orbsym)
    method = as_pyscf(source)
    is_cas = isinstance(method, casci.CASBase)
    mf = as_pyscf(method._scf) if is_cas else method
    below = 0
    if is_cas:
        core, active = np.arange(method.ncore), method.ncore + np.arange(method.ncas)
        roots, energies, _ = _roots(method)
        n_electrons = roots[0].n_electrons
        length = comb(len(active), n_electrons[0]) * comb(len(active), n_electrons[1])
        is_held = len(roots) > 1 or length <= _LARGEST_HELD
        states = tuple(ci_states(method)) if is_held else (None,)
        energies = energies if all(root.is_full for root in roots) else np.zeros(0)
        if isinstance(method.fcisolver, StateSpecificFCISolver):
            below = method.fcisolver.state
    else:
        core, active = (np.flatnonzero(np.rint(mf.mo_occ) == n) for n in (2, 1))
        n_electrons, energies = (len(active), 0), np.array([mf.e_tot])
        states = (State(np.ones((1, 1)), n_electrons),)
    mol, orbitals = mf.mol, np.array(method.mo_coeff, dtype=float)
    is_molecule = bool(mol.natm) and mol.nao == len(orbitals)
    is_molecule = is_molecule and np.allclose(mf.get_ovlp(), mol.intor_symmetric("int1e_ovlp"))
    owner = method._scf if isinstance(method, _CIAH_SOSCF) else method  # not the Hessian's fit
    fit = owner.with_df if isinstance(owner, _DFHF | _DFCAS) else None
    return Portrait(
        {name: deepcopy(getattr(mol, name)) for name in _OF_A_MOLECULE} if is_molecule else None,
        orbitals if is_molecule else None,
        core,
        active,
        n_electrons,
        states,
        state_weights(method),
        tuple(energies.tolist()),
        is_cas=is_cas,
        states_below=below,
        x2c=isinstance(mf, SFX2C1E_SCF) and bool(mf.with_x2c),
        fitted=bool(fit),
        auxbasis=deepcopy(fit.auxbasis) if fit else None,
    )
