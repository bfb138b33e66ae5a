"""The user's description of a reference, checked before any work starts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ctgpu._errors import InputError, is_integer
from ctgpu._molecule.mixture import parse_mixture

Irreps = Mapping[Any, int]
"""A number of orbitals for each irrep, by its name or its label in `ORBSYM`."""

_STORED_IF_SET = ("mixture", "auto_cas", "auto_cas_threshold", "max_active")


@dataclass(frozen=True)
class Recipe:
    """How to get from a Hamiltonian to a reference. With no active space, it is a determinant."""

    cas: tuple[int, int] | None = None
    """Active electrons and active orbitals."""
    active: Sequence[int] | None = None
    active_irreps: Irreps | None = None
    core_irreps: Irreps | None = None
    avas: Sequence[str] | None = None
    avas_threshold: float = 0.2
    state_symmetry: str | int | None = None
    states: int = 1
    casscf: bool = True
    x2c: bool = False
    density_fit: bool | str | None = None
    mixture: str | None = None
    """Text that was given as `states`, such as `1A1:2,3B1`. `states` is then their number."""
    auto_cas: bool = False
    auto_cas_threshold: float = 0.035
    max_active: int = 12
    ahead: tuple[Any, ...] = field(default=(), compare=False, repr=False)
    """The molecule at later geometries of a scan, which an automatic space must suit too."""

    def __post_init__(self) -> None:
        if self.cas is not None:
            electrons, orbitals = whole_numbers("cas", self.cas, least=1, count=2)
            if electrons > 2 * orbitals:
                raise InputError(
                    f"`cas` is electrons, then orbitals: {electrons} do not fit in {orbitals}"
                )
            object.__setattr__(self, "cas", (electrons, orbitals))
        if self.active is not None:
            listed = list(self.active) if isinstance(self.active, Set) else self.active
            object.__setattr__(self, "active", whole_numbers("active", listed, least=0))
            if len(set(self.active)) < len(self.active):
                raise InputError("`active` lists an orbital twice")
        for name in ("active_irreps", "core_irreps"):
            if (counts := getattr(self, name)) is not None:
                if not isinstance(counts, Mapping):
                    raise InputError(f"`{name}` must map each irrep to a number of orbitals")
                whole_numbers(name, list(counts.values()), least=0)
        if self.avas is not None:
            labels = [self.avas] if isinstance(self.avas, str) else self.avas
            is_list = isinstance(labels, Sequence) and len(labels) > 0
            if not is_list or not all(isinstance(x, str) and x.strip() for x in labels):
                raise InputError("`avas` takes labels of atomic orbitals, such as 'N 2p'")
            object.__setattr__(self, "avas", tuple(labels))
        for name in ("avas_threshold", "auto_cas_threshold"):
            if not isinstance(getattr(self, name), float) or not 0 < getattr(self, name) < 1:
                raise InputError(f"`{name}` must lie between 0 and 1")
        whole_numbers("max_active", [self.max_active], least=1)
        if isinstance(text := self.states, str):
            object.__setattr__(self, "mixture", text)
            object.__setattr__(self, "states", sum(x.n_states for x in parse_mixture(text)))
        whole_numbers("states", [self.states], least=1)
        self._require_consistent()

    def _require_consistent(self) -> None:
        ways = [x for x in ("active", "active_irreps", "avas") if getattr(self, x) is not None]
        if self.auto_cas and (ways or self.cas is not None):
            raise InputError(
                f"`auto_cas` and `{[*ways, 'cas'][0]}` both choose the active space; give one"
            )
        if self.auto_cas and not self.casscf:
            raise InputError("`auto_cas` finds only the start of a CASSCF, so it cannot be a CASCI")
        if len(ways) > 1:
            raise InputError(f"`{ways[0]}` and `{ways[1]}` both choose the active space; give one")
        if self.core_irreps is not None and self.active_irreps is None:
            raise InputError("`core_irreps` needs `active_irreps`")
        if self.active_irreps is not None and self.cas is None:
            raise InputError("`active_irreps` needs `cas`, for the number of active electrons")
        if self.cas is not None and ways and ways != ["avas"]:
            listed = len(self.active) if self.active else sum((self.active_irreps or {}).values())
            if listed != self.cas[1]:
                raise InputError(
                    f"`{ways[0]}` gives {listed} orbitals, but `cas` (electrons, then orbitals) "
                    f"has {self.cas[1]}"
                )

    def stored(self) -> dict[str, Any]:
        """As a stored file names it. Later fields appear only if set, as older files lack them."""
        values = {x.name: getattr(self, x.name) for x in fields(self) if x.compare}
        return {
            name: value
            for name, value in values.items()
            if name not in _STORED_IF_SET or value != getattr(Recipe, name)
        }

    @property
    def n_active(self) -> int | None:
        """The number of active orbitals asked for, or None if AVAS or `auto_cas` will decide it."""
        if self.cas is not None:
            return self.cas[1]
        return None if self.avas is not None or self.auto_cas else len(self.active or ())

    @property
    def has_active_space(self) -> bool:
        return self.auto_cas or any(x is not None for x in (self.cas, self.active, self.avas))

    def chooses_other_than(self, cas: tuple[int, int]) -> bool:
        """Whether it asks for more than a file's own active space, which has this size."""
        ways = self.active, self.active_irreps, self.avas, self.auto_cas
        return self.cas not in (None, cas) or any(ways)

    def along(self, molecules: Sequence[Any]) -> Recipe:
        """For a scan that starts at the first of `molecules`."""
        later = dict.fromkeys([len(molecules) // 2, len(molecules) - 1])
        return replace(self, ahead=tuple(molecules[k] for k in later if k and self.auto_cas))


def whole_numbers(name: str, values: Any, least: int, count: int | None = None) -> tuple[int, ...]:
    """`values` as a tuple of at least one integer, none of them below `least`."""
    items = list(values) if isinstance(values, Sequence) or np.ndim(values) else []
    whole = all(map(is_integer, items))
    if not items or not whole or min(items) < least or len(items) != (count or len(items)):
        how_many = "" if count is None else f"{count} "
        raise InputError(f"`{name}` needs {how_many}whole numbers from {least} up, not {values!r}")
    return tuple(int(x) for x in items)
