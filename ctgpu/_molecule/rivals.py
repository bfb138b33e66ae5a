"""Looking for a state below the one whose irrep or spin the user has left to ctgpu."""

from __future__ import annotations

import shlex
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyscf import fci, mcscf

from ctgpu._arrays import Real
from ctgpu._errors import warn
from ctgpu._molecule.cas import (
    converge,
    count_states,
    spin_square,
    split,
    state_energies,
    state_irrep,
)
from ctgpu._molecule.mole import expected_irrep, spin_is_assumed
from ctgpu._molecule.partition import Start, irrep_names
from ctgpu._molecule.recipe import Recipe

# In hartree: a state must lie this much lower to count, and this near to get its own orbitals.
# The lowest gets them from further off: a compact correlating orbital is a poor open shell.
_LOWER, _NEAR, _NEAR_IF_LOWEST = 1e-4, 0.04, 0.11
_MOST_RELAXED = 3
_PENALTY, _IMPURE = 0.2, 0.01
# A determinant is tried in its open shells and this many orbitals on either side.
_WINDOW, _WIDEST = 2, 14


class Rival(NamedTuple):
    """The lowest state of one spin (2S) and irrep. Its energy is an upper bound."""

    energy: float
    spin: int
    irrep: int
    orbitals: Real


def converge_lowest(start: Start, recipe: Recipe, continued: bool = False) -> tuple[Any, Start]:
    """`converge`, and a warning if the state is not the lowest of those that the user left open.

    An automatic active space takes the lowest irrep instead, unless the reference is `continued`
    from another geometry. Returns the reference, and `start` with its orbitals and irrep.
    """
    tried = set()
    while True:
        reference = converge(start, recipe)
        if recipe.has_active_space:
            orbitals = np.asarray(reference.mo_coeff)
            start = replace(start, orbitals=orbitals, irrep=state_irrep(reference))
        tried.add(start.irrep)
        lower = _lower_states(start, recipe, reference, relax=not continued)
        alike = [x for x in lower if x.spin == start.mf.mol.spin and x.irrep not in tried]
        if continued or not recipe.auto_cas or not alike:
            break
        start = replace(start, orbitals=alike[0].orbitals, irrep=alike[0].irrep)
    if lower:
        warn(_advice(start, recipe, lower[0]))
    return reference, start


def _lower_states(start: Start, recipe: Recipe, reference: Any, relax: bool) -> list[Rival]:
    """From the lowest up, with energies measured from the reference's lowest state."""
    mol, own = start.mf.mol, (start.mf.mol.spin, start.irrep or 0)
    if not recipe.has_active_space:
        start = _frontier(start)
    is_named = recipe.state_symmetry is not None or expected_irrep(mol) == irrep_names(mol)[own[1]]
    irreps = [own[1]] if is_named else sorted(irrep_names(mol))
    spins = range(mol.spin, (start.n_active if spin_is_assumed(mol) else mol.spin) + 1, 2)
    kinds = [(spin, irrep) for spin in spins for irrep in irreps if (spin, irrep) != own]
    kinds = [x for x in kinds if count_states(replace(start, irrep=x[1]), x[0])]
    if not kinds or recipe.mixture or (start.n_active > _WIDEST and not recipe.has_active_space):
        return []
    space = _Space(start)
    level = state_energies(reference)[0] if recipe.has_active_space else space.lowest(*own).energy
    relax = relax and recipe.has_active_space and recipe.casscf and recipe.states == 1
    found: list[Rival] = []
    reach = _NEAR * relax
    for spin in spins:
        of_spin = [space.lowest(*kind, level + reach) for kind in kinds if kind[0] == spin]
        found += of_spin
        if spin > mol.spin and all(x.energy > level + _NEAR for x in of_spin):
            break
    # A multiplet is also found at lower projections, where it must not come first.
    found.sort(key=lambda rival: rival.energy - _LOWER * rival.spin / 2)
    if relax:
        near = [x for x in found[:_MOST_RELAXED] if x.energy < level + _NEAR]
        near = near or [x for x in found[:1] if x.energy < level + _NEAR_IF_LOWEST]
        found[: len(near)] = [_relaxed(start, rival) for rival in near]
    lower = [x._replace(energy=x.energy - level) for x in found if x.energy < level - _LOWER]
    return sorted(lower, key=lambda rival: rival.energy)


