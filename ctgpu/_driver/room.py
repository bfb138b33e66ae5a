"""Refusing a molecule before its SCF, if its size alone shows that the solve cannot fit."""

from __future__ import annotations

from collections.abc import Sized
from typing import Any

import psutil
from pyscf.data import elements

from ctgpu._driver.estimate import device_of
from ctgpu._errors import MemoryLimitError, is_integer
from ctgpu._files import host_memory
from ctgpu._options import Options

# The amplitudes, their residual, a term of the series and the integrals of that shape.
_DOUBLES = 4
_LARGEST_ACTIVE = 32  # that an FCI solver could take


def require_room(
    mol: Any, order: int, n_active: int | None, options: Options, planning: bool = False
) -> None:
    """Compare a lower bound on the memory with all that the ranks have, on host and device.

    `order` is that of the point group. A dry run, which is `planning`, may ask about a machine
    smaller than this one, so it is refused only what neither could hold.
    """
    frozen: Any = options.frozen
    if isinstance(frozen, str):
        below, above = elements.chemcore(mol), 0
    elif isinstance(frozen, Sized):
        below = above = len(frozen)
    else:
        below, above = (int(frozen) if is_integer(frozen) else 0), 0
    occupied = max(mol.nelec[1] - below, 0)
    active = _LARGEST_ACTIVE if n_active is None else n_active
    virtual = max(mol.nao - mol.nelec[0] - active - above, 0)
    if options.natural_virtuals:  # at least one is kept for each pair of electrons
        virtual = min(virtual, occupied)
    numbers = _DOUBLES * (occupied * virtual) ** 2 + (0 if options.density_fit else virtual**4 / 8)
    needed, host = 8 * numbers / order, host_memory.available()
    if needed < (psutil.virtual_memory().total if planning else min(host, 1e8)):
        return
    name, device = device_of(options)
    device = device if options.max_memory is None else options.max_memory * 1e6
    if name == "numpy" and not planning:
        device = min(device, host_memory.allowed())
    ranks = 1 if options.comm is None else options.comm.Get_size()
    room = ranks * (device + (0 if name == "numpy" else host))
    if needed > room:
        fit = "" if options.density_fit else "use density_fit=True, "
        raise MemoryLimitError(
            f"{mol.nelectron} electrons in {mol.nao} basis functions need at least "
            f"{needed / 1e6:,.0f} MB for L-CTSD, and {room / 1e6:,.0f} MB are available; {fit}"
            "choose a smaller basis, freeze more orbitals, or allow more with max_memory."
            + host_memory.limit_advice()
        )
