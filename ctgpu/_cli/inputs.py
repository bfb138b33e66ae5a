"""Recognising an input file by its content, and starting a reference from it."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any, Protocol

from pyscf import gto

from ctgpu._cli import request
from ctgpu._cli.request import Given
from ctgpu._errors import InputError
from ctgpu._files import hdf5
from ctgpu._files.fcidump.header import COMMENT, OPENING
from ctgpu._files.molden import HEADER
from ctgpu._files.text import first_bytes, open_text
from ctgpu._files.xyz import read_xyz, starts_frame
from ctgpu._molecule.chkfile import Chkfile
from ctgpu._molecule.from_fcidump import Model
from ctgpu._molecule.from_molden import Molden
from ctgpu._molecule.meanfield import mean_field
from ctgpu._molecule.partition import Start, check_against, choose
from ctgpu._molecule.recipe import Recipe
from ctgpu._molecule.rivals import converge_lowest
from ctgpu._molecule.state import in_angstrom
from ctgpu._options import Options

XYZ, FCIDUMP, CHECKPOINT = "an XYZ file", "an FCIDUMP file", "a PySCF checkpoint"
MOLDEN = "a Molden file"

_GEOMETRY_FLAGS = ["basis", "ecp", "charge", "unit", "cartesian"]


class Input(Protocol):
    """Orbitals that are divided into spaces, with the long work still to do."""

    start: Start
    recipe: Recipe

    def converge(self) -> Any:
        """The reference to solve. `start` then holds its final orbitals."""


class Fresh:
    """A molecule, after its SCF."""

    def __init__(self, mol: gto.Mole, recipe: Recipe) -> None:
        check_against(mol, recipe)
        self.start, self.recipe = choose(mean_field(mol, recipe), recipe), recipe

    def converge(self) -> Any:
        reference, self.start = converge_lowest(self.start, self.recipe)
        return reference


def kind_of(path: Path) -> str:
    """Which of the four kinds of input `path` is."""
    if path.exists() and not path.is_dir() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device; save the input in a file")
    if first_bytes(path, len(hdf5.SIGNATURE)) == hdf5.SIGNATURE:
        return CHECKPOINT
    with open_text(path) as stream:
        lines = stream.read(1 << 16).split("\n")
    first = next((line.strip() for line in lines if COMMENT.sub("", line).strip()), "")
    if HEADER.search(first) or ".molden" in path.suffixes:
        return MOLDEN
    # The name decides only whose error a file gets that is neither.
    named = "dump" in path.name.lower() and ".xyz" not in path.name.lower()
    return FCIDUMP if OPENING.match(first) or (named and not starts_frame(first)) else XYZ


def molecule(path: Path, given: Given, options: Options) -> gto.Mole:
    """That of an XYZ file of one frame."""
    frames = read_xyz(path)
    if len(frames.coordinates) > 1:
        raise InputError(f"{path} has {len(frames.coordinates)} frames; use ctgpu scan")
    first = in_angstrom(frames, given.get("unit"))[0]
    return request.first_molecule(frames, first, given, options)


def load(path: Path, kind: str, given: Given, options: Options) -> Input:
    """Read the file, and do no more work than dividing its orbitals needs."""
    if kind == XYZ:
        return Fresh(molecule(path, given, options), request.recipe(given, casscf=True))
    if kind == FCIDUMP:
        request.refuse(given, [*_GEOMETRY_FLAGS, "x2c", "avas", "auto_cas", "auxbasis"], kind)
        request.refuse(given, ["density_fit"] * bool(given.get("density_fit")), kind)
    recipe, symmetry = request.recipe(given, casscf="auto_cas" in given), given.get("symmetry")
    screen = partial(request.screen, given=given, options=options)
    if kind == MOLDEN:
        request.refuse(given, ["basis", "unit", "cartesian"], kind)
        state = {name: given.get(name) for name in ("charge", "spin", "casscf")}
        ecp, symmetry = dict(given.get("ecp", ())), given.get("symmetry", True)
        state["basis_names"] = given.get("stated_basis")
        return Molden(path, recipe, screen, ecp=ecp, symmetry=symmetry, **state)
    if kind == CHECKPOINT:
        request.refuse(given, [*_GEOMETRY_FLAGS, "spin"], kind)
        return Chkfile(path, recipe, symmetry, given.get("casscf"), screen)
    if isinstance(symmetry, str):
        raise InputError(f"{kind} has its symmetry in ORBSYM; `symmetry` can only turn it off")
    if given.get("frozen") == "auto":
        raise InputError(f"`frozen` auto needs atoms, and {kind} has none; give a count")
    return Model(path, recipe, given.get("spin"), given.get("max_memory"), symmetry is not False)
