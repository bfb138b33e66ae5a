"""What the speed benchmark runs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from bench.curves.catalogue import hexaaqua_iron
from bench.molecules import Recipe, benzene_recipe, feo_recipe, n2_recipe, naphthalene_recipe

VARIANTS: dict[str, dict[str, Any]] = {
    "quick": {"preset": "quick"},
    "accurate": {"preset": "accurate"},
    "exact": {},
    "lean": {"lean": True},
    "quadratic": {"quadratic": True},
    "tiled": {},
    "lean-tiled": {"lean": True},
    "fitted": {"density_fit": True},
}
"""The ways in which ctgpu is run, with their options."""

UNTILED = {"tiled": "exact", "lean-tiled": "lean"}
"""These variants get half of another's predicted peak as ``max_memory``."""

PEERS = ("release", "CASPT2", "NEVPT2", "CCSD", "CCSD(T)")
_PRESETS, _CHEAP_PEERS = ("quick", "accurate"), PEERS[:-1]


@dataclass(frozen=True)
class Case:
    title: str
    source: Recipe | tuple[int, str]  # a CASSCF, or the atoms and basis of a hydrogen chain
    variants: tuple[str, ...]
    peers: tuple[str, ...] = ()
    gemm: bool = False  # also measure the rate of a large matrix product
    long: bool = False  # every method runs once, in one setting
    gigabytes: float | None = None  # for the whole process; `max_memory` is set to match

    def limit(self, variant: str) -> float | None:
        """The gigabytes of a variant. "accurate" has those of a small workstation."""
        return self.gigabytes and (16 if variant == "accurate" else self.gigabytes)


def _kept(recipe: Recipe) -> Recipe:
    """Cached, so that no timed process has run a CASSCF before."""
    return replace(recipe, cached=True)


def _iron(r: float, high_spin: bool) -> Case:
    recipe = hexaaqua_iron(r, high_spin)
    recipe = replace(recipe, basis="cc-pvtz", density_fit=True, cached=True, conv_tol=1e-7)
    title = f"[Fe(H2O)6]2+ {'quintet' if high_spin else 'singlet'}/cc-pVTZ, fitted"
    return Case(title, recipe, _PRESETS, ("CASPT2",), long=True, gigabytes=16)


CASES = {
    "n2": Case(
        "N2/cc-pVTZ",
        _kept(n2_recipe(1.0, "cc-pvtz")),
        (*_PRESETS, "exact", "lean", "quadratic", "fitted"),
        _CHEAP_PEERS,
    ),
    "feo": Case(
        "FeO",
        feo_recipe(1.65),
        (*_PRESETS, "exact", "lean", "quadratic"),
        ("release", "CASPT2", "NEVPT2"),
    ),
    "benzene": Case(
        "benzene/cc-pVDZ",
        benzene_recipe("cc-pvdz"),
        (*_PRESETS, "exact", "lean", "quadratic", "fitted"),
        _CHEAP_PEERS,
    ),
    "benzene-c1": Case(
        "benzene/cc-pVDZ, no symmetry",
        benzene_recipe("cc-pvdz", symmetry=False),
        (*_PRESETS, "exact", "lean", "quadratic", *UNTILED),
        ("release", "CASPT2", "CCSD"),
        gemm=True,
    ),
    "benzene-tz": Case(
        "benzene/cc-pVTZ, fitted",
        benzene_recipe("cc-pvtz", density_fit=True),
        (*_PRESETS, "exact", "lean", "quadratic", *UNTILED),
        ("release", "CASPT2", "CCSD(T)"),
    ),
    "benzene-qz": Case(
        "benzene/cc-pVQZ, fitted",
        benzene_recipe("cc-pvqz", density_fit=True),
        _PRESETS,
        ("CASPT2",),
        long=True,
    ),
    "benzene-5z": Case(
        "benzene/cc-pV5Z, fitted",
        replace(benzene_recipe("cc-pv5z", density_fit=True), conv_tol=1e-7),
        _PRESETS,
        long=True,
        gigabytes=16,
    ),
    "iron-quintet": _iron(2.15, high_spin=True),
    "iron-singlet": _iron(2.0, high_spin=False),
    **{
        f"growth-{z}z": Case(
            f"N2/cc-pV{z.upper()}Z, fitted",
            _kept(n2_recipe(1.0, f"cc-pv{z}z", density_fit=True)),
            ("quadratic",),  # plain L-CTSD is unsound in the two larger bases
        )
        for z in "tq5"
    },
    "feo-c1": Case("FeO, no symmetry", replace(feo_recipe(1.65), symmetry=False), ()),
    "benzene-qz-c1": Case(
        "benzene/cc-pVQZ, fitted, no symmetry",
        benzene_recipe("cc-pvqz", symmetry=False, density_fit=True),
        (),
    ),
    "h20": Case("H20/cc-pVDZ", (20, "cc-pVDZ"), ()),
    "h24": Case("H24/cc-pVDZ", (24, "cc-pVDZ"), ("exact",), ("release",), long=True),
    "naphthalene": Case(
        "naphthalene/cc-pVTZ, fitted",
        naphthalene_recipe("cc-pvtz"),
        (*_PRESETS, "lean"),
        ("CASPT2",),
        long=True,
        gigabytes=8,
    ),
    "benzene-tz-c1": Case(
        "benzene/cc-pVTZ, fitted, no symmetry",
        benzene_recipe("cc-pvtz", symmetry=False, density_fit=True),
        (*_PRESETS, "lean"),
        ("CASPT2",),
        long=True,
        gigabytes=10,
    ),
}
"""Those with no variant serve only `bench.rules`."""

GROWTH = tuple(name for name in CASES if name.startswith("growth-"))