def _frontier(start: Start) -> Start:
    """A small active space about a determinant's open shells, or its Fermi level."""
    below = min(_WINDOW, start.n_core)
    above = min(_WINDOW, start.orbitals.shape[1] - start.n_core - start.n_active)
    return replace(start, n_core=start.n_core - below, n_active=start.n_active + below + above)


class _Space:
    """The Hamiltonian of the active orbitals, made once for all the states."""

    def __init__(self, start: Start) -> None:
        self._start, mc = start, mcscf.CASCI(start.mf, start.n_active, start.n_electrons)
        self._h1, self._core = mc.get_h1eff(start.orbitals)
        self._eri = mc.get_h2eff(start.orbitals[:, start.active])
        self._irreps = start.orbital_irreps[start.active]

    def lowest(self, spin: int, irrep: int, ceiling: float = np.inf) -> Rival:
        """Above the `ceiling` the energy may be that of a higher spin, which is quicker to get."""
        start = self._start
        solver = fci.direct_spin1.FCI()
        if start.mf.mol.symmetry:
            solver = fci.direct_spin1_symm.FCI()
            solver.orbsym, solver.wfnsym = self._irreps, irrep
        solver.verbose, solver.conv_tol, solver.max_cycle = 0, 1e-5, 30
        space = start.n_active, split(sum(start.n_electrons), spin)
        energy, ci = solver.kernel(self._h1, self._eri, *space, ecore=self._core)
        if energy < ceiling and fci.spin_square(ci, *space)[0] > spin_square(spin) + _IMPURE:
            solver = fci.addons.fix_spin_(solver, shift=_PENALTY, ss=spin_square(spin))
            energy = solver.kernel(self._h1, self._eri, *space, ecore=self._core)[0]
        return Rival(float(energy), spin, irrep, start.orbitals)


def _relaxed(start: Start, rival: Rival) -> Rival:
    """After a few steps of its own CASSCF. The other state's orbitals cost it tens of mEh."""
    if start.n_active == start.orbitals.shape[1]:
        return rival
    mc = mcscf.CASSCF(start.mf, start.n_active, split(sum(start.n_electrons), rival.spin))
    mc.chkfile, mc.verbose, mc.conv_tol, mc.max_cycle_macro = None, 0, 1e-5, 6
    if mc.mol.symmetry:
        mc.fcisolver.wfnsym = rival.irrep
    mc.fix_spin_(shift=_PENALTY, ss=spin_square(rival.spin)).kernel(start.orbitals)
    return rival._replace(
        energy=min(rival.energy, float(mc.e_tot)), orbitals=np.asarray(mc.mo_coeff)
    )


def _advice(start: Start, recipe: Recipe, rival: Rival) -> str:
    mol, names = start.mf.mol, irrep_names(start.mf.mol)

    def described(spin: int, irrep: int) -> str:
        return f"2S = {spin}" + f" in {names[irrep]}" * bool(mol.symmetry)

    def asked(spin: int, irrep: int) -> str:
        words = [f"spin={spin}"] * (rival.spin != mol.spin)
        if mol.symmetry and (recipe.has_active_space or not words):
            words.append(f"state_symmetry={shlex.quote(names[irrep])}")
        return " ".join(words) + " with an active space" * needs_space

    own, other = (mol.spin, start.irrep or 0), (rival.spin, rival.irrep)
    needs_space = not recipe.has_active_space and rival.spin == mol.spin
    return (
        f"this state, {described(*own)}, is not the lowest: {described(*other)} lies about "
        f"{-1e3 * rival.energy:.1f} mEh below it. Choose that one by {asked(*other)}, or confirm "
        f"this one by {asked(*own)}"
    )
