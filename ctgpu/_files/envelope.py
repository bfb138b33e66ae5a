"""What every file for resuming has around its content: a format, a version, a checksum, and the
identity of its job. A file that fails one of these checks is refused, and left as it is."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctgpu._arrays import Real
from ctgpu._errors import CTError, InputError, warn
from ctgpu._files import hdf5
from ctgpu._files.text import PathLike, atomic

_LONGEST_QUOTED = 40


def checksum(text: str, arrays: Iterable[Real] = ()) -> str:
    """The SHA-256 of a text, followed by arrays as little-endian doubles."""
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array, dtype="<f8").data)
    return digest.hexdigest()


def require_checksum(stored: str | bytes, text: str, arrays: Iterable[Real] = ()) -> None:
    """For use while a file is being read, which then counts as damaged."""
    if _text(stored) != checksum(text, arrays):
        raise ValueError("its checksum is wrong")


def _text(value: Any) -> Any:
    return value.decode() if isinstance(value, bytes) else value


@dataclass(frozen=True)
class Envelope:
    """One stored format, in HDF5 or in JSON."""

    format: str
    version: int
    job: str
    """What such a file belongs to, such as "scan"."""
    noun: str = "checkpoint"

    def refusal(self, path: PathLike, reason: str) -> InputError:
        return InputError(
            f"The {self.noun} {path} {reason}. It has been left untouched. To start afresh, give "
            "another path or move it away."
        )

    def require_own(
        self,
        path: PathLike,
        theirs: Mapping[str, Any],
        ours: Mapping[str, Any],
        default: Callable[[str], Any] = lambda name: None,
    ) -> None:
        """Refuse a file of another identity. An entry that one side lacks has its `default`."""
        pairs = {
            name: (theirs.get(name, default(name)), ours.get(name, default(name)))
            for name in {**ours, **theirs}
        }
        if other := {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}:
            quoted = [
                f"it has {name} = {old!r}, not {new!r}"
                for name, (old, new) in other.items()
                if max(len(repr(old)), len(repr(new))) < _LONGEST_QUOTED
            ]
            raise self.foreign(path, ", ".join(other) + "".join(f"; {x}" for x in quoted[:3]))

    def foreign(self, path: PathLike, difference: str) -> InputError:
        return self.refusal(path, f"belongs to another {self.job}, which differs in {difference}")

    @contextmanager
    def writing_hdf5(self, path: PathLike, text: Callable[[str], Any] = str) -> Iterator[h5py.File]:
        """A new file that replaces `path` in one step. `text` makes the format's kind of string."""
        with hdf5.replacing(path) as file:
            file.attrs.update(format=text(self.format), version=self.version)
            yield file

    @contextmanager
    def reading_hdf5(self, path: PathLike) -> Iterator[h5py.File]:
        """An existing file. A missing or malformed entry in the block makes it a damaged one."""
        with hdf5.reading(path, lambda error: self._damaged(path, error)) as file:
            self._require_readable(path, file.attrs)
            yield file

    def write_json(self, path: PathLike, content: dict[str, Any]) -> None:
        """Replace `path` in one step."""
        digest = checksum(json.dumps(content, sort_keys=True))
        head = {"format": self.format, "version": self.version, "sha256": digest}
        with atomic(path) as temporary:
            temporary.write_text(json.dumps(head | content), encoding="utf-8")

    @contextmanager
    def reading_json(self, path: PathLike) -> Iterator[dict[str, Any]]:
        """The content of an existing file, as `reading_hdf5` gives that of its kind."""
        try:
            saved = json.loads(Path(path).read_bytes())
            self._require_readable(path, saved)
            content = {k: x for k, x in saved.items() if k not in ("format", "version", "sha256")}
            require_checksum(saved["sha256"], json.dumps(content, sort_keys=True))
            yield content
        except CTError:
            raise
        except hdf5.MALFORMED as error:
            raise self._damaged(path, error) from None

    def _damaged(self, path: PathLike, error: Exception) -> InputError:
        return self.refusal(path, f"is damaged, or is not a {self.noun} ({error})")

    def _require_readable(self, path: PathLike, head: Mapping[str, Any]) -> None:
        if _text(head.get("format")) != self.format:
            raise self.refusal(path, f"is not a ctgpu {self.noun} for this {self.job}")
        if (version := int(head["version"])) > self.version:
            raise self.refusal(
                path,
                f"has format version {version}, from a newer ctgpu than this one, which reads up "
                f"to version {self.version}; upgrade ctgpu to use it",
            )


class Saver:
    """Lets a job go on when its progress cannot be saved, with one warning."""

    def __init__(self) -> None:
        self._warned = False

    @contextmanager
    def trying(self, what: str, path: PathLike) -> Iterator[None]:
        try:
            yield
        except (OSError, InputError) as error:
            if not self._warned:
                warn(
                    f"{what} could not be saved to {path} ({error}). What was saved before is "
                    "intact, and the work goes on. Make room for later steps."
                )
            self._warned = True
