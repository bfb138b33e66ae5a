"""The twins against the definitions in ops.py, one element at a time."""

import itertools
import math

import numpy as np
import pytest

from ctgpu._backends import samples, twins
from ctgpu._backends.ops import Gemm, Ref, Sort, Source, View


def elements(bounds):
    axes = [[(h, x) for h in range(len(lo)) for x in range(lo[h], hi[h])] for lo, hi in bounds]
    return [e for e in itertools.product(*axes) if e[0][0] ^ e[1][0] ^ e[2][0] == e[3][0]]


def place(view, g, element):
    h, x = zip(*element, strict=True)
    row = view.table[(h[0] * g + h[1]) * g + h[2]]
    address, scale = view.ref.offset + row[0] + np.dot(x, row[1:]), 1.0
    for major, minor in view.pairs:
        if element[major] < element[minor]:
            return None
        if h[major] == h[minor]:
            address += x[major] * (x[major] + 1) // 2 * row[1 + minor]
        if element[major] == element[minor]:
            scale *= math.sqrt(0.5)
    return address, scale


@pytest.mark.parametrize("seed", range(24))
def test_sort(seed):
    g = 1 << seed % 4
    sample = samples.random_sort(seed, g, extent={1: 5, 2: 3, 4: 2, 8: 2}[g], n_sources=seed % 5)
    (op,) = sample.ops
    sums = dict.fromkeys(elements(op.bounds), 0.0)
    for source in op.sources:
        for element in elements(source.bounds):
            if found := place(source.view, g, [element[k] for k in source.axes]):
                factors = [
                    w[e] for w, e in zip(source.weights, element, strict=True) if w is not None
                ]
                value = sample.slots[source.view.ref.slot][found[0]] * found[1]
                sums[element] += source.alpha * math.prod(factors) * value
    target, written = sample.slots[0].copy(), []
    for element, value in sums.items():
        if found := place(op.target, g, element):
            target[found[0]] = (target[found[0]] if op.accumulate else 0) + found[1] * value
            written.append(found[0])
    assert len(set(written)) == len(written)
    slots, squares = sample.expected()
    np.testing.assert_allclose(slots[0], target, atol=1e-13)
    assert squares == pytest.approx(op.measure * sum(target[at] ** 2 for at in written))


def test_a_matrix_is_packed_into_a_triangle():
    bounds = (((0,), (2,)),) * 2 + (((0,), (1,)),) * 2
    full = View(Ref(0, 0), np.array([[0, 2, 1, 0, 0]]))
    triangle = View(Ref(1, 0), np.array([[0, 0, 1, 0, 0]]), ((0, 1),))
    slots = [np.array([1.0, 2.0, 3.0, 4.0]), np.full(3, np.nan)]
    twins.sort(Sort(triangle, bounds, (Source(full, (1, 0, 2, 3), bounds, 2.0),), False), slots)
    np.testing.assert_allclose(slots[1], [math.sqrt(2), 4, 4 * math.sqrt(2)])


@pytest.mark.parametrize("trans_a", [False, True])
@pytest.mark.parametrize("trans_b", [False, True])
def test_gemm(trans_a, trans_b):
    a, b = np.arange(6.0).reshape(2, 3), np.arange(12.0).reshape(3, 4)
    slots = [(a.T if trans_a else a).ravel(), (b.T if trans_b else b).ravel(), np.full(12, np.nan)]
    blocks = ((2, 4, 3, 0, 0, 0), (1, 2, 0, 0, 0, 8))
    twins.gemm(Gemm(Ref(0, 0), Ref(1, 0), Ref(2, 1), trans_a, trans_b, 2.0, False, blocks), slots)
    np.testing.assert_array_equal(slots[2], [np.nan, *(2 * a @ b).ravel(), 0, 0, np.nan])


def test_gather_ci():
    ci, out = np.array([[1.0, 2.0], [3.0, 4.0]]), np.empty((1, 2, 3, 1))
    twins.gather_ci(out, ci, np.array([[2, 0, -1]], np.int32), np.array([[-2], [1]], np.int32))
    np.testing.assert_array_equal(out[0, :, :, 0], [[-4, 0, 2], [3, 0, -1]])
