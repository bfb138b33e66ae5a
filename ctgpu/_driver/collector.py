"""Keeps Python's garbage collector out of the way of planning."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_RARELY = 200_000
"""New objects between two collections. Python's own default is 700 or 2000."""


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """Plans are many small objects that live on, and so set off sweeps of the whole process.

    The setting belongs to the process, so only the call that raised it puts it back.
    """
    usual = gc.get_threshold()
    if not 0 < usual[0] < _RARELY:
        yield
        return
    gc.set_threshold(_RARELY, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)
