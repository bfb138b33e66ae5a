"""Opening HDF5 files, so that a full disk or a damaged file is an ordinary error."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from ctgpu._errors import CTError, InputError
from ctgpu._files.text import PathLike, atomic

SIGNATURE = b"\x89HDF\r\n\x1a\n"
MALFORMED = (
    ArithmeticError,
    AttributeError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)
"""What a missing or malformed entry of a file may raise."""


@contextmanager
def replacing(path: PathLike) -> Iterator[h5py.File]:
    """A new file, which takes the place of `path` in one step when the block ends."""
    image = io.BytesIO()  # HDF5 does not recover from a failed write, so it writes to memory
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        yield file
    with atomic(path) as temporary:
        temporary.write_bytes(image.getbuffer())


@contextmanager
def reading(path: PathLike, damaged: Callable[[Exception], InputError]) -> Iterator[h5py.File]:
    """An existing file. What a missing or malformed entry raises in the block goes to `damaged`."""
    try:
        with Path(path).open("rb") as stream, h5py.File(stream, "r") as file:
            yield file
    except CTError:
        raise
    except MALFORMED as error:
        raise damaged(error) from None
