"""Lets a result compute its relaxed density when it is asked to."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ctgpu._carry.reconverge import copied
from ctgpu._equations.amplitudes import Snapshot
from ctgpu._gradient.analytic import dipole, relaxed_density
from ctgpu._gradient.coverage import UncoveredError, density_obstacle, mean_field_of
from ctgpu._options import Options
from ctgpu._result import OneBody, Result

_DIFFERENTIATED: dict[str, Any] = {
    "triples": False,
    "natural_virtuals": False,
    "relax": None,
    "contraction": "full",
}


def with_density(result: Result, reference: Any, options: Options) -> Result:
    """The same result, with a copy of its reference to work from. That holds no integrals."""
    options = replace(options, comm=None, checkpoint=None, verbose=0)
    solves = {k: x for k, x in enumerate(result._details.solves) if x is not None}
    each = [(x, replace(options, root=k)) for k, x in solves.items()] or [(result, options)]
    reason = _reason_and_cure(reference, each[0][1])
    own = None if reason else _detached(reference)
    for solved, chosen in each:
        guess = solved._details.solution.amplitudes
        solved._details.one_body.compute = (
            partial(_refuse, reason) if reason else partial(_compute, own, chosen, guess)
        )
    return result


def _reason_and_cure(reference: Any, options: Options) -> str:
    """Why there is no density, or nothing. Options are blamed only if changing them would do."""
    if not (reason := density_obstacle(reference, options)):
        return ""
    if lasting := density_obstacle(reference, replace(options, **_DIFFERENTIATED)):
        return lasting
    changes = {
        name: x for name, x in _DIFFERENTIATED.items() if getattr(options, name) not in (x, None)
    }
    if options.triples:  # they bring the relaxation with them
        changes.pop("relax", None)
    cure = " and ".join(f"{name}={value!r}" for name, value in changes.items()).replace("'", '"')
    beside = f' beside preset="{options.preset}"' if options.preset else ""
    return f"{reason}. For a density, solve with {cure}{beside}"


def _detached(reference: Any) -> Any:
    """A copy that no later change to the caller's objects reaches."""
    own = copied(reference, reference.mol.copy())
    own.mo_coeff = np.array(own.mo_coeff)
    mf, given = map(mean_field_of, (own, reference))
    if own is not mf and vars(own).get("ci") is not None:
        own.ci = [x.copy() for x in own.ci] if isinstance(own.ci, list | tuple) else own.ci.copy()
    if "get_hcore" in vars(given):  # a model, whose integrals could not be made again
        mf._eri = given._eri
    return own


def _compute(reference: Any, options: Options, guess: Snapshot, known: OneBody) -> None:
    mol, reference = reference.mol, _detached(reference)
    mf = mean_field_of(reference)
    if mf._eri is None and "with_df" not in vars(reference) and mf._is_mem_enough():
        mf._eri = mol.intor("int2e", aosym="s8")
    known.density = relaxed_density(reference, options, guess=guess)
    if mol.natm and mol.nao == len(known.density):
        known.dipole = dipole(mol, known.density)


def _refuse(reason: str, known: OneBody) -> None:
    raise UncoveredError(reason)
