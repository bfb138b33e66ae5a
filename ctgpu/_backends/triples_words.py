"""A box of triples as the structure `Box` of `kernels/triples.h` and `kernels/triples.cu`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctgpu._backends.triples_op import Axis, Coupling, Rows, TriplesBox

IRREPS = 8
"""The length of a table by irrep."""


class BoxWords:
    """Lays the structure out at `address`, and keeps alive all that it points to."""

    def __init__(
        self,
        box: TriplesBox,
        upload: Callable[[NDArray[Any]], Any],
        address_of: Callable[[Any], int],
    ) -> None:
        self._upload, self._address_of = upload, address_of
        self._held: list[Any] = []
        words = [word for axis in (*box.tiles, box.holes) for word in self._axis(axis)]
        words.append(self._pointer(box.weights, np.float64))
        for segments, disconnected in zip(box.segments, box.disconnected, strict=True):
            listed = []
            for first, second, right, depths in segments:
                listed += [word for rows in (first, second, right) for word in self._rows(rows)]
                listed += depths.tolist() + [0] * (IRREPS - len(depths))
            words += len(segments), self._pointer(listed)
            words += [word for term in disconnected for word in self._rows(term.doubles)]
            words += [self._pointer(term.singles, np.float64) for term in disconnected]
        couplings = [word for coupling in box.couplings for word in self._coupling(coupling)]
        words += len(box.couplings), self._pointer(couplings), box.coupled, box.most_active_holes
        self.address = self._pointer([*words, int(np.float64(box.damping).view(np.int64))])

    def _pointer(self, values: Any, dtype: DTypeLike = np.int64) -> int:
        self._held.append(self._upload(np.ascontiguousarray(values, dtype)))
        return self._address_of(self._held[-1])

    def _axis(self, axis: Axis) -> list[int]:
        return [len(axis.irreps), *map(self._pointer, axis, (np.int64, np.float64, np.bool_))]

    def _rows(self, rows: Rows) -> list[int]:
        return [self._address_of(rows.data), self._pointer(rows.starts)]

    def _coupling(self, coupling: Coupling) -> list[int]:
        left, right = (labels.replace("c", "") for labels in (coupling.left, coupling.right))
        others = "".join(x for x in left if x not in "xy")
        axes = [*map(left.index, "xy" + others), *map(right.index, "uw" + others)]
        return [self._pointer(coupling.matrix, np.float64), *axes]
