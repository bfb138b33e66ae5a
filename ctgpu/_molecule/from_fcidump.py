"""A reference in the orbitals of an FCIDUMP file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from pyscf import ao2mo, gto, mcscf, scf

from ctgpu._errors import InputError, counted, warn, whole_number
from ctgpu._files.fcidump import reader
from ctgpu._files.fcidump.filling import Filling, fill
from ctgpu._files.fcidump.reader import Fcidump
from ctgpu._files.text import PathLike
from ctgpu._molecule.cas import converge, state_energies, state_irrep, vectors
from ctgpu._molecule.mole import require_spin
from ctgpu._molecule.partition import Start, choose, irrep_names, irreps_of
from ctgpu._molecule.recipe import Irreps, Recipe
from ctgpu._reference.record import Reference

# The orbital gradient of a converged CASSCF is below this.
_STATIONARY = 3e-4
# Reordering the orbitals holds the integrals, a copy of twice their size, and the result.
_COPIES = 4


def load_fcidump(
    path: PathLike,
    cas: tuple[int, int] | None = None,
    *,
    active: Sequence[int] | None = None,
    active_irreps: Irreps | None = None,
    core_irreps: Irreps | None = None,
    spin: int | None = None,
    state_symmetry: int | None = None,
    states: int | str = 1,
    casscf: bool = False,
    max_memory: float | None = None,
) -> Reference:
    """Read an FCIDUMP file and solve the CASCI in its orbitals, ready for `solve`.

    >>> reference = ctgpu.load_fcidump("FCIDUMP", cas=(6, 6))
    >>> ctgpu.solve(reference, frozen=2).e_tot

    Args:
        path: A file of real, restricted integrals.
        cas: Active electrons, then active orbitals. With no active space, the reference is the
            lowest determinant.
        active: The active orbitals, by their place in the file, counting from 0.
        active_irreps: The number of active orbitals for each label in `ORBSYM`.
        core_irreps: Likewise for the doubly occupied orbitals, frozen ones included.
        spin: The number of unpaired electrons, if not the file's `MS2`.
        state_symmetry: The label of the state's irrep. The default is that of the lowest state.
        states: The number of states of that spin and irrep, averaged with equal weights; or
            `"any:4"` for the lowest four of any irrep.
        casscf: Optimise the orbitals too.
        max_memory: The most that the integrals may take, in MB. The default is what is free.

    Returns:
        The reference, with its orbitals reordered: the core by energy, then active and virtual.
    """
    recipe = Recipe(
        cas=cas,
        active=active,
        active_irreps=active_irreps,
        core_irreps=core_irreps,
        state_symmetry=state_symmetry,
        states=states,  # type: ignore[arg-type]
        casscf=casscf,
    )
    return Model(path, recipe, spin, max_memory).converge()


class Model:
    """The Hamiltonian of a file, with its orbitals divided as a recipe says."""

    def __init__(
        self,
        path: PathLike,
        recipe: Recipe,
        spin: int | None = None,
        max_memory: float | None = None,
        symmetry: bool = True,
    ) -> None:
        spin = None if spin is None else whole_number("`spin`", spin)
        if max_memory is not None and not (isinstance(max_memory, Real) and max_memory > 0):
            raise InputError(f"`max_memory` must be a positive number of MB, not {max_memory!r}")
        if recipe.casscf and not recipe.has_active_space:
            raise InputError("`casscf` needs an active space; set `cas`")
        dump = reader.read(path, max_memory, _COPIES)
        header = dump.header
        spin = header.spin if spin is None else spin
        require_spin(header.n_electrons, spin, header.n_orbitals)
        self._path, self.recipe = path, recipe
        # PySCF, which counts ORBSYM from 0, writes ISYM=1 for every state.
        self._state_label = header.state_label if all(header.labels or ()) else None
        filling = fill(dump, header.spin)  # the orbitals were made for the file's own spin
        lowest = filling if spin == header.spin else fill(dump, spin)
        mf = _mean_field(dump if symmetry else replace(dump, irreps=None), lowest, spin)
        certain = _certain_start(mf, recipe, dump, filling)
        starts = [certain] if certain else [choose(mf, recipe, x) for x in filling.orders]
        if recipe.state_symmetry is None and recipe.has_active_space:
            starts = [replace(start, irrep=None) for start in starts]
        self._guesses = [] if certain or recipe.casscf else starts
        self.start = starts[0]
        """The division of the orbitals. If it is a guess, `converge` may find a better one."""

    def converge(self) -> Reference:
        """Solve the active space, and hand over the integrals in the final orbitals."""
        mf = self.start.mf
        orbitals, ci, energies = self.start.orbitals, None, [mf.e_tot]
        if self.recipe.has_active_space:
            mc = self._best_guess() if self._guesses else converge(self.start, self.recipe)
            self._compare_state(mc)
            orbitals, ci, energies = np.asarray(mc.mo_coeff), vectors(mc), state_energies(mc)
        elif not mf.converged:
            self._warn("its orbitals are not SCF orbitals; if they come from a CASSCF, set `cas`")
        self.start = replace(self.start, orbitals=orbitals)
        return Reference(
            h1=orbitals.T @ mf.get_hcore() @ orbitals,
            eri=ao2mo.restore(8, ao2mo.incore.full(mf._eri, orbitals), len(orbitals)),
            e_core=mf.energy_nuc(),
            ncore=self.start.n_core,
            ncas=self.start.n_active,
            nelecas=self.start.n_electrons,
            ci=ci,
            weights=[1 / len(energies)] * len(energies),
            orbsym=irreps_of(mf, orbitals),
            e_ref=energies,
        )

    def _best_guess(self) -> Any:
        """The CASCI of the guess that proves to be a CASSCF, or else of the lowest in energy."""
        tried: dict[frozenset[int], tuple[Any, Start]] = {}
        for start in self._guesses:
            active = frozenset(start.chosen or ())
            if active not in tried:
                tried[active] = mc, self.start = converge(start, self.recipe), start
                if _stationary(mc):
                    return mc
        mc, self.start = min(tried.values(), key=lambda item: round(item[0].e_tot, 8))
        self._warn(
            f"it does not say which orbitals are active, and {counted(self.start.chosen or ())} "
            "are a guess; state them with `active`, or with `active_irreps` and `core_irreps`"
        )
        return mc

    def _compare_state(self, mc: Any) -> None:
        label = self._state_label
        if self.start.irrep is None and mc.mol.symmetry and label and state_irrep(mc) != label - 1:
            self._warn(
                f"ISYM is {label}, but the lowest state, which is used, has irrep "
                f"{irrep_names(mc.mol)[state_irrep(mc)]}; choose one with `state_symmetry`"
            )

    def _warn(self, text: str) -> None:
        warn(f"{self._path}: {text}")


def _certain_start(mf: Any, recipe: Recipe, dump: Fcidump, filling: Filling) -> Start | None:
    """The division of the orbitals, if the recipe or the file settles it."""
    stated = recipe.active is not None or recipe.core_irreps is not None
    if recipe.cas is None or stated or filling.self_consistent:
        return choose(mf, recipe, filling.orders[0])
    if recipe.active_irreps is None and dump.orbital_energies is not None:
        marked = np.flatnonzero(dump.orbital_energies == 0)  # OpenMolcas's active orbitals
        if len(marked) == recipe.cas[1]:
            return choose(mf, replace(recipe, active=marked.tolist()), filling.orders[0])
    if filling.grouped:
        return None
    start = choose(mf, recipe, np.arange(len(filling.occupations)))
    occupations = filling.occupations @ start.orbitals
    core, _, virtual = np.split(occupations, np.cumsum([start.n_core, start.n_active]))
    return start if (core == 2).all() and not virtual.any() else None


def _stationary(mc: Any) -> bool:
    """Whether a CASCI's orbitals are those of a CASSCF with the same spaces."""
    densities = mc.fcisolver.make_rdm12(mc.ci, mc.ncas, mc.nelecas)
    full = mcscf.mc1step.CASSCF(mc._scf, mc.ncas, mc.nelecas)
    gradient = full.get_grad(np.asarray(mc.mo_coeff), densities)
    return bool(np.abs(gradient).max(initial=0) < _STATIONARY)


