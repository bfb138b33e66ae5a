"""The options that `run` and `scan` share, in the groups that their help shows."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from ctgpu._cli import values
from ctgpu._cli.spelling import as_flags
from ctgpu._cli.values import Parsed
from ctgpu._molecule.recipe import Recipe
from ctgpu._options import DECLARED, Options


def _flag(*names: str, **settings: Any) -> click.Option:
    """An option that is `None` unless given, so that defaults are kept in one place."""
    if not settings.get("multiple"):
        settings["default"] = None
    return click.Option(names, **settings)


def _choice(*names: str) -> click.Choice[str]:
    return click.Choice(names, case_sensitive=False)


def _declared(name: str, **settings: Any) -> click.Option:
    """The flag of an option of `solve`. `settings` say where it differs from the keyword."""
    declared, default = DECLARED[name], getattr(Options, name)
    flag, text = "--" + name.replace("_", "-"), declared.help
    if declared.kind is bool:
        return _flag(f"{flag}/--no-{flag[2:]}", name, help=text)
    if default is not None:
        text += f"  [default: {default}]"
    kind = _choice(*declared.kind) if isinstance(declared.kind, tuple) else declared.kind
    return _flag(flag, **{"type": kind, "help": text} | settings)


_NAMED = Parsed("[EL=]NAME", values.per_element)
_IRREPS = Parsed("IRREP:N,...", values.irreps)

# fmt: off
MOLECULE = [
    _flag("--basis", "-b", type=_NAMED, multiple=True,
          help="A basis set or an NWChem file. Repeat it for single elements: Fe=cc-pvtz."),
    _flag("--ecp", type=_NAMED, multiple=True,
          help="Core potentials, if not the basis set's own."),
    _flag("--charge", type=int, help="[default: 0, or the file's]"),
    _flag("--spin", type=click.IntRange(min=0), metavar="2S",
          help="Unpaired electrons.  [default: fewest, or the file's]"),
    _flag("--symmetry", type=Parsed("group", values.symmetry), metavar="auto|off|GROUP",
          help="D2h or a subgroup.  [default: auto]"),
    _flag("--unit", type=_choice("angstrom", "bohr"),
          help="Of the XYZ file's coordinates.  [default: angstrom, or the file's]"),
    _flag("--cartesian", is_flag=True, help="Cartesian basis functions."),
    _flag("--x2c", is_flag=True, help="The spin-free X2C Hamiltonian."),
]

REFERENCE = [
    _flag("--cas", type=int, nargs=2, metavar="ELECTRONS ORBITALS",
          help="The active space. With none, the reference is RHF or ROHF."),
    _flag("--active", type=Parsed("LIST", values.orbitals),
          help="Active orbitals by number, from 1: 5-8,11."),
    _flag("--active-irreps", type=_IRREPS, help="Active orbitals by irrep: A1:2,B2:2."),
    _flag("--core-irreps", type=_IRREPS, help="Doubly occupied orbitals by irrep."),
    _flag("--avas", multiple=True, metavar="LABEL",
          help="Active orbitals by atomic orbital: 'N 2p'. May be repeated."),
    _flag("--avas-threshold", type=float, help="[default: 0.2]"),
    _flag("--auto-cas", is_flag=True, help="Choose the active space from MP2 natural occupations."),
    _flag("--auto-cas-threshold", type=float,
          help=f"The least occupation that it takes.  [default: {Recipe.auto_cas_threshold}]"),
    _flag("--max-active", type=click.IntRange(min=1), metavar="ORBITALS",
          help=f"The most that it takes.  [default: {Recipe.max_active}]"),
    _flag("--state-symmetry", metavar="IRREP", help="The irrep of the state."),
    _flag("--states", type=Parsed("states", values.states), metavar="N|LIST",
          help="Average over the lowest N states of that spin and irrep, of any irrep "
               "(any:4), or of several multiplicities and irreps: 1A1:2,3B1:1."),
    _flag("--casscf/--casci", "casscf",
          help="Optimise the orbitals, or keep them.  [default: keep those that a file gives]"),
]

FITTING = [
    _flag("--density-fit/--no-density-fit", "density_fit",
          help="Fit the integrals, in the reference too."),
    _flag("--auxbasis", metavar="NAME",
          help="--density-fit with this auxiliary basis; or fine, for a large one in the solve."),
]

_ELSEWHERE = ("preset", "backend", "max_memory", "verbose")
METHOD = [
    _declared("preset"),
    _declared("frozen", type=Parsed("frozen", values.frozen), metavar="auto|COUNT|LIST"),
    _declared("root", type=Parsed("root", values.root), metavar="K|each"),
    *(_declared(name) for name, x in DECLARED.items() if x.kind and name not in _ELSEWHERE),
    _declared("natural_virtuals", type=Parsed("occupation", values.occupation), is_flag=False,
              flag_value="on", metavar="[OCCUPATION|off]"),
    _flag("--no-natural-virtuals", is_flag=True, help="Keep all the virtual orbitals."),
    *FITTING,
]

RUNNING = [
    _declared("backend"),
    _declared("max_memory", metavar="MB"),
    _declared("checkpoint", type=click.Path(dir_okay=False, path_type=Path)),
    _flag("--mpi", is_flag=True, help="Share the work among mpirun's ranks."),
    _flag("--dry-run", is_flag=True, help="Print the orbital spaces, memory and arithmetic."),
    _flag("--json", is_flag=True, help="Print only JSON on standard output."),
    _flag("--quiet", "-q", is_flag=True, help="Show no progress."),
    _flag("--verbose", type=click.IntRange(0, 9), metavar="[LEVEL]", is_flag=False, flag_value=1,
          help="Add directions and timings to the summary. From level 3, log as PySCF does."),
]

_OWN = {"scan": [_flag("--overwrite", is_flag=True,
                       help="Start afresh, and replace the files of any earlier scan.")]}
# fmt: on

_GROUPS = {"Molecule": MOLECULE, "Reference": REFERENCE, "L-CTSD": METHOD, "Running": RUNNING}
SHARED = [option for group in _GROUPS.values() for option in group]
_OF_COMMANDS = {"bond", "distances", "extrapolate"}
_OF_OUTPUT = [x for x in RUNNING if x.name in ("json", "quiet")]
_FEWER = {"orbitals": [*MOLECULE, *REFERENCE, *FITTING, *_OF_OUTPUT]}


def with_flags(text: str) -> str:
    """A text of the library, with its keywords as flags and its orbitals counted from 1."""
    return as_flags(text, {str(flag.name) for flag in SHARED} | _OF_COMMANDS)


class GroupedCommand(click.Command):
    """A command that has the shared options, listed under headings."""

    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.params += [*_OWN.get(self.name or "", ()), *_FEWER.get(self.name or "", SHARED)]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            vars(error)["message"] = values.escaped(error.message)  # it may quote a file name
            raise

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        own = [x for x in self.get_params(ctx) if isinstance(x, click.Option) and x not in SHARED]
        groups: dict[str, Any] = {"Options": own, **_GROUPS}
        for title, group in groups.items():
            shown = (x.get_help_record(ctx) for x in group if x in own or x in self.params)
            with formatter.section(title):
                formatter.write_dl([(row[0], with_flags(row[1])) for row in shown if row])
