"""What a preset leaves out for a reference, and the hint that presets exist."""

from __future__ import annotations

from dataclasses import replace

from ctgpu._driver.log import NOTE, Log
from ctgpu._errors import warn
from ctgpu._options import Options
from ctgpu._reference.problem import Problem

HINT = (
    'This is plain L-CTSD. preset="quick" and preset="accurate" choose a better method, the frozen '
    "core and the approximations for you."
)
_hinted = False


def optional(options: Options) -> set[str]:
    """The options that `prepare` may leave out if the reference cannot offer them."""
    return {name for name in ("frozen", "density_fit") if options.is_preset(name)}


def suited(options: Options, problem: Problem) -> Options:
    """The options without what the preset asks of a 3-RDM, if there is none."""
    needed = sum(problem.n_active) and sum(problem.n_core) + sum(problem.n_virtual)
    if problem.dm3 is not None or not needed or not options.is_preset("quadratic"):
        return options
    plain = replace(options, quadratic=False, triples=False, overlap="cumulant")
    warn(
        f'This reference has no 3-RDM, so preset="{options.preset}" gives {plain.label} with '
        'overlap="cumulant", which is less accurate. Supply the 3-RDM to get the whole preset.'
    )
    return replace(plain, relax=None) if options.triples else plain


def is_plain(options: Options) -> bool:
    """Whether neither a preset nor a method was chosen."""
    return options.preset is None and options.method() == Options().method()


def hint_once(options: Options, log: Log) -> None:
    """Mention the presets in the first log of this process that shows a plain solve."""
    global _hinted
    if is_plain(options) and log.level >= NOTE and not _hinted:
        _hinted = True
        log.note(HINT)
