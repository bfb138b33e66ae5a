"""`ctgpu run --extrapolate`."""

from dataclasses import replace
from math import exp
from pathlib import Path

import pytest
from pyscf import gto, mcscf

from ctgpu._errors import ConvergenceError, CTWarning
from ctgpu._molecule import series_of_bases
from ctgpu._molecule.cas import converge
from ctgpu._molecule.meanfield import mean_field
from ctgpu._molecule.partition import choose
from ctgpu._molecule.recipe import Recipe

H2 = "run h2.xyz -b cc-pvdz --extrapolate cc-pvtz"


def test_each_formula_recovers_the_limit_of_its_own_series():
    reference = [-5 + 2 * exp(-1.63 * x) for x in (4, 3)]
    assert series_of_bases.reference_limit((4, 3), reference) == pytest.approx(-5, abs=1e-12)
    correlation = [-1 + 2 / x**3 for x in (2, 4)]
    assert series_of_bases.correlation_limit((2, 4), correlation) == pytest.approx(-1, abs=1e-12)


@pytest.mark.parametrize(
    ("names", "cardinals"),
    [
        ("aug-cc-pVQZ augccpvtz", (4, 3)),
        ("cc-pCVDZ cc-pCVTZ", (2, 3)),
        ("cc-pvqz-dk cc-pv5z-dk", (4, 5)),
        ("def2-SVP def2-TZVPP", (2, 3)),
        ("pcseg-1 pcseg-2", (2, 3)),
    ],
)
def test_families(names, cardinals):
    molecules = [gto.M(atom="Ar", basis={"Ar": name}) for name in names.split()]
    assert series_of_bases.cardinal_numbers(*molecules) == cardinals


@pytest.mark.thorough
def test_hydrogen_comes_near_its_exact_energy(shell):
    """Kołos and Wolniewicz's -1.17447 Eh, at 1.4 bohr."""
    found = shell.json(f"{H2} --cas 2 2 --checkpoint h2.h5")
    limit, (small, large) = found["extrapolation"], found["extrapolation"]["bases"]
    assert small["e_tot"] == pytest.approx(found["e_tot"], abs=1e-12)
    assert abs(limit["e_tot"] + 1.17447) < 1.5e-3 < abs(large["e_tot"] + 1.17447)
    assert limit["e_tot"] == pytest.approx(limit["e_ref"] + limit["e_corr"], abs=1e-12)
    assert Path("h2.h5").exists() and Path("h2.second.h5").exists()
    last = shell(f"{H2} --cas 2 2 --checkpoint h2.h5").stdout.splitlines()[-1].split()
    assert (last[0], float(last[-1])) == ("limit", pytest.approx(limit["e_tot"], abs=1e-7))


@pytest.mark.thorough
def test_the_active_space_is_carried_and_not_counted_anew(shell):
    """Orbital 5 is a π orbital in the small basis, and a σ orbital in the large one."""
    found = shell.json(f"{H2} --active 1,5")["extrapolation"]
    mf = gto.M(atom="H 0 0 0; H 0 0 .74", basis="cc-pvtz", symmetry="D2h", verbose=0).RHF().run()
    mc = mcscf.CASSCF(mf, 2, 2)
    mc.run(mc.sort_mo_by_irrep({"Ag": 1, "B3u": 1}))
    assert found["bases"][1]["e_ref"] == pytest.approx(mc.e_tot, abs=1e-6)


@pytest.mark.thorough
def test_every_state_has_its_limit(shell):
    found = shell.json(f"{H2} --cas 2 2 --casci --states any,3any --root each")["extrapolation"]
    for k, limit in enumerate(found["e_states"]):
        small, large = (x["e_states"][k] for x in found["bases"])
        assert 0.24 < (limit - large) / (large - small) < 0.6


def test_a_failure_in_the_second_basis_keeps_the_first_result(shell, monkeypatch):
    def fail(*_):
        raise ConvergenceError("the CASSCF did not converge")

    monkeypatch.setattr(series_of_bases, "carried_over", fail)
    found = shell.json(H2, code=3)
    assert found["converged"] and "extrapolation" not in found
    assert "E(total)" in shell(H2, code=3).stdout


def test_refusals_and_the_dry_run(shell):
    for flags, cause in {
        "-b cc-pvdz --extrapolate aug-cc-pvtz": "the same family",
        "-b cc-pvdz --extrapolate cc-pvdz": "another size",
        "-b 6-31g --extrapolate 6-311g": "no cardinal number of 6-31g",
        "-b cc-pvdz --extrapolate cc-pvtz --extrapolate Li=cc-pvqz": "the same two cardinal",
        "-b cc-pvdz --extrapolate cc-pvtz --frozen 1,19": "--frozen virtual",
    }.items():
        assert cause in shell(f"run lih.xyz {flags}", code=2).stderr
    assert shell.json(f"{H2} --dry-run")["extrapolation"]["reference"]["basis_functions"] == 28


@pytest.mark.filterwarnings("error::ctgpu.CTWarning")
@pytest.mark.parametrize("states", [3, "singlet:2,triplet"])
def test_roots_that_change_places_are_pointed_out(states):
    recipe = Recipe(cas=(2, 3), states=states, casscf=False)
    mol = gto.M(atom="He 0 0 0; H 0 0 .9", basis="6-31g", charge=1, verbose=0)
    start = choose(mean_field(mol, recipe), recipe)
    first = converge(start, recipe)
    orbitals = start.orbitals.copy()
    orbitals[:, :3] = orbitals[:, [2, 0, 1]]  # the states do not depend on the orbitals' order
    second = converge(replace(start, orbitals=orbitals), recipe)
    series_of_bases.warn_of_other_states(first, second)
    second.ci = [second.ci[k] for k in (1, 0, 2)]
    with pytest.warns(CTWarning, match="root 0, 1 differ"):
        series_of_bases.warn_of_other_states(first, second)


def test_any_irrep_contradicts_a_named_one(shell):
    failed = shell(f"{H2} --cas 2 2 --states any:2 --state-symmetry B1u", code=2)
    assert "any irrep, and --state-symmetry" in failed.stderr
