"""The ranks that share one solve."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from ctgpu._backends.base import Array

_T = TypeVar("_T")


class Team:
    """A team of one. Teams of several ranks override its methods; all calls are collective."""

    rank = 0
    size = 1
    neighbours = 1
    """How many ranks share this node's host memory, this one included."""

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

    def exchange(self, values: list[_T]) -> list[_T]:
        """Send `values[k]`, a host object, to rank `k`. Returns what each rank sent to this one."""
        return values

    def together(self) -> AbstractContextManager[None]:
        """A block that fails on every rank if it fails on any. It must make no collective call."""
        return nullcontext()

    def on_first(self, action: Callable[[], _T]) -> _T:
        """Run `action` on rank 0 alone. Every rank gets its result, or its error."""
        found: Any = None
        with self.together():
            if self.rank == 0:
                found = action()
        return self.share(found)
