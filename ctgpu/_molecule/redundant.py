"""Undoing the rotations of a CASSCF that cost it no energy.

An active orbital that is exactly full can mix freely with the core, and PySCF lets it. A frozen 1s
orbital would then be part 3d. So it is with an empty one and the virtual orbitals.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
from pyscf import lib

from ctgpu._arrays import Real
from ctgpu._molecule.degenerate import eigh_within
from ctgpu._molecule.partition import irreps_of

_WHOLE = 1e-7
# The weight of orbital energies, per hartree, where likeness does not decide.
_TIE_BREAK = 1e-5


def undo_drift(mc: Any, wanted: Real) -> None:
    """Make the full and the empty active orbitals of `mc` as like the `wanted` ones as they can be.

    The energy and the CI vectors stay as they are.
    """
    orbitals, active = np.array(mc.mo_coeff), np.arange(mc.ncore, mc.ncore + mc.ncas)
    irreps = irreps_of(mc._scf, orbitals)
    occupations, natural = eigh_within(
        mc.fcisolver.make_rdm1(mc.ci, mc.ncas, mc.nelecas), irreps[active]
    )
    if np.minimum(occupations, 2 - occupations).min() > _WHOLE:
        return
    fock, target = np.asarray(mc.get_fock()), mc._scf.get_ovlp() @ wanted
    energies, places = np.array(mc.mo_energy), np.arange(len(irreps))
    for filling, others in ((2, places[: mc.ncore]), (0, places[mc.ncore + mc.ncas :])):
        is_whole = np.abs(occupations - filling) <= _WHOLE
        for irrep in np.unique(irreps[active][is_whole]):
            axes = natural[:, is_whole & (irreps[active] == irrep)]
            columns, old = others[irreps[others] == irrep], orbitals[:, active] @ axes
            span = np.hstack([orbitals[:, columns], old])
            likeness, levels = span.T @ target, span.T @ fock @ span
            turn = np.linalg.eigh(likeness @ likeness.T + (filling - 1) * _TIE_BREAK * levels)[1]
            rest, new = np.split(turn, [len(columns)], axis=1)
            new = span @ new @ scipy.linalg.polar(new[len(columns) :])[0].T
            orbitals[:, active] += (new - old) @ axes.T
            energies[columns], canonical = np.linalg.eigh(rest.T @ levels @ rest)
            orbitals[:, columns] = span @ rest @ canonical
        order = others[np.argsort(energies[others].round(8), kind="stable")]
        orbitals[:, others], energies[others] = orbitals[:, order], energies[order]
        irreps[others] = irreps[order]
    energies[active] = np.sum(orbitals[:, active] * (fock @ orbitals[:, active]), axis=0)
    mc.mo_coeff = lib.tag_array(orbitals, orbsym=irreps) if mc.mol.symmetry else orbitals
    mc.mo_energy = energies
