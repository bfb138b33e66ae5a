"""`solve`."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar, Unpack

from ctgpu._density import with_density
from ctgpu._driver import pipeline, ranks
from ctgpu._options import DECLARED, Keywords, Options
from ctgpu._result import Result

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _spelling_out_options(function: _Function) -> _Function:
    """Replace `**options` by the options themselves, in the signature and in the docstring."""
    signature = inspect.signature(function)
    first, _ = signature.parameters.values()
    keywords = [
        inspect.Parameter(x.name, first.KEYWORD_ONLY, default=x.default, annotation=x.type)
        for x in fields(Options)
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[first, *keywords])
    entries = [
        textwrap.fill(f"{name}: {x.help}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, x in DECLARED.items()
    ]
    text = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = text.replace("    **options: See `Options`.", "\n".join(entries))
    return function


@_spelling_out_options
def solve(mc: Any, **options: Unpack[Keywords]) -> Result:
    """Add dynamic correlation to a reference by L-CTSD: `E = <exp(-A) H exp(A)>`.

    Args:
        mc: A PySCF CASSCF, CASCI, RHF or ROHF object that has been run, or a `Reference`.
        **options: See `Options`.

    Returns:
        A `Result`, with the energy in `e_tot` and those of several states in `e_states`. Its
        `summary()` is a readable report.

    Raises:
        ConvergenceError: The equations did not converge. It carries the last `result`.
        CTError: The input cannot be used, the back end is missing, or memory is short.

    Example:
        >>> import ctgpu
        >>> from pyscf import gto, mcscf, scf
        >>> mol = gto.M(atom="N 0 0 0; N 0 0 1.1", basis="6-31g", symmetry=True, verbose=0)
        >>> mc = mcscf.CASSCF(scf.RHF(mol).run(), 6, 6).run(conv_tol=1e-10)
        >>> result = ctgpu.solve(mc, frozen="auto")
        >>> round(result.e_tot, 4)
        -109.1029
    """
    chosen = ranks.parsed(options)
    return with_density(pipeline.run(mc, chosen), mc, chosen)
