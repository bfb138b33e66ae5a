"""`auto_cas`."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import gto, lib, scf
from pyscf.mcscf.mc1step import CASSCF

from ctgpu._errors import InputError
from ctgpu._molecule.meanfield import mean_field
from ctgpu._molecule.mole import require_within_limits, with_symmetry
from ctgpu._molecule.partition import check_against, choose, irreps_of
from ctgpu._molecule.recipe import Recipe
from ctgpu._molecule.rivals import converge_lowest

_ORTHONORMAL = 1e-6


def auto_cas(
    source: gto.Mole | scf.hf.RHF,
    *,
    max_active: int = Recipe.max_active,
    auto_cas_threshold: float = Recipe.auto_cas_threshold,
    state_symmetry: str | None = None,
    states: int | str = 1,
) -> CASSCF:
    """Choose an active space from MP2 natural occupations, and converge its CASSCF.

    >>> mc = ctgpu.auto_cas(gto.M(atom="N 0 0 0; N 0 0 2", basis="cc-pvdz", symmetry=True))
    >>> ctgpu.solve(mc, preset="accurate").e_tot

    Open shells and the d shell of a transition metal are always active. Bonding and antibonding
    partners, and degenerate sets, are taken whole or not at all.

    Args:
        source: A molecule, or an RHF or ROHF that has been run and whose Hamiltonian is kept. It is
            not changed.
        max_active: The most active orbitals.
        auto_cas_threshold: The least occupation of an empty orbital that is taken. A full one
            must have lost twice as much, and π orbitals need half.
        state_symmetry: The irrep of the state. The default is that of the lowest state.
        states: The number of states of that spin and irrep to average over, or a list such as
            `"1A1:2,3B1"` or `"any:4"`. The orbitals of their CIS excitations are taken too.

    Returns:
        PySCF's object. Its attribute `choice` is a text of what was taken, and what was next.
    """
    settings: dict[str, Any] = {"state_symmetry": state_symmetry, "states": states}
    recipe = Recipe(
        auto_cas=True, auto_cas_threshold=auto_cas_threshold, max_active=max_active, **settings
    )
    original = source if isinstance(source, gto.Mole) else _molecule_of(source)
    if not original.natm or not original.nao or hasattr(original, "lattice_vectors"):
        raise InputError("auto_cas needs a built molecule, with atoms and without a lattice")
    if original.nelectron < 1:
        raise InputError(f"a `charge` of {original.charge} leaves no electrons")
    require_within_limits(original)
    mol = with_symmetry(original, original.symmetry)
    mol.spin = abs(mol.spin)
    check_against(mol, recipe)
    mf = mean_field(mol, recipe) if source is original else _copy_in(source, mol)
    mc, start = converge_lowest(choose(mf, recipe), recipe)
    assert start.choice is not None
    mc.choice, mc._keys = "\n".join(start.choice.lines()), {*mc._keys, "choice"}
    lib.logger.note(mc, "%s", mc.choice)
    return mc


def _molecule_of(mf: Any) -> gto.Mole:
    is_plain = not hasattr(mf, "xc") and not hasattr(mf, "with_solvent")
    if not isinstance(mf, scf.hf.RHF) or not is_plain:
        raise InputError(
            f"auto_cas takes a molecule, or an RHF or ROHF in vacuum, not {type(mf).__name__}"
        )
    if mf.mo_coeff is None or not np.isin(mf.mo_occ, (0, 1, 2)).all():
        raise InputError("auto_cas needs an SCF that has been run, with whole occupations")
    return mf.mol


def _copy_in(original: Any, mol: gto.Mole) -> Any:
    """The SCF on `mol`, whose group is D2h or a subgroup."""
    mf = original.copy()
    mf.mol, mf.mo_coeff, mf.chkfile = mol, np.array(original.mo_coeff), None
    _require_current(mf)
    try:
        irreps_of(mf, mf.mo_coeff)
    except ValueError:
        raise InputError(
            f"the SCF's orbitals lack {mol.groupname} symmetry; build the molecule without it"
        ) from None
    return mf


def _require_current(mf: Any) -> None:
    """Refuse an SCF whose molecule has been changed since it was run."""
    c, metric, filling = mf.mo_coeff, mf.get_ovlp(), np.asarray(mf.mo_occ)
    if len(c) != len(metric) or np.abs(c.T @ metric @ c - np.eye(c.shape[1])).max() > _ORTHONORMAL:
        fault = "orbitals are not orthonormal in its molecule's basis"
    elif (np.sum(filling > 0), np.sum(filling > 1)) != mf.mol.nelec:
        fault = "occupations are not those of its molecule's charge and spin"
    else:
        return
    raise InputError(f"the SCF's {fault}; run a new SCF, or pass auto_cas the molecule")
