"""What a solve does around the pairs and triples: relaxation, progress, restart and warnings."""

from functools import cache

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, mcscf

import ctgpu
from ctgpu._driver import pipeline, progress
from ctgpu._options import Options

QT = {"triples": True, "frozen": 1, "backend": "numpy"}


@cache
def hartree_fock(atoms, basis="6-31g", symmetry=False):
    return gto.M(atom=atoms, basis=basis, symmetry=symmetry, verbose=0).RHF().run(conv_tol=1e-11)


@pytest.fixture(scope="module")
def whole(water):
    return ctgpu.solve(water, **QT)


def densities_only(mc, rank=3):
    c = mc.mo_coeff
    dms = fci.rdm.reorder_dm123(
        *fci.rdm.make_dm123("FCI3pdm_kern_sf", mc.ci, mc.ci, mc.ncas, mc.nelecas)
    )
    return ctgpu.Reference(
        h1=c.T @ mc.get_hcore() @ c,
        eri=ao2mo.full(mc.mol, c),
        e_core=mc.energy_nuc(),
        ncore=mc.ncore,
        ncas=mc.ncas,
        nelecas=mc.nelecas,
        **dict(zip(("dm1", "dm2", "dm3")[:rank], dms, strict=False)),
    )


def test_the_parts_lead_from_the_quadratic_energy_to_the_total(water, whole):
    quadratic = ctgpu.solve(water, frozen=1, quadratic=True, relax="once")
    assert whole.e_unrelaxed == pytest.approx(quadratic.e_unrelaxed, abs=1e-9)
    assert whole.parts["relaxation"] == pytest.approx(quadratic.parts["relaxation"], abs=1e-9)
    assert whole.e_tot == pytest.approx(whole.e_unrelaxed + sum(whole.parts.values()), abs=1e-12)
    assert whole.parts["pairs"] > 1e-4 > -1e-4 > whole.parts["triples"]
    assert "L-CTSD(QT)" in whole.summary()


def test_a_reference_that_cannot_relax_is_told_what_it_lacks(water, whole):
    with pytest.warns(ctgpu.CTWarning, match="lacks its relaxation"):
        result = ctgpu.solve(densities_only(water), **QT)
    assert result.e_tot == pytest.approx(whole.e_tot - whole.parts["relaxation"], abs=1e-7)


def test_a_preset_leaves_out_what_the_reference_cannot_offer(water, capsys):
    with pytest.warns(ctgpu.CTWarning, match="no 3-RDM"):
        result = ctgpu.solve(densities_only(water, rank=2), preset="accurate", verbose=3)
    log = capsys.readouterr().out
    assert "freezes no core" in log and "does not fit them" in log
    assert result._details.label == "L-CTSD" and result._details.natural_virtuals


def test_a_plain_solve_mentions_the_presets_once(water, capsys, monkeypatch):
    monkeypatch.setattr("ctgpu._driver.presets._hinted", False)
    hints = []
    for options in ({"quadratic": True}, {}, {}):
        with pytest.raises(ctgpu.ConvergenceError):
            ctgpu.solve(water, frozen=1, verbose=3, max_steps=0, **options)
        hints.append('preset="quick"' in capsys.readouterr().out)
    assert hints == [False, True, False]


def test_states_may_not_share_their_triples():
    mc = mcscf.CASCI(hartree_fock("Li 0 0 0; H 0 0 1.6"), 2, 2).fix_spin_(ss=0)
    mc.state_average_([0.5, 0.5]).run()
    with pytest.raises(ctgpu.InputError, match='root="each"'):
        ctgpu.solve(mc, **QT)


def interrupted(source, path):
    def stop(stage, done, total):
        if done > total / 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pipeline.run(source, Options.parse(QT | {"checkpoint": path}), on_progress=stop)


def resumed(source, path):
    """The result, and the share of the triples that was done at each report."""
    shares, options = [], Options.parse(QT | {"checkpoint": path, "verbose": 3})
    result = pipeline.run(source, options, on_progress=lambda _, x, y: shares.append(x / y))
    return result, shares


def test_the_triples_show_their_progress_and_resume(water, whole, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET", 0.0)
    interrupted(water, tmp_path / "qt.h5")
    result, shares = resumed(water, tmp_path / "qt.h5")
    assert 1 / 3 < shares[0] < shares[-1] == 1
    assert "100%, 0:00:00 left" in capsys.readouterr().out
    assert result.e_tot == pytest.approx(whole.e_tot, abs=1e-7)
    assert resumed(water, tmp_path / "qt.h5")[1] == [1]


def test_sums_over_other_orbitals_are_not_resumed(tmp_path, monkeypatch, capsys):
    """In an atom, a rotation turns the degenerate orbitals and changes nothing else."""
    monkeypatch.setattr("ctgpu._equations.triples_batches._WIDEST_TILE", 1)
    monkeypatch.setattr("ctgpu._equations.triples_batches.CELL", 1)
    neon = hartree_fock("Ne", "cc-pvdz")
    interrupted(neon, tmp_path / "qt.h5")
    turned = neon.copy()
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    turned.mo_coeff = neon.mol.ao_rotation_matrix(turn * np.linalg.det(turn)) @ neon.mo_coeff
    result, shares = resumed(turned, tmp_path / "qt.h5")
    assert shares[0] == 0 and "start afresh" in capsys.readouterr().out
    assert result.e_tot == pytest.approx(ctgpu.solve(neon, **QT).e_tot, abs=1e-7)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*may be unreliable")
def test_ozone_on_a_determinant_is_told_which_orbitals_to_make_active(recwarn):
    mf = hartree_fock("O 0 0 0; O 0 1.085 0.665; O 0 -1.085 0.665", "cc-pvdz", symmetry=True)
    with pytest.warns(ctgpu.CTWarning, match="Make the orbitals 11, 12 "):
        ctgpu.solve(mf, triples=True, frozen=3)
    recwarn.clear()
    ctgpu.solve(mcscf.CASSCF(mf, 2, 2).run(), triples=True, frozen=3)
    assert not [each for each in recwarn if "triples" in str(each.message)]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("spacing", "size", "warns"), [(1.5, 4, True), (1.5, 6, False), (0.8, 4, False)]
)
def test_a_space_that_holds_only_some_of_the_stretched_bonds_is_noticed(
    spacing, size, warns, recwarn
):
    mf = hartree_fock("; ".join(f"H 0 0 {spacing * k}" for k in range(6)), symmetry="D2h")
    ctgpu.solve(mcscf.CASSCF(mf, size, size).run(), triples=True)
    assert any("leaves out an excitation" in str(each.message) for each in recwarn) == warns
