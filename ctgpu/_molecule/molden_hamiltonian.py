"""The Hamiltonian of a Molden file, which it does not name, from what its orbitals show."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto, scf

from ctgpu._arrays import Real
from ctgpu._errors import InputError, warn
from ctgpu._files.basis_sets import BasisSet
from ctgpu._files.molden import MoldenOrbitals
from ctgpu._files.shells import by_atom
from ctgpu._files.text import PathLike
from ctgpu._reference.atoms import lacks_core

# Families that soften the nuclei of light atoms, with potentials that replace no electrons.
_SOFTENING = ("ccecp", "bfd")
_COMMON = ("def2-svp", "cc-pvdz-pp", *_SOFTENING, "lanl2dz", "stuttgart-rsc", "crenbl", "sbkjc")
# Another Hamiltonian is clearly the better if it leaves this share of a gradient above the noise.
_CLEARLY, _NOISE = 0.6, 2e-5


@dataclass(frozen=True, eq=False)
class Gradient:
    """The Fock matrix between full and empty orbitals, which an SCF or CASSCF makes zero."""

    fock: Real
    full: Real
    empty: Real

    def block(self, change: Real | float = 0.0) -> Real:
        """With a `change` to the one-electron Hamiltonian."""
        return self.empty.T @ (self.fock + change) @ self.full

    def largest(self) -> float:
        return float(np.abs(self.block()).max(initial=0))

    def prefers(self, change: Real) -> bool:
        now, then = (float(np.linalg.norm(self.block(x))) for x in (0.0, change))
        return now > _NOISE and then < _CLEARLY * now


def named_potentials(
    path: PathLike, data: MoldenOrbitals, named: Mapping[str, str]
) -> dict[str, Any]:
    """The format has no place for a core potential, so one that is implied must be named."""
    if absent := sorted(set(named) - {"default", *data.symbols}):
        raise InputError(f"`ecp` names {absent[0]}, which is not in the molecule")
    found = {}
    shells = by_atom(data.shells, len(data.symbols))
    for element, charge, basis in zip(data.symbols, data.charges, shells, strict=True):
        if not charge:
            continue
        core, name = gto.charge(element) - charge, named.get(element, named.get("default"))
        potential = [] if name is None else BasisSet(name).potential(element)
        if not potential and (core or lacks_core(element, basis) or element in named):
            sign = f"{core} of its electrons are missing" if core else "its basis has no core"
            if element in named:
                raise InputError(f"{name!r} names no core potential for {element}")
            raise InputError(
                f"{path} implies a core potential on {element}, as {sign}, but the format cannot "
                f"hold one; name it with `ecp`{_examples(element, core)}"
            )
        if potential and core not in (0, potential[0]):
            raise InputError(
                f"{name} replaces {potential[0]} electrons of {element}, and the potential of "
                f"{path} replaced {core}; name that one with `ecp`{_examples(element, core)}"
            )
        if potential:
            found[element] = potential
    return found


def _examples(element: str, core: int) -> str:
    potentials = (BasisSet(name).potential(element) for name in _COMMON)
    fitting = [x.name for x in potentials if x and core in (0, x[0])]
    return f". These would fit: {', '.join(fitting)}" * bool(fitting)


def softening(
    data: MoldenOrbitals, families: list[str], taken: Mapping[str, Any]
) -> dict[str, Any]:
    """Those potentials of the `families` that replace no electrons, and so leave no trace."""
    found: dict[str, Any] = {}
    elements = {x for x, charge in zip(data.symbols, data.charges, strict=True) if charge}
    for name in families:
        for element in sorted(elements - {*taken, *found}):
            if (potential := BasisSet(name).potential(element)) and potential[0] == 0:
                found[element] = potential
    return found


def potential_matrix(mol: gto.Mole, potentials: Mapping[str, Any]) -> Real:
    """Of `potentials` alone, over the functions of `mol`."""
    settings = {"unit": "Bohr", "cart": mol.cart, "spin": None, "verbose": 0}
    only = gto.M(atom=mol._atom, basis=mol._basis, ecp=dict(potentials), **settings)
    return np.asarray(only.intor_symmetric("ECPscalar"))


def warn_of_another(
    path: PathLike, data: MoldenOrbitals, mol: gto.Mole, x2c: bool, gradient: Gradient
) -> None:
    """Point out a Hamiltonian for which the orbitals are clearly more stationary."""
    if not mol.has_ecp():
        change = scf.RHF(mol).sfx2c1e().get_hcore() - scf.hf.get_hcore(mol)
        if gradient.prefers(-change if x2c else change):
            kind, cure = ("without", "leave out") if x2c else ("with", "add")
            warn(
                f"the orbitals in {path} were made {kind} scalar relativity, to judge by their "
                f"gradient; {cure} `x2c`"
            )
            return
    for family in () if x2c else _SOFTENING:
        extra = softening(data, [family], mol.ecp)
        if extra and gradient.prefers(potential_matrix(mol, extra)):
            warn(
                f"the orbitals in {path} were made with a potential on {', '.join(extra)}, to "
                f"judge by their gradient; add `ecp` {next(iter(extra))}={family}"
            )
            return
