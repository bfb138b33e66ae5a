"""Linearised canonical transformation theory (L-CTSD) on CPUs and GPUs.

    result = ctgpu.solve(mc, frozen=2)
    result.e_tot

The names below are the whole public interface.
"""

from ctgpu import _startup as _startup
from ctgpu._api import solve
from ctgpu._errors import (
    BackendError,
    ConvergenceError,
    CTError,
    CTWarning,
    InputError,
    MemoryLimitError,
)
from ctgpu._hamiltonian import EffectiveHamiltonian
from ctgpu._lctsd import LCTSD
from ctgpu._molecule.automatic import auto_cas
from ctgpu._molecule.from_fcidump import load_fcidump
from ctgpu._reference.record import Reference
from ctgpu._result import Result
from ctgpu._scan.curve import Curve
from ctgpu._scan.run import scan

__version__ = "0.1.0"

__all__ = [
    "LCTSD",
    "BackendError",
    "CTError",
    "CTWarning",
    "ConvergenceError",
    "Curve",
    "EffectiveHamiltonian",
    "InputError",
    "MemoryLimitError",
    "Reference",
    "Result",
    "auto_cas",
    "load_fcidump",
    "scan",
    "solve",
]
