"""Shares the transformation of many small matrices among threads."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from pyscf import lib
from threadpoolctl import ThreadpoolController

_BATCH = 1 << 17
"""Elements of the matrices that one task unpacks."""
_BLAS_SETTING = threading.Lock()
"""The thread count belongs to the process, so only one caller at a time may change it."""


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def side_by_side(work: Callable[[Any], Any], tasks: Sequence[Any], threaded: bool) -> list[Any]:
    """Run small tasks side by side: their gathers, unlike BLAS, would not use several cores."""
    threads = min(lib.num_threads(), len(tasks)) if threaded else 1
    if threads < 2:
        return [work(task) for task in tasks]
    with _BLAS_SETTING, _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, tasks))


def task_width(elements: int) -> int:
    """How many matrices of so many elements make a task."""
    return int(np.clip(_BATCH // elements // 8 * 8, 16, 256))
