"""Two basis sets of one family: a reference taken from one to the other, and their limit."""

from __future__ import annotations

import re
from dataclasses import replace
from math import comb, exp
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import fci, gto, scf

from ctgpu._arrays import Real
from ctgpu._errors import InputError, warn
from ctgpu._molecule.cas import converge, state_energies, vectors
from ctgpu._molecule.degenerate import eigh_within
from ctgpu._molecule.meanfield import mean_field
from ctgpu._molecule.mixture import lowest_projection
from ctgpu._molecule.partition import Start, choose, irreps_of
from ctgpu._molecule.recipe import Recipe

_CARDINALS = {"s": 2, "d": 2, "t": 3, "q": 4}
# A family's name around its cardinal, and what to add to a number there.
_FAMILIES = (
    (r"(.*ccp(?:w?c)?v\(?)([dtq5-9])((?:[+p]d\)?)?z.*)", 0),
    (r"(bfdv)([dtq5])(z)", 0),
    (r"((?:ma)?def2)([stq])z?vp{1,2}(d?)", 0),
    (r"((?:aug)?pc(?:seg)?)([1-4])()", 1),
)
_DECAY = 1.63
# The least overlap of an active orbital with those of the other basis.
_ALIKE = 0.9
# The least weight of a state in its counterpart, and the gap in hartree of states that may mix.
_SAME_STATE, _ONE_LEVEL = 0.5, 1e-5
# States are compared up to this many strings of one spin, which 14 active orbitals never exceed.
_MOST_STRINGS = 3432


def cardinal_numbers(first: gto.Mole, second: gto.Mole) -> tuple[int, int]:
    """Of the basis sets of two molecules, which must be of one family."""
    pairs = set()
    for symbol, own in first.basis.items():
        (family, x), (other, y) = _family(own), _family(second.basis[symbol])
        if family != other or x == y:
            raise InputError(
                f"`extrapolate` needs another size of the same family, as cc-pvtz is to cc-pvdz, "
                f"but {symbol} would have {own} and {second.basis[symbol]}"
            )
        pairs.add((x, y))
    if len(pairs) > 1:
        raise InputError("`extrapolate` needs the same two cardinal numbers for every element")
    if first.nelectron != second.nelectron:
        raise InputError("the two basis sets of `extrapolate` have different core potentials")
    return pairs.pop()


def _family(name: Any) -> tuple[tuple[str, str], int]:
    key = re.sub(r"[-_ ]", "", name.lower()) if isinstance(name, str) and "@" not in name else ""
    for pattern, offset in _FAMILIES:
        if match := re.fullmatch(pattern, key):
            return (match[1], match[3]), _CARDINALS.get(match[2]) or int(match[2]) + offset
    raise InputError(
        f"`extrapolate` knows no cardinal number of {getattr(name, 'name', name)}; use a "
        "correlation-consistent, def2 or pcseg basis set by its name"
    )


def reference_limit(cardinals: tuple[int, int], energies: Any) -> Any:
    """From `E(X) = E + A exp(-1.63 X)` (Halkier and co-workers, Chem. Phys. Lett. 302, 437)."""
    return _limit([exp(-_DECAY * x) for x in cardinals], energies)


def correlation_limit(cardinals: tuple[int, int], energies: Any) -> Any:
    """From `E(X) = E + B / X³` (Halkier and co-workers, Chem. Phys. Lett. 286, 243)."""
    return _limit([x**-3.0 for x in cardinals], energies)


def _limit(errors: list[float], energies: Any) -> Any:
    first, second = np.asarray(energies)
    return (errors[0] * second - errors[1] * first) / (errors[0] - errors[1])


def projected(done: Start, recipe: Recipe, mol: gto.Mole) -> Start:
    """The configuration and the spaces of `done`, in the basis of `mol`."""
    old = done.mf
    mf = mean_field(mol, recipe, scf.addons.project_dm_nr2nr(old.mol, old.make_rdm1(), mol))
    if not recipe.has_active_space:
        return choose(mf, recipe)
    carried = (
        np.asarray(mf.mo_coeff).T @ gto.intor_cross("int1e_ovlp", mol, old.mol) @ done.orbitals
    )
    orbitals = _most_like(mf, carried, done, mixes=recipe.casscf)
    return Start(mf, orbitals, done.n_core, done.n_active, done.irrep)


