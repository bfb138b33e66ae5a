"""Active orbitals by their weight on atomic orbitals (AVAS).

This is PySCF's method with open shells always active, but done irrep by irrep, and able to take a
given number of orbitals in place of all those above a threshold.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import gto

from ctgpu._arrays import Index, Real
from ctgpu._errors import InputError
from ctgpu._molecule.degenerate import align, eigh_within

_NEGLIGIBLE = 1e-4


def project(
    mf: Any,
    irreps: Index,
    labels: Sequence[str],
    threshold: float,
    cas: tuple[int, int] | None,
    earlier: Real | None = None,
) -> list[Real]:
    """The core, active and virtual orbitals, each in order of energy.

    `earlier` holds the active orbitals of a nearby geometry, as columns over the SCF orbitals. As
    many are then taken from each irrep as it has, whatever their weights have become.
    """
    projector = labelled_projector(mf, labels)
    if np.abs(projector[irreps[:, None] != irreps]).max(initial=0) > _NEGLIGIBLE:
        raise InputError(
            f"the `avas` orbitals break {mf.mol.groupname} symmetry; "
            "label all equivalent atoms and axes, or turn `symmetry` off"
        )
    sets = irreps * 3 + mf.mo_occ.astype(int)
    weights, turn = eigh_within(projector, sets)
    active = (weights >= threshold) | (mf.mo_occ == 1)
    quotas = []
    if cas is not None:
        n_full = (cas[0] - mf.mol.spin) // 2
        quotas = [(mf.mo_occ == 2, n_full), (mf.mo_occ == 0, cas[1] - mf.mol.spin - n_full)]
    if earlier is not None:
        weights, within = align(weights, sets, turn.T @ earlier)
        turn = turn @ within
        quotas = [
            part for members, count in quotas for part in _by_set(members, count, sets, earlier)
        ]
    for is_member, count in quotas:
        members = np.flatnonzero(is_member)
        members = members[np.argsort(-weights[members].round(8), kind="stable")]
        if earlier is None and (weights[members[:count]] < _NEGLIGIBLE).any():
            raise InputError("the `avas` labels span too few orbitals for `cas`; add labels")
        active[members] = np.arange(len(members)) < count
    if not mf.mo_occ[active].any():
        raise InputError("`avas` finds no occupied orbital; lower `avas_threshold`, or add labels")
    spaces = np.where(active, 1, np.where(mf.mo_occ == 2, 0, 2))
    fock = (turn.T * mf.mo_energy) @ turn
    energies, canonical = eigh_within(fock, irreps * 3 + spaces)
    order = np.argsort(energies.round(8), kind="stable")
    orbitals = np.asarray(mf.mo_coeff) @ turn @ canonical
    return [orbitals[:, order[spaces[order] == space]] for space in range(3)]


def _by_set(members: Any, count: int, sets: Index, earlier: Real) -> list[tuple[Any, int]]:
    """Share out a number of orbitals among the sets, as the `earlier` orbitals are shared."""
    shares = np.bincount(sets[members], np.sum(earlier[members] ** 2, axis=1), sets.max() + 1)
    counts = np.zeros(len(shares), dtype=int)
    for _ in range(count):
        has_room = counts < np.bincount(sets[members], minlength=len(shares))
        counts[np.where(has_room, shares - counts, -np.inf).argmax()] += 1
    return [(sets == label, int(counts[label])) for label in np.unique(sets[members])]


def _minimal(mol: gto.Mole) -> gto.Mole:
    """The atoms in PySCF's minimal basis.

    It leaves out the inner shells from yttrium on, and no others. Its orbitals get their true
    labels only with the potentials that it was made for, whichever the molecule has.
    """
    heavy = {x: "cc-pvtz-pp" for x in mol.elements if gto.charge(x) > 38}
    settings = {"unit": "Bohr", "cart": mol.cart, "spin": None, "verbose": 0}
    atoms = [(x if gto.charge(x) else "X", position) for x, position in mol._atom]
    basis = {x: "minao" for x, _ in atoms if x != "X"}  # a ghost has no orbitals to label
    return gto.M(atom=atoms, basis=basis, ecp=heavy, **settings)


def labelled_projector(mf: Any, labels: Sequence[str]) -> Real:
    """Onto the labelled orbitals of a minimal basis, as a matrix over the SCF orbitals."""
    try:
        minimal = _minimal(mf.mol)
        unknown = [label for label in labels if not len(minimal.search_ao_label(label))]
    except (RuntimeError, re.error) as error:
        raise InputError(f"`avas` cannot use {list(labels)}: {error}") from None
    if unknown:
        shells = dict.fromkeys(f"{x[1]} {x[2]}" for x in minimal.ao_labels(fmt=False))
        raise InputError(f"`avas`: {unknown[0]!r} matches none of {', '.join(shells)}")
    chosen = minimal.search_ao_label(list(labels))
    metric = minimal.intor_symmetric("int1e_ovlp")[np.ix_(chosen, chosen)]
    cross = gto.intor_cross("int1e_ovlp", minimal, mf.mol)[chosen] @ mf.mo_coeff
    return np.asarray(cross.T @ np.linalg.solve(metric, cross))
