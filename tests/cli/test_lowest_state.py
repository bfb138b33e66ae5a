"""A state that ctgpu chose is the lowest, or there is a warning whose advice leads to that."""

import re
from pathlib import Path

import pytest


def followed(shell, line, choice):
    """The run that the warning advises: the `lower` state, or `this` one confirmed."""
    (warning,) = shell.json(line)["warnings"]
    flags = re.search(r"that one by (?P<lower>.*), or confirm this one by (?P<this>.*)", warning)
    return shell.json(f"{line} {flags[choice]}")


def test_a_lone_oxygen_atom_is_no_singlet(shell):
    Path("o.xyz").write_text("O 0 0 0\n")
    assert "that one by --spin 2," in shell("run o.xyz -b sto-3g --max-steps 0", code=3).stderr
    line = "run o.xyz -b sto-3g --cas 4 3 --casci"
    lower, this = (followed(shell, line, x) for x in ("lower", "this"))
    assert (lower["reference"]["spin"], lower["warnings"]) == (2, [])
    assert (this["reference"]["spin"], this["warnings"]) == (0, [])
    assert lower["e_ref"] < this["e_ref"] - 0.05


@pytest.mark.thorough
def test_a_state_that_is_lower_only_in_its_own_orbitals(shell):
    Path("ch2.xyz").write_text("C 0 0 0\nH 0 .89 .66\nH 0 -.89 .66\n")
    line = "run ch2.xyz -b 6-31g --cas 2 2 --frozen auto"
    lower = followed(shell, line, "lower")["reference"]
    assert (lower["spin"], lower["state_symmetry"]) == (2, "B1")


def test_another_irrep_is_named_or_taken_by_the_automatic_space(shell):
    """The closed shell of a square of atoms puts both its last electrons on two of them."""
    Path("h4.xyz").write_text("4\nmultiplicity=1\nH 1 0 0\nH 0 1 0\nH -1 0 0\nH 0 -1 0\n")
    lower = followed(shell, "run h4.xyz -b sto-3g --cas 4 4", "lower")
    automatic = shell.json("run h4.xyz -b sto-3g --auto-cas --auto-cas-threshold 0.001")
    for found in (lower, automatic):
        assert (found["reference"]["state_symmetry"], found["warnings"]) == ("B1g", [])
    assert automatic["e_tot"] == pytest.approx(lower["e_tot"], abs=1e-7)


def test_a_degenerate_partner_is_not_lower(shell):
    assert not shell.json("run oh.xyz -b sto-3g --cas 3 2")["warnings"]


@pytest.mark.slow
def test_linear_iron_difluoride(shell):
    Path("fef2.xyz").write_text("Fe 0 0 0\nF 0 0 1.77\nF 0 0 -1.77\n")
    line = "run fef2.xyz -b def2-svp --avas 'Fe 3d' --spin 4 --frozen auto --quadratic"
    assert followed(shell, line, "lower")["e_ref"] == pytest.approx(-1461.076527, abs=2e-5)


def test_the_irrep_that_a_file_states_is_used(shell):
    Path("bh.xyz").write_text("2\nmultiplicity=3 irrep=B2\nB 0 0 0\nH 0 0 1.2\n")
    facts = shell.json("run bh.xyz -b sto-3g --cas 2 3 --dry-run")["reference"]
    assert (facts["spin"], facts["state_symmetry"]) == (2, "B2")
    facts = shell.json("scan bh.xyz -b sto-3g --cas 2 3 --distances 1.2,1.3 --dry-run")["reference"]
    assert facts["state_symmetry"] == "B2"
    facts = shell.json("run bh.xyz -b sto-3g --cas 2 3 --spin 0 --dry-run")["reference"]
    assert facts["state_symmetry"] == "A1"
    Path("bh.xyz").write_text("2\nirrep=B2\nB 0 0 0\nH 0 0 1.2\n")
    assert "that needs an active space" in shell("run bh.xyz -b sto-3g --dry-run").stderr


@pytest.mark.thorough
def test_the_lowest_states_of_any_irrep(shell):
    line = "run lih.xyz -b sto-3g --cas 2 5 --casci --states"
    found = shell.json(f"{line} any:4,3any")
    assert found["reference"]["mixture"] == "1A1:2,1B1,1B2,3A1"
    plain = shell.json(f"{line} singlet:4,triplet --symmetry off")
    assert found["e_states"] == pytest.approx(plain["e_states"], abs=1e-6)
    assert "part of a degenerate level" in shell(f"{line} any:3").stderr
    assert "list no other" in shell(f"{line} any:2,1B1", code=2).stderr


@pytest.mark.slow
def test_a_scan_holds_the_automatic_space_of_its_broken_bond(shell):
    """At the first point alone, the σ bond would be left out."""
    line = "scan n2.xyz -b sto-3g --distances 1,1.25,1.5 --frozen auto"
    assert "(4e, 4o)" in shell("run n2.xyz -b sto-3g --auto-cas --dry-run").stdout
    automatic = shell.json(f"{line} --auto-cas")
    chosen = shell.json(f"{line} --cas 6 6 --active 5-10 -o chosen")
    assert not automatic["warnings"]
    energies = [[x["e_tot"] for x in found["points"]] for found in (automatic, chosen)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-5)
