"""Compiled terms against `numpy.einsum`, and what a plan reports of itself."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._backends.ops import Gemm, Sort
from ctgpu._backends.team import Team
from ctgpu._engine.cells import cells, cover, union
from ctgpu._engine.layout import layout
from ctgpu._engine.machine import Machine
from ctgpu._engine.plan import Plan
from ctgpu._engine.spaces import Space
from ctgpu._engine.tensors import Record, Tensor
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.plans import Plans
from ctgpu._equations.shape import Shape
from ctgpu._theory.orbitals import Orbitals


def stored(spaces, n_rows, symmetry=()):
    record = Record()
    block = record.block(layout(tuple(spaces[:n_rows]), tuple(spaces[n_rows:])))
    return record, Tensor({}, [block], symmetry)


def run(plan, *arrays):
    machine = Machine(NumpyBackend(), Team())
    machine.reserve(8 * plan.scratch, 8 * plan.kept)
    named = {name: [array] for name, array in zip(plan.records, arrays, strict=True)}
    machine.prepare(plan, np.float64, **named)
    machine.run(plan, np.float64, **named)
    return machine


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    spec=st.sampled_from(
        [
            "pqab,abrs->pqrs",
            "piar,aqis->sqrp",
            "pa,qars->rpqs",
            "piab,qbia->qp",
            "pq,rs->prqs",
            "paqi,ia->qp",
        ]
    ),
    order=st.sampled_from([1, 2, 4, 8]),
    seed=st.integers(0, 1000),
    static=st.booleans(),
)
def test_a_contraction_is_einsum(spec, order, seed, static):
    rng = np.random.default_rng(seed)
    labels = spec.replace("->", ",").split(",")
    dims = {x: rng.integers(0, 3, order) + np.eye(order, dtype=int)[0] for x in "pqrsabi"}
    spaces = {x: Space.of(d.tolist()) for x, d in dims.items()}
    records, tensors = zip(
        *(stored([spaces[x] for x in axes], rng.integers(len(axes) + 1)) for axes in labels),
        strict=True,
    )
    a, b, c = tensors
    c[labels[2]] += 1.5 * a[labels[0]] * b[labels[1]]
    plan = Plan(
        dict(zip("abc", records, strict=True)),
        [c],
        Tiling(),
        static=records[:static],
        measured=c.blocks,
    )
    arrays = [rng.normal(size=record.chunks[0].size) for record in records]
    arrays[2][:] = np.nan
    machine = run(plan, *arrays)
    dense = [t.blocks[0].layout.to_dense(x) for t, x in zip(tensors, arrays, strict=True)]
    np.testing.assert_allclose(dense[2], 1.5 * np.einsum(spec, *dense[:2]), atol=1e-12)
    assert machine.measured() == pytest.approx(np.linalg.norm(dense[2]))


def test_adding_to_a_symmetric_tensor_adds_every_mirror():
    n = Space.of([2, 3])
    (first, a), (second, b) = stored([n] * 4, 2), stored([n] * 4, 2, [(1, 0, 3, 2)])
    b["pqrs"] += a["pqrs"]
    arrays = np.random.default_rng(0).normal(size=(2, first.chunks[0].size))
    x, before = (a.blocks[0].layout.to_dense(array) for array in arrays)
    run(Plan({"a": first, "b": second}, [b], Tiling(), accumulate=True), *arrays)
    expected = before + x + x.transpose(1, 0, 3, 2)
    np.testing.assert_allclose(b.blocks[0].layout.to_dense(arrays[1]), expected)


def test_an_intermediate_is_computed_once_and_a_dead_one_never():
    n = Space.of([5])
    (first, a), (second, b) = stored([n, n], 1), stored([n, n], 1)
    square = a["pq"] * a["qr"]
    _ = square * a["rs"]
    b["pr"] += square
    b["rp"] -= square
    plan = Plan({"a": first, "b": second}, [b], Tiling())
    assert [type(op) for op in plan.ops] == [Gemm, Sort]
    assert plan.flops == 2 * 5**3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"a": [np.ones(4)], "c": [np.ones(4)]}, "takes a, b, not a, c"),
        ({"a": [np.ones(4)], "b": []}, "1 chunks, not 0"),
        ({"a": [np.ones(3)], "b": [np.ones(4)]}, "a needs 4 elements"),
        ({"a": [np.ones(4)], "b": [np.ones(4, np.float32)]}, "b needs 4 elements of float64"),
    ],
)
def test_arguments_are_checked_before_a_kernel_reads_them(arguments, message):
    (first, a), (second, b) = (stored([Space.of([2])] * 2, 1) for _ in range(2))
    b["pq"] += a["qp"]
    machine = Machine(NumpyBackend(), Team())
    machine.reserve(0, 0)
    with pytest.raises(TypeError, match=message):
        machine.run(Plan({"a": first, "b": second}, [b], Tiling()), np.float64, **arguments)


def test_mismatched_labels_are_refused():
    _, a = stored([Space.of([2])] * 2, 1)
    with pytest.raises(ValueError, match="cannot add"):
        a["pq"] += a["pr"]


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 2**27 - 1))
def test_a_cover_is_exact_and_disjoint(bits):
    regions = cover(bits, 3)
    assert union(regions) == bits
    assert sum(cells(region).bit_count() for region in regions) == bits.bit_count()


def plans(core, active, virtual, order=1, fitting=None, tiles=0):
    orbitals = Orbitals(*([n // order] * order for n in (core, active, virtual)))
    shape = Shape(orbitals, fitting and Space.of([fitting // order] * order), "mk", False)
    return Plans(shape, Tiling(tuple(orbitals.holes.split(tiles))))


def exponent(measure):
    return np.log2(measure(1600) / measure(800))


@pytest.mark.thorough
def test_arithmetic_grows_as_v4_and_fitted_memory_as_v3():
    assert 3.7 < exponent(lambda v: plans(4, 6, v).commutator.flops) <= 4

    def memory(v):
        fitted = plans(4, 6, v, fitting=3 * v)
        chunks = fitted.operator.chunks + fitted.virtuals.chunks
        return max(p.scratch for p in fitted.in_double()) + sum(c.size for c in chunks)

    assert exponent(memory) <= 3.05


def test_symmetry_divides_the_arithmetic_by_the_square_of_its_order(monkeypatch):
    monkeypatch.setattr("ctgpu._engine.products._WORTH_PACKING", np.inf)
    monkeypatch.setattr("ctgpu._engine.liveness._TASK", -np.inf)
    plain, symmetric = plans(8, 8, 80), plans(8, 8, 80, order=8)
    assert plain.commutator.flops == pytest.approx(64 * symmetric.commutator.flops, rel=0.01)
    assert len(symmetric.commutator.ops) == len(plain.commutator.ops)


def test_tiles_shrink_the_scratch_and_add_no_arithmetic():
    whole, tiled = plans(4, 4, 200).commutator, plans(4, 4, 200, tiles=8).commutator
    assert tiled.scratch < whole.scratch / 3
    # With tiles, products of the amplitudes alone are repeated, so as not to hold them.
    hoisted = [op for stage in whole.prepare for op in stage if isinstance(op, Gemm)]
    once = sum(2 * m * n * k for op in hoisted for m, n, k, *_ in op.blocks)
    assert tiled.flops <= whole.flops + once


def test_a_new_jacobian_does_not_sort_the_bare_ovvv_block_again():
    whole = plans(8, 8, 80)
    plan, (ovvv,) = whole.full_to_residual, whole.ovvv.chunks
    slot = 2 + plan.chunks.index(ovvv)

    def reads(stages):
        sorts = [op for stage in stages for op in stage if isinstance(op, Sort)]
        return sum(source.view.ref.slot == slot for op in sorts for source in op.sources)

    assert reads(plan.refresh) == 0 < reads(plan.prepare)
