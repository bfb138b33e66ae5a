"""geomeTRIC, which is optional and talkative."""

from __future__ import annotations

import logging
import warnings
from contextlib import AbstractContextManager
from typing import Any

from pyscf import gto, lib

from ctgpu._errors import BackendError


def require_geometric() -> Any:
    """The package, or an error that says how to get it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import geometric.optimize
    except ImportError as error:
        raise BackendError(
            f"an optimisation needs geomeTRIC: pip install 'ctgpu[optimize]' ({error})"
        ) from None
    return geometric


def silenced() -> AbstractContextManager[Any]:
    """Keeps its log out of ours."""
    return lib.temporary_env(logging.getLogger("geometric.nifty"), disabled=True)


def as_molecule(mol: gto.Mole) -> Any:
    """Its own kind of molecule, with bonds."""
    molecule = require_geometric().molecule.Molecule()
    molecule.elem, molecule.xyzs = list(mol.elements), [mol.atom_coords(unit="Angstrom")]
    molecule.build_topology()
    return molecule
