"""Whole curves, from cold starts and with the defaults."""

import warnings

import pytest

import ctgpu
from bench import molecules
from bench.curves.catalogue import CURVES, beh2_minimal
from bench.curves.references import full_ci, reference
from bench.paper.published import TABLES

pytestmark = pytest.mark.filterwarnings("error::ctgpu.CTWarning")

STALLS = pytest.mark.xfail(raises=ctgpu.ConvergenceError, strict=True, reason="docs/accuracy.md")
NAMES = [pytest.param(name, marks=[STALLS] * (name == "cr2")) for name in CURVES]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_every_point_converges(name):
    if name in ("beh2-minimal", "f2"):  # CAS(2,2) leaves these with large amplitudes
        warnings.simplefilter("ignore", ctgpu.CTWarning)
    for x in CURVES[name].points:
        mc, frozen = reference(name, x)
        result = ctgpu.solve(mc, frozen=frozen)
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
