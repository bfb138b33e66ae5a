"""Which orbitals the `frozen` option leaves uncorrelated, in a solve and in a dry run alike."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ctgpu._arrays import Index, Real
from ctgpu._errors import InputError, counted, is_integer, warn
from ctgpu._reference.atoms import core_shells

# An orbital with this weight on the atoms' core shells, or off them, is of one kind.
_PURE = 0.98
# A core shell with more than this weight on each side of the active space has been mixed into it.
_MIXED = 0.03
# In hartree: levels this far apart belong to different shells.
_SHELL_GAP = 1.0


class Divided(Protocol):
    """Orbitals with their spaces. The attributes are those of `RawReference`."""

    @property
    def mol(self) -> Any: ...
    @property
    def metric(self) -> Real: ...
    @property
    def orbitals(self) -> Real: ...
    @property
    def core(self) -> Index: ...
    @property
    def active(self) -> Index: ...


@dataclass(frozen=True, eq=False)
class Frozen:
    """The frozen `columns` of `orbitals @ turn`."""

    columns: Index
    turn: Real | None = None
    """A rotation within the doubly occupied orbitals, if they mix core and valence shells."""


def frozen_columns(frozen: Any, source: Divided) -> Index | None:
    """The columns that `frozen` names, or None for the chemical core, which `settle` finds."""
    if isinstance(frozen, np.ndarray):
        frozen = frozen.tolist()
    if frozen is None:
        frozen = 0
    if isinstance(frozen, str) and frozen == "auto":
        if source.mol is None:
            raise InputError(
                "frozen='auto' needs atoms, and this reference has only integrals. "
                "Give a count or a list of orbitals."
            )
        return None
    if is_integer(frozen):
        return _first_columns(int(frozen), source)
    is_list = isinstance(frozen, Collection) and not isinstance(frozen, str | bytes | Mapping)
    if not is_list or not all(is_integer(column) for column in frozen):
        raise InputError(f"frozen must be a count, a list of orbitals or 'auto', not {frozen!r}.")
    return _listed_columns(sorted(int(column) for column in frozen), source)


def settle(
    columns: Index | None, source: Divided, fock: Real, log: Callable[[str], None]
) -> Frozen:
    """Find the chemical core, or look over given `columns`. `fock` is over the orbitals."""
    if columns is None:
        return _chemical_core(source, fock, log)
    _warn_if_upside_down(columns, source, fock)
    return Frozen(columns)


def _first_columns(count: int, source: Divided) -> Index:
    if not 0 <= count <= len(source.core):
        raise InputError(
            f"frozen={count} is out of range: the core has {len(source.core)} orbitals, doubly "
            f"occupied and not active, so use a count from 0 to {len(source.core)}."
        )
    if not np.array_equal(source.core[:count], np.arange(count)):
        raise InputError(
            f"frozen={count} means the first {count} columns of mo_coeff, and not all of them are "
            f"doubly occupied. List the orbitals instead, from {counted(source.core)}."
        )
    return np.arange(count)


def _listed_columns(columns: list[int], source: Divided) -> Index:
    n = source.orbitals.shape[1]
    if outside := [column for column in columns if not 0 <= column < n]:
        raise InputError(f"`frozen` lists {counted(outside)}, but there are {counted(range(n))}.")
    if len(set(columns)) < len(columns):
        raise InputError(f"`frozen` lists an orbital more than once: {columns}.")
    if active := [column for column in columns if column in source.active]:
        raise InputError(
            f"`frozen` lists {counted(active)}, inside the active space, which is "
            f"{counted(source.active)} of the reference. Only core and virtual ones can be frozen."
        )
    return np.array(columns, dtype=np.intp)


def _on_core_shells(source: Divided, fock: Real) -> Real:
    """The overlap of each of the atoms' core orbitals with each of the source's orbitals."""
    dual = source.metric @ source.orbitals
    return core_shells(source.mol, source.metric, dual @ fock @ dual.T).T @ dual


def _chemical_core(source: Divided, fock: Real, log: Callable[[str], None]) -> Frozen:
    """The doubly occupied orbitals that lie on the atoms' core shells."""
    on_shells = _on_core_shells(source, fock)
    overlaps, turn = on_shells[:, source.core], None
    shares = np.linalg.svd(on_shells[:, source.active], compute_uv=False) ** 2
    if (share := np.minimum(shares, 1 - shares).max(initial=0)) > _MIXED:
        warn(
            f"An active orbital and a core shell are mixed by {share:.0%}, as happens in a CASSCF "
            "when the orbital is nearly full, so the frozen core is partly valence. Leave that "
            "orbital out of the active space, or add an empty one that correlates it."
        )
    weights = np.sum(overlaps**2, axis=0)
    count = round(float(weights.sum()))
    if count < len(overlaps):
        log(f"{len(overlaps) - count} orbitals of the chemical core are active, not frozen")
    if (np.maximum(weights, 1 - weights) < _PURE).any():
        block, turn = np.ix_(source.core, source.core), np.eye(len(fock))
        turn[block] = np.linalg.eigh(fock[block])[1]
        weights = np.sum((overlaps @ turn[block]) ** 2, axis=0)
    return Frozen(np.sort(source.core[np.argsort(-weights, kind="stable")[:count]]), turn)


def _warn_if_upside_down(columns: Index, source: Divided, fock: Real) -> None:
    """Point out a frozen valence orbital above a correlated core one: a sign of another order."""
    frozen, correlated = np.intersect1d(source.core, columns), np.setdiff1d(source.core, columns)
    gaps = fock.diagonal()[frozen, None] - fock.diagonal()[correlated]
    if not (gaps > 0).any():
        return
    wrong, cure = gaps > _SHELL_GAP, "list the lowest orbitals in `frozen`"
    if source.mol is not None:
        is_core = np.sum(_on_core_shells(source, fock) ** 2, axis=0) > 0.5
        wrong = ~is_core[frozen, None] & (wrong | ((gaps > 0) & is_core[correlated]))
        cure = "use frozen='auto', or list the orbitals in `frozen`"
    if wrong.any():
        warn(
            f"The valence {counted(frozen[wrong.any(axis=1)])} will be frozen, and the deeper core "
            f"{counted(correlated[wrong.any(axis=0)])} correlated. If that is not meant, {cure}."
        )
