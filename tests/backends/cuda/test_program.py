from dataclasses import replace

import numpy as np
import pytest

from ctgpu._backends import samples
from ctgpu._backends.cuda import costs, descriptors, thread_blocks
from ctgpu._backends.ops import Gemm, Ref, Sort, Source, View
from ctgpu._cli.primitive_checks import replayed
from ctgpu._cli.selftest import deviation
from tests.backends.cuda.standin import arrays, machine


def worst(backend, cases):
    return max(deviation(*pair) for pair in replayed(backend, cases))


def box(*extents):
    return tuple(((0,), (extent,)) for extent in extents)


def scaled_copy(target, source, size, alpha=1.0, stride=1, **flags):
    table = np.array([[0, 0, 0, 0, stride]])
    bounds = box(1, 1, 1, size)
    summand = Source(View(source, table), (0, 1, 2, 3), bounds, alpha)
    return Sort(View(target, table), bounds, (summand,), **{"accumulate": False} | flags)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_random_instructions_match_the_twins(backend, dtype, tolerance):
    assert worst(backend, samples.samples(40, dtype, seed=1000)) < tolerance


@pytest.mark.parametrize("n_sources", [0, 30, 31, 32, 62, 63, 100])
def test_any_number_of_sources_is_one_launch(backend, gpu, n_sources):
    assert worst(backend, [samples.random_sort(3, 2, extent=6, n_sources=n_sources)]) < 1e-13
    assert gpu.counts["sort_float64"] == 1


def test_triangles_across_many_tiles(backend):
    cases = (samples.random_sort(s, 1, extent=17, n_sources=3, triangles=1.0) for s in range(12))
    assert worst(backend, cases) < 1e-13


def test_the_largest_tiles(backend, monkeypatch):
    monkeypatch.setattr(thread_blocks, "_FEWEST_CELLS", thread_blocks.TILE_CELLS)
    monkeypatch.setattr(thread_blocks, "tile", thread_blocks.tile.__wrapped__)
    extents = [16, (1, 1, 2, 3000), (2500, 2, 1, 3), (2, 90, 1, 70)]
    cases = [
        samples.random_sort(s, 1, extent=e, n_sources=3, triangles=0)
        for s, e in enumerate(extents * 2)
    ]
    assert {descriptors.describe(case.ops).steps[0].block for case in cases} >= {(256,)}
    assert worst(backend, cases) < 1e-13


def test_blocks_that_take_several_tiles(backend, monkeypatch):
    monkeypatch.setattr(descriptors, "MAX_BLOCKS", 3)
    assert worst(backend, samples.samples(12, seed=2000)) < 1e-13


def test_a_run_neither_copies_nor_waits_and_launches_as_counted(backend, gpu):
    blocks = ((4, 5, 6, 0, 0, 0), (2, 2, 2, 0, 0, 20), (9, 9, 4000, 0, 0, 30), (3, 3, 0, 0, 0, 120))
    ops = [
        scaled_copy(Ref(3, 0), Ref(0, 0), 100, measure=True),
        Gemm(Ref(0, 0), Ref(0, 0), Ref(1, 0), False, True, 1.0, False, blocks),
    ]
    slots = [
        backend.upload(np.ones(36000)),
        backend.empty(200, float),
        None,
        backend.empty(100, float),
    ]
    program = backend.load(ops)
    gpu.counts.clear()
    program.run(slots, np.float64)
    kernels = {"bind_slots": 1, "sort_float64": 1, "gemm_float64": 1, "dgemm": 1}
    assert gpu.counts == {"launches": backend.launches(ops), **kernels}
    assert program.measured() == 100
    assert (gpu.counts["synchronisations"], gpu.counts["downloaded"]) == (1, 8)


def test_one_program_serves_other_slots_and_precisions(backend):
    ops = [scaled_copy(Ref(1, 0), Ref(0, 0), 700, 2.0, measure=True)]
    ops.append(scaled_copy(Ref(1, 0), Ref(0, 0), 700, accumulate=True, measure=True))
    program = backend.load(ops)
    assert program.measured() == 0
    runs = [
        [backend.upload(np.full(700, value, dtype)), backend.empty(700, dtype)]
        for value, dtype in ((1, np.float64), (2, np.float32), (3, np.float64))
    ]
    for slots in runs:
        program.run(slots, slots[0].dtype)
    assert program.measured() == 700 * (6**2 + 9**2)
    assert [set(backend.download(out)) for _, out in runs] == [{3}, {6}, {9}]


def test_hundreds_of_slots(backend, gpu):
    ops = [scaled_copy(Ref(k + 1, 0), Ref(k, 0), 2, -1.0) for k in range(599)]
    slots = [backend.upload(np.array([1.0, 2.0])), *(backend.empty(2, float) for _ in ops)]
    program = backend.load(ops)
    gpu.counts.clear()
    program.run(slots, np.float64)
    assert gpu.counts["launches"] == backend.launches(ops) == 599 + 3
    assert list(backend.download(slots[-1])) == [-1, -2]


