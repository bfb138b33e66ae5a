"""The commands. Each imports its work when it runs."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from ctgpu._cli import structure_flags, values
from ctgpu._cli.flags import GroupedCommand
from ctgpu._cli.guard import FAULT, OK, guarded
from ctgpu._cli.terminal import Terminal

_INPUT = click.Path(path_type=Path)
_OUTPUT = click.Path(dir_okay=False, path_type=Path)
_EXIT_CODES = (
    "Exit codes: 0 done, 2 bad input, 3 not converged, 4 no memory, disk space, GPU or MPI."
)


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=_EXIT_CODES,
)
@click.version_option(package_name="ctgpu", prog_name="ctgpu")
def main() -> None:
    """Multireference energies from linearised canonical transformation theory (L-CTSD)."""


@main.command(cls=GroupedCommand, epilog=_EXIT_CODES)
@click.argument("file", type=_INPUT)
@click.option(
    "--write-fcidump", type=_OUTPUT, help="Save the effective Hamiltonian of the active space."
)
@click.option(
    "--write-molden", type=_OUTPUT, help="Save the orbitals, for a viewer or to run again."
)
@click.option(
    "--extrapolate",
    type=values.Parsed("[EL=]BASIS", values.per_element),
    multiple=True,
    help="Solve in this basis set of the same family too, and extrapolate to the limit.",
)
@click.option("--plot", type=_OUTPUT, help="Draw the spectrum of the states: .png, .pdf or .svg.")
@click.option("--plot-orbitals", type=_OUTPUT, help="Draw the active orbitals: .png, .pdf or .svg.")
def run(**flags: Any) -> None:
    """Compute an energy or a spectrum, from an XYZ, Molden, FCIDUMP or PySCF checkpoint FILE.

    \b
      ctgpu run n2.xyz --basis cc-pvdz --auto-cas --preset accurate
      ctgpu run n2.xyz --basis cc-pvdz --cas 6 6 --frozen auto
      ctgpu run h2o.xyz --basis cc-pvdz --extrapolate cc-pvtz --preset quick
      ctgpu run co.xyz --basis cc-pvdz --cas 6 6 --states 1A1,1B1,1B2 --root each
      ctgpu run orbitals.molden --frozen auto
      ctgpu run FCIDUMP --cas 6 6
      ctgpu run casscf.chk
    """
    from ctgpu._cli.run_command import run_single

    guarded(run_single, flags)


@main.command(cls=GroupedCommand, epilog=_EXIT_CODES)
@click.argument("file", type=_INPUT)
@click.option(
    "--show",
    type=values.Parsed("LIST", values.orbitals),
    help="List and draw these orbitals, from 1: 5-8,11.",
)
@click.option("--write-molden", type=_OUTPUT, help="Save all the orbitals for a viewer.")
@click.option(
    "--plot-orbitals",
    type=_OUTPUT,
    help="Draw them, or the active ones if any are chosen: .png, .pdf or .svg.",
)
def orbitals(**flags: Any) -> None:
    """List the frontier orbitals of FILE, with the numbers that --active takes.

    With a choice of active space, it also shows the orbitals that the CASSCF would start from.

    \b
      ctgpu orbitals n2.xyz --basis cc-pvdz
      ctgpu orbitals n2.xyz --basis cc-pvdz --avas 'N 2p' --plot-orbitals n2.png
    """
    from ctgpu._cli.orbitals_command import run_orbitals

    guarded(run_orbitals, flags)


@main.command(cls=GroupedCommand, epilog=_EXIT_CODES)
@click.argument("file", type=_INPUT)
@click.option(
    "--bond",
    type=click.IntRange(min=1),
    nargs=2,
    metavar="I J",
    help="Two atoms, from 1. A diatomic needs none.",
)
@click.option(
    "--distances",
    type=values.Parsed("LIST", values.distances),
    help="Lengths of the bond in ångström, and ranges FIRST:LAST:STEP.",
)
@click.option(
    "--output",
    "-o",
    type=_OUTPUT,
    metavar="NAME",
    help="Write NAME.csv and NAME.png.  [default: FILE's stem and -scan]",
)
@click.option("--plot", type=_OUTPUT, help="Write the plot here instead: .png, .pdf or .svg.")
def scan(**flags: Any) -> None:
    """Compute a curve along a bond, or over the frames of an XYZ FILE.

    A scan that was stopped resumes when the same command is run again.

    \b
      ctgpu scan n2.xyz --basis 6-31g --cas 6 6 --distances 1.0:1.3:0.05,1.5:3:0.25
      ctgpu scan path.xyz --basis cc-pvdz --avas 'C 2pz'
    """
    from ctgpu._cli.scan_command import run_scan

    guarded(run_scan, flags)


@main.command(cls=GroupedCommand, epilog=_EXIT_CODES, params=[*structure_flags.OPTIMIZE])
@click.argument("file", type=_INPUT)
def optimize(**flags: Any) -> None:
    """Find the minimum or transition state nearest to the geometry in FILE, keeping its symmetry.

    An optimisation that was stopped resumes when the same command is run again.

    \b
      ctgpu optimize h2o.xyz --basis 6-31g --cas 8 6 --frozen auto --quadratic --frequencies
    """
    from ctgpu._cli.optimize_command import run_optimize

    guarded(run_optimize, flags)


@main.command(cls=GroupedCommand, epilog=_EXIT_CODES, params=[*structure_flags.FREQUENCIES])
@click.argument("file", type=_INPUT)
def frequencies(**flags: Any) -> None:
    """Compute harmonic frequencies and thermochemistry at the geometry in FILE.

    FILE may also be a stored Hessian, with which other isotopes or conditions cost nothing.

    \b
      ctgpu frequencies n2.xyz --basis 6-31g --cas 6 6 --frozen auto --quadratic
      ctgpu frequencies n2-freq.hessian --isotope N=15 --temperature 500
    """
    from ctgpu._cli.frequencies_command import run_frequencies

    guarded(run_frequencies, flags)


@main.command()
@click.option(
    "--backend", type=click.Choice(["auto", "numpy", "cuda"]), default="auto", show_default=True
)
def selftest(**flags: Any) -> None:
    """Check a back end on this machine, and print a report. Exits with 1 if a check fails."""
    guarded(_selftest, flags)


def _selftest(given: dict[str, Any], terminal: Terminal, comm: Any) -> int:
    from ctgpu._cli import request, selftest

    terminal.status("Running the checks")
    report = selftest.run(given["backend"])
    terminal.result(report.text(), {})
    if not report.passed:
        request.check_backend(given)  # a missing GPU has an exit code of its own
    return OK if report.passed else FAULT
