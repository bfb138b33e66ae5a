"""The limits of the host's memory: control groups on mock files, and ulimit in child processes."""

import json
import math
import resource
import subprocess
import sys
from unittest import mock

import psutil
import pytest

from ctgpu._files import host_memory

V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
GROUPS = {
    "no files": ({}, None),
    "v2, no limit": (
        {"proc/self/cgroup": "0::/", f"{V2}/memory.max": "max", f"{V2}/memory.current": "5"},
        None,
    ),
    "v2, Slurm's limit on the job, with cached files": (
        {
            "proc/self/cgroup": "0::/job/step\n",
            f"{V2}/job/step/memory.max": "max\n",
            f"{V2}/job/step/memory.current": "600\n",
            f"{V2}/job/memory.max": "1000\n",
            f"{V2}/job/memory.current": "700\n",
            f"{V2}/job/memory.stat": "anon 500\ninactive_file 150\nactive_file 50\n",
        },
        500,
    ),
    "v2, throttled below its limit": (
        {
            "proc/self/cgroup": "0::/user\n",
            f"{V2}/user/memory.max": "max\n",
            f"{V2}/user/memory.high": "800\n",
            f"{V2}/user/memory.current": "700\n",
        },
        100,
    ),
    "v2, over its limit": (
        {"proc/self/cgroup": "0::/", f"{V2}/memory.max": "10", f"{V2}/memory.current": "12"},
        0,
    ),
    "v2, mounted elsewhere": (
        {
            "proc/self/cgroup": "0::/job\n",
            "proc/self/mountinfo": "30 1 0:26 / /cg rw shared:4 - cgroup2 none rw,nsdelegate\n",
            "cg/job/memory.max": "1000\n",
            "cg/job/memory.current": "1\n",
        },
        999,
    ),
    "v1, a container that sees only its own group": (
        {
            "proc/self/cgroup": "3:cpu:/a\n2:memory:/hidden\n",
            f"{V1}/memory.limit_in_bytes": "1000\n",
            f"{V1}/memory.usage_in_bytes": "900\n",
        },
        100,
    ),
    "v1, a group inside a container": (
        {
            "proc/self/cgroup": "2:cpu,memory:/docker/a/job\n0::/\n",
            "proc/self/mountinfo": (
                "20 1 8:1 / / rw - ext4 /dev/sda rw\n"
                f"36 32 0:33 /docker/a /{V1} ro - cgroup cgroup rw,cpu,memory\n"
            ),
            f"{V1}/memory.limit_in_bytes": "9223372036854771712\n",
            f"{V1}/memory.usage_in_bytes": "900\n",
            f"{V1}/job/memory.limit_in_bytes": "500\n",
            f"{V1}/job/memory.usage_in_bytes": "300\n",
        },
        200,
    ),
    "v1, the limit of a hidden parent": (
        {
            "proc/self/cgroup": "2:memory:/\n",
            f"{V1}/memory.limit_in_bytes": "9223372036854771712\n",
            f"{V1}/memory.usage_in_bytes": "300\n",
            f"{V1}/memory.stat": "hierarchical_memory_limit 1000\ntotal_inactive_file 20\n",
        },
        720,
    ),
}


@pytest.mark.parametrize("name", GROUPS)
def test_the_room_in_a_control_group(tmp_path, name):
    files, room = GROUPS[name]
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert host_memory.cgroup_room(tmp_path) == room


def test_ranks_share_a_control_group_and_each_has_its_own_ulimit():
    unlimited = (resource.RLIM_INFINITY,) * 2
    with (
        mock.patch.object(resource, "getrlimit", return_value=unlimited) as limit,
        mock.patch.object(host_memory, "cgroup_room", return_value=None) as group,
    ):
        assert (host_memory.allowed(), host_memory.limit_advice()) == (math.inf, "")
        group.return_value = 4000
        assert (host_memory.available(), host_memory.available(4)) == (4000, 1000)
        assert "cgroup" in host_memory.limit_advice()
        group.return_value = None
        limit.return_value = (psutil.Process().memory_info().vms + (1 << 40),) * 2
        assert host_memory.allowed(4) == pytest.approx(host_memory.allowed(), rel=1e-3)
        assert host_memory.allowed() < 1 << 40


CHILD = """
import json, resource
import numpy as np, psutil
from ctgpu._files import host_memory

def fits(size):
    try:
        return np.empty(size, np.uint8).size == size
    except MemoryError:
        return False

found = {}
for flag, kind, field in (("-v", resource.RLIMIT_AS, "vms"), ("-d", resource.RLIMIT_DATA, "data")):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), field) + 10**9, before[1]))
    room = host_memory.available()
    found[flag] = [fits(room), fits(room + 2 * 10**8), host_memory.limit_advice()]
    resource.setrlimit(kind, before)
print(json.dumps(found))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
def test_the_room_under_a_ulimit_is_what_can_be_allocated(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    run = subprocess.run([sys.executable, "-c", CHILD], capture_output=True, text=True, check=True)
    found = json.loads(run.stdout)
    for flag in ("-v", "-d"):
        all_of_it, more, advice = found[flag]
        assert all_of_it and not more
        assert f"`ulimit {flag}` limits this process" in advice


SOLVE = """
import json, resource
from pyscf import gto, scf
import ctgpu
from ctgpu._files import host_memory

water = gto.M(atom="O; H 1 0.96; H 1 0.96 2 104.5", basis="cc-pvtz", verbose=0)
mf, found = scf.RHF(water).run(), []
for room in (20e6, 150e6, 1e10):
    for limit in (1 << 40, None):
        limit = limit or (1 << 40) - int(host_memory.allowed() - room)
        resource.setrlimit(resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))
    try:
        result = ctgpu.solve(mf, backend="numpy", max_memory=64000)
        found.append([result.e_tot, result._stats["predicted_bytes"]])
    except ctgpu.MemoryLimitError as error:
        found.append(str(error))
print(json.dumps(found))
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
def test_a_solve_keeps_to_a_ulimit_whatever_max_memory_says():
    run = subprocess.run([sys.executable, "-c", SOLVE], capture_output=True, text=True, check=True)
    refusal, (energy, tight), (expected, ample) = json.loads(run.stdout)
    assert "This solve needs" in refusal and "ulimit -v" in refusal
    assert tight < 150e6 < ample
    assert energy == pytest.approx(expected, abs=1e-8)
