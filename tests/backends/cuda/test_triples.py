"""The triples on the stand-in, against the NumPy twin."""

import pytest

from ctgpu._equations.precision import SINGLE, Precision
from ctgpu._equations.triples_plans import triples_cost
from tests.theory.test_triples import assert_same, prepared, summed


@pytest.mark.parametrize(
    "shape",
    [
        "two irreps",
        "a determinant",
        *(pytest.param(x, marks=pytest.mark.thorough) for x in ("no core", "no virtual")),
    ],
)
def test_the_kernels_match_their_twin(shape, backend):
    assert_same(summed(prepared(shape, backend)), shape)


def test_single_precision_with_staged_tiles_in_small_blocks(backend, gpu, monkeypatch):
    monkeypatch.setattr("ctgpu._equations.triples_plans._SMALLEST_BLOCK", 1)
    triples = prepared("no symmetry", backend, tiles=3, precision=Precision(SINGLE, SINGLE))
    gpu.counts.clear()
    assert_same(summed(triples), "no symmetry", 1e-5)
    blocks = gpu.counts["triples_pass_float32"]
    assert blocks > len(triples.batches)
    assert gpu.counts["triples_pack_float32"] == blocks
    assert gpu.counts["sgemm"] >= 3 * blocks
    assert not gpu.counts["sgemm in TF32"]


@pytest.mark.thorough
@pytest.mark.parametrize("shape", ["four irreps", "wide"])
def test_the_planned_memory_is_enough_and_not_far_too_much(shape, backend, gpu):
    triples = prepared(shape, backend)
    gpu.peak, before = gpu.live, gpu.live - 8 * triples.plans.factors.chunks[0].size
    assert_same(summed(triples), shape)
    assert 0.3 < (gpu.peak - before) / triples_cost(triples.plans.plans, None).peak <= 1
