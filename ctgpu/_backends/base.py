"""What a back end must provide."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctgpu._backends.ops import Op
from ctgpu._backends.triples_op import BoxSums, TriplesBox

Array = Any
"""An array in the back end's own memory: a NumPy or a CuPy array."""


class Program(Protocol):
    """A list of instructions, loaded once and replayed many times."""

    def run(self, slots: Sequence[Array], dtype: DTypeLike) -> None:
        """Execute in order. The slots in use are flat, contiguous and of `dtype`; others are None.

        Slots may be different arrays at each call.
        """

    def measured(self) -> float:
        """The sum of squares from the measuring sorts of the last run. Synchronises once."""


class Backend(Protocol):
    """Memory, programs, vector algebra and dense linear algebra on one device.

    Vectors are flat and contiguous. Within one call they may mix float64 and float32.
    """

    name: str
    xp: Any
    """The array namespace, for set-up work on dense arrays."""
    on_host: bool
    """Whether the back end's memory is the host's."""

    def describe(self) -> str:
        """One line on the hardware and libraries, for logs and bug reports."""

    def session(self) -> AbstractContextManager[None]:
        """The context of one solve: sets up threads or the device, and translates failures."""

    def free_memory(self) -> int:
        """Bytes that can still be allocated."""

    def empty(self, size: int, dtype: DTypeLike) -> Array:
        """An uninitialised vector."""

    def empty_staged(self, size: int, dtype: DTypeLike) -> NDArray[Any]:
        """An uninitialised host vector that `copy` moves at full speed (pinned, for a GPU)."""

    def upload(self, array: NDArray[Any]) -> Array:
        """A host array in the back end's memory. May share memory with `array`."""

    def download(self, array: Array) -> NDArray[Any]:
        """A back-end array on the host. May share memory with `array`."""

    def copy(self, target: Any, source: Any) -> None:
        """Copy between vectors of one size and dtype, each on the host or in the back end."""

    def copy_beside(self, target: Any, source: Any) -> Callable[[], None]:
        """Copy to or from a staged vector: after the work so far, and beside what follows.

        Such copies keep their order. The result makes all later work wait for this one.
        """

    def synchronize(self) -> None:
        """Wait until all queued work is done."""

    def timestamp(self) -> Callable[[], float]:
        """Later gives the time, as of `perf_counter`, at which the work so far was done."""

    def steering(self) -> AbstractContextManager[None]:
        """A context in which float32 matrix products may round their factors to TF32."""

    def load(self, ops: Sequence[Op]) -> Program:
        """Make instructions ready to run."""

    def launches(self, ops: Sequence[Op]) -> int:
        """How many kernels or library calls one run of `ops` starts. Allocates nothing."""

    def combine(self, out: Array, weights: Sequence[float], vectors: Sequence[Array]) -> None:
        """`out = sum(w * v)`, zero for no vectors. `out` may be `vectors[0]` itself."""

    def dots(self, x: Array, vectors: Sequence[Array]) -> NDArray[np.float64]:
        """`[x @ v for v in vectors]`, summed in float64, on the host. Synchronises once."""

    def multiply(self, out: Array, d: Array, x: Array, accumulate: bool = False) -> None:
        """`out = (out if accumulate else 0) + d * x`. `out` may be `x` itself."""

    def precondition(self, out: Array, x: Array, d: Array, floor: float) -> None:
        """`out = x / maximum(d, floor)`. `out` may be `x` itself."""

    def gather_ci(self, out: Array, ci: Array, alpha: Array, beta: Array) -> None:
        """Gather amplitudes of a float64 CI matrix from which electrons have been removed.

        `alpha[p, k]` and `beta[q, l]` are contiguous int32 links, `±(string + 1)`, or 0 for none:

            out[p, q, k, l] = sign(alpha[p, k] * beta[q, l]) * ci[|alpha| - 1, |beta| - 1]

        `out` is contiguous.
        """

    def contract(self, spec: str, a: Array, b: Array) -> Array:
        """`einsum(spec, a, b)` for dense float64 arrays, as a new contiguous array.

        No label repeats within an operand, each label stands in at least two of the three
        operands, and the result has at least one axis.
        """

    def triples(self, box: TriplesBox) -> BoxSums:
        """Sum a box of triple excitations. Its products are never rounded to TF32."""

    def eigh(self, matrices: Sequence[Array], lowest: float = -np.inf) -> list[tuple[Array, Array]]:
        """Ascending eigenvalues and eigenvectors (columns) of symmetric float64 matrices.

        The matrices may be empty, and may be overwritten. On the host they may all be float32.
        The vectors of eigenvalues below `lowest` may hold anything.
        """

    def eigh_workspace(self, n: int) -> int | None:
        """Bytes that a device's library takes for order `n`, or None if the host does the work."""
