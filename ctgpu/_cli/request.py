"""From the flags that were given to the library's own records."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from pyscf import gto

from ctgpu._arrays import Real
from ctgpu._backends.cuda.libraries import require_driver
from ctgpu._driver.ranks import checked_together
from ctgpu._driver.room import require_room
from ctgpu._errors import InputError
from ctgpu._files.locks import claimed
from ctgpu._files.text import require_writable
from ctgpu._files.xyz import Frames
from ctgpu._molecule import mole
from ctgpu._molecule.cas import require_ci_memory
from ctgpu._molecule.partition import core_size, irrep_names
from ctgpu._molecule.recipe import Recipe
from ctgpu._molecule.state import charge_and_spin
from ctgpu._options import DECLARED, PRESETS, Options
from ctgpu._reference.eri.fine_fit import is_rule

Given = dict[str, Any]
"""The flags that the user gave, by their Python names."""

_DETAILS = {"avas_threshold": "avas", "auto_cas_threshold": "auto_cas", "max_active": "auto_cas"}


def options(given: Given, comm: Any) -> Options:
    """The options of the solve."""
    chosen = {name: given[name] for name in DECLARED if name in given}
    if is_rule(fit := _fit(given)):
        chosen["density_fit"] = "fine"  # the reference's own fit is then not the user's choice
    elif "auxbasis" in given:
        chosen["density_fit"] = fit
    if "no_natural_virtuals" in given:
        chosen["natural_virtuals"] = False
    if isinstance(given.get("root"), int) and given["root"] >= recipe(given, True).states:
        raise InputError(f"`root` {given['root']} needs `states` {given['root'] + 1} or more")
    return Options.parse({**chosen, "verbose": given.get("verbose", 0), "comm": comm})


def recipe(given: Given, casscf: bool) -> Recipe:
    """The description of the reference. `casscf` is the default for this kind of input."""
    chosen = {x.name: given[x.name] for x in fields(Recipe) if x.name in given}
    for name, needed in _DETAILS.items():
        if name in given and needed not in given:
            raise InputError(f"`{name}` needs `{needed}`")
    fit = True if is_rule(_fit(given)) else _fit(given) or None
    return Recipe(**{"casscf": casscf, **chosen, "density_fit": fit})


def _fit(given: Given) -> bool | str | None:
    """The reference is fitted whenever the solve is: under a rule, by PySCF's default."""
    if "auxbasis" in given and given.get("density_fit") is False:
        raise InputError("--auxbasis and --no-density-fit contradict each other; give one")
    offered = PRESETS.get(given.get("preset", ""), {}).get("density_fit")
    return given.get("auxbasis", given.get("density_fit", offered))


def first_molecule(frames: Frames, first: Real, given: Given, options: Options) -> gto.Mole:
    """The molecule of a file, at the coordinates of its `first` frame in ångström."""
    names = {key: dict(given.get(key, ())) for key in ("basis", "ecp")}
    for key, table in names.items():
        if absent := sorted(set(table) - {"default", *map(mole.element_of, frames.symbols)}):
            raise InputError(f"`{key}` names {absent[0]}, which is not in the molecule")
    charge, spin = charge_and_spin(frames, given.get("charge"), given.get("spin"))
    cartesian, symmetry = given.get("cartesian", False), given.get("symmetry", True)
    basis, ecp = names["basis"], names["ecp"]
    mol = mole.build(frames.symbols, first, basis, ecp, charge, spin, cartesian, frames.masses)
    chosen = recipe(given, casscf=True)
    said = frames.stated
    if said.charge in (None, mol.charge) and said.unpaired in (None, mol.spin):
        mole.expect_irrep(mol, said.irrep)
    if not chosen.x2c:
        mole.warn_if_relativistic(mol)
    # Finding the symmetry of a large molecule is slow, so try the highest first.
    require_room(mol, 8 if symmetry else 1, chosen.n_active, options, "dry_run" in given)
    mol = mole.with_symmetry(mol, symmetry)
    screen(mol, chosen, given, options)
    mol.verbose, mol.stdout = given.get("verbose", 0), sys.stderr
    return mol


def screen(mol: gto.Mole, chosen: Recipe, given: Given, options: Options) -> None:
    """Refuse, before any integral is computed, a calculation that cannot fit."""
    require_room(mol, len(irrep_names(mol)), chosen.n_active, options, "dry_run" in given)
    if chosen.cas is not None and "dry_run" not in given:
        n_core, (alpha, beta) = core_size(mol, chosen.cas, mol.nao), mol.nelec
        require_ci_memory(chosen.cas[1], (alpha - n_core, beta - n_core), chosen.states)


@contextmanager
def outputs(given: Given, paths: list[Path | None], comm: Any) -> Iterator[None]:
    """Hold a job's output files. Refuse any that cannot be written, are in use or are inputs."""
    named = [name for key in ("basis", "ecp") for _, name in given.get(key, ())]
    taken = {Path(name).resolve() for name in (given["file"], *named, given.get("auxbasis", "."))}
    with ExitStack() as stack:
        with checked_together(comm):
            for path in filter(None, paths):
                if comm is None or comm.rank == 0:
                    require_writable(path)
                if path.resolve() in taken:
                    raise InputError(
                        f"{path} is named for two purposes; give each file its own name"
                    )
                taken.add(path.resolve())
                if (comm is None or comm.rank == 0) and "dry_run" not in given:
                    stack.enter_context(claimed(path))
        yield


@contextmanager
def resumable(checkpoint: Path | None) -> Iterator[None]:
    """Have Ctrl-C say that the work so far is saved, if it is."""
    try:
        yield
    except KeyboardInterrupt:
        if checkpoint is None or not checkpoint.exists():
            raise
        raise KeyboardInterrupt(f"run the same command again to resume from {checkpoint}") from None


def check_backend(given: Given) -> None:
    """Say that there is no GPU before the reference is computed, and not after."""
    if given.get("backend") == "cuda" and not given.get("dry_run"):
        require_driver()


def refuse(given: Given, names: list[str], kind: str) -> None:
    """Refuse the flags that would have no effect on this kind of input."""
    for name in names:
        if name in given:
            raise InputError(f"`{name}` does not apply to {kind}")
