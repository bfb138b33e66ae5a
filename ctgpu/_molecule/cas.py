"""Running the CASCI or CASSCF, in a state of pure spin and symmetry."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from math import comb
from typing import Any

import numpy as np
from pyscf import fci, mcscf

from ctgpu._errors import ConvergenceError, InputError, MemoryLimitError, warn
from ctgpu._files import host_memory
from ctgpu._molecule.mixture import ANY, Kind, lowered, parse_mixture, spelt
from ctgpu._molecule.partition import Start, irrep_names, irrep_number
from ctgpu._molecule.recipe import Recipe
from ctgpu._molecule.redundant import undo_drift

# Hartree per unit of S(S+1). The second is for when a state of higher spin still lies lowest.
_SPIN_PENALTIES = (0.2, 2.0)
_SPIN_ERROR = 1e-4
# Thresholds on the CI energy, and the gap within which two irreps count as degenerate.
_QUICK, _TIGHT, _TIE = 1e-8, 1e-12, 1e-6
# Davidson's subspace and work arrays, in CI vectors per state.
_VECTORS = 16
# How often the lowest states of any irrep are chosen anew.
_ROUNDS = 2

_Kind = tuple[int, int | None]
"""2S and an irrep."""


def converge(start: Start, recipe: Recipe) -> Any:
    """The converged CASSCF or CASCI object; with no active space, the SCF object."""
    if not recipe.has_active_space:
        return start.mf
    require_ci_memory(start.n_active, start.n_electrons, recipe.states)
    if start.irrep is None and start.mf.mol.symmetry:
        found = survey(start, 1 if recipe.mixture else recipe.states)
        lowest = {irrep: energies[0] for irrep, energies in found.items()}
        tied = [irrep for irrep in lowest if lowest[irrep] < min(lowest.values()) + _TIE]
        start = replace(start, irrep=tied[0])
    mol, counts = start.mf.mol, _counts(start, recipe)
    for (spin, irrep), count in (counts or {(mol.spin, start.irrep): recipe.states}).items():
        if (there := count_states(replace(start, irrep=irrep), spin)) < count:
            raise InputError(
                f"the active space has {there} states of 2S = {spin} in irrep "
                f"{irrep_names(mol)[irrep or 0]}, and {count} are asked for; change `cas`, "
                "`states` or `state_symmetry`"
            )
    optimise = recipe.casscf and start.n_active < start.orbitals.shape[1]
    mc = _solve(start, recipe.states, optimise, _TIGHT, counts)
    for _ in range(_ROUNDS * optimise):  # other states may be the lowest in the new orbitals
        start, before = replace(start, orbitals=np.asarray(mc.mo_coeff)), counts
        if (counts := _counts(start, recipe)) == before:
            break
        mc = _solve(start, recipe.states, optimise, _TIGHT, counts)
    return mc


def _counts(start: Start, recipe: Recipe) -> Counter[_Kind]:
    """How many states of each kind a mixture has. It is empty if there is no mixture."""
    mol, counts = start.mf.mol, Counter[_Kind]()
    kinds = parse_mixture(recipe.mixture) if recipe.mixture else []
    spins = [mol.spin if kind.spin is None else kind.spin for kind in kinds]
    for spin, (_, name, count) in zip(spins, kinds, strict=True):
        if name == ANY and mol.symmetry:
            if spins.count(spin) > 1:
                raise InputError(f"`states` has any irrep of 2S = {spin}, so list no other of it")
            counts.update((spin, irrep) for irrep in _lowest_irreps(start, spin, count))
        else:
            irrep = start.irrep if name in (None, ANY) else irrep_number(mol, str(name), "states")
            counts[spin, irrep] += count
    return counts


def _lowest_irreps(start: Start, spin: int, count: int) -> list[int]:
    """The irreps of the lowest `count` states of one spin, from the lowest up."""
    found = []
    for irrep in sorted(irrep_names(start.mf.mol)):
        if n := min(count_states(replace(start, irrep=irrep), spin), count):
            mc = _solve(start, n, False, _QUICK, {(spin, irrep): n})
            found += [(round(energy / _TIE), irrep) for energy in state_energies(mc)]
    if len(found) < count:
        raise InputError(
            f"the active space has {len(found)} states of 2S = {spin}, and {count} are asked for; "
            "change `cas` or `states`"
        )
    found.sort()
    if len(found) > count and found[count][0] - found[count - 1][0] <= 1:
        warn(f"the lowest {count} `states` hold only part of a degenerate level; ask for more")
    return [irrep for _, irrep in found[:count]]


def mixture_of(mc: Any) -> str:
    """The states of a mixture in the order of their roots, as `states` would list them."""
    names, solvers = irrep_names(mc.mol), mc.fcisolver.fcisolvers
    irreps = [names[x.wfnsym or 0] if mc.mol.symmetry else None for x in solvers]
    return spelt([Kind(x.spin, name, x.nroots) for x, name in zip(solvers, irreps, strict=True)])


def survey(start: Start, states: int, or_fewer: bool = False) -> dict[int, list[float]]:
    """Quick CASCI energies in the irrep of `start`, or if it has none, in every one."""
    require_ci_memory(start.n_active, start.n_electrons, states)
    found = {}
    for irrep in sorted(irrep_names(start.mf.mol)) if start.irrep is None else [start.irrep]:
        one = replace(start, irrep=irrep)
        if (count := min(count_states(one), states)) >= (1 if or_fewer else states):
            found[irrep] = state_energies(_solve(one, count, False, _QUICK))
    if not found:
        raise InputError(f"the active space has no {states} `states` of this spin in one irrep")
    return found


def state_irrep(mc: Any) -> int:
    """The irrep in which `converge` has solved `mc`; for a mixture, the default one."""
    return mc._default_irrep or 0


def state_energies(mc: Any) -> list[float]:
    """The energy of each state, lowest first."""
    return [float(energy) for energy in getattr(mc, "e_states", [mc.e_tot])]


def vectors(mc: Any) -> list[np.ndarray]:
    """The CI vector of each state. Those of a mixture are brought to the lowest M_S."""
    if _is_mixture(mc):
        return [lowered(ci, mc.ncas, n_electrons) for ci, n_electrons in _states(mc)]
    return [ci for ci, _ in _states(mc)]


def _is_mixture(mc: Any) -> bool:
    return isinstance(mc.fcisolver, mcscf.addons.StateAverageMixFCISolver)


def _states(mc: Any) -> list[tuple[np.ndarray, tuple[int, int]]]:
    """The CI vector of each state as it was solved, with its alpha and beta electrons."""
    found = [np.asarray(c) for c in (mc.ci if isinstance(mc.ci, list | tuple) else [mc.ci])]
    electrons = [mc.nelecas] * len(found)
    if _is_mixture(mc):
        solvers, n = mc.fcisolver.fcisolvers, sum(mc.nelecas)
        electrons = [split(n, x.spin) for x in solvers for _ in range(x.nroots)]
    return list(zip(found, electrons, strict=True))


def split(n_electrons: int, spin: int) -> tuple[int, int]:
    """The alpha and beta electrons at M_S = S."""
    return (n_electrons + spin) // 2, (n_electrons - spin) // 2


def spin_square(spin: int) -> float:
    """S(S + 1), from 2S."""
    return spin / 2 * (spin / 2 + 1)


def _solve(
    start: Start,
    states: int,
    optimise: bool,
    tolerance: float,
    mixture: Mapping[_Kind, int] | None = None,
) -> Any:
    """Every state is solved at M_S = S, where only higher spins can mix in."""
    for penalty in _SPIN_PENALTIES:
        mc = (mcscf.CASSCF if optimise else mcscf.CASCI)(
            start.mf, start.n_active, start.n_electrons
        )
        mc.chkfile, mc._default_irrep = None, start.irrep
        solvers = []
        for (spin, irrep), count in (mixture or {(mc.mol.spin, start.irrep): 1}).items():
            solver = mc.fcisolver.copy()
            solver.conv_tol, solver.max_cycle = tolerance, 300
            if mc.mol.symmetry:
                solver.wfnsym = irrep
            if mixture:
                solver.spin, solver.nroots = spin, count
            if not start.any_spin:
                solver = fci.addons.fix_spin_(solver, shift=penalty, ss=spin_square(spin))
            solvers.append(solver)
        mc.fcisolver = solvers[0]
        if optimise:
            mc.conv_tol, mc.max_cycle_macro = 1e-11, 50
        else:
            mc.canonicalization = False
        if mixture:
            mcscf.state_average_mix_(mc, solvers, [1 / states] * states)
        elif states > 1:
            mc.state_average_([1 / states] * states)
        mc.kernel(start.orbitals)
        if optimise and not mc.converged:  # longer, damped steps often free a stalled search
            mc.conv_tol, mc.max_stepsize, mc.ah_level_shift = 1e-10, 0.1, 1e-2
            mc.kernel(mc.mo_coeff, mc.ci)
        errors = [
            fci.spin_square(c, mc.ncas, n)[0] - spin_square(n[0] - n[1]) for c, n in _states(mc)
        ]
        if start.any_spin or np.abs(errors).max() < _SPIN_ERROR:
            if np.all(mc.converged):
                if optimise:
                    undo_drift(mc, start.orbitals[:, start.active])
                return mc
            break
    fault = "did not reach a state of pure spin" if np.all(mc.converged) else "did not converge"
    cure = "try other active orbitals"
    if mc.mol.symmetry and not mixture and start.irrep is not None:
        cure += f", or another `state_symmetry` than {irrep_names(mc.mol)[start.irrep]}"
    raise ConvergenceError(f"the {'CASSCF' if optimise else 'CASCI'} {fault}; {cure}")


def count_states(start: Start, spin: int | None = None) -> int:
    """The number of states with the irrep of `start`, and unless it takes any spin, S = M_S.

    `spin` is 2 M_S, if that is not the molecule's.
    """
    alpha, beta = start.n_electrons if spin is None else split(sum(start.n_electrons), spin)
    if beta < 0 or alpha > start.n_active:
        return 0
    irreps = start.orbital_irreps[start.n_core : start.n_core + start.n_active]
    group = np.arange(8)
    strings = np.zeros((start.n_active + 2, 8), dtype=object)  # by electrons and irrep
    strings[0, 0] = 1
    for irrep in irreps:
        strings[1:] = strings[1:] + strings[:-1, group ^ irrep]

    def determinants(alpha: int, beta: int) -> int:
        return int(strings[alpha] @ strings[beta, group ^ (start.irrep or 0)]) if beta >= 0 else 0

    return determinants(alpha, beta) - (0 if start.any_spin else determinants(alpha + 1, beta - 1))


def require_ci_memory(n_active: int, n_electrons: tuple[int, int], states: int) -> None:
    """Refuse an active space whose CI vectors do not fit."""
    alpha, beta = n_electrons
    size = comb(n_active, alpha) * comb(n_active, beta)
    free = host_memory.available()
    if 8 * _VECTORS * min(states, size) * size > free:
        raise MemoryLimitError(
            f"{alpha + beta} electrons in {n_active} orbitals make about "
            f"10^{len(str(size)) - 1} determinants, too many for the {free / 1e6:,.0f} MB that are "
            "free; shrink the active space, or pass a DMRG reference to ctgpu.solve."
            + host_memory.limit_advice()
        )
