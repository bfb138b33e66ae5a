"""Every flag and example in a message or a help parses, and the examples run."""

import ast
import re
import shlex
from pathlib import Path

import click
import pytest
from pyscf import gto, mcscf, scf
from pyscf.tools import fcidump, molden

import ctgpu
from ctgpu._cli.flags import with_flags
from ctgpu._cli.main import main
from ctgpu._cli.terminal import Terminal
from ctgpu._driver import advice
from ctgpu._errors import ConvergenceError
from ctgpu._options import Options

VALUE = "§"
"""Stands for what a message computes."""
FLAG = re.compile(r"(?<![\w-])(--[a-z][\w-]*)(?: ([^\s,;:)]+))?")
OPTIONS = {
    name: option
    for command in main.commands.values()
    for option in command.get_params(click.Context(command, **main.context_settings))
    for name in (*option.opts, *option.secondary_opts)
}
EXAMPLES = {
    name: re.findall(r"^ +ctgpu (.*)", command.help, re.MULTILINE)
    for name, command in main.commands.items()
}


def sentences(tree):
    """The strings of a module that can reach a user: those of several words, but no docstring."""
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    parts = {id(x) for n in ast.walk(tree) if isinstance(n, ast.JoinedStr) for x in n.values}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant | ast.JoinedStr) and id(node) not in docstrings | parts:
            pieces = node.values if isinstance(node, ast.JoinedStr) else [node]
            text = "".join(str(x.value) if isinstance(x, ast.Constant) else VALUE for x in pieces)
            if " " in text or "=" in text:
                yield text


def faults(text, named=()):
    """What would go wrong for a user who typed the flags of a message, with its `named` values."""
    for name, word in FLAG.findall(text):
        value, option = word.rstrip("."), OPTIONS.get(name)
        if option is None:
            yield f"there is no {name}"
        elif value in ("True", "False", "None"):
            yield f"{name} does not take {value}"
        elif value in named or (re.fullmatch(r"\d[\d.e-]*", value) and option.nargs == 1):
            try:
                option.type.convert(value, option, None)
            except click.BadParameter:
                yield f"{name} does not take {value}"


def test_the_flags_of_every_message_exist():
    found, seen = [], 0
    for path in Path(ctgpu.__file__).parent.rglob("*.py"):
        if "_backends" not in path.parts:  # those name a compiler's flags
            for text in sentences(ast.parse(path.read_text("utf-8"))):
                spelt = with_flags(text)
                named = re.findall(r"=[\"']([\w-]+)[\"']", text)
                seen += len(FLAG.findall(spelt))
                found += [f"{path.name}: {fault} in {text!r}" for fault in faults(spelt, named)]
    assert not found
    assert seen > 100


@pytest.mark.parametrize("command", main.commands)
def test_the_flags_and_examples_of_every_help_parse(shell, command):
    text = re.sub(r"-\n\s+", "-", shell(f"{command} --help").stdout)
    assert not list(faults(text))
    for example in EXAMPLES[command]:
        name, *words = shlex.split(example)
        main.commands[name].make_context(name, words, **main.context_settings)


def test_a_wrong_flag_is_noticed():
    for text in ("use --quadratic True", "use --frozn", "use --overlap all", "--max-steps 0.5"):
        assert list(faults(text, ["all"]))


def test_advice_for_a_failure_is_accepted_as_it_is_printed(shell):
    options = Options.parse({"decomposition": "cu", "overlap": "cumulant"})
    printed = with_flags(advice._quadratic(options))
    assert printed == "--quadratic with --decomposition mk and --overlap exact"
    shell("run h2.xyz -b sto-3g --dry-run " + re.sub(" (with|and) ", " ", printed))


@pytest.fixture
def files(shell):
    """Those that the examples name."""
    Path("n2.xyz").write_text("2\n\nN 0 0 0\nN 0 0 1.1\n")
    Path("co.xyz").write_text("2\n\nC 0 0 0\nO 0 0 1.128\n")
    Path("h2o.xyz").write_text("3\n\nO 0 0 0\nH 0 0.757 0.587\nH 0 -0.757 0.587\n")
    frame = "6\n\nC 0 {0} 0\nC 0 -{0} 0\n" + "".join(
        f"H {x} {y} 0\n" for x in (0.92, -0.92) for y in (1.24, -1.24)
    )
    Path("path.xyz").write_text(frame.format(0.66) + frame.format(0.68))
    mol = gto.M(atom="n2.xyz", basis="6-31g", symmetry="D2h", verbose=0)
    mf = scf.RHF(mol).run(conv_tol=1e-11)
    mc = mcscf.CASSCF(mf, 6, 6).run(conv_tol=1e-11, chkfile="casscf.chk")
    fcidump.from_scf(mf, "FCIDUMP")
    molden.from_mcscf(mc, "orbitals.molden", cas_natorb=True)


@pytest.mark.slow
@pytest.mark.parametrize("command", [name for name, lines in EXAMPLES.items() if lines])
def test_the_examples_run(shell, files, command):
    for example in EXAMPLES[command]:
        shell(example)


def test_a_failure_prints_the_summary_that_it_points_to(shell):
    Path("o.xyz").write_text("1\nmultiplicity=1\nO 0 0 0\n")
    told = shell("run o.xyz -b sto-3g --quiet", code=3).stderr
    assert told.index("largest amplitudes (") < told.index("in the summary above")


def test_so_does_a_failure_that_a_longer_job_has_reworded(shell, monkeypatch):
    def reworded(*_):
        try:
            ctgpu.solve(gto.M(atom="H 0 0 0; H 0 0 1", verbose=0).RHF().run(), max_steps=0)
        except ConvergenceError as error:
            raise ConvergenceError(f"at step 2, {error}") from None

    monkeypatch.setattr("ctgpu._cli.run_command._run", reworded)
    assert "NOT CONVERGED" in shell("run h2.xyz", code=3).stderr


def test_a_long_stage_takes_a_few_lines_of_a_log(capsys, monkeypatch):
    clock = iter(range(0, 10**6, 3))
    monkeypatch.setattr("time.monotonic", lambda: next(clock))
    terminal = Terminal(as_json=False, quiet=False, live=True)
    for done in range(201):
        terminal.progress("triples", done, 200)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 5 and re.search(r"triples: 20% done, about 0:08:\d\d left", lines[1])


def test_on_a_terminal_it_is_a_bar_with_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    terminal = Terminal(as_json=False, quiet=False, live=True)
    terminal.status("Solving")
    for done in (0, 1, 2):
        terminal.progress("triples", done, 4)
    terminal.close()
    assert re.search(r"50%.*\d:\d\d:\d\d.* left triples", capsys.readouterr().err)


def test_orbitals_to_make_active_are_numbered_as_the_flag_counts_them():
    terminal, text = Terminal(False, True, False), "Make 0, 2 of the reference (counting from 0)"
    assert terminal.spelt(text) == "Make 1, 3 (counting from 1) of the reference"
    terminal.numbers = [7, 1, 4]
    assert terminal.spelt(text) == "Make 4, 7 (as --active counts them)"
