"""The text of the CUDA kernels, and the structures that they take by value."""

from __future__ import annotations

from importlib.resources import files
from typing import Any

import numpy as np

from ctgpu._backends.cuda.costs import SLOTS_PER_BIND

THREADS = 256
"""The most threads in a block."""
VECTORS_PER_LAUNCH = 64
DOTS_PER_BLOCK = 4

# CuPy hands a NumPy array of one element to a kernel by value.
SLOT_BATCH = np.dtype([("address", np.uint64, SLOTS_PER_BIND)])
VECTOR = np.dtype([("data", np.uint64), ("single", np.int64)])
VECTOR_BATCH = np.dtype(
    [
        ("vector", VECTOR, VECTORS_PER_LAUNCH),
        ("weight", np.float64, VECTORS_PER_LAUNCH),
        ("count", np.int64),
    ]
)
GATHER_SHAPE = np.dtype([("extents", np.int64, 4), ("strides", np.int64, 2)])

OPTIONS = ("--std=c++17",)
NAMES = (
    "bind_slots",
    "sum_rows",
    "sort_float64",
    "sort_float32",
    "gemm_float64",
    "gemm_float32",
    "combine",
    "dots",
    "multiply",
    "precondition",
    "gather_ci_float64",
    "gather_ci_float32",
    "triples_pack_float64",
    "triples_pack_float32",
    "triples_pass_float64",
    "triples_pass_float32",
)
_FILES = (
    "common.cuh",
    "support.cu",
    "sort.cu",
    "gemm.cu",
    "vector.cu",
    "gather_ci.cu",
    "triples.cu",
)


def source() -> str:
    """All kernels as one text. The header is pasted in, as CuPy's cache is keyed on the text."""
    folder = files("ctgpu._kernels")
    text = "".join(f'#line 1 "{name}"\n{(folder / name).read_text("utf-8")}' for name in _FILES)
    return text.replace('#include "common.cuh"', "")


def build(cupy: Any) -> dict[str, Any]:
    """Compile for the current device with NVRTC, or take the result from CuPy's cache."""
    module = cupy.RawModule(code=source(), options=OPTIONS)
    return {name: module.get_function(name) for name in NAMES}