def carried_over(done: Start, recipe: Recipe, mol: gto.Mole) -> tuple[Any, Start]:
    """The reference whose final orbitals are in `done`, in the basis of `mol`; and its `Start`."""
    start = projected(done, recipe, mol)
    if not recipe.has_active_space:
        return start.mf, start
    across = gto.intor_cross("int1e_ovlp", mol, done.mf.mol) @ done.orbitals
    reference = converge(start, recipe)
    start = replace(start, orbitals=np.asarray(reference.mo_coeff))
    overlap = start.orbitals[:, start.active].T @ across[:, done.active]
    if (least := np.linalg.svd(overlap, compute_uv=False).min()) < _ALIKE:
        warn(
            f"an active orbital has changed with the basis set (overlap {least:.2f}), so the "
            "extrapolation may be poor; use an active space whose orbitals are all well defined"
        )
    return reference, start


def warn_of_other_states(first: Any, second: Any) -> None:
    """Point out the roots of an average that are other states in the `second` basis."""
    if not hasattr(first, "ncas") or len(energies := np.array(state_energies(second))) < 2:
        return
    old, new = (np.asarray(x.mo_coeff)[:, x.ncore : x.ncore + x.ncas] for x in (first, second))
    turn = scipy.linalg.polar(old.T @ gto.intor_cross("int1e_ovlp", first.mol, second.mol) @ new)[0]
    is_mixture = hasattr(first.fcisolver, "fcisolvers")
    electrons = lowest_projection(sum(first.nelecas)) if is_mixture else first.nelecas
    if max(comb(len(turn), n) for n in electrons) > _MOST_STRINGS:
        return
    rotations = {n: _string_rotation(turn, n) for n in set(electrons)}
    (alpha, beta), after = (rotations[n] for n in electrons), vectors(second)
    carried = [alpha.T @ ci.reshape(len(alpha), -1) @ beta for ci in vectors(first)]
    weights = np.array([[np.vdot(x, y) ** 2 for y in after] for x in carried])
    own = np.sum(weights * (np.abs(energies[:, None] - energies) < _ONE_LEVEL), axis=1)
    if changed := np.flatnonzero(own < _SAME_STATE).tolist():
        warn(
            f"the states of root {', '.join(map(str, changed))} differ between the two basis sets, "
            "so their limits mix different states; use larger basis sets, or other `states`"
        )


def _string_rotation(turn: Real, n_electrons: int) -> Real:
    """The overlaps of the strings of one spin, from those of their orbitals."""
    if not n_electrons:
        return np.ones((1, 1))
    strings = np.asarray(fci.cistring.gen_occslst(range(len(turn)), n_electrons))
    return np.array([np.linalg.det(turn[x][:, strings].transpose(1, 0, 2)) for x in strings])


def _most_like(mf: Any, carried: Real, done: Start, mixes: bool) -> Real:
    """Orbitals whose core and active spaces hold the `carried` ones, which are over the SCF's.

    Unless it `mixes` them, as a CASSCF would, the occupied and the empty orbitals stay apart.
    """
    sets = 3 * irreps_of(mf, mf.mo_coeff) + (0 if mixes else np.asarray(mf.mo_occ, dtype=int))
    turn, spaces = np.eye(len(sets)), np.full(len(sets), 2)
    for space, columns in ((1, done.active), (0, done.core)):
        parts = turn.T @ carried[:, columns]
        weights, within = eigh_within(parts @ parts.T, 3 * sets + spaces)
        free = np.flatnonzero(spaces == 2)
        spaces[free[np.argsort(-weights[free], kind="stable")[: len(columns)]]] = space
        turn = turn @ within
    energies, canonical = eigh_within((turn.T * mf.mo_energy) @ turn, 3 * sets + spaces)
    order = np.lexsort((energies.round(8), spaces))
    return np.asarray(mf.mo_coeff) @ turn @ canonical[:, order]
