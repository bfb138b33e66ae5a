"""PySCF molecules from symbols, numbers and the names of basis sets."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
from pyscf import gto, lib
from pyscf.lib.exceptions import PointGroupSymmetryError
from scipy.spatial.distance import pdist

from ctgpu._arrays import Real
from ctgpu._errors import InputError, warn
from ctgpu._files import limits
from ctgpu._files.basis_sets import BasisSet
from ctgpu._files.isotopes import commonest_mass, isotope_name
from ctgpu._files.text import PathLike
from ctgpu._files.xyz import write_xyz
from ctgpu._molecule.potentials import potential_for
from ctgpu._reference.symmetry import ABELIAN_SUBGROUP, GROUPS

_CLOSEST = 0.1  # ångström
_RELATIVISTIC = re.compile(r"(?!unc)(ano(rcc|@|$)|x2c|.*(dkh?\d?|x2c)(@|$))", re.IGNORECASE)


def build(
    symbols: Sequence[str],
    coordinates: Real,
    basis: Mapping[str, str],
    ecp: Mapping[str, str],
    charge: int = 0,
    spin: int | None = None,
    cartesian: bool = False,
    masses: Sequence[float | None] = (),
) -> gto.Mole:
    """Build a silent molecule without symmetry, from coordinates in ångström.

    `basis` and `ecp` give a name for each element, or for `"default"`. A basis set that was made
    for a core potential brings it along, unless `ecp` has another for that element. A ghost has
    its element's basis and no potential.
    """
    require_apart(coordinates)
    sets = {name: BasisSet(name) for name in {*basis.values(), *ecp.values()}}
    shells, potentials = {}, {}
    for symbol in sorted(set(symbols)):
        element = element_of(symbol)
        name, named = (table.get(element, table.get("default")) for table in (basis, ecp))
        if name is None:
            raise InputError(f"no basis set is given for {element}; set `basis`, such as cc-pvdz")
        shells[symbol] = sets[name].for_pyscf(element)
        if symbol != element:
            continue
        chosen = None if named is None else sets[named]
        if potential := potential_for(element, sets[name], chosen, required=element in ecp):
            potentials[element] = potential
    real = {symbol for symbol in symbols if gto.charge(symbol)}
    if "default" in ecp and not any(map(sets[ecp["default"]].potential, real)):
        raise InputError(f"{ecp['default']!r} names no core potential for any of these elements")
    atoms = list(zip(symbols, coordinates.tolist(), strict=True))
    mol = gto.M(atom=atoms, basis=shells, ecp=potentials, spin=None, cart=cartesian, verbose=0)
    set_masses(mol, masses)
    require_within_limits(mol)
    for name in dict.fromkeys(basis.values()):
        file = sets[name].file
        if file and file.cartesian and not cartesian and mol.nao_cart() > mol.nao:
            warn(f"{name} says CARTESIAN, but spherical functions are used without `cartesian`")
    n_electrons = mol.nelectron - charge
    mol.charge, mol.spin = charge, n_electrons % 2 if spin is None else spin
    mol._spin_is_assumed = spin is None
    if n_electrons < 1:
        raise InputError(f"a `charge` of {charge} leaves no electrons")
    require_spin(n_electrons, mol.spin, mol.nao)
    return mol


def warn_if_relativistic(mol: gto.Mole) -> None:
    """Point out a basis set that was contracted for a Hamiltonian that is not in use."""
    for symbol, name in mol.basis.items():
        is_heavy = gto.charge(symbol) > 2 and symbol not in mol.ecp
        if is_heavy and isinstance(name, str) and _RELATIVISTIC.match(re.sub("[-_ ]", "", name)):
            warn(f"{name} is contracted for a relativistic Hamiltonian; add `x2c`")
            return


def spin_is_assumed(mol: gto.Mole) -> bool:
    """Whether `build` chose the spin of this molecule, or of the one that it is a copy of."""
    return bool(vars(mol).get("_spin_is_assumed"))


def expect_irrep(mol: gto.Mole, name: str | None) -> None:
    """Note the irrep that a molecule's file gives its state. Copies of the molecule keep it."""
    mol._expected_irrep = name and name.capitalize()


def expected_irrep(mol: gto.Mole) -> str | None:
    """What `expect_irrep` has noted."""
    return vars(mol).get("_expected_irrep")


def element_of(symbol: str) -> str:
    """Such as `H` for `GHOST-H2`."""
    return str(gto.mole._std_symbol_without_ghost(symbol))


def set_masses(mol: gto.Mole, masses: Sequence[float | None]) -> None:
    """Put masses in `mol.nucprop`, by atom from 1, if any is given.

    Every atom then gets one. PySCF would weigh the others by a charge that a potential has lowered.
    """
    if any(mass is not None for mass in masses):
        pairs = enumerate(zip(mol.elements, masses, strict=True), 1)
        mol.nucprop = {k: {"mass": mass or commonest_mass(x)} for k, (x, mass) in pairs}


