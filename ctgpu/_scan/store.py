"""The checkpoint of a scan: its finished points, and where each unfinished one starts."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctgpu._files.envelope import Envelope
from ctgpu._files.text import PathLike
from ctgpu._scan.carry import Carry
from ctgpu._scan.curve import Point

_ENVELOPE = Envelope("ctgpu scan", 1, "scan")
_ARRAYS = ("orbitals", "density", "ci")


@dataclass
class Progress:
    """How far a scan has come."""

    identity: dict[str, Any]
    """All that decides the energies, as JSON."""
    points: dict[int, Point] = field(default_factory=dict)
    starts: dict[int, Carry] = field(default_factory=dict)
    """The reference that precedes the next point, and each failed one."""
    cas: tuple[int, int] | None = None
    """The size of the active space, once a reference has shown it."""
    held: bool = True
    """False for a file from before frozen virtuals and AVAS orbitals were held along a curve."""

    def is_done(self, index: int) -> bool:
        return index in self.points and self.points[index].error is None


def save(path: PathLike, progress: Progress) -> None:
    """Replace the checkpoint in one step. Every dataset carries a checksum."""
    points = {index: asdict(point) for index, point in progress.points.items()}
    known = {"identity": progress.identity, "cas": progress.cas, "held": progress.held}
    text = json.dumps({**known, "points": points})
    with _ENVELOPE.writing_hdf5(path) as file:
        file.create_dataset("json", data=np.frombuffer(text.encode(), np.uint8), fletcher32=True)
        starts = file.create_group("starts")
        for index, carry in progress.starts.items():
            group = starts.create_group(str(index))
            group.attrs.update(n_core=carry.n_core, irrep=carry.irrep)
            for name in (*_ARRAYS, *["frozen"] * (carry.frozen is not None)):
                group.create_dataset(name, data=getattr(carry, name), fletcher32=True)


def load(path: PathLike, identity: dict[str, Any]) -> Progress:
    """What an earlier run of the same scan has saved. Any other file is refused, untouched."""
    identity = json.loads(json.dumps(identity))
    if not Path(path).exists():
        return Progress(identity)
    with _ENVELOPE.reading_hdf5(path) as file:
        saved = json.loads(file["json"][()].tobytes())
        _ENVELOPE.require_own(path, saved["identity"], identity)
        points = {int(index): _point(point) for index, point in saved["points"].items()}
        starts = {int(index): _carry(group) for index, group in file["starts"].items()}
        cas = saved.get("cas")
        return Progress(identity, points, starts, cas and tuple(cas), saved.get("held", False))


def _point(saved: dict[str, Any]) -> Point:
    lists: dict[str, Any] = {key: tuple(saved[key]) for key in ("e_states", "warnings")}
    return Point(**(saved | lists))


def _carry(group: h5py.Group) -> Carry:
    arrays = {name: group[name][()] for name in (*_ARRAYS, *{"frozen"} & set(group))}
    return Carry(n_core=int(group.attrs["n_core"]), irrep=int(group.attrs["irrep"]), **arrays)
