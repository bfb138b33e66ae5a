"""What the speed benchmark runs."""

from __future__ import annotations

from dataclasses import dataclass, replace

from bench.molecules import Recipe, benzene_recipe, feo_recipe, n2_recipe


@dataclass(frozen=True)
class Case:
    title: str
    recipe: Recipe
    peers: tuple[str, ...] = ()
    fitting_error: bool = False  # also solve with density_fit=True and compare
    gemm: bool = False  # also measure the rate of a large matrix product


def _kept(recipe: Recipe) -> Recipe:
    """Cached, so that no timed process has run a CASSCF before."""
    return replace(recipe, cached=True)


CASES = {
    "n2": Case(
        "N2/cc-pVTZ",
        _kept(n2_recipe(1.0, "cc-pvtz")),
        peers=("CASPT2", "NEVPT2", "CCSD"),
        fitting_error=True,
    ),
    "feo": Case("FeO", feo_recipe(1.65), peers=("CASPT2", "NEVPT2")),
    "benzene": Case(
        "benzene/cc-pVDZ",
        benzene_recipe("cc-pvdz"),
        peers=("CASPT2", "NEVPT2", "CCSD"),
        fitting_error=True,
    ),
    "benzene-c1": Case(
        "benzene/cc-pVDZ, no symmetry",
        benzene_recipe("cc-pvdz", symmetry=False),
        peers=("CCSD",),
        gemm=True,
    ),
    "benzene-tz": Case("benzene/cc-pVTZ, fitted", benzene_recipe("cc-pvtz", density_fit=True)),
    **{
        f"growth-{z}z": Case(
            f"N2/cc-pV{z.upper()}Z, fitted", _kept(n2_recipe(1.0, f"cc-pv{z}z", density_fit=True))
        )
        for z in "tq5"
    },
}

GROWTH = tuple(name for name in CASES if name.startswith("growth-"))
