"""How much memory this process can still take: of the machine's, and under its limits.

A batch system or container sets a limit through a control group, which kills the process that
passes it, or through `ulimit`, under which a library's failed allocation may end the process too.
"""

from __future__ import annotations

import math
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil
from pyscf import lib

_ULIMITS = (
    ("ulimit -v", resource.RLIMIT_AS, "VmSize", 128 << 20),
    ("ulimit -d", resource.RLIMIT_DATA, "VmData", 64 << 20),
)
"""With the field of /proc/self/status that counts against each, and the bytes that each thread of
a solve maps and hardly touches: its stack, its BLAS buffers and, for the first, a malloc arena."""


class _Accounts(NamedTuple):
    """The names that one version of control groups gives its files, and its cached pages."""

    limits: tuple[str, ...]
    usage: str
    cached: tuple[str, ...]


_VERSIONS = {
    "cgroup": _Accounts(
        ("memory.limit_in_bytes",),
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
    # Above memory.high, a process is throttled almost to a halt.
    "cgroup2": _Accounts(
        ("memory.max", "memory.high"), "memory.current", ("inactive_file", "active_file")
    ),
}


def available(sharers: int = 1) -> int:
    """The bytes that each of so many processes on this machine can still allocate."""
    return int(min(psutil.virtual_memory().available / sharers, allowed(sharers)))


def allowed(sharers: int = 1) -> float:
    """The same under the limits alone, which no `max_memory` can lift. Infinite without any."""
    return min((room for room, _ in _limits(sharers)), default=math.inf)


def limit_advice() -> str:
    """A sentence to append to an error, if a limit leaves less than the machine has free."""
    room, advice = min(_limits(1), default=(math.inf, ""))
    return f" {advice}" if room < psutil.virtual_memory().available else ""


def _limits(sharers: int) -> Iterator[tuple[float, str]]:
    if (room := cgroup_room()) is not None:
        yield room / sharers, "The job or container limits the memory (a cgroup): ask it for more."
    for name, kind, field, per_thread in _ULIMITS:
        limit = resource.getrlimit(kind)[0]
        if limit == resource.RLIM_INFINITY:
            continue
        with suppress(OSError, KeyError):  # only Linux has this file, and enforces these limits
            used = 1024 * _table(Path("/proc/self/status"))[f"{field}:"]
            threads = max(int(lib.num_threads()), 1)
            advice = f"`{name}` limits this process to {limit / 1e6:,.0f} MB: raise it"
            advice += f", or set OMP_NUM_THREADS below {threads}" * (threads > 1)
            yield max(limit - used - threads * per_thread, 0), f"{advice}."


def _table(path: Path) -> dict[str, int]:
    """The lines of a file that start with a name and a whole number."""
    rows = (line.split() for line in path.read_text(errors="replace").splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdecimal()}


def cgroup_room(root: Path = Path("/")) -> int | None:
    """Bytes left under the memory limits of this process's control groups, if there are any."""
    rooms = []
    for folder, accounts in _groups(root):
        stat, limits = {}, []
        with suppress(OSError):
            stat = _table(folder / "memory.stat")
        for name in accounts.limits:
            with suppress(OSError, ValueError):  # no such controller here, or the limit is "max"
                limits.append(int((folder / name).read_text()))
        if "hierarchical_memory_limit" in stat:  # version 1 tells of parents that are hidden
            limits.append(stat["hierarchical_memory_limit"])
        with suppress(OSError, ValueError):
            used = int((folder / accounts.usage).read_text())
            used -= sum(stat.get(name, 0) for name in accounts.cached)  # cached files give way
            rooms += [max(limit - used, 0) for limit in limits]
    return min(rooms, default=None)


def _groups(root: Path) -> Iterator[tuple[Path, _Accounts]]:
    """The folders of this process's memory groups and of their parents, as far as they show."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        version, path = "cgroup" if controllers else "cgroup2", PurePosixPath(group)
        for top, point in _mounts(root, version):
            # A container may have only its own part of the tree mounted.
            inside = path.relative_to(top) if path.is_relative_to(top) else PurePosixPath()
            for level in (inside, *inside.parents):
                yield root / point.lstrip("/") / level, _VERSIONS[version]


def _mounts(root: Path, version: str) -> list[tuple[str, str]]:
    """For each mount of the memory controller, the group at its top and its mount point."""
    found = []
    with suppress(OSError):
        for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
            mount, _, system = (part.split() for part in line.partition(" - "))
            if system[:1] == [version] and (
                version == "cgroup2" or "memory" in system[-1].split(",")
            ):
                found.append((mount[3], mount[4]))
    return found or [("/", "/sys/fs/cgroup" + "/memory" * (version == "cgroup"))]
