"""The curves by name: the paper's, those with FCI energies on file, and harder ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pyscf.data.nist import BOHR

from bench import molecules
from bench.molecules import Atoms, Recipe

_D2H = ("Ag", "B1u", "B2u", "B3u", "B2g", "B3g")


@dataclass(frozen=True)
class Curve:
    """One molecule along one coordinate. Lengths are in ångström and angles in degrees."""

    title: str
    recipe: Callable[[float], Recipe]
    points: tuple[float, ...]
    start: float | None = None
    """If set, the CASSCF orbitals are carried outwards from this point."""
    fci: bool = False
    """Whether FCI takes only seconds."""


def _closed(name: str, atoms: Atoms, basis: str, group: str, **spaces: object) -> Recipe:
    """A totally symmetric singlet. ``filled`` counts the active orbitals that the SCF occupies."""
    core, active, filled, frozen = (spaces[key] for key in ("core", "active", "filled", "frozen"))
    pairs = sum(filled.values())
    return Recipe(
        name=name,
        atoms=atoms,
        basis=basis,
        group=group,
        core=core,
        active=active,
        electrons=(pairs, pairs),
        state={"D2h": "Ag", "D2": "A", "C2v": "A1"}[group],
        frozen=frozen,
        scf_electrons={k: 2 * (core.get(k, 0) + filled.get(k, 0)) for k in core | filled},
        conv_tol=1e-10,
    )


def _chain(element: str, r: float, n: int = 2) -> Atoms:
    return tuple((element, (0.0, 0.0, r * (k - (n - 1) / 2))) for k in range(n))


def _pair(first: str, second: str, r: float) -> Atoms:
    return ((first, (0.0, 0.0, 0.0)), (second, (0.0, 0.0, r)))


def _bent(centre: str, end: str, r: float, angle: float) -> Atoms:
    y, z = (float(r * f(np.radians(angle / 2))) for f in (np.sin, np.cos))
    return ((centre, (0.0, 0.0, 0.0)), (end, (0.0, y, z)), (end, (0.0, -y, z)))


def ethylene(twist: float) -> Recipe:
    across, along = 1.086 * np.sin(np.radians(58.8)), 0.6695 + 1.086 * np.cos(np.radians(58.8))
    x, y = (float(across * f(np.radians(twist / 2))) for f in (np.sin, np.cos))
    z = float(along)
    hydrogens = ((x, y, z), (-x, -y, z), (-x, y, -z), (x, -y, -z))
    atoms = _chain("C", 1.339) + tuple(("H", place) for place in hydrogens)
    core, active = {"A": 3, "B1": 2, "B2": 1, "B3": 1}, {"B2": 1, "B3": 1}
    return _closed(
        "c2h4", atoms, "cc-pvdz", "D2", core=core, active=active, filled={"B3": 1}, frozen=2
    )


def ozone_bend(angle: float) -> Recipe:
    atoms, core = _bent("O", "O", 1.272, angle), {"A1": 6, "B1": 1, "B2": 4}
    active = {"A2": 1, "B1": 1}
    return _closed(
        "o3", atoms, "cc-pvdz", "C2v", core=core, active=active, filled={"A2": 1}, frozen=3
    )


def ozone_stretch(r: float) -> Recipe:
    active, filled = {"A1": 3, "B1": 2, "B2": 3, "A2": 1}, {"A1": 2, "B1": 1, "B2": 2, "A2": 1}
    atoms, core = _bent("O", "O", r, 116.8), {"A1": 4, "B2": 2}
    return _closed("o3", atoms, "6-31g", "C2v", core=core, active=active, filled=filled, frozen=3)


def beh2_minimal(x: float) -> Recipe:
    """Be goes into H2 along the line y = 2.54 - 0.46 x, in bohr."""
    y, z = (2.54 - 0.46 * x) * BOHR, x * BOHR
    atoms = (("Be", (0.0, 0.0, 0.0)), ("H", (0.0, y, z)), ("H", (0.0, -y, z)))
    active, filled = {"A1": 1, "B2": 1}, {"B2" if x < 2.85 else "A1": 1}
    return _closed(
        "beh2", atoms, "6-31g", "C2v", core={"A1": 2}, active=active, filled=filled, frozen=1
    )


def beh2(x: float) -> Recipe:
    """The same path with all the valence electrons active."""
    active = {"A1": 3, "B1": 1, "B2": 2}
    return replace(beh2_minimal(x), core={"A1": 1}, active=active, electrons=(2, 2))


def ch2_singlet(angle: float, r: float = 1.11) -> Recipe:
    active, filled = {"A1": 3, "B1": 1, "B2": 2}, {"A1": 2, "B2": 1}
    atoms = _bent("C", "H", r, angle)
    return _closed(
        "ch2", atoms, "6-31g", "C2v", core={"A1": 1}, active=active, filled=filled, frozen=1
    )


def ch2_triplet(angle: float) -> Recipe:
    electrons = {"A1": (3, 2), "B1": (1, 0), "B2": (1, 1)}
    singlet = ch2_singlet(angle, 1.08)
    return replace(singlet, electrons=(4, 2), state="B1", scf_electrons=electrons, scf_spin=2)


def f2(r: float) -> Recipe:
    core, active = dict.fromkeys(_D2H, 1) | {"Ag": 2, "B1u": 2}, {"Ag": 1, "B1u": 1}
    atoms = _chain("F", r)
    return _closed(
        "f2", atoms, "cc-pvdz", "D2h", core=core, active=active, filled={"Ag": 1}, frozen=2
    )


def c2(r: float) -> Recipe:
    active = dict.fromkeys(_D2H, 1) | {"Ag": 2, "B1u": 2}
    core, filled = {"Ag": 1, "B1u": 1}, dict.fromkeys(_D2H[:4], 1)
    atoms = _chain("C", r)
    return _closed("c2", atoms, "6-31g", "D2h", core=core, active=active, filled=filled, frozen=2)


def o2(r: float) -> Recipe:
    electrons = {"Ag": (3, 3), "B1u": (2, 2), "B2u": (1, 1), "B3u": (1, 1)}
    return replace(
        molecules.n2_recipe(r, "cc-pvdz"),
        name="o2",
        atoms=_chain("O", r),
        electrons=(5, 3),
        state="B1g",
        scf_electrons=electrons | {"B2g": (1, 0), "B3g": (1, 0)},
        scf_spin=2,
    )


def h6(r: float) -> Recipe:
    active, filled = {"Ag": 3, "B1u": 3}, {"Ag": 2, "B1u": 1}
    atoms = _chain("H", r, 6)
    return _closed("h6", atoms, "6-31g", "D2h", core={}, active=active, filled=filled, frozen=0)


def cr2(r: float) -> Recipe:
    core = dict.fromkeys(_D2H, 2) | {"Ag": 5, "B1u": 5}
    active = dict.fromkeys((*_D2H, "B1g", "Au"), 1) | {"Ag": 3, "B1u": 3}
    filled, atoms = {"Ag": 3, "B2u": 1, "B3u": 1, "B1g": 1}, _chain("Cr", r)
    recipe = _closed(
        "cr2", atoms, "6-31g", "D2h", core=core, active=active, filled=filled, frozen=18
    )
    return replace(recipe, conv_tol=1e-7)


def hf(r: float, basis: str = "6-31g") -> Recipe:
    atoms, core = _pair("F", "H", r), {"A1": 2, "B1": 1, "B2": 1}
    return _closed(
        "hf", atoms, basis, "C2v", core=core, active={"A1": 2}, filled={"A1": 1}, frozen=1
    )


def oh(r: float) -> Recipe:
    return replace(
        hf(r),
        name="oh",
        atoms=_pair("O", "H", r),
        core={"A1": 2},
        active={"A1": 2, "B1": 1, "B2": 1},
        electrons=(3, 2),
        state="B1",
        scf_electrons={"A1": (3, 3), "B1": (1, 0), "B2": (1, 1)},
        scf_spin=1,
    )


def feo(r: float) -> Recipe:
    return molecules.feo_recipe(r)


def valence(name: str, r: float, basis: str) -> Recipe:
    """The ground state of a first-row diatomic, with its 2s and 2p orbitals active."""
    first, second, state, electrons = _DIATOMICS[name]
    alike = first == second
    core = {"Ag": 1, "B1u": 1} if alike else {"A1": 2}
    active = dict.fromkeys(_D2H, 1) | {"Ag": 2, "B1u": 2} if alike else {"A1": 4, "B1": 2, "B2": 2}
    atoms = _chain(first, r) if alike else _pair(first, second, r)
    return _open(name, atoms, basis, core, active, electrons, state, frozen=2)


def _open(
    name: str,
    atoms: Atoms,
    basis: str,
    core: dict[str, int],
    active: dict[str, int],
    electrons: dict[str, tuple[int, int]],
    state: str,
    frozen: int,
) -> Recipe:
    """Any spin. ``electrons`` are the α and β electrons of the SCF in the active orbitals."""
    alpha, beta = np.sum(list(electrons.values()), axis=0).tolist()
    filled = {k: np.add(electrons.get(k, (0, 0)), core.get(k, 0)) for k in core | electrons}
    return Recipe(
        name=name,
        atoms=atoms,
        basis=basis,
        group="C2v" if "A1" in core else "D2h",
        core=core,
        active=active,
        electrons=(alpha, beta),
        state=state,
        frozen=frozen,
        scf_electrons={
            k: tuple(n.tolist()) if alpha > beta else int(n.sum()) for k, n in filled.items()
        },
        scf_spin=alpha - beta,
        conv_tol=1e-10,
    )


def _pairs(**counts: int) -> dict[str, tuple[int, int]]:
    return {irrep: (n, n) for irrep, n in counts.items()}


_PI_STAR = {"B2g": (1, 0), "B3g": (1, 0)}
_DIATOMICS = {
    "n2": ("N", "N", "Ag", _pairs(Ag=2, B1u=1, B2u=1, B3u=1)),
    "co": ("C", "O", "A1", _pairs(A1=3, B1=1, B2=1)),
    "no": ("N", "O", "B1", _pairs(A1=3, B2=1) | {"B1": (2, 1)}),
    "cn": ("C", "N", "A1", _pairs(B1=1, B2=1) | {"A1": (3, 2)}),
    "o2": ("O", "O", "B1g", _pairs(Ag=2, B1u=1, B2u=1, B3u=1) | _PI_STAR),
    "c2": ("C", "C", "Ag", _pairs(Ag=1, B1u=1, B2u=1, B3u=1)),
    "f2": ("F", "F", "Ag", _pairs(Ag=2, B1u=1, B2u=1, B3u=1, B2g=1, B3g=1)),
}
_D_SHELL = {"Ag": 2, "B1g": 1, "B2g": 1, "B3g": 1}


def atom(element: str, frozen: float) -> Recipe:
    """Cr, Mn or Fe in its high-spin ground state, in D2h.

    Cr has 3d and 4s active. For Mn and Fe the SCF fills 3d before 4s, and a CASSCF from there
    leaves 4s in the core or does not converge: see `spherical_atom`.
    """
    electrons = {"Ag": (3, int(element != "Cr")), "B1g": (1, int(element == "Fe"))} | _PI_STAR
    core, active = {"Ag": 3, "B1u": 2, "B2u": 2, "B3u": 2}, _D_SHELL | {"Ag": 3}
    state, atoms = "B1g" if element == "Fe" else "Ag", ((element, (0.0, 0.0, 0.0)),)
    recipe = _open(element.lower(), atoms, "6-31g", core, active, electrons, state, int(frozen))
    return replace(recipe, conv_tol=1e-8) if element == "Fe" else recipe


def spherical_atom(element: str, frozen: float) -> Recipe:
    """Mn or Fe with 3d and 4s active. Each orbital has one l and m, so that the SCF fills 4s.

    No energy keeps a full 4s from mixing with the frozen orbitals, so the CASSCF holds those.
    """
    p, d = ("p-1", "p+0", "p+1"), ("d-2", "d-1", "d+0", "d+1", "d+2")
    electrons = {"s+0": (4, 4)} | dict.fromkeys(p, (2, 2)) | dict.fromkeys(d, (1, 0))
    return replace(
        atom(element, frozen),
        group="SO3",
        core={"s+0": 3} | dict.fromkeys(p, 2),
        active=dict.fromkeys(("s+0", *d), 1),
        state="d-2" if element == "Fe" else "s+0",
        scf_electrons=electrons | {"d-2": (1, int(element == "Fe"))},
        freeze_in_casscf=True,
    )


def hexaaqua_iron(r: float, high_spin: bool) -> Recipe:
    """[Fe(H2O)6]²⁺ with 3d active: a component of the quintet, or the singlet.

    The Fe-O distances are ``r`` and 0.01 Å either side, since PySCF cannot reduce T_h to D2h.
    """
    atoms = [("Fe", (0.0, 0.0, 0.0))]
    for axis, sign in np.ndindex(3, 2):
        for element, along, across in (("O", 0, 0), ("H", 0.582, 0.772), ("H", 0.582, -0.772)):
            place = np.roll([(1 - 2 * sign) * (r + 0.01 * (axis - 1) + along), across, 0.0], axis)
            atoms.append((element, tuple(place.round(10).tolist())))
    core = {"Ag": 12} | {f"B{k}{x}": n for k in "123" for x, n in (("u", 7), ("g", 2))}
    electrons = _pairs(B1g=1) | ({"Ag": (2, 0)} | _PI_STAR if high_spin else _pairs(B2g=1, B3g=1))
    state = "B1g" if high_spin else "Ag"
    recipe = _open("fe-h2o6", tuple(atoms), "6-31g", core, _D_SHELL, electrons, state, frozen=11)
    return replace(recipe, conv_tol=1e-8)


def h10(bohr: float) -> Recipe:
    active, filled = {"Ag": 5, "B1u": 5}, {"Ag": 3, "B1u": 2}
    atoms = _chain("H", bohr * BOHR, 10)
    recipe = _closed(
        "h10", atoms, "cc-pvdz", "D2h", core={}, active=active, filled=filled, frozen=0
    )
    return replace(recipe, conv_tol=1e-8)


def _diatomic(name: str, formula: str, r: float, basis: str = "aug-cc-pVTZ") -> dict[str, Curve]:
    recipe = partial(valence, name, basis=basis.lower())
    title = f"{formula}, CAS({sum(recipe(r).electrons)},8), {basis}; R"
    return {f"{name}-valence/{basis.lower()}": Curve(title, recipe, (r,))}


def _atom(element: str, *frozen: int) -> Curve:
    recipe = partial(atom if element == "Cr" else spherical_atom, element)
    return Curve(f"{element}, 3d 4s active, 6-31G; frozen", recipe, frozen)


def _complex(spin: str, r: float) -> Curve:
    recipe = partial(hexaaqua_iron, high_spin=spin == "quintet")
    return Curve(f"[Fe(H₂O)₆]²⁺ {spin}, CAS(6,5), 6-31G; R", recipe, (r,))


def _water(basis: str, *points: float, start: float | None = None) -> Curve:
    title = f"H₂O, CAS(6,5), {basis}; R/Re"
    return Curve(title, partial(molecules.h2o_recipe, basis=basis.lower()), points, start)


def _nitrogen(basis: str, *points: float) -> Curve:
    title = f"N₂, CAS(6,6), {basis}; R"
    return Curve(title, partial(molecules.n2_recipe, basis=basis.lower()), points)


PAPER = {
    "h2o/cc-pvdz": _water("cc-pVDZ", 1, 2, 3, 4),
    "h2o/cc-pvtz": _water("cc-pVTZ", 1, 2, 3, 4),
    "n2/6-31g": _nitrogen("6-31G", 1, 1.1, 1.2, 1.4, 1.6, 1.8, 2, 3),
    "n2/cc-pvdz": _nitrogen("cc-pVDZ", 1, 2, 3),
    "n2/cc-pvtz": _nitrogen("cc-pVTZ", 1, 2, 3),
    "feo": Curve("FeO ⁵Δ, CAS(12,12), ANO DZP; R", feo, (1.5, 1.57, 1.65, 1.72, 2), start=1.65),
}
WITH_FCI = {
    "h2o/6-31g": _water("6-31G", 0.9, 1, 1.2, 1.4, 1.6, 1.8, 2, 2.5, 3),
    "hf/6-31g": Curve("HF, CAS(2,2), 6-31G; R", hf, (0.8, 0.92, 1.1, 1.3, 1.6, 2, 2.5, 3)),
    "oh/6-31g": Curve("OH, CAS(5,4), 6-31G; R", oh, (0.85, 0.97, 1.2, 1.5, 1.8, 2.2, 3)),
}
_ANGLES = (90, 102, 120, 134, 150, 170)
_INSERTION = (0.5, 1, 2, 2.5, 2.75, 3, 3.5, 4)
HARDER = {
    "beh2": Curve("Be + H₂, CAS(4,6), 6-31G; x in bohr", beh2, _INSERTION, fci=True),
    "beh2-minimal": Curve(
        "Be + H₂, CAS(2,2), 6-31G; x", beh2_minimal, _INSERTION, start=3.5, fci=True
    ),
    "ch2-singlet": Curve("CH₂ ¹A₁, CAS(6,6), 6-31G; angle", ch2_singlet, _ANGLES, fci=True),
    "ch2-triplet": Curve("CH₂ ³B₁, CAS(6,6), 6-31G; angle", ch2_triplet, _ANGLES, fci=True),
    "f2": Curve("F₂, CAS(2,2), cc-pVDZ; R", f2, (1.2, 1.41, 1.7, 2, 2.5, 4)),
    "ethylene": Curve("C₂H₄, CAS(2,2), cc-pVDZ; twist", ethylene, (2, 30, 60, 80, 90), start=30),
    "o3-bend": Curve("O₃, CAS(2,2), cc-pVDZ; angle", ozone_bend, (100, 116.8, 135)),
    "o3-stretch": Curve(
        "O₃, CAS(12,9), 6-31G; both bonds", ozone_stretch, (1.272, 1.45, 1.7, 2), start=1.272
    ),
    "hf-diffuse": Curve(
        "HF, CAS(2,2), aug-cc-pVDZ; R",
        partial(hf, basis="aug-cc-pvdz"),
        (0.92, 1.3, 1.8, 2.4, 3),
        start=1.8,
    ),
    "h2o-diffuse": _water("aug-cc-pVDZ", 1, 1.5, 2, 3, start=2),
    "c2": Curve("C₂, CAS(8,8), 6-31G; R", c2, (1.1, 1.25, 1.4, 1.55), start=1.25),
    "o2": Curve("O₂ ³Σ, CAS(8,6), cc-pVDZ; R", o2, (1.21, 1.5, 2, 3), start=1.21),
    "h6": Curve("H₆ chain, CAS(6,6), 6-31G; spacing", h6, (0.9, 1.3, 1.8, 2.5), fci=True),
    "cr2": Curve("Cr₂, CAS(12,12), 6-31G; R", cr2, (1.5, 1.68, 2), start=1.68),
}
LARGE_BASES = {
    **_diatomic("n2", "N₂", 1.098, "aug-cc-pVDZ"),
    **_diatomic("n2", "N₂", 1.098),
    **_diatomic("co", "CO", 1.128),
    **_diatomic("no", "NO", 1.151),
    **_diatomic("cn", "CN", 1.172),
    **_diatomic("o2", "O₂", 1.208),
    **_diatomic("c2", "C₂", 1.243),
    **_diatomic("f2", "F₂", 1.412),
    "n2/cc-pvqz": _nitrogen("cc-pVQZ", 1.1),
    "n2/cc-pv5z": _nitrogen("cc-pV5Z", 1.1),
}
METALS = {
    "cr": _atom("Cr", 5, 9),
    # The dense prototypes' figures in tests/data are for this reference.
    "mn": Curve("Mn, 3d 1s active and 4s frozen, 6-31G; frozen", partial(atom, "Mn"), (9,)),
    "mn-4s": _atom("Mn", 9),
    "fe": _atom("Fe", 5, 9),
    "fe-h2o6-quintet": _complex("quintet", 2.15),
    "fe-h2o6-singlet": _complex("singlet", 2),
}
CHAIN = {"h10": Curve("H₁₀ chain, CAS(10,10), cc-pVDZ; spacing in bohr", h10, (1.8, 2.8, 3.6), 3.6)}
CURVES = PAPER | WITH_FCI | HARDER | LARGE_BASES | METALS | CHAIN
