"""Cr, Mn and Fe on ROHF, in their ground configurations and with the argon core frozen.

The aufbau rule gives Mn and Fe a β electron in 3d in place of 4s. A CASSCF from there reaches the
right energy, but may leave 4s among the frozen orbitals, since no energy tells full orbitals apart.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from pyscf import mcscf

from bench import molecules
from bench.curves.catalogue import atom
from bench.curves.references import full_ci
from bench.curves.store import Store
from bench.molecules import Reference

ELEMENTS = ("Cr", "Mn", "Fe")
FROZEN = 9


def label(element: str) -> str:
    return f"{element} atom"


@cache
def reference(element: str) -> Reference:
    """The determinant as a CASCI, with 3d and 4s active."""
    recipe = atom(element, FROZEN)
    mf = molecules._mean_field(recipe).run()
    orbitals, filled = mf.mo_coeff, mf.mo_occ.copy()
    shares = (orbitals * (mf.get_ovlp() @ orbitals))[mf.mol.search_ao_label(r"\ds")]
    is_s = shares.sum(axis=0) > 0.5
    if (full_d := np.flatnonzero((orbitals.orbsym == 0) & (filled == 2) & ~is_s)).size:
        filled[(filled == 1) & is_s], filled[full_d[0]] = 2, 1
        order = np.argsort(-filled, kind="stable")
        mf = mf.newton().run(orbitals[:, order], filled[order]).undo_soscf()
    mc = mcscf.CASCI(mf, sum(recipe.active.values()), recipe.electrons)
    mc.fcisolver.wfnsym = recipe.state
    if not (mf.converged and abs(mc.run().e_tot - mf.e_tot) < 1e-7):
        raise RuntimeError(f"the ROHF of {element} is not its ground configuration")
    return mc, FROZEN


def exact(store: Store, element: str) -> float:
    """Frozen-core FCI."""
    key = f"{label(element)} FCI"
    return store.get(key, lambda: full_ci(*reference(element)).e_tot, ours=False)
