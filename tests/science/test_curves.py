"""Whole curves, from cold starts and with the default thresholds."""

import warnings

import pytest

import ctgpu
from bench import molecules
from bench.curves.catalogue import CURVES, LARGE_BASES, METALS, beh2_minimal
from bench.curves.references import full_ci, reference
from bench.paper.published import TABLES

pytestmark = pytest.mark.filterwarnings("error::ctgpu.CTWarning")

UNSOUND = {"cr2", *LARGE_BASES, *METALS}
"""Where L-CTSD may fail: see docs/validation/accuracy.md."""
SOLVES = [(name, True) for name in CURVES] + [(x, False) for x in CURVES if x not in UNSOUND]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "quadratic"), SOLVES)
def test_every_point_converges(name, quadratic):
    warnings.filterwarnings("ignore", "L-CTSD is unsound")
    # CAS(2,2) leaves these with large amplitudes.
    if name == "beh2-minimal" or (name == "f2" and not quadratic):
        warnings.simplefilter("ignore", ctgpu.CTWarning)
    for x in CURVES[name].points:
        mc, frozen = reference(name, x)
        result = ctgpu.solve(mc, frozen=frozen, quadratic=quadratic)
        assert result.converged
        assert result.e_corr < 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["beh2", "ch2-singlet", "ch2-triplet", "h6"])
def test_a_full_valence_reference_stays_close_to_fci(name):
    for x in CURVES[name].points:
        mc, frozen = reference(name, x)
        exact = full_ci(mc, frozen).e_tot
        assert ctgpu.solve(mc, frozen=frozen).e_tot == pytest.approx(exact, abs=1.5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TABLES if name != "feo"])
def test_the_references_are_those_of_the_paper(name):
    table = TABLES[name]
    for x, benchmark, above in zip(table.points, table.energies, table.casscf, strict=True):
        assert reference(name, x)[0].e_tot == pytest.approx(benchmark + above / 1e3, abs=1e-4)


def test_an_active_space_without_the_beryllium_pair_is_blamed_on_a_core_excitation():
    mc, frozen = molecules.build(beh2_minimal(3))
    with pytest.raises(ctgpu.ConvergenceError, match=r"class c.→vv, with overlap eigenvalue"):
        ctgpu.solve(mc, frozen=frozen)
