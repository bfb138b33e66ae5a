"""A reference from the orbitals that another program wrote to a Molden file."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto, scf

from ctgpu._arrays import Index, Real
from ctgpu._errors import ConvergenceError, InputError, warn
from ctgpu._files.molden import MoldenOrbitals, read_molden
from ctgpu._files.text import PathLike
from ctgpu._molecule import molden_basis
from ctgpu._molecule.cas import converge
from ctgpu._molecule.meanfield import hamiltonian
from ctgpu._molecule.molden_basis import DEPENDENT, DROPPED
from ctgpu._molecule.molden_hamiltonian import (
    Gradient,
    named_potentials,
    potential_matrix,
    softening,
    warn_of_another,
)
from ctgpu._molecule.molden_occupations import count_electrons, replacement
from ctgpu._molecule.mole import element_of, require_spin, require_within_limits, with_symmetry
from ctgpu._molecule.partition import Start, choose, irrep_names, irreps_of
from ctgpu._molecule.recipe import Recipe
from ctgpu._molecule.rivals import converge_lowest

_WHOLE = 1e-6
"""An occupation this near to 0, 1 or 2 is that number."""
_SAME_OCCUPATIONS, _AS_CLOSE = 2e-3, 1e-4
_STATIONARY = 2e-3
"""In hartree, on the Fock matrix between the core and the virtual orbitals."""


class Molden:
    """The molecule, the basis and the orbitals of a Molden file.

    The file names neither its state nor its Hamiltonian. So the state is the one that has the
    file's occupations, and the orbitals must be stationary.
    """

    def __init__(
        self,
        path: PathLike,
        recipe: Recipe,
        screen: Callable[[gto.Mole, Recipe], None],
        *,
        ecp: Mapping[str, str],
        charge: int | None,
        spin: int | None,
        symmetry: bool | str,
        casscf: bool | None,
        basis_names: Mapping[str, str] | None = None,
    ) -> None:
        """`casscf` defaults to keeping the file's own active space, and to optimising any other.

        A file that states its Hamiltonian has `basis_names`, and nothing is guessed about it.
        """
        self._path, self._asked, self._screen = path, recipe, screen
        self._charge, self._spin, self._symmetry, self._casscf = charge, spin, symmetry, casscf
        self._basis_names, data = basis_names, read_molden(path)
        named = named_potentials(path, data, ecp)
        # A family's potentials for light atoms go with it, unless the orbitals were made without.
        implied = softening(data, list(ecp.values()), named) if basis_names is None else {}
        gradient = self._read(data, named | implied)
        if implied and gradient.prefers(-potential_matrix(self._mf.mol, implied)):
            gradient = self._read(data, named)
        self._require_whole(gradient)
        if basis_names is None:
            warn_of_another(path, data, self._mf.mol, recipe.x2c, gradient)
        self.start = self._start(self._mf.mol.spin)

    def _read(
        self, data: MoldenOrbitals, potentials: Mapping[str, Any], least: float = DEPENDENT
    ) -> Gradient:
        """Set up the molecule and its orbitals under these core potentials.

        Missing orbitals are completed down to the `least` eigenvalue of the overlap, unless the
        file's reference was made without the nearly dependent functions.
        """
        path, spin, recipe = self._path, self._spin, self._asked
        mol, orbitals = molden_basis.molecule_and_orbitals(path, data, dict(potentials))
        require_within_limits(mol)
        if names := self._basis_names:  # PySCF chooses an auxiliary basis by name
            mol.basis = {x: names.get(element_of(x), own) for x, own in mol.basis.items()}
        filled = replacement(
            path,
            data,
            mol.nelectron,
            self._charge,
            spin,
            lambda: _is_high_spin(mol, orbitals, data),
        )
        occupations = data.occupations if filled is None else filled
        n_electrons = count_electrons(path, occupations, mol.nelectron, self._charge)
        occupations = np.clip(occupations, 0, 2)
        partial = np.flatnonzero(np.minimum(occupations, 2 - occupations) > _WHOLE)
        is_scf = np.allclose(occupations[partial], 1, rtol=0, atol=_WHOLE)
        self._is_scf = is_scf = is_scf and spin in (None, len(partial))
        cas = round(occupations[partial].sum()), len(partial)
        chooses = recipe.chooses_other_than(cas)
        self._own_space = not is_scf and not chooses
        if chooses and not is_scf and spin is None and (abs(occupations - 1) < 0.3).sum() > 1:
            warn(f"{path} has several open shells; the lowest spin is used, unless `spin` is given")
        mol.charge = mol.nelectron - n_electrons
        mol.spin = spin if spin is not None else len(partial) if is_scf else n_electrons % 2
        require_spin(n_electrons, mol.spin, mol.nao)
        if self._own_space:
            if not len(partial):
                raise InputError(f"{path} holds a closed shell, so `spin` needs `cas` as well")
            recipe = replace(recipe, cas=cas, active=partial.tolist())
        elif recipe.active is not None and recipe.cas is None:
            held = occupations[[k for k in recipe.active if k < len(occupations)]].sum()
            recipe = replace(recipe, cas=(max(round(held), 1), len(recipe.active)))
        self.recipe = replace(
            recipe, casscf=not self._own_space if self._casscf is None else self._casscf
        )

        metric = mol.intor_symmetric("int1e_ovlp")
        full = np.flatnonzero(2 - occupations <= _WHOLE)
        spaces = [full, partial, np.flatnonzero(occupations <= _WHOLE)]
        orbitals = molden_basis.orthonormalised(orbitals, spaces, metric)
        self._active, self._occupations = orbitals[:, partial], occupations[partial]
        safe = molden_basis.complement(orbitals, metric, DROPPED)
        is_ours = self._basis_names is not None  # and so lists all that its reference had
        missing = safe if is_ours else molden_basis.complement(orbitals, metric, least)
        added = orbitals.shape[1] + np.arange(missing.shape[1])
        orbitals, self._spaces = np.hstack([orbitals, missing]), [*spaces, added]
        mol, orbitals = self._symmetric(mol, orbitals, metric, self._symmetry)
        self._screen(mol, self.recipe)
        occupations = np.append(occupations, np.zeros(len(added)))
        self._mf, fock = self._mean_field(mol, orbitals, occupations)
        # Placeholders may hide an active space, which the file's own order keeps together.
        listed = np.append(data.energies, np.full(len(added), np.inf))
        keys = [self._mf.mo_energy.round(8), *[listed] * (filled is not None)]
        self._order: Index = np.lexsort((*keys, -occupations.round(5)))
        empty = orbitals[:, np.concatenate(self._spaces[2:])]
        gradient = Gradient(fock, orbitals[:, full], empty)
        if len(added) > safe.shape[1] and self._was_pruned(gradient, safe, metric):
            return self._read(data, potentials, DROPPED)
        return gradient

    def _was_pruned(self, gradient: Gradient, safe: Real, metric: Real) -> bool:
        """Whether the reference is the file's, and was made without nearly dependent functions.

        Its orbitals then span all the rest, or are stationary only with the `safe` additions.
        """
        if self.recipe.has_active_space and (self.recipe.casscf or not self._own_space):
            return False
        orbitals = self._mf.mo_coeff
        if molden_basis.is_pruned_set(np.delete(orbitals, self._spaces[-1], axis=1), metric):
            return True
        if not self._own_space:
            return not _is_stationary(self._filled(self._mf.mol.spin))
        without = replace(gradient, empty=np.hstack([orbitals[:, self._spaces[2]], safe]))
        return without.largest() <= _STATIONARY < gradient.largest()

    def _require_whole(self, gradient: Gradient) -> None:
        """A file that ends among its occupied orbitals looks like that of a cation."""
        charge, lists_empty = self._mf.mol.charge, len(self._spaces[2]) > 0
        is_off = gradient.largest() > _STATIONARY
        if charge > 0 and self._charge is None and not lists_empty and is_off:
            raise InputError(
                f"the orbitals in {self._path} make the charge {charge:+d}, but are not that "
                "ion's, so the file may be cut short; if it is whole, confirm the `charge`"
            )

    def _symmetric(
        self, mol: gto.Mole, orbitals: Real, metric: Real, symmetry: bool | str
    ) -> tuple[gto.Mole, Real]:
        symmetric = with_symmetry(mol, symmetry)
        if not symmetric.symmetry:
            return symmetric, orbitals
        if (pure := molden_basis.adapted(symmetric, orbitals, self._spaces, metric)) is not None:
            return symmetric, pure
        if isinstance(symmetry, str):
            raise InputError(f"the orbitals in {self._path} lack {symmetry} `symmetry`")
        return with_symmetry(mol, False), orbitals

    def _mean_field(self, mol: gto.Mole, orbitals: Real, occupations: Real) -> tuple[Any, Real]:
        """With its Fock matrix and own energies, since programs print zero for active orbitals."""
        mf = hamiltonian(mol, self.recipe)
        coulomb, exchange = mf.get_jk(mol, (orbitals * occupations) @ orbitals.T)
        fock = mf.get_hcore() + coulomb - exchange / 2
        added = self._spaces[-1]
        irreps = irreps_of(mf, orbitals)[added]
        for columns in (added[irreps == irrep] for irrep in np.unique(irreps)):
            block = orbitals[:, columns]
            orbitals[:, columns] = block @ np.linalg.eigh(block.T @ fock @ block)[1]
        energies = np.sum(orbitals * (fock @ orbitals), axis=0)
        by_energy = added[np.argsort(energies[added], kind="stable")]
        orbitals[:, added], energies[added] = orbitals[:, by_energy], energies[by_energy]
        mf.mo_coeff, mf.mo_energy = orbitals, energies
        return mf, fock

    def _filled(self, spin: int) -> Any:
        """The mean field with the determinant of this spin."""
        mol = self._mf.mol.copy()
        mol.spin = spin
        mf = hamiltonian(mol, self.recipe)
        for name in ("mo_coeff", "mo_energy", "_eri", "with_df"):
            if name in vars(self._mf):
                setattr(mf, name, getattr(self._mf, name))
        mf.mo_occ = np.zeros(len(self._order))
        for count in mol.nelec:
            mf.mo_occ[self._order[:count]] += 1
        return mf

    def _start(self, spin: int) -> Start:
        mf = self._filled(spin)
        if self._is_scf:
            is_stationary = _is_stationary(mf)
            if not is_stationary and not self.recipe.has_active_space:
                raise InputError(
                    f"the orbitals in {self._path} are not those of a converged RHF or ROHF. "
                    f"{_OTHER_HAMILTONIAN}; for DFT orbitals, choose an active space with `cas`; "
                    "for open shells of lower spin, give `spin`"
                )
            mf.converged = is_stationary
            mf.e_tot = mf.energy_tot() if is_stationary else 0
        return choose(mf, self.recipe, self._order)

    def converge(self) -> Any:
        """The state of the file; or, if the flags chose an active space, the one they describe."""
        if self._own_space:
            self.start, reference = self._own_state()
            if self.recipe.casscf:
                reference = converge(self.start, self.recipe)
            else:
                self._check_stationary(reference)
        elif self.recipe.has_active_space:
            reference, self.start = converge_lowest(self.start, self.recipe)
        else:
            reference = self.start.mf
        self.start = replace(self.start, orbitals=np.asarray(reference.mo_coeff))
        return reference

    def _candidates(self) -> Iterator[list[Start]]:
        """For each irrep, from the likeliest, the spins that the occupations allow."""
        n, electrons = self.start.n_active, sum(self.start.n_electrons)
        unpaired = np.minimum(self._occupations, 2 - self._occupations).sum()
        most = min(int(unpaired + 0.05), electrons, 2 * n - electrons)
        starts = [self.start]
        if self._spin is None and self.recipe.mixture is None:
            starts += [self._start(spin) for spin in range(electrons % 2 + 2, most + 1, 2)]
        if self.recipe.state_symmetry is not None or self.recipe.mixture is not None:
            yield starts
            return
        chosen = list(self.start.chosen or ())
        own = irreps_of(self._mf, self._mf.mo_coeff)[sorted(chosen)]
        likely = int(np.bitwise_xor.reduce(own[np.rint(self._occupations) == 1], initial=0))
        for irrep in sorted(irrep_names(self._mf.mol), key=lambda irrep: irrep != likely):
            yield [replace(start, irrep=irrep) for start in starts]

    def _own_state(self) -> tuple[Start, Any]:
        """The CASCI whose occupations are nearest to the file's."""
        tried, recipe = [], replace(self.recipe, casscf=False)
        for starts in self._candidates():
            for start in starts:
                with suppress(InputError, ConvergenceError):  # there may be no such state
                    mc = converge(start, recipe)
                    projection = self._active.T @ start.metric
                    found = np.einsum("pi,ij,pj->p", projection, mc.make_rdm1(), projection)
                    tried.append((float(np.abs(found - self._occupations).max()), start, mc))
            tried.sort(key=lambda entry: entry[0])
            if tried and tried[0][0] < _SAME_OCCUPATIONS:
                break
        if not tried:
            return self.start, converge(self.start, recipe)
        error, start, mc = tried[0]
        if error < _SAME_OCCUPATIONS:
            if len(tried) > 1 and tried[1][0] < error + _AS_CLOSE:
                raise InputError(f"the occupations in {self._path} suit several spins; give `spin`")
            return start, mc
        fault = f"no state that was tried has the occupations in {self._path} (off by {error:.3f})"
        if self._spin is None and recipe.state_symmetry is None and recipe.states == 1:
            raise InputError(
                f"{fault}. If they are of a state average, give its `states`; of an excited state, "
                "its `spin`, `states` and `root`; of another method, choose `cas`. "
                f"{_OTHER_HAMILTONIAN}"
            )
        if recipe.state_symmetry is None:
            _, start, mc = min(tried, key=lambda entry: round(float(entry[2].e_tot), 7))
        warn(f"{fault}, so the orbitals may have been optimised for another")
        return start, mc

    def _check_stationary(self, mc: Any) -> None:
        orbitals, n_core = np.asarray(mc.mo_coeff), self.start.n_core
        virtual = orbitals[:, n_core + self.start.n_active :]
        error = np.abs(virtual.T @ mc.get_fock() @ orbitals[:, :n_core]).max(initial=0)
        if error > _STATIONARY:
            warn(
                f"the orbitals in {self._path} are not those of a converged CASSCF: their gradient "
                f"reaches {error:.1e} Eh. {_OTHER_HAMILTONIAN}; `casscf` optimises them again"
            )


def _is_stationary(mf: Any) -> bool:
    return bool(np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ)) < _STATIONARY)


def _is_high_spin(neutral: gto.Mole, orbitals: Real, data: MoldenOrbitals) -> bool:
    """Whether the orbitals marked with a 1 are those of an SCF that has no beta electron."""
    occupied, metric = orbitals[:, data.occupations == 1], neutral.intor_symmetric("int1e_ovlp")
    coulomb, exchange = scf.hf.get_jk(neutral, occupied @ occupied.T)
    fock = scf.hf.get_hcore(neutral) + coulomb - exchange
    rest = molden_basis.complement(occupied, metric, DROPPED)
    return bool(np.linalg.norm(rest.T @ fock @ occupied) < _STATIONARY)


_OTHER_HAMILTONIAN = "If they are of another Hamiltonian, add `x2c` or `ecp`"
