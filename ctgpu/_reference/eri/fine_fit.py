"""An auxiliary basis that is one size larger than usual, for a tenth of the fitting error."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
from pyscf import df, gto
from pyscf.lib.exceptions import BasisNotFoundError

RULES = ("auto", "fine")
"""The values of `density_fit` that name a rule, and not a basis."""

_LARGER = (
    (r"ccpvdz|sto\dg|(321|631|6311)g(\*{0,2}|\(d,?p?\))", "cc-pvtz-ri"),
    (r"ccpvtz", "cc-pvqz-ri"),
    (r"ccpv[q5]z", "cc-pv5z-ri"),
    (r"augccpvdz|(631|6311)\+\+?g(\*{0,2}|\(d,?p?\))", "aug-cc-pvtz-ri"),
    (r"augccpvtz", "aug-cc-pvqz-ri"),
    (r"augccpv[q5]z", "aug-cc-pv5z-ri"),
    (r"def2sv(p|\(p\))", "def2-tzvpp-ri"),
    (r"def2[tq]zvpp?", "def2-qzvpp-ri"),
    (r"def2svpd", "def2-tzvppd-ri"),
    (r"def2[tq]zvpp?d", "def2-qzvppd-ri"),
)


def is_rule(density_fit: Any) -> bool:
    """Whether `density_fit` leaves the choice of the basis to ctgpu."""
    return isinstance(density_fit, str) and density_fit.lower() in RULES


def fine_basis(mol: Any) -> dict[str, Any]:
    """For each kind of atom, the next RI set of its family or, if there is none, AutoAux's."""
    atoms = {mol.atom_symbol(atom): atom for atom in range(mol.natm) if mol.atom_nshells(atom)}
    return {
        label: _larger(_name(mol.basis, label), label) or _generated(mol, atom)
        for label, atom in atoms.items()
    }


def _generated(mol: Any, atom: int) -> Any:
    """From the atom's own shells, since AutoAux knows no labels or ghosts."""
    shells = [
        [mol.bas_angular(k), *np.column_stack([mol.bas_exp(k), mol.bas_ctr_coeff(k)]).tolist()]
        for k in mol.atom_shell_ids(atom)
    ]
    z = gto.charge(gto.mole._std_symbol_without_ghost(mol.atom_symbol(atom)))
    # It fails if a shell that the element fills has no functions, as beside a core potential.
    heaviest = (2, 20, 56, z)[min(max(shell[0] for shell in shells), 3)]
    element = gto.mole.ELEMENTS[max(min(z, heaviest), 1)]
    alone = gto.M(atom=element, basis={element: shells}, spin=None, verbose=0)
    return df.autoaux(alone)[element]


def _name(basis: Any, label: str) -> Any:
    if not isinstance(basis, dict):
        return basis
    element = gto.mole._std_symbol_without_ghost(label)
    return next((basis[key] for key in (label, element, "default") if key in basis), None)


def _larger(name: Any, label: str) -> str | None:
    plain = re.sub(r"[-_ ]", "", name.lower()) if isinstance(name, str) else ""
    found = next((fit for pattern, fit in _LARGER if re.fullmatch(pattern, plain)), None)
    try:
        with warnings.catch_warnings():  # PySCF suggests installing a library of basis sets
            warnings.simplefilter("ignore")
            return found if found and gto.format_basis({label: found})[label] else None
    except BasisNotFoundError:
        return None
