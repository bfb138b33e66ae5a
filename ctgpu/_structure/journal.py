"""The restart file of an optimisation or of a Hessian: all that it has computed.

The optimiser is deterministic, so a restart runs it from the beginning and finds its steps here.
`docs/structures.md` describes the format.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctgpu._arrays import Real
from ctgpu._carry.site import unlike
from ctgpu._files.envelope import Envelope, Saver
from ctgpu._files.text import PathLike
from ctgpu._structure.surface import Ledger, Surface

_ENVELOPE = Envelope("ctgpu optimisation checkpoint", 1, "optimisation")
_SAME_ENERGY = 2e-6


class Visit(NamedTuple):
    """One geometry of an optimisation, in atomic units."""

    coordinates: Real
    energy: float
    gradient: Real


class Journal(Ledger):
    """Every MPI rank has one, and only that which `writes` touches the file."""

    def __init__(self, path: PathLike, identity: dict[str, Any], writes: bool = True) -> None:
        super().__init__()
        self.path, self._identity, self._writes = path, identity, writes
        self.visits: list[Visit] = []
        self.reads_irrep = True
        """False for one that was begun when the irrep in an XYZ file did not choose the state."""
        self._reference: dict[str, Any] | None = None
        self._saver = Saver()

    def progress(self, done: int, total: int) -> None:
        if done:
            self.save()

    def save(self) -> None:
        """Replace the file in one step. If that fails, the old one stays and the work goes on."""
        if self._writes:
            content = {
                "identity": self._identity,
                "reference": self._reference,
                "reads_irrep": self.reads_irrep,
                "steps": [[np.asarray(x).tolist() for x in visit] for visit in self.visits],
                "energies": self.energies,
                "slopes": self.slopes,
            }
            with self._saver.trying("Progress", self.path):
                _ENVELOPE.write_json(self.path, content)

    def read(self) -> dict[str, Any]:
        """What an earlier run with the same identity saved, for `take`. Other files are refused."""
        if not Path(self.path).exists():
            return {}
        with _ENVELOPE.reading_json(self.path) as saved:
            _ENVELOPE.require_own(self.path, saved["identity"], self._identity)
            return {
                "visits": [Visit(np.array(x), e, np.array(g)) for x, e, g in saved["steps"]],
                "energies": dict(saved["energies"]),
                "slopes": dict(saved.get("slopes", {})),
                "reads_irrep": bool(saved.get("reads_irrep")),
                "_reference": saved.get("reference"),
            }

    def take(self, content: dict[str, Any]) -> None:
        vars(self).update(content)

    def bind(self, surface: Surface) -> None:
        """Refuse what was taken, unless it is of the reference that `surface` starts from.

        An identity cannot tell, as orbitals and states may come from a file. An older journal has
        no fingerprint, and is known by its first energy.
        """
        ours = surface.site.fingerprint()
        if self._reference is not None:
            if difference := unlike(self._reference, ours):
                raise _ENVELOPE.foreign(self.path, difference)
        elif self.visits and abs(self.visits[0].energy - surface.energy()) > _SAME_ENERGY:
            raise _ENVELOPE.foreign(self.path, "the energy of its first geometry")
        elif not self.visits or len(surface.site.states) > 1:
            self.energies = {}  # they cannot be checked, or their states may have merged
        self._reference = ours