def _mean_field(dump: Fcidump, filling: Filling, spin: int) -> Any:
    """The lowest determinant, as an SCF object whose basis is the file's orbitals."""
    n = dump.header.n_orbitals
    mol = gto.M(verbose=0)
    mol.nelectron, mol.spin, mol.nao = dump.header.n_electrons, spin, n
    mol.incore_anyway = True
    mol.energy_nuc = lambda *_: dump.constant
    if dump.irreps is not None and dump.irreps.any():
        assert dump.header.labels is not None
        # Every group of one order has the same products, so any of them will do.
        mol.symmetry = mol.groupname = ("C2", "C2v", "D2h")[int(dump.irreps.max()).bit_length() - 1]
        mol.irrep_id, first = (x.tolist() for x in np.unique(dump.irreps, return_index=True))
        mol.irrep_name = [str(dump.header.labels[p] % 10) for p in first]
        mol.symm_orb = [np.eye(n)[:, dump.irreps == irrep] for irrep in mol.irrep_id]
    # scf.RHF would give a single electron a class that ignores `_eri`.
    kind = scf.hf_symm if mol.symmetry else scf.rohf if spin else scf.hf
    mf = (kind.ROHF if spin else kind.RHF)(mol)
    mf.chkfile = None
    mf.get_hcore = lambda *_: dump.h1
    mf.get_ovlp = lambda *_: np.eye(n)
    mf._eri = dump.eri
    mf.mo_coeff, mf.mo_occ, mf.mo_energy = np.eye(n), filling.occupations, filling.energies
    mf.e_tot, mf.converged = mf.energy_tot(), filling.self_consistent
    return mf
