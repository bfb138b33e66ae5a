"""The leading configurations of a state, and the name of an excitation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from pyscf.fci import cistring

from ctgpu._arrays import Index, Real
from ctgpu._reference.ci.strings import occupied_lists
from ctgpu._reference.ci.wavefunction import State

_MOST, _VISIBLE = 5, 0.02
_DETERMINANTS = 20_000
"""How many of the largest are summed. Each of the rest weighs under 1/20,000."""
_WHOLE = 0.35
"""A state has one main configuration if its occupations are this near to whole numbers."""


def leading_configurations(state: State, rotation: Real) -> list[tuple[str, float]]:
    """Occupations, such as `2110`, of the orbitals that are the columns of `rotation`.

    The weight of each is summed over its spin couplings, and so is the same for every M_S.
    """
    occupations, weights = _by_weight(state, rotation)
    count = np.clip((weights >= _VISIBLE).sum(), 1, _MOST)
    return [("".join(map(str, occupations[k])), float(weights[k])) for k in range(count)]


def excitation_name(
    before: Real, state: State, rotation: Real, kinds: Sequence[str | None]
) -> str | None:
    """Such as `n→π*`: what takes the occupations `before` to more than half of `state`.

    The orbitals are the columns of `rotation`, and each has its kind. Excitations that differ only
    in orbitals of one kind count together. It is None unless one electron moves, or two.
    """
    start = np.rint(before).astype(int)
    if np.abs(before - start).max() > _WHOLE or start.sum() != sum(state.n_electrons):
        return None
    names: dict[str, float] = defaultdict(float)
    for occupations, weight in zip(*_by_weight(state, rotation), strict=True):
        change = occupations - start
        if np.abs(change).sum() in (2, 4):
            sides = [np.repeat(np.array(kinds, object), x.clip(0)) for x in (-change, change)]
            if all(kind for side in sides for kind in side):
                names["→".join(",".join(sorted(side)) for side in sides)] += weight
    return next((name for name, weight in names.items() if weight > 0.5), None)


def _by_weight(state: State, rotation: Real) -> tuple[Index, Real]:
    """The occupations of each configuration, and its weight, from the largest."""
    n = len(rotation)
    squares = _squares(state, rotation).ravel()
    largest = np.argpartition(-squares, min(_DETERMINANTS, len(squares) - 1))[:_DETERMINANTS]
    occupations = np.zeros((len(largest), n), dtype=np.intp)
    for strings, count in zip(divmod(largest, state.ci.shape[1]), state.n_electrons, strict=True):
        occupations[np.arange(len(largest))[:, None], occupied_lists(n, count)[strings]] += 1
    distinct, which = np.unique(occupations, axis=0, return_inverse=True)
    weights = np.bincount(which.ravel(), squares[largest]).astype(np.float64)
    order = np.argsort(-weights.round(6), kind="stable")
    return distinct[order], weights[order]


def _squares(state: State, rotation: Real) -> Real:
    """The squared CI coefficients over the columns of `rotation`.

    It is taken apart into turns of two orbitals, each of which mixes pairs of strings. That is far
    quicker than a determinant for every pair of strings. The signs that remain do not matter.
    """
    u, turns = rotation.copy(), []
    for p, q in combinations(range(len(u)), 2):
        if abs(u[q, p]) > 1e-9:
            cos, sin = u[[p, q], p] / np.hypot(u[p, p], u[q, p])
            u[[p, q]] = np.array([[cos, sin], [-sin, cos]]) @ u[[p, q]]
            turns.append((p, q, cos, sin))
    ci = state.ci.copy()
    for count in state.n_electrons:
        strings = cistring.make_strings(range(len(u)), count)
        for p, q, cos, sin in turns:
            pair, between = (1 << p) | (1 << q), (1 << q) - (2 << p)
            with_p = np.flatnonzero(strings & pair == 1 << p)
            with_q = np.searchsorted(strings, strings[with_p] ^ pair)
            signed = np.where(np.bitwise_count(strings[with_p] & between) % 2, -sin, sin)[:, None]
            a, b = ci[with_p], ci[with_q]
            ci[with_p], ci[with_q] = cos * a + signed * b, cos * b - signed * a
        ci = np.ascontiguousarray(ci.T)
    return ci**2
