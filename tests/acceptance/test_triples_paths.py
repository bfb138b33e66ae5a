"""L-CTSD(QT) by each path that a solve can take."""

import re
import tracemalloc
from functools import cache

import pytest
from pyscf import gto, mcscf

import ctgpu
from bench import molecules
from ctgpu._backends.select import workspace
from tests.as_if_large import as_if_large
from tests.backends.cuda import standin
from tests.backends.cuda.forcing import tiled

pytestmark = pytest.mark.thorough


@cache
def water(basis="6-31g"):
    return molecules.h2o(1.0, basis, symmetry=False)[0]


def solved(mc, **options):
    return ctgpu.solve(mc, **{"frozen": 1, "triples": True, "backend": "numpy"} | options)


def test_single_precision_moves_the_triples_by_far_less_than_1e_7():
    with as_if_large():
        found = solved(water())
    expected = solved(water()).parts["triples"]
    assert 0 < abs(found.parts["triples"] - expected) < 1e-8


@pytest.mark.slow
def test_a_gpu_that_streams_its_tiles():
    mc, _ = molecules.hf(0.92, "6-31g", symmetry=False)
    with standin.installed() as gpu, tiled(2, staged=True):
        found = solved(mc, backend="cuda", conv_tol=1e-7)
    assert found._stats["staged_bytes"] and gpu.counts["triples_pass_float64"]
    assert gpu.peak <= found._stats["predicted_bytes"]
    assert found.parts == pytest.approx(solved(mc, conv_tol=1e-7).parts, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"density_fit": True, "lean": True}, {"natural_virtuals": 1e-4}], ids=str
)
def test_the_least_memory_gives_the_same_and_is_kept_to(options):
    mc = water("aug-cc-pvdz")
    with pytest.raises(ctgpu.MemoryLimitError) as refusal:
        solved(mc, max_memory=workspace("numpy") / 1e6 + 5, **options)
    needed = int(re.search(r"needs (\d+) MB", str(refusal.value))[1])
    tracemalloc.start()
    try:
        found = solved(mc, max_memory=needed, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= found._stats["predicted_bytes"] <= needed * 1e6
    assert found.parts == pytest.approx(solved(mc, **options).parts, abs=1e-7)


@pytest.mark.parametrize(
    ("atom", "basis", "spin", "active"),
    [
        ("He", "sto-3g", 0, None),
        ("He", "cc-pvdz", 0, None),
        ("H", "cc-pvdz", 1, None),
        ("H 0 0 0; H 0 0 1.5", "sto-3g", 0, (2, 2)),
    ],
    ids=["no particle", "one hole", "one electron", "all active"],
)
def test_one_or_two_electrons_in_one_space_have_no_triples(atom, basis, spin, active):
    mf = gto.M(atom=atom, basis=basis, spin=spin, verbose=0).HF().run()
    source = mcscf.CASCI(mf, *active).run() if active else mf
    assert solved(source, frozen=0).parts["triples"] == pytest.approx(0, abs=1e-12)
