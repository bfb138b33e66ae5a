"""The triples on the stand-in, against the NumPy twin."""

import pytest

from ctgpu._equations.precision import SINGLE, Precision
from tests.theory.test_triples import assert_same, prepared, summed


@pytest.mark.parametrize(
    "shape",
    [
        "two irreps",
        "a determinant",
        *(
            pytest.param(x, marks=pytest.mark.thorough)
            for x in ("four irreps", "no virtual", "wide")
        ),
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
