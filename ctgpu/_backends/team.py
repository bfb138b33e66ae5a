"""The ranks that share one solve."""

from __future__ import annotations

from typing import Any, TypeVar

from ctgpu._backends.base import Array

_T = TypeVar("_T")


class Team:
    """A team of one. Teams of several ranks override every method; all calls are collective."""

    rank = 0
    size = 1

    def add(self, vector: Array) -> None:
        """Replace a back-end vector by its sum over the ranks."""

    def broadcast(self, vector: Array, root: int) -> None:
        """Overwrite a back-end vector with that of rank `root`."""

    def share(self, value: _T) -> _T:
        """Rank 0's copy of a host object, so that all ranks take the same decisions."""
        return value

    def gather(self, value: Any) -> list[Any]:
        """Every rank's copy of a host object."""
        return [value]
