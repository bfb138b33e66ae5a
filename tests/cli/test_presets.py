"""A flag wins over a preset, and a preset fits the reference as it does the solve."""

from pathlib import Path

import pytest
from pyscf import gto
from pyscf.tools import fcidump

import ctgpu
from ctgpu._cli import request
from ctgpu._cli.main import main, run


def understood(flags):
    parsed = run.make_context("run", ["x.xyz", *flags.split()], **main.context_settings).params
    given = {name: value for name, value in parsed.items() if value not in (None, ())}
    return request.options(given, None), request.recipe(given, casscf=True)


@pytest.mark.parametrize(
    ("flags", "name", "value"),
    [
        ("quick --no-lean", "lean", False),
        ("accurate --no-triples", "triples", False),
        ("accurate --frozen 0", "frozen", 0),
        ("accurate --no-density-fit", "density_fit", False),
        ("accurate --auxbasis cc-pvtz-ri", "density_fit", "cc-pvtz-ri"),
        ("accurate --natural-virtuals off", "natural_virtuals", None),
        ("accurate --no-natural-virtuals", "natural_virtuals", None),
        ("accurate --natural-virtuals", "natural_virtuals", 1e-4),
        ("accurate --natural-virtuals 3e-4", "natural_virtuals", 3e-4),
    ],
)
def test_a_flag_changes_its_own_option_alone(flags, name, value):
    (options, recipe), (preset, _) = (
        understood(f"--preset {x}") for x in (flags, flags.split()[0])
    )
    changed = {key for key, own in vars(options).items() if own != getattr(preset, key)}
    assert (changed - {"relax"}, getattr(options, name)) == ({name}, value)
    assert recipe.density_fit == {"fine": True, False: None}.get(*2 * [options.density_fit])


@pytest.mark.parametrize(("flag", "fit"), [("--density-fit", True), ("--auxbasis fine", "fine")])
def test_the_reference_is_fitted_with_the_solve(shell, flag, fit):
    mf = gto.M(atom="h2.xyz", basis="cc-pvdz", verbose=0).RHF().density_fit().run(conv_tol=1e-11)
    found = shell.json(f"run h2.xyz -b cc-pvdz {flag}")
    assert found["e_ref"] == pytest.approx(mf.e_tot, abs=1e-9)
    assert found["e_tot"] == pytest.approx(ctgpu.solve(mf, density_fit=fit).e_tot, abs=1e-7)
    assert shell.json(f"run h2.xyz -b cc-pvdz {flag} --dry-run")["estimate"]


def test_a_preset_yields_to_a_file_without_atoms(shell):
    fcidump.from_scf(gto.M(atom="h2.xyz", basis="6-31g", verbose=0).RHF().run(), "FCIDUMP")
    shell("run FCIDUMP --preset quick --dry-run")
    assert shell.json("run FCIDUMP --preset quick")["orbitals"]["frozen"] == 0


def test_a_plain_run_mentions_the_presets(shell):
    assert "--preset accurate" in shell("run h2.xyz -b sto-3g").stderr
    assert "--preset" not in shell("run h2.xyz -b sto-3g --quadratic").stderr


def test_a_relativistic_basis_asks_for_its_hamiltonian(shell):
    Path("be.xyz").write_text("Be 0 0 0\n")
    line = "run be.xyz -b ano-rcc@2s --dry-run"
    assert shell.json(line)["warnings"][0].endswith("add --x2c")
    assert not shell.json(f"{line} --x2c")["warnings"]