def test_an_empty_program(backend, gpu):
    program = backend.load([])
    program.run([], np.float64)
    assert program.measured() == 0


def test_offsets_beyond_32_bits(backend, tmp_path):
    far = 2**32 + 5
    size = far + 64
    sparse = np.memmap(tmp_path / "sparse", np.uint8, "w+", shape=4 * size + 2 * machine.GUARD)
    (tmp_path / "sparse").unlink()
    slot = arrays.allocate((size,), np.float32, buffer=sparse)
    slot[0], slot[far] = 3, 5
    ops = [
        scaled_copy(Ref(0, 1), Ref(0, 0), 2, 2.0, stride=far),
        scaled_copy(Ref(0, far + 2), Ref(0, far), 2, -1.0),
        Gemm(
            Ref(0, far), Ref(0, 0), Ref(0, 4), False, False, 1.0, False, ((1, 1, 2, 0, far, far),)
        ),
    ]
    backend.load(ops).run([slot], np.float32)
    assert list(backend.download(slot[far : far + 5])) == [5, 10, -5, -10, 125]

    # The last element of a packed triangle of order 100,000.
    n, unit = 99_999, ((0,), (1,))
    corner = (unit, unit, ((n,), (n + 1,)), ((n,), (n + 1,)))
    packed = View(Ref(0, far - n * (n + 1) // 2 - n), np.array([[0, 0, 0, 0, 1]]), ((2, 3),))
    summand = Source(packed, (0, 1, 2, 3), corner, 2**0.5)
    op = Sort(View(Ref(0, 7), np.zeros((1, 5), np.int64)), corner, (summand,), False)
    backend.load([op]).run([slot], np.float32)
    assert float(slot[7]) == pytest.approx(5)


@pytest.mark.parametrize(
    ("spoil", "error"),
    [
        (lambda slot: slot.get(), TypeError),
        (lambda slot: None, TypeError),
        (lambda slot: slot.astype(np.float32), TypeError),
        (lambda slot: slot[::2], ValueError),
    ],
)
def test_an_unfit_slot_is_refused_before_any_launch(backend, gpu, spoil, error):
    program = backend.load([scaled_copy(Ref(1, 0), Ref(0, 0), 2)])
    with pytest.raises(error, match="Expected"):
        program.run([spoil(backend.upload(np.ones(4))), backend.empty(4, float)], np.float64)
    assert not gpu.counts["bind_slots"]


def test_recurring_tables_are_stored_once():
    (op,) = samples.random_sort(1, 8, n_sources=2).ops
    one, many = (descriptors.describe([replace(op) for _ in range(n)]).words for n in (1, 11))
    assert many.size - one.size < op.target.table.size


def test_a_tile_in_one_irrep_stores_an_eighth_of_a_table():
    whole, tile = ((0,) * 8, (2,) * 8), ((0,) * 8, (0, 0, 0, 2, 0, 0, 0, 0))
    target = View(Ref(0, 0), np.zeros((512, 5), np.int64))
    words = descriptors.describe([Sort(target, (whole, whole, whole, tile), (), False)]).words
    assert words.size < target.table.size / 4


@pytest.mark.parametrize(
    ("orders", "shortest"),
    [
        ([(3, 2, 1, 0)], 2000),
        ([(3, 2, 1, 0), (2, 3, 0, 1)], 32),
        ([(3, 2, 1, 0), (2, 3, 0, 1), (1, 0, 3, 2), (0, 1, 2, 3)], 4),
    ],
)
def test_tiles_give_every_operand_whole_memory_sectors(orders, shortest):
    (edges,) = thread_blocks.tile(box(100, 100, 100, 100), (), frozenset(orders)).edges
    assert edges.prod() <= thread_blocks.TILE_CELLS
    for order in orders:
        spanned = 1 + next(k for k, axis in enumerate(order) if edges[axis] < 100)
        assert edges[list(order[:spanned])].prod() >= shortest


def test_tiny_boxes_get_a_warp_each():
    tiles = thread_blocks.tile((((0,) * 8, (2,) * 8),) * 4, (), frozenset([(3, 2, 1, 0)]))
    assert (tiles.counts.sum(), tiles.threads) == (512, 32)


@pytest.mark.parametrize(
    ("shape", "grouped"),
    [
        ((1, 1, 1), True),
        ((100, 100, 100), True),
        ((5000, 5000, 0), True),
        ((2**31, 1, 1), True),
        ((10, 10, 100_000), False),
        ((2000, 2000, 2000), False),
    ],
)
def test_small_products_are_grouped_and_large_or_long_ones_go_to_cublas(shape, grouped):
    small, blocks = (2, 2, 2, 0, 0, 0), ((*shape, 0, 0, 0),) * 7
    together, alone = costs.split((small, *blocks))
    assert small in together
    assert (len(together), len(alone)) == ((8, 0) if grouped else (1, 7))
