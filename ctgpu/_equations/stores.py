"""Where the terms of a series are stored: each in memory of its own, or by turns in a little."""

from __future__ import annotations

from ctgpu._engine.machine import Arrays, Machine, viewed
from ctgpu._engine.tensors import Record
from ctgpu._equations.holdings import Held, Holdings
from ctgpu._equations.plans import Plans
from ctgpu._equations.precision import Dtype


def _parts(plans: Plans) -> dict[str, Record]:
    """The records of a term, by the fields of `SeriesTerm`."""
    return {
        "compact": plans.compact,
        "ovvv": plans.ovvv,
        "ladder": plans.ladder,
        "factors": plans.singles_factors,
    }


class Keeping:
    """New memory for every term, so that a series keeps them all."""

    def __init__(self, machine: Machine, plans: Plans) -> None:
        self.machine, self.records = machine, _parts(plans)

    def take(self, part: str, dtype: Dtype) -> Arrays:
        """Room for one part of a term."""
        return self.machine.allocate(self.records[part], dtype)

    def give(self, arrays: Arrays | None) -> None:
        """Note that the series will not read these again."""

    def reset(self) -> None:
        """Note that it will read none of its terms again."""


class Turns(Keeping):
    """A few copies of each part, which the terms take in turn."""

    def __init__(self, machine: Machine, plans: Plans) -> None:
        super().__init__(machine, plans)
        self.copies = {part: held.copies(machine) for part, held in self.holdings(plans).items()}
        self._lent: dict[tuple[str, int], Arrays] = {}

    @staticmethod
    def holdings(plans: Plans) -> Holdings:
        """A commutator writes a term from the last and, for its ovvv block, the one before."""
        if plans.shape.lean:
            counts = {"compact": 2, "ovvv": 0, "ladder": 2, "factors": 0}
        else:
            counts = {"compact": 3, "ovvv": 3, "ladder": 2, "factors": 2}
        dtype = plans.shape.precision.terms
        return {part: Held(x, (dtype,) * counts[part]) for part, x in _parts(plans).items()}

    def take(self, part: str, dtype: Dtype) -> Arrays:
        copies = self.copies[part]
        k = next(k for k in range(len(copies)) if (part, k) not in self._lent)
        self._lent[part, k] = viewed(copies[k], dtype)
        return self._lent[part, k]

    def give(self, arrays: Arrays | None) -> None:
        self._lent = {place: lent for place, lent in self._lent.items() if lent is not arrays}

    def reset(self) -> None:
        self._lent.clear()
