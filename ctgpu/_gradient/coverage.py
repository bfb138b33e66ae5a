"""Which references and options have an analytic gradient."""

from __future__ import annotations

from inspect import getattr_static
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.fci import direct_spin1, selected_ci
from pyscf.mcscf import casci, mc1step
from pyscf.mcscf.addons import StateAverageFCISolver
from pyscf.scf import hf

from ctgpu._errors import InputError, is_integer
from ctgpu._options import Options
from ctgpu._reference.eri.repulsion import Fitted, Stored
from ctgpu._reference.source import RawReference

_REPLACED = ("get_hcore", "get_ovlp", "energy_nuc", "get_veff", "get_jk", "ao2mo")
_OF_PYSCF = ("pyscf.scf.", "pyscf.df.", "pyscf.x2c.", "pyscf.mcscf.", "pyscf.soscf.")


class UncoveredError(InputError):
    """There is no analytic derivative here. The `reason` may show only after the solve."""

    _LEAD = "There is no analytic derivative, because "

    def __init__(self, reason: str) -> None:
        """Other ranks, and pickles, give the whole message."""
        self.reason = reason.rpartition(self._LEAD)[2].removesuffix(".")
        super().__init__(f"{self._LEAD}{self.reason}.")


def mean_field_of(reference: Any) -> Any:
    """The SCF object that is, or is behind, a PySCF reference."""
    return reference._scf if isinstance(reference, casci.CASBase) else reference


def density_obstacle(reference: Any, options: Options) -> str:
    """Why there is no relaxed density, or nothing. The reference need not have been run."""
    for chosen, name in (
        (options.triples, "the triples"),
        (options.natural_virtuals, "natural virtual orbitals"),
        (options.relax, "relaxations of the reference"),
        (options.contraction == "strong", "strongly contracted excitations"),
    ):
        if chosen:
            return f"{name} are not differentiated"
    if isinstance(reference, hf.SCF):
        return ""
    if not isinstance(reference, casci.CASBase):
        return "the reference is not a PySCF object on the CPU"
    if not isinstance(reference, mc1step.CASSCF):
        return "the orbitals of a CASCI are not optimised for it"
    fixed = 0 if reference.frozen is None else reference.frozen
    if np.size(fixed) if np.ndim(fixed) else fixed:
        return "the CASSCF keeps some orbitals fixed"
    solver = reference.fcisolver
    for part in vars(solver).get("fcisolvers", [solver]):
        if not isinstance(part, direct_spin1.FCIBase) or isinstance(part, selected_ci.SelectedCI):
            return "the active space is not solved by full CI"
    several = isinstance(solver, StateAverageFCISolver) and len(solver.weights) > 1
    if several and not is_integer(options.root):
        return "the states of the average share one transformation, and no root is chosen"
    return ""


def obstacle(reference: Any, options: Options) -> str:
    """Why there is no analytic gradient, or nothing. The reference need not have been run."""
    if reason := density_obstacle(reference, options):
        return reason
    mf = mean_field_of(reference)
    for part in (reference, mf):
        for name in _REPLACED:
            method = getattr_static(part, name, None)
            origin = getattr(method, "__module__", None) or ""
            if method is not None and (name in vars(part) or not origin.startswith(_OF_PYSCF)):
                return f"the reference has its own {name}"
    if mf.mol._pseudo:
        return "GTH pseudopotentials are not differentiated"
    x2c = getattr_static(mf, "with_x2c", None)
    if x2c is not None and (x2c.approx.lower() != "1e" or x2c.basis is not None):
        return "only the default form of X2C is differentiated"
    return ""


def require_molecular(source: RawReference) -> None:
    """The derivative integrals are the molecule's, so the reference's own must be too."""
    mol, repulsion = source.mol, source.repulsion
    stale = mol is None
    if not stale and isinstance(repulsion, Stored):
        row = mol.intor("int2e", aosym="s2kl", shls_slice=(0, 1, 0, 1, *(0, mol.nbas) * 2))[0, 0]
        stale = not np.allclose(lib.unpack_row(repulsion.eri, 0), row, rtol=0, atol=1e-8)
    elif not stale and isinstance(repulsion, Fitted) and (fit := repulsion.with_df.auxmol):
        stale = not np.array_equal(fit.atom_coords(), mol.atom_coords())
    if stale:
        raise UncoveredError("the reference's two-electron integrals are not its molecule's")
    if source.orbitals.shape != source.metric.shape:
        raise UncoveredError("the reference has dropped linearly dependent basis functions")
