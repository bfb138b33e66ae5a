"""Whole solves through the CUDA back end, on the stand-in."""

import re
from collections import Counter
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple
from unittest import mock

import pytest
from pyscf import gto, mcscf, scf

import ctgpu
from bench import molecules
from ctgpu._backends.cuda import costs
from ctgpu._backends.cuda.cuda_backend import CudaBackend
from ctgpu._driver.dry_run import estimate, estimate_shape
from ctgpu._driver.estimate import shape_of
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.plans import Plans
from ctgpu._equations.system import Equations
from ctgpu._options import Options
from ctgpu._solver.gmres import Gmres
from ctgpu._solver.newton import Newton
from ctgpu._theory.orbitals import Orbitals
from tests.as_if_large import as_if_large
from tests.backends.cuda import standin
from tests.backends.cuda.forcing import all_by_cublas, tiled
from tests.backends.cuda.standin import modules


def lithium_hydride(basis):
    molecule = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis=basis, symmetry="C2v", verbose=0)
    return mcscf.CASSCF(scf.RHF(molecule).run(), 2, 2).run(), 0


REFERENCES = {
    "HF": lambda: molecules.hf(),
    "HF without symmetry": lambda: molecules.hf(symmetry=False),
    "OH": lambda: molecules.oh(),
    "OH without symmetry": lambda: molecules.oh(symmetry=False),
    "N2": lambda: molecules.n2(),
    "LiH": lambda: lithium_hydride("cc-pvdz"),
    "small LiH": lambda: lithium_hydride("sto-3g"),
    "large OH": lambda: molecules.oh(basis="cc-pvdz"),
}
# At this residual the float32 parts of two solves, which round differently, no longer show.
TIGHT = {"conv_tol": 1e-7}


@cache
def reference(name):
    mc, frozen = REFERENCES[name]()
    return {"mc": mc, "frozen": frozen}


@cache
def on_numpy(name, **options):
    return ctgpu.solve(**reference(name), backend="numpy", **TIGHT, **options)


class Watched(NamedTuple):
    """A solve, with what the stand-in counted in each call of some of its parts."""

    result: object
    gpu: standin.Gpu
    calls: dict


@cache
def on_cuda(name, memory=8 << 30, **options):
    calls, loading = {}, Counter()

    @contextmanager
    def counted(owner, method):
        """Programs are loaded on first use. That is counted by itself, and left out elsewhere."""
        original, seen = getattr(owner, method), calls.setdefault(owner.__name__, [])

        def spy(*args, **keywords):
            before = gpu.counts - loading
            value = original(*args, **keywords)
            seen.append(gpu.counts - loading - before)
            if method == "load":
                loading.update(seen[-1])
            return value

        with mock.patch.object(owner, method, spy):
            yield

    with (
        standin.installed(memory) as gpu,
        counted(CudaBackend, "load"),
        counted(Newton, "solve"),
        counted(Gmres, "solve"),
        counted(Equations, "add_term"),
    ):
        result = ctgpu.solve(**reference(name), backend="cuda", **TIGHT, **options)
    return Watched(result, gpu, calls)


def assert_within_the_prediction(watched):
    descriptors = sum(call["uploaded"] for call in watched.calls["CudaBackend"])
    rounding = 512 * (3 * len(watched.calls["CudaBackend"]) + 200)
    predicted = watched.result._stats["predicted_bytes"] - costs.WORKSPACE
    assert watched.gpu.peak <= predicted + descriptors + rounding


@pytest.mark.parametrize(
    "name",
    [
        "HF",
        "OH",
        pytest.param("OH without symmetry", marks=pytest.mark.thorough),
        pytest.param("HF without symmetry", marks=pytest.mark.slow),
        pytest.param("N2", marks=pytest.mark.slow),
    ],
)
def test_the_energy_is_that_of_numpy(name):
    watched = on_cuda(name)
    assert watched.result.backend == "cuda"
    assert watched.result.e_tot == pytest.approx(on_numpy(name).e_tot, abs=1e-9, rel=0)
    assert_within_the_prediction(watched)
    for kernel in ("sort_float64", "sort_float32", "gemm_float64", "gemm_float32", "precondition"):
        assert watched.gpu.counts[kernel]
    for kernel in ("gather_ci_float64", "contraction", "linalg.eigh", "combine", "dots"):
        assert watched.gpu.counts[kernel]


@pytest.mark.slow
def test_a_small_max_memory_changes_nothing():
    mc, frozen = reference("large OH").values()
    whole = estimate(mc, frozen=frozen, backend="cuda", max_memory=1e4).solver_bytes
    watched = on_cuda("large OH", max_memory=(whole - 1) / 1e6)
    assert watched.result._stats["predicted_bytes"] < whole
    assert watched.result.e_tot == pytest.approx(on_numpy("large OH").e_tot, abs=1e-9, rel=0)
    assert_within_the_prediction(watched)


