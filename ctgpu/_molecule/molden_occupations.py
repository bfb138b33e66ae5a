"""The electrons that a Molden file's occupations stand for, also where they are placeholders."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ctgpu._arrays import Real
from ctgpu._errors import InputError, warn
from ctgpu._files.molden import MoldenOrbitals
from ctgpu._files.text import PathLike

_LIKELY_CHARGE = 4


def replacement(
    path: PathLike,
    data: MoldenOrbitals,
    neutral: int,
    charge: int | None,
    spin: int | None,
    is_stationary: Callable[[], bool],
) -> Real | None:
    """The occupations to use if the file's are placeholders, and otherwise None.

    CFOUR, and PySCF's `from_mo` without `occ`, write 1 for every orbital that has an alpha
    electron. That is also how a state with no beta electron looks, so it is taken at its word if it
    gives the expected charge, or if `is_stationary` says that the orbitals are that state's.
    """
    given = data.occupations
    ones = round(given.sum())
    is_blank = np.ptp(given) == 0 and (given[0] == 0 or ones > neutral - (charge or 0))
    is_blank &= given[0] == 0 or len(given) == len(data.coefficients)
    if not is_blank:
        if not np.isin(given, (0, 1)).all() or ones == neutral - (charge or 0):
            return None
        if charge is None and neutral - ones <= _LIKELY_CHARGE and is_stationary():
            if spin is None and len(given) == len(data.coefficients) <= neutral:
                warn(f"{path} is read as an ion of charge {neutral - ones:+d}; `charge` overrides")
            return None
    if is_blank or spin is None or charge is not None:
        electrons = neutral - (charge or 0)
    else:
        electrons = 2 * ones - spin
    unpaired = (electrons % 2 if spin is None else spin) if is_blank else 2 * ones - electrons
    alpha, odd = divmod(electrons + unpaired, 2)
    possible = not odd and 0 <= unpaired <= electrons and 0 < alpha <= len(given)
    said = "are all alike" if is_blank else f"mark {ones} orbitals with a 1, as for one spin alone"
    if not possible or (unpaired and charge is None and spin is None):
        raise InputError(
            f"the occupations in {path} {said}, which does not tell the state; give the `charge` "
            "and `spin` that the orbitals were made for, or write the true occupations"
        )
    if charge is None:
        warn(
            f"the occupations in {path} {said}. They are read as charge {neutral - electrons} and "
            f"2S = {unpaired}; `charge` confirms or changes that"
        )
    order, filled = np.lexsort((data.energies, -given)), np.zeros(len(given))
    for count in (alpha, electrons - alpha):
        filled[order[:count]] += 1
    return filled


def count_electrons(path: PathLike, occupations: Real, neutral: int, given: int | None) -> int:
    """Their sum, if it is that of a state with a likely charge or the `given` one."""
    total = float(occupations.sum())
    if occupations.min() < -1e-2 or occupations.max() > 2.01 or abs(total - round(total)) > 0.02:
        raise InputError(
            f"the occupations in {path} run from {occupations.min():g} to "
            f"{occupations.max():g} and sum to {total:g}, so they are not those of a state; "
            "write all the natural orbitals"
        )
    charge = neutral - round(total)
    if given not in (None, charge):
        raise InputError(f"`charge` is {given}, but the occupations in {path} make it {charge}")
    if total < 0.5 or (given is None and abs(charge) > _LIKELY_CHARGE):
        raise InputError(
            f"the occupations in {path} make the charge {charge:+d}. Name any core potential "
            "with `ecp`, write the core orbitals too, or confirm it with `charge`"
        )
    return round(total)
