"""Reading a PySCF checkpoint file. PySCF's own loader would run `eval` on parts of it."""

from __future__ import annotations

import ast
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from pyscf import fci, gto

from ctgpu._errors import InputError, warn
from ctgpu._files import hdf5, limits
from ctgpu._files.text import PathLike
from ctgpu._molecule.cas import converge, survey, vectors
from ctgpu._molecule.meanfield import hamiltonian
from ctgpu._molecule.mole import (
    masses_of,
    require_spin,
    require_within_limits,
    set_masses,
    with_symmetry,
)
from ctgpu._molecule.partition import Start, choose, core_size, irrep_number, irreps_of
from ctgpu._molecule.recipe import Recipe
from ctgpu._molecule.rivals import converge_lowest

_ATOM = re.compile(r"[A-Za-z][\w@:-]{0,20}")
_BASIS = re.compile(r"[\w+*(),@ -]+")
_SAME_ENERGY = 1e-6
_STATES_TRIED = 5
_FIELDS = ("mo_coeff", "mo_occ", "mo_energy", "e_tot", "ncore", "ncas", "nelecas")


class Chkfile:
    """The SCF or MCSCF calculation in a checkpoint file.

    The file does not say which Hamiltonian was used, so its energy is rebuilt as a check.
    """

    def __init__(
        self,
        path: PathLike,
        recipe: Recipe,
        symmetry: bool | str | None,
        casscf: bool | None,
        screen: Callable[[gto.Mole, Recipe], None],
    ) -> None:
        """`symmetry` defaults to the saved one, and `casscf` to true for a saved SCF alone.

        `screen` may refuse the molecule before any integral is computed.
        """
        self._path = path

        def damaged(error: Exception) -> InputError:
            return InputError(f"{path} is damaged, or is no PySCF checkpoint: {error}")

        with hdf5.reading(path, damaged) as file:
            if "mol" not in file or not ("mcscf" in file or "scf" in file):
                raise InputError(f"{path} is an HDF5 file, but holds no PySCF SCF or CASSCF")
            self._is_cas = "mcscf" in file
            group = file["mcscf" if self._is_cas else "scf"]
            sizes = [group[key].size for key in _FIELDS if key in group]
            if max(sizes, default=0) > 4 * limits.BASIS_FUNCTIONS**2:
                raise ValueError("its arrays are beyond the limit on basis functions")
            self._data = {key: np.asarray(group[key]) for key in _FIELDS if key in group}
            self.mol = self._molecule(json.loads(file["mol"][()]), symmetry)
            self._energies = np.atleast_1d(self._data["e_tot"]).astype(float)
            self._require_restricted()
            optimise = recipe.auto_cas or not self._is_cas if casscf is None else casscf
            self.recipe = self._complete(replace(recipe, casscf=optimise))
        screen(self.mol, self.recipe)
        self._variants = [self.recipe]
        if recipe.density_fit:  # which may be meant for L-CTSD alone
            self._variants.append(replace(self.recipe, density_fit=None))
        self.start = self._cas_start(self.recipe) if self._is_cas else self._scf_start()

    def converge(self) -> Any:
        """The saved state; or, from a saved SCF, the reference that the recipe describes."""
        if self._is_cas:
            reference = self._saved_cas()
        elif self.recipe.has_active_space:
            reference, self.start = converge_lowest(self.start, self.recipe)
        else:
            reference = self.start.mf
        self.start = replace(self.start, orbitals=np.asarray(reference.mo_coeff))
        return reference

    def _saved_cas(self) -> Any:
        found: list[float] = []
        for variant in self._variants if self.recipe.mixture else ():
            self.start = self._cas_start(variant)
            found.append(converge(self.start, replace(variant, casscf=False)).e_tot)
            if self._matches(found):
                return converge(self.start, variant)
        if found:
            raise self._mismatch(found)
        for any_spin, variant in product((False, True), self._variants):
            start = replace(self._cas_start(variant), any_spin=any_spin)
            for irrep, states in survey(start, variant.states, or_fewer=True).items():
                energies = [float(np.mean(states)), *states]
                if len(states) == variant.states and self._matches(energies):
                    self.start = replace(start, irrep=irrep)
                    return self._saved_state(variant)
                found += energies
        raise self._mismatch(found)

    def _saved_state(self, recipe: Recipe) -> Any:
        mc = converge(self.start, recipe)
        if self.start.any_spin:
            found = [fci.spin_square(c, mc.ncas, self.start.n_electrons)[1] for c in vectors(mc)]
            warn(
                f"the states in {self._path} are not all of 2S = {self.mol.spin}: their "
                f"multiplicities are {', '.join(f'{x:.3g}' for x in found)}. They are used as "
                "saved; PySCF's fix_spin_ would keep one spin"
            )
        return mc

    def _molecule(self, saved: dict[str, Any], symmetry: bool | str | None) -> gto.Mole:
        if "a" in saved:
            raise InputError(f"{self._path} holds a periodic system, which ctgpu cannot treat")
        atoms = [(symbol, [float(x) for x in position]) for symbol, position in saved["_atom"]]
        tables = {key: saved.get(f"_{key}") or {} for key in ("basis", "ecp", "pseudo")}
        names = [symbol for symbol, _ in atoms] + [name for x in tables.values() for name in x]
        entries = [entry for table in tables.values() for entry in table.values()]
        if not all(map(_ATOM.fullmatch, names)) or not _only_numbers(entries):
            raise ValueError("its atoms or basis sets hold text where numbers belong")
        mol = gto.M(
            atom=atoms,
            unit="Bohr",
            charge=int(saved.get("charge", 0)),
            spin=int(saved.get("spin", 0)),
            cart=bool(saved.get("cart")),
            verbose=0,
            **tables,
        )
        require_within_limits(mol)
        if saved.get("nucprop"):
            mol.nucprop = dict(saved["nucprop"])
            set_masses(mol, masses_of(mol))
        if "nelecas" in self._data and self._data["nelecas"].shape == (2,):
            mol.spin = int(np.subtract(*self._data["nelecas"]))
        mol.spin = abs(mol.spin)
        require_spin(mol.nelectron, mol.spin, mol.nao)
        if symmetry is None:
            symmetry = saved.get("symmetry") or False
            mol.symmetry_subgroup = saved.get("symmetry_subgroup")
        mol = with_symmetry(mol, symmetry)
        mol.basis = _basis_names(saved.get("basis")) or mol.basis  # they pick the auxiliary basis
        mol.ecp = _basis_names(saved.get("ecp")) or mol.ecp
        return mol

    def _require_restricted(self) -> None:
        orbitals = self._data.get("mo_coeff", np.empty(0))  # a pair is saved under another name
        if orbitals.ndim != 2 or np.iscomplexobj(orbitals) or len(orbitals) != self.mol.nao:
            raise InputError(
                f"{self._path} holds unrestricted, complex or spinor orbitals, or those of another "
                "basis; ctgpu needs RHF, ROHF or CASSCF"
            )
        if not np.isfinite(orbitals).all():
            raise ValueError("its orbitals are not finite")
        if not self._is_cas:
            for key in ("mo_occ", "mo_energy"):
                self._data[key] = self._data[key].astype(float).reshape(orbitals.shape[1])
            if not np.isin(self._data["mo_occ"], (0, 1, 2)).all():
                raise InputError(f"{self._path} holds an SCF with fractional occupations")

    def _complete(self, recipe: Recipe) -> Recipe:
        if not self._is_cas:
            return recipe
        cas = (self.mol.nelectron - 2 * int(self._data["ncore"]), int(self._data["ncas"]))
        core_size(self.mol, cas, self._data["mo_coeff"].shape[1])
        if recipe.chooses_other_than(cas):
            raise InputError(
                f"{self._path} has its own active space, {cas[0]} electrons in {cas[1]} orbitals; "
                "leave out the options that choose one"
            )
        return replace(recipe, cas=cas)

    def _hamiltonian(self, recipe: Recipe) -> Any:
        mf = hamiltonian(self.mol, recipe)
        mf.mo_coeff = self._data["mo_coeff"]
        try:
            irreps_of(mf, mf.mo_coeff)
        except ValueError:
            raise InputError(
                f"the orbitals in {self._path} lack {self.mol.groupname} symmetry; "
                "turn `symmetry` off"
            ) from None
        return mf

    def _cas_start(self, recipe: Recipe) -> Start:
        mf, irrep = self._hamiltonian(recipe), None
        if recipe.state_symmetry is not None:
            irrep = irrep_number(self.mol, recipe.state_symmetry, "state_symmetry")
        return Start(mf, mf.mo_coeff, int(self._data["ncore"]), int(self._data["ncas"]), irrep)

    def _scf_start(self) -> Start:
        found = []
        for variant in self._variants:
            mf = self._hamiltonian(variant)
            mf.mo_occ, mf.mo_energy = self._data["mo_occ"], self._data["mo_energy"]
            mf.e_tot = mf.energy_tot()
            if self._matches([mf.e_tot]):
                mf.converged = bool(np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ)) < 1e-3)
                return choose(mf, variant)
            found.append(mf.e_tot)
        raise self._mismatch(found)

    def _matches(self, energies: list[float]) -> bool:
        return bool(np.abs(np.subtract(energies, self._energies.mean())).min() < _SAME_ENERGY)

    def _mismatch(self, found: list[float]) -> InputError:
        saved = self._energies.mean()
        nearest = min(found, key=lambda energy: abs(energy - saved))
        cure = (
            "Name the auxiliary basis with `auxbasis` if it had its own. Give several irreps or "
            "spins as in `states` 1A1:2,3B1. For unequal weights, "
            "any other Hamiltonian or DFT, call ctgpu.solve from Python"
        )
        if (needed := self._what_would_match()) is not None:
            cure = f"They agree with {needed}"
        return InputError(
            f"{self._path} records an energy of {saved:.8f} Eh, but its orbitals give "
            f"{nearest:.8f} Eh. {cure}"
        )

    def _what_would_match(self) -> str | None:
        """The options that reproduce the saved energy, found by trying them."""
        fits = dict.fromkeys((None, self.recipe.density_fit or True))
        for x2c, fit in product((False,) if self.mol.has_ecp() else (False, True), fits):
            recipe = replace(self.recipe, x2c=x2c, density_fit=fit)
            words = ["`x2c`"] * x2c + ["`density_fit`"] * bool(fit)
            words += ["no `x2c`"] * (self.recipe.x2c and not x2c)
            for energy, states in self._candidates(recipe):
                if self._matches([energy]):
                    return " and ".join(words + states) or None
        return None

    def _candidates(self, recipe: Recipe) -> Iterator[tuple[float, list[str]]]:
        """Energies that the file could record, each with the options that choose its states."""
        if not self._is_cas:
            mf = self._hamiltonian(recipe)
            mf.mo_occ = self._data["mo_occ"]
            yield mf.energy_tot(), []
            return
        for any_spin in (False, True):
            start = replace(self._cas_start(recipe), any_spin=any_spin)
            for states in survey(start, max(recipe.states, _STATES_TRIED), or_fewer=True).values():
                for n in range(1, len(states) + 1):
                    yield float(np.mean(states[:n])), [f"`states` {n}"] * (n != recipe.states)
                    yield states[n - 1], [f"`states` {n}", f"`root` {n - 1}"]


def _basis_names(text: Any) -> str | dict[str, str] | None:
    """The saved name of the basis set, or one for each element, if they are plain names."""
    try:
        value = ast.literal_eval(text)
    except (MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
        return None
    names = value.values() if isinstance(value, dict) else [value]
    return value if all(isinstance(x, str) and _BASIS.fullmatch(x) for x in names) else None


def _only_numbers(item: Any) -> bool:
    return (
        all(map(_only_numbers, item)) if isinstance(item, list) else isinstance(item, int | float)
    )
