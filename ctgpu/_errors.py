"""The exceptions and the warning that ctgpu raises."""

from __future__ import annotations

from typing import Any


class CTError(Exception):
    """Base class of every error that ctgpu raises."""


class InputError(CTError, ValueError):
    """The reference, a file or an option cannot be used."""


class BackendError(CTError):
    """The requested back end is missing or has failed."""


class MemoryLimitError(CTError, MemoryError):
    """The calculation does not fit in the memory allowed."""


class ConvergenceError(CTError):
    """The equations did not converge. `result` holds the last iterate."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class CTWarning(UserWarning):
    """A result was returned, but deserves a second look."""
