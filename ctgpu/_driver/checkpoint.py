"""Restart files. `docs/formats.md` describes the format."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctgpu._arrays import Real
from ctgpu._equations.amplitudes import Snapshot
from ctgpu._files.envelope import Envelope, Saver, checksum, require_checksum
from ctgpu._files.text import PathLike, require_writable
from ctgpu._options import Options
from ctgpu._reference.problem import Problem
from ctgpu._solver.newton import Step

_ENVELOPE = Envelope("ctgpu checkpoint", 1, "problem")
_ARRAYS = ("orbitals", "amplitudes", "fock_spectrum", "occupations")
_SAME_ENERGY, _SAME_SPECTRUM = 1e-6, 1e-3
"""How far a reference that was converged anew may differ from the stored one."""


class Saved(NamedTuple):
    """A point from which the solver can go on."""

    step: Step
    amplitudes: Snapshot
    sums: Mapping[str, Real] = {}
    """Partial sums of a correction to these amplitudes, by name."""


class Checkpoint:
    """The file of one problem."""

    def __init__(self, path: PathLike, problem: Problem, options: Options) -> None:
        require_writable(path)
        self.path, self.e_ref = Path(path), problem.e_ref
        self.identity = options.method() | {
            "basis functions": len(problem.metric),
            "frozen orbitals": int(problem.n_frozen),
            "core orbitals": int(sum(problem.n_core)),
            "active orbitals": int(sum(problem.n_active)),
            "virtual orbitals": int(sum(problem.n_virtual)),
            "fitting functions": int(problem.integrals.n_fitting),
        }
        self.spectra: dict[str, Any] = {
            "fock_spectrum": np.linalg.eigvalsh(problem.fock),
            "occupations": np.sort(problem.occupations),
        }
        self._saver = Saver()

    def save(
        self, step: Step, amplitudes: Snapshot, sums: Mapping[str, Real] | None = None
    ) -> None:
        """Replace the file atomically. If that fails, the old one stays and the solve goes on."""
        header = json.dumps(
            {
                "identity": self.identity,
                "e_ref": self.e_ref,
                "counts": np.array(amplitudes.counts).tolist(),
                "step": step.index,
                "e_corr": step.energy,
                "residual": step.residual,
                "converged": step.final,
            }
        )
        arrays = {"orbitals": amplitudes.orbitals, "amplitudes": amplitudes.values, **self.spectra}
        digest = checksum(header, (arrays[name] for name in _ARRAYS))
        with (
            self._saver.trying(f"Step {step.index}", self.path),
            _ENVELOPE.writing_hdf5(self.path, np.bytes_) as file,
        ):
            file.attrs.update(header=np.bytes_(header), sha256=np.bytes_(digest))
            file.update(arrays)
            for name, array in (sums or {}).items():
                entry = file.create_dataset(f"sums/{name}", data=array)
                entry.attrs["sha256"] = np.bytes_(checksum(digest + name, [array]))

    def load(self) -> Saved | None:
        """What the file holds, or None if there is none. Any other file is refused."""
        if not self.path.exists():
            return None
        with _ENVELOPE.reading_hdf5(self.path) as file:
            text, digest = (bytes(file.attrs[name]).decode() for name in ("header", "sha256"))
            arrays = {name: file[name][()] for name in _ARRAYS}
            require_checksum(digest, text, arrays.values())
            sums = {name: entry[()] for name, entry in file.get("sums", {}).items()}
            for name, array in sums.items():
                require_checksum(file["sums"][name].attrs["sha256"], digest + name, [array])
            header = json.loads(text)
            core, active, virtual = map(tuple, header["counts"])
            amplitudes = Snapshot((core, active, virtual), arrays["orbitals"], arrays["amplitudes"])
            if not amplitudes.is_whole():
                raise ValueError("its arrays do not match its header")
            step = Step(
                header["step"], header["e_corr"], header["residual"], 0.0, header["converged"]
            )
            self._require_own(header, arrays)
        return Saved(step, amplitudes, sums)

    def _require_own(self, header: dict[str, Any], arrays: dict[str, Real]) -> None:
        _ENVELOPE.require_own(
            self.path, header["identity"], self.identity, lambda name: getattr(Options, name, None)
        )
        if not abs(header["e_ref"] - self.e_ref) < _SAME_ENERGY:
            raise _ENVELOPE.foreign(
                self.path, f"its reference energy: {header['e_ref']:.8f}, not {self.e_ref:.8f}"
            )
        for name, values in self.spectra.items():
            if not np.allclose(arrays[name], values, rtol=0, atol=_SAME_SPECTRUM):
                raise _ENVELOPE.foreign(self.path, "its orbital energies or occupations")
