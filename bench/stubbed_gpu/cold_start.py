"""What a first solve on a GPU compiles, and the CPU seconds that this adds. Needs no GPU.

python -m bench.stubbed_gpu.cold_start
"""

from __future__ import annotations

import os
import resource
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.stubbed_gpu.host_time import solved

_NITROGEN = {"molecule": "nitrogen", "basis": "6-31g", "symmetry": True, "quadratic": True}


def _seconds() -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    solved([_NITROGEN])
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    """Solve twice, starting with an empty cache."""
    with TemporaryDirectory() as cache:
        os.environ.update(CUPY_CACHE_DIR=cache, CUDA_CACHE_DISABLE="1")
        cold, warm = _seconds(), _seconds()
        count = len(list(Path(cache).glob("*.cubin")))
    print(f"{count} compilations, which add {cold - warm:.0f} CPU-seconds to the first solve")


if __name__ == "__main__":
    main()