def masses_of(mol: gto.Mole) -> list[float]:
    """In daltons: those in `mol.nucprop`, and otherwise of the commonest isotopes."""
    masses = []
    for atom, element in enumerate(mol.elements):
        keys = (atom + 1, str(atom + 1), mol.atom_symbol(atom), element)  # JSON makes keys text
        own = [mol.nucprop[key].get("mass") for key in keys if key in (mol.nucprop or {})]
        masses.append(float(next(filter(None, own), commonest_mass(element))))
    return masses


def atom_names(mol: gto.Mole) -> list[str]:
    """The symbol of each atom, or of its isotope: `O`, `D`, `13C`."""
    return [isotope_name(x, mass) for x, mass in zip(mol.elements, masses_of(mol), strict=True)]


def save_geometry(
    path: PathLike, mol: gto.Mole, spin: int, irrep: str | None = None, remark: str = ""
) -> None:
    """An XYZ file that reads back with the same isotopes, charge, spin (2S) and irrep."""
    facts = [f"charge={mol.charge}", f"multiplicity={spin + 1}"]
    if irrep is not None:  # quotes would end a value of extended XYZ
        facts.append("irrep=" + irrep.replace('"', "pp").replace("'", "p"))
    comment = " ".join([*facts, remark]).strip()
    write_xyz(path, mol.elements, mol.atom_coords(unit="Angstrom"), masses_of(mol), comment)


def require_within_limits(mol: gto.Mole) -> None:
    """Refuse a molecule far beyond what any machine could correlate."""
    limits.require_at_most(mol.natm, limits.ATOMS, "atoms", "use a smaller model")
    limits.require_at_most(mol.nao, limits.BASIS_FUNCTIONS, "basis functions", "use fewer")


def require_spin(n_electrons: int, spin: int, n_orbitals: int) -> None:
    """Refuse a number of unpaired electrons that cannot be."""
    if spin < 0 or spin > n_electrons or (n_electrons - spin) % 2:
        raise InputError(
            f"{n_electrons} electrons cannot have {spin} unpaired; `spin` is 2S, not the "
            "multiplicity: 0 for a singlet, 1 for a doublet"
        )
    if (n_electrons + spin) // 2 > n_orbitals:
        raise InputError(
            f"{n_electrons} electrons, {spin} of them unpaired, do not fit in {n_orbitals} orbitals"
        )


def require_apart(coordinates: Real) -> None:
    """Refuse a geometry with two nuclei on top of each other."""
    distances = pdist(coordinates)
    if distances.size and distances.min() < _CLOSEST:
        first, second = np.transpose(np.triu_indices(len(coordinates), 1))[distances.argmin()] + 1
        raise InputError(
            f"atoms {first} and {second} (counting from 1) are only {distances.min():.3f} Å apart"
        )


def moved(mol: gto.Mole, coordinates: Real) -> gto.Mole:
    """A copy of `mol` at other coordinates, in ångström. It uses symmetry if `mol` does."""
    copy = mol.copy()
    copy.atom = [(mol.atom_symbol(a), position) for a, position in enumerate(coordinates.tolist())]
    copy.unit = "Angstrom"
    copy._atom = copy.format_atom(copy.atom, unit=copy.unit)
    return with_symmetry(copy, mol.symmetry)


def with_symmetry(mol: gto.Mole, symmetry: bool | str) -> gto.Mole:
    """A copy of `mol` in the named group, or in its largest subgroup of D2h, or in none."""
    mol = mol.copy()
    mol.symmetry = ABELIAN_SUBGROUP.get(symmetry, symmetry) if isinstance(symmetry, str) else True
    if symmetry:
        try:
            _rebuild(mol)
            if mol.groupname in ABELIAN_SUBGROUP:
                mol.symmetry_subgroup = ABELIAN_SUBGROUP[mol.groupname]
                _rebuild(mol)
        except (IndexError, ValueError):  # PySCF has found the group, but cannot pair the atoms
            if isinstance(symmetry, str):
                raise InputError(
                    f"the geometry has {symmetry} symmetry only roughly; give its coordinates with "
                    "more decimals, or along the axes"
                ) from None
        except (PointGroupSymmetryError, KeyError):
            if isinstance(symmetry, str):
                raise InputError(
                    f"the geometry does not have {symmetry} symmetry; it has {mol.topgroup}"
                ) from None
        else:
            if mol.groupname in GROUPS:
                return mol
    mol.symmetry, mol.symmetry_subgroup, mol.groupname = False, None, "C1"
    mol.symm_orb = mol.irrep_id = mol.irrep_name = None
    _rebuild(mol)
    return mol


def _rebuild(mol: gto.Mole) -> None:
    """Build from the numbers that `mol` holds. PySCF would read its strings and files again."""
    numbers = {"atom": mol._atom, "unit": "Bohr", "basis": {}}
    with lib.temporary_env(mol, **numbers, ecp=mol._ecp, pseudo=mol._pseudo, output=None):
        mol.build(False, False)