@pytest.mark.parametrize(
    ("name", "staging"),
    [
        ("small LiH", {"staged": True, "resident_tiles": 1}),
        pytest.param("LiH", {}, marks=pytest.mark.slow),
        pytest.param("LiH", {"staged_slabs": 0.5}, marks=pytest.mark.slow),
        pytest.param("LiH", {"staged": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_tiles_and_streaming_change_nothing(name, staging):
    with tiled(3, **staging):
        watched = on_cuda.__wrapped__(name)
    (iterations,) = watched.calls["Newton"]
    assert bool(iterations["uploaded"]) == bool(staging)
    assert iterations["copies hidden"] >= 0.75 * iterations["copies beside"]
    assert watched.result.e_tot == pytest.approx(on_numpy(name).e_tot, abs=1e-9, rel=0)
    assert_within_the_prediction(watched)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("small LiH", {}),
        pytest.param("OH", {}, marks=pytest.mark.thorough),
        pytest.param("small LiH", {"quadratic": True}, marks=pytest.mark.thorough),
        pytest.param("HF without symmetry", {}, marks=pytest.mark.slow),
        pytest.param("N2", {}, marks=pytest.mark.slow),
        pytest.param("N2", {"quadratic": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_tf32_steers_and_stays_out_of_the_answer(name, options):
    steered = Counter()
    jacobian = Equations.jacobian

    def counted(*args):
        before = gpu.counts.copy()
        jacobian(*args)
        steered.update(gpu.counts - before)

    with (
        standin.installed() as gpu,
        all_by_cublas(),
        mock.patch.object(Equations, "jacobian", counted),
    ):
        found = ctgpu.solve(**reference(name), backend="cuda", **options)
    expected = ctgpu.solve(**reference(name), backend="numpy", **options)
    print(f"{found.e_tot - expected.e_tot:.1e} Eh, {found.n_steps - expected.n_steps:+} steps")
    rounded = gpu.counts["sgemm in TF32"] - 1  # one is the trial at the start
    assert 0 < rounded == steered["sgemm in TF32"] < gpu.counts["sgemm"] - 2
    assert found.e_tot == pytest.approx(expected.e_tot, abs=1e-8, rel=0)
    assert found.n_steps <= expected.n_steps + 1


def test_tf32_stays_out_of_a_large_fitted_quadratic_solve(monkeypatch):
    """Its answer reuses what the Jacobian prepared. With 5 bits for TF32's 10, any leak shows."""
    given = reference("small LiH") | {"density_fit": True, "quadratic": True}
    monkeypatch.setattr(modules, "TF32_BITS", 5)
    with as_if_large(), all_by_cublas():
        expected = ctgpu.solve(**given, backend="numpy")
        with standin.installed() as gpu:
            found = ctgpu.solve(**given, backend="cuda")
    assert gpu.counts["sgemm in TF32"] > 100
    assert found._stats["commutator_flops"]["float32"] > found._stats["commutator_flops"]["float64"]
    assert found.e_tot == pytest.approx(expected.e_tot, abs=1e-8, rel=0)


def test_an_overlap_too_large_for_cusolver_goes_to_the_host_with_a_log_line(gpu, capsys):
    gpu.largest_eigenproblem = 4
    found = ctgpu.solve(**reference("small LiH"), backend="cuda", verbose=3, **TIGHT)
    log = capsys.readouterr().out
    assert 0 < log.index("too large for cuSOLVER") < log.index("step  0")
    assert found.e_tot == pytest.approx(on_numpy("small LiH").e_tot, abs=1e-9, rel=0)


def test_a_gpu_that_is_too_small_is_refused_before_anything_is_allocated():
    with standin.installed(memory=200 * 10**6) as gpu, pytest.raises(ctgpu.CTError) as caught:
        ctgpu.solve(**reference("HF"), backend="cuda")
    assert re.search(r"needs \d+ MB on the GPU.* 200 MB .* To make it fit", str(caught.value))
    assert gpu.peak < 10**6  # the trial of the libraries


def test_a_missing_gpu_is_reported_before_any_integral():
    given = reference("HF")
    with (
        standin.installed(devices=0),
        mock.patch.object(gto.Mole, "intor", side_effect=AssertionError),
        pytest.raises(ctgpu.CTError, match="no CUDA device"),
    ):
        ctgpu.solve(**given, backend="cuda")


@pytest.mark.parametrize(
    "options",
    [
        {"contraction": "strong", "density_fit": True},
        pytest.param(
            {"lean": True, "quadratic": True, "density_fit": True}, marks=pytest.mark.thorough
        ),
        {"contraction": "strong", "overlap": "cumulant", "singles": False},
        {"natural_virtuals": 1e-4, "triples": True},
        {"overlap": "cumulant", "decomposition": "cu", "truncation": "paper", "relax": "once"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
@pytest.mark.thorough
def test_the_other_methods(options):
    found, expected = on_cuda("small LiH", **options).result, on_numpy("small LiH", **options)
    assert found.e_tot == pytest.approx(expected.e_tot, abs=1e-9, rel=0)


def test_a_checkpoint_is_written_and_resumed(gpu, tmp_path):
    given = reference("small LiH") | TIGHT | {"backend": "cuda", "checkpoint": tmp_path / "ct.h5"}
    with pytest.raises(ctgpu.ConvergenceError):
        ctgpu.solve(**given, max_steps=2)
    resumed, whole = ctgpu.solve(**given), on_numpy("small LiH")
    assert resumed.n_commutators < whole.n_commutators
    assert resumed.e_tot == pytest.approx(whole.e_tot, abs=1e-8, rel=0)


def test_an_expectation_value():
    given = reference("small LiH")
    dipole = given["mc"].mol.intor("int1e_r")[2]
    result = on_cuda("small LiH").result
    with standin.installed() as gpu:
        found = result.expectation(dipole)
    assert gpu.counts["sort_float64"]
    assert found == pytest.approx(on_numpy("small LiH").expectation(dipole), abs=1e-7)


def test_a_result_holds_no_device_memory():
    assert on_cuda("OH").gpu.live == 0


def test_no_tensor_crosses_the_bus_in_the_iterations():
    (iterations,) = on_cuda("OH").calls["Newton"]
    assert iterations["uploaded"] == 0
    assert iterations["downloaded"] <= 8 * 8 * iterations["synchronisations"]
    assert iterations["downloaded"] < 8 * estimate(reference("OH")["mc"], frozen=1).amplitudes


def test_at_most_two_synchronisations_to_a_commutator_or_krylov_step():
    result, _, calls = on_cuda("OH")
    assert max(call["synchronisations"] for call in calls["Equations"]) <= 2
    waits = sum(call["synchronisations"] for call in calls["Gmres"])
    assert 0 < waits <= 2 * result._stats["jacobian_products"]
    # Besides, a Newton step reads its residual norm, energy, DIIS row and largest change.
    waits += sum(call["synchronisations"] for call in calls["Equations"])
    assert calls["Newton"][0]["synchronisations"] - waits <= 6 * (result.n_steps + 1)


@pytest.mark.parametrize(
    ("core", "active", "virtual"),
    [
        ([2, 0, 0, 0, 0, 2, 0, 0], [1, 0, 1, 1, 0, 1, 1, 1], [10, 3, 6, 6, 3, 10, 6, 6]),
        ([1, 0, 0, 0, 0, 1, 0, 0], [1, 0, 1, 1, 0, 1, 1, 1], [10, 3, 6, 6, 3, 10, 6, 6]),
        ([0] * 8, [1, 0, 1, 1, 0, 1, 1, 1], [10, 3, 6, 6, 3, 10, 6, 6]),
        ([1, 0, 0, 0], [5, 1, 3, 3], [12, 4, 7, 7]),
        ([7, 0, 2, 2], [5, 1, 3, 3], [12, 4, 7, 7]),
    ],
    ids=["N2 cc-pVTZ", "N2 frozen=2", "N2 frozen=4", "FeO frozen=10", "FeO"],
)
def test_at_most_400_launches_to_a_commutator(core, active, virtual):
    options = Options.parse({"backend": "cuda", "max_memory": 16_000})
    plans = Plans(shape_of(Orbitals(core, active, virtual), options, 0), Tiling())
    # The first of a series also sorts the amplitudes, and reads the bare vvvv block.
    parts = (plans.commutator, plans.bare_ladder, plans.bare_singles)
    first = sum(costs.launches(ops) for plan in parts for ops in (*plan.prepare, *plan.stages))
    later = estimate_shape(core, active, virtual, options).launches
    print(f"{later} launches, and {first} for the first commutator of a series")
    assert 0 < later < first <= 400


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"density_fit": True}, marks=pytest.mark.thorough)], ids=str
)
def test_the_ways_of_a_large_solve_work_on_the_device(options):
    with as_if_large(), standin.installed(), tiled(2, staged=True):
        result = ctgpu.solve(**reference("LiH"), backend="cuda", **options)
    assert result.e_tot == pytest.approx(on_numpy("LiH", **options).e_tot, abs=1e-7)
