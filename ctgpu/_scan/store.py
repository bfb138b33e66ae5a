"""The checkpoint of a scan: its finished points, and where each unfinished one starts."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctgpu._arrays import Real
from ctgpu._carry.rebuild import Carry
from ctgpu._errors import warn
from ctgpu._files.envelope import Envelope
from ctgpu._files.text import PathLike
from ctgpu._reference.ci.wavefunction import State
from ctgpu._scan.curve import Point

_ENVELOPE = Envelope("ctgpu scan", 1, "scan")
_LATER = ("irrep", "nuclear model")
"""The entries of an identity that a file with no `frame` could not have."""
States = Callable[[Real, int], list[State]]
"""From stored CI vectors and the number of core orbitals to states."""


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
    frame: list[list[float]] | None = None
    """The first geometry about its centre, in bohr. The `starts` have its orientation."""

    def is_done(self, index: int) -> bool:
        return index in self.points and self.points[index].error is None


def save(path: PathLike, progress: Progress) -> None:
    """Replace the checkpoint in one step. Every dataset carries a checksum."""
    points = {index: asdict(point) for index, point in progress.points.items()}
    known = {"identity": progress.identity, "cas": progress.cas, "held": progress.held}
    text = json.dumps({**known, "frame": progress.frame, "points": points})
    with _ENVELOPE.writing_hdf5(path) as file:
        file.create_dataset("json", data=np.frombuffer(text.encode(), np.uint8), fletcher32=True)
        starts = file.create_group("starts")
        for index, carry in progress.starts.items():
            group = starts.create_group(str(index))
            group.attrs.update(n_core=carry.n_core, irrep=carry.irrep)
            if carry.root is not None:
                group.attrs["root"] = carry.root
            ci = np.array([state.ci for state in carry.states] or [np.ones((1, 1))])
            arrays = {"orbitals": carry.orbitals, "density": carry.density, "frozen": carry.frozen}
            for name, array in (arrays | {"ci": ci}).items():
                if array is not None:
                    group.create_dataset(name, data=array, fletcher32=True)


def load(path: PathLike, fresh: Progress, states: States) -> Progress:
    """What an earlier run of the same scan has saved. Any other file is refused, untouched.

    A file that predates an entry of the identity stays without it, also when it is saved again.
    """
    identity = json.loads(json.dumps(fresh.identity))
    if not Path(path).exists():
        return Progress(identity, frame=fresh.frame)
    with _ENVELOPE.reading_hdf5(path) as file:
        saved = json.loads(file["json"][()].tobytes())
        cas, held, frame = saved.get("cas"), saved.get("held", False), saved.get("frame")
        lacking = set() if frame else set(_LATER) & (set(identity) - set(saved["identity"]))
        identity = {name: value for name, value in identity.items() if name not in lacking}
        _ENVELOPE.require_own(path, saved["identity"], identity)
        points = {int(index): _point(point) for index, point in saved["points"].items()}
        starts = {int(index): _carry(group, states) for index, group in file["starts"].items()}
        if starts and frame and fresh.frame and not np.allclose(frame, fresh.frame, atol=1e-4):
            raise _ENVELOPE.foreign(path, "the orientation of its molecule")
        if "nuclear model" in lacking:
            warn(
                f"{path} does not say which model of the nuclei its points have, and is taken to "
                "have this scan's. If it was saved without this nucmod, use another checkpoint."
            )
        frame = None if lacking else fresh.frame
        return Progress(identity, points, starts, cas and tuple(cas), held, frame)


def _point(saved: dict[str, Any]) -> Point:
    lists: dict[str, Any] = {key: tuple(saved[key]) for key in ("e_states", "warnings")}
    return Point(**(saved | lists))


def _carry(group: h5py.Group, states: States) -> Carry:
    n_core = int(group.attrs["n_core"])
    return Carry(
        orbitals=group["orbitals"][()],
        n_core=n_core,
        states=states(group["ci"][()], n_core),
        frozen=group["frozen"][()] if "frozen" in group else None,
        root=int(group.attrs["root"]) if "root" in group.attrs else None,
        density=group["density"][()],
        irrep=int(group.attrs["irrep"]),
    )
