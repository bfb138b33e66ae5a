"""The flags that `ctgpu optimize` and `ctgpu frequencies` have beside the shared ones."""

from __future__ import annotations

from pathlib import Path

import click

_FILE = click.Path(dir_okay=False, path_type=Path)

# fmt: off
_HARMONIC = [
    click.Option(["--temperature"], type=float, metavar="KELVIN", help="[default: 298.15]"),
    click.Option(["--pressure"], type=float, metavar="ATM", help="[default: 1]"),
    click.Option(["--isotope"], multiple=True, metavar="ATOM=MASS",
                 help="For an element or an atom from 1: H=D, 1=13, C=13.0034. May be repeated."),
    click.Option(["--relative-to"], type=_FILE, metavar="FILE.hessian",
                 help="Also give the energy, enthalpy and free energy above this isomer's."),
    click.Option(["--differences"], is_flag=True, default=None,
                 help="Take differences of energies, even where the gradient is analytic."),
    click.Option(["--overwrite"], is_flag=True,
                 help="Start afresh, and replace the files of any earlier job."),
]

OPTIMIZE: list[click.Parameter] = [
    click.Option(["--transition-state"], is_flag=True,
                 help="Find the first-order saddle point near the geometry."),
    click.Option(["--constraints"], type=_FILE,
                 help="Coordinates to $freeze or $set, in geomeTRIC's format."),
    click.Option(["--max-cycles"], type=click.IntRange(min=1), default=50, show_default=True,
                 help="The most geometry steps."),
    click.Option(["--output", "-o"], type=_FILE, metavar="NAME",
                 help="Write NAME.xyz, and NAME.json for restarts.  "
                      "[default: FILE's stem and -opt]"),
    click.Option(["--frequencies"], is_flag=True,
                 help="Add frequencies and thermochemistry, NAME.hessian and NAME.molden."),
    *_HARMONIC,
]

FREQUENCIES: list[click.Parameter] = [
    click.Option(["--output", "-o"], type=_FILE, metavar="NAME",
                 help="Write NAME.hessian and NAME.molden.  [default: FILE's stem and -freq]"),
    *_HARMONIC,
]
# fmt: on
