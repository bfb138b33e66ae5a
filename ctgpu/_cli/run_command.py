"""`ctgpu run`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ctgpu._cli import inputs, request
from ctgpu._cli.extrapolation import Extrapolation, extrapolation_text, second_checkpoint
from ctgpu._cli.guard import NOT_CONVERGED, OK
from ctgpu._cli.orbitals_command import OUTPUTS, check_orbital_files, save_orbital_files
from ctgpu._cli.preview import Spaces
from ctgpu._cli.request import Given
from ctgpu._cli.stated import require_stated
from ctgpu._cli.terminal import Terminal
from ctgpu._driver import pipeline, presets
from ctgpu._driver.each import checkpoint_of, is_each
from ctgpu._errors import ConvergenceError, InputError
from ctgpu._files.basis_sets import no_eval
from ctgpu._molecule.description import basis_name
from ctgpu._options import Options
from ctgpu._result import Result


@no_eval()
def run_single(given: Given, terminal: Terminal, comm: Any) -> int:
    """Compute and print one energy, or a table of states."""
    options, kind = request.options(given, comm), inputs.kind_of(given["file"])
    if kind == inputs.FCIDUMP:  # which refuses the flags, so that only a preset can ask for a fit
        options = replace(options, density_fit=None)
    states = request.recipe(given, casscf=True).states
    each = is_each(options) and states > 1
    if each and "write_fcidump" in given:
        raise InputError("--write-fcidump saves one Hamiltonian; give one `root`, or none")
    if "plot" in given:
        _check_plot(given, states)
    saved = given.get("checkpoint")
    files = [given.get("write_fcidump"), given.get("plot"), saved, *map(given.get, OUTPUTS)]
    files += [second_checkpoint(saved)] * ("extrapolate" in given)
    saved = checkpoint_of(saved, 0) if each else saved
    with request.outputs(given, files, comm), request.resumable(saved):
        return _run(given, kind, options, terminal, saved)


def _check_plot(given: Given, states: int) -> None:
    if states == 1 or isinstance(given.get("root"), int):
        raise InputError("--plot draws a spectrum, so it needs several `states` and no one `root`")
    from ctgpu._files.pictures import picture_format  # slow to import

    picture_format(given["plot"])


def _run(given: Given, kind: str, options: Options, terminal: Terminal, saved: Path | None) -> int:
    path, export = given["file"], given.get("write_fcidump")
    request.check_backend(given)
    extrapolation = Extrapolation(given, kind, options) if "extrapolate" in given else None
    terminal.status(f"Reading {path}" + " and running the SCF" * (kind == inputs.XYZ))
    source = inputs.load(path, kind, given, options)
    spaces = Spaces(source.start, source.recipe, options, kind != inputs.XYZ)
    spaces.frozen()
    check_orbital_files(given, source.start)
    if export is not None and not source.start.n_active:
        raise InputError("--write-fcidump needs an active space; set `cas`")
    if extrapolation is not None:
        extrapolation.check(spaces)
    if given.get("dry_run"):
        text, data = spaces.dry_run()
        if extrapolation is not None:
            second, data["extrapolation"] = extrapolation.dry_run(spaces)
            text += f"\n\nThen, for the extrapolation:\n\n{second}"
        terminal.result(text, data)
        return OK

    if source.recipe.has_active_space:
        terminal.status(f"Solving the {spaces.method}")
    reference = source.converge()
    require_stated(given, reference)
    spaces = spaces.solved(source.start, reference)
    if saved is not None and saved.exists():
        terminal.line(f"Resuming from {saved}")
    failure = None
    try:
        result = _solve(terminal, spaces, reference)
    except ConvergenceError as error:
        result = error.result
        if result is None or not any(x and x.converged for x in result._details.solves):
            if result is not None:
                save_orbital_files(given, result, terminal)
            raise
        failure = terminal.spelt(str(error))  # the other states are still a result
    data = {**result._as_dict(), "reference": spaces.as_dict()}
    text = f"{spaces.text()}\n\n{result.summary(bool(given.get('verbose')))}"
    if export is not None:
        terminal.attempt(lambda: result.effective_hamiltonian().to_fcidump(export))
    if "plot" in given:
        terminal.attempt(lambda: _plot(data, given["plot"]))
    save_orbital_files(given, result, terminal)
    if extrapolation is not None and failure is None:
        with terminal.keeping(text, data):
            first, solve = (spaces, reference, result), partial(_solve, terminal)
            data["extrapolation"] = extrapolation.run(first, terminal.status, solve)
        text += f"\n\n{extrapolation_text(data['extrapolation'])}"
    if failure is not None:
        data["error"] = {"kind": "convergence", "message": failure}
    if presets.is_plain(options) and failure is None:
        terminal.line(terminal.spelt(presets.HINT))
    terminal.result(text, data)
    if failure is not None:
        terminal.error(failure)
    return OK if failure is None else NOT_CONVERGED


def _solve(terminal: Terminal, spaces: Spaces, reference: Any) -> Result:
    """With its orbitals numbered as the flags count them, also after a failure."""
    terminal.status(f"Solving {spaces.options.label}")
    terminal.numbers = spaces.numbers()
    numbering = terminal.numbers, f"nearest of {spaces.origin}, from 1, as --active counts them"
    try:
        return pipeline.run(
            reference,
            spaces.options,
            lambda step: terminal.line(_step_line(step)),
            on_state=lambda root, count: terminal.line(f"State {root} of 0 to {count - 1}"),
            on_progress=terminal.progress,
        )._numbered(*numbering)
    except ConvergenceError as error:
        error.result = error.result and error.result._numbered(*numbering)
        raise


def _plot(data: dict[str, Any], path: Path) -> None:
    from ctgpu._files.pictures import save
    from ctgpu._files.spectrum import draw_spectrum

    facts = data["reference"]
    title = f"{data['label']} on {facts['method']}"
    if facts["formula"] is not None:
        title = f"{facts['formula']}: {title}, {basis_name(facts)}"
    save(draw_spectrum(data["states"], title), path)


def _step_line(step: Any) -> str:
    """One Newton step."""
    return f"step {step.index:2d}  E = {step.energy:.8f}  residual {step.residual:.1e}"
