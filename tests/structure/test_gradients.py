"""Scanners and gradients, on references of every kind."""

import sys

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, qmmm, scf
from scipy.spatial.transform import Rotation

import ctgpu
from ctgpu._carry.placement import descended, placed
from ctgpu._carry.site import Site
from ctgpu._driver import pipeline
from ctgpu._gradient.coverage import UncoveredError
from ctgpu._molecule.mole import masses_of
from ctgpu._options import Options
from ctgpu._structure import surface
from ctgpu._structure.displacements import internal_motions, point_group
from ctgpu._structure.surface import Surface

BOHR = 0.52917721092
TURN = Rotation.from_rotvec([2.0, 1.0, -0.5]).as_matrix()


def molecule(atoms, basis="sto-3g", **settings):
    return gto.M(atom=atoms, basis=basis, verbose=0, **{"symmetry": True} | settings)


def ring(symbol, n, radius, z=0.0):
    angles = 2 * np.pi * np.arange(n) / n
    return [(symbol, (radius * np.cos(a), radius * np.sin(a), z)) for a in angles]


def lih(r, **settings):
    return molecule(f"Li 0 0 0; H 0 0 {r}", **settings)


def casscf(mol, n=2, electrons=2):
    return mcscf.CASSCF(scf.RHF(mol).run(conv_tol=1e-12), n, electrons).run(conv_tol=1e-12)


@pytest.mark.parametrize(
    ("atoms", "order", "count"),
    [
        ("N 0 0 0; N 0 0 1.1", 8, 1),
        ("H 0 0 -1; C 0 0 0; N 0 0 1.2", 4, 2),
        ("O 0 0 0; H 0 .76 .6; H 0 -.76 .6", 4, 2),
        ([("N", (0, 0, 0.4)), *ring("H", 3, 0.94)], 6, 2),
        ("C 0 0 0; H .6 .6 .6; H -.6 -.6 .6; H .6 -.6 -.6; H -.6 .6 -.6", 24, 1),
        (ring("C", 6, 1.39) + ring("H", 6, 2.47), 24, 2),
        ("N 0 0 0; H 1 0 0; H 0 1.1 0; H .1 .2 .9", 1, 6),
    ],
)
def test_only_totally_symmetric_vibrations_are_displaced(atoms, order, count):
    mol = molecule(atoms, symmetry=False)
    mol = placed(mol, mol.atom_coords() @ TURN.T + 1, TURN)
    operations = point_group(mol)
    motions = internal_motions(mol, operations)
    assert (len(operations), len(motions)) == (order, count)
    assert np.abs(motions.sum(axis=1)).max() < 1e-10
    assert np.abs(np.cross(mol.atom_coords(), motions).sum(axis=1)).max() < 1e-10


def test_irreps_keep_their_meaning_in_a_subgroup():
    mol = molecule("O 0 0 0; H 0 .76 .6; H 0 -.76 .6")
    uneven = mol.atom_coords() * [[1], [1], [1.01]]
    lower = placed(mol, uneven, np.eye(3))
    # A1 and B2 lie in the plane of the molecule, and A2 and B1 do not.
    assert lower.groupname == "Cs"
    assert [descended(irrep, mol, lower) for irrep in range(4)] == [0, 1, 1, 0]


@pytest.mark.thorough
def test_two_electrons_have_the_gradient_of_fci():
    """With every orbital active there is nothing to add, and PySCF has the analytic gradient."""
    mol = molecule("H 0 0 0; H 0.1 0.9 0; H 0.8 0.3 0.2", charge=1, symmetry=False)
    mc = mcscf.CASCI(scf.RHF(mol).run(conv_tol=1e-12), 3, 2).run()
    gradient = ctgpu.LCTSD(mc).nuc_grad_method().kernel()
    np.testing.assert_allclose(gradient, mc.nuc_grad_method().kernel(), atol=1e-5)
    assert np.abs(gradient.sum(axis=0)).max() < 1e-10
    assert np.abs(np.cross(mol.atom_coords(), gradient).sum(axis=0)).max() < 1e-10


def test_the_gradient_is_the_slope_of_separate_solves(monkeypatch):
    mc = casscf(lih(1.5))
    kept = mc.mo_coeff.copy(), mc.ci.copy(), mc.mol.atom_coords(), mc.conv_tol, mc._scf._eri
    results, run = [], pipeline.run
    monkeypatch.setattr(
        pipeline, "run", lambda *a, **k: results.append(run(*a, **k)) or results[-1]
    )
    gradient = ctgpu.LCTSD(mc, frozen=1).nuc_grad_method().set(differences=True).kernel()
    assert len(results) == 3
    assert results[1].n_commutators < results[0].n_commutators  # the amplitudes were carried
    analytic = ctgpu.LCTSD(mc, frozen=1).nuc_grad_method().kernel()
    assert len(results) == 4
    np.testing.assert_allclose(analytic, gradient, atol=1e-6)
    low, high = (ctgpu.solve(casscf(lih(r)), frozen=1, conv_tol=1e-8).e_tot for r in (1.49, 1.51))
    slope = (high - low) / 0.02 * BOHR
    np.testing.assert_allclose(gradient, [[0, 0, -slope], [0, 0, slope]], atol=2e-5)
    now = mc.mo_coeff, mc.ci, mc.mol.atom_coords(), mc.conv_tol, mc._scf._eri
    assert all(map(np.array_equal, kept, now))


def test_an_obstacle_that_shows_late_leads_to_differences(monkeypatch, capsys):
    mf = _tight(scf.RHF(molecule("H 0 0 0; H 0 0 0.8", "6-31g")))
    method = ctgpu.LCTSD(mf)
    expected = method.Gradients().kernel(), method.Hessian().kernel()
    real = surface.derivatives

    def only_at_the_centre(reference, options, **how):
        if how["among"] is not None or options.lean:
            raise UncoveredError("there is no room")
        return real(reference, options, **how)

    monkeypatch.setattr(surface, "derivatives", only_at_the_centre)
    with pytest.warns(ctgpu.CTWarning, match="by differences of energies, because there is no"):
        hessian = method.Hessian().set(verbose=3, stdout=sys.stdout).kernel()
    assert "because there is no room. It takes 2 more solves" in capsys.readouterr().out
    np.testing.assert_allclose(hessian, expected[1], atol=5e-5)
    with pytest.warns(ctgpu.CTWarning, match="by differences of energies, because there is no"):
        gradient = method.set(lean=True).Gradients().set(verbose=3, stdout=sys.stdout).kernel()
    assert "because there is no room. Each takes 3 solves" in capsys.readouterr().out
    np.testing.assert_allclose(gradient, expected[0], atol=2e-4)


def _averaged(mol):
    mc = mcscf.CASSCF(scf.RHF(mol).run(), 2, 2).fix_spin_(ss=0, shift=1)
    return mc.state_average_([0.5, 0.5]).run(conv_tol=1e-12)


def _two_spins(mol):
    solvers = [fci.solver(mol, singlet=False, symm=True).set(spin=s, wfnsym="A1") for s in (0, 2)]
    mc = mcscf.CASSCF(scf.RHF(mol).run(), 2, 2)
    return mcscf.state_average_mix_(mc, solvers).run(conv_tol=1e-12)


def _tight(mf):
    return mf.run(conv_tol=1e-12)


_slow = pytest.mark.thorough
REFERENCES = [
    pytest.param(lambda mol: _tight(scf.RHF(mol)), {"frozen": [0, 5]}, id="frozen virtual"),
    pytest.param(_averaged, {"root": 1}, id="excited", marks=_slow),
    pytest.param(_two_spins, {"root": "each"}, id="two spins", marks=_slow),
    pytest.param(casscf, {"quadratic": True, "relax": "once"}, id="(Q)", marks=_slow),
    pytest.param(
        lambda mol: mcscf.CASCI(_tight(scf.RHF(mol).sfx2c1e()), 2, 2).run(),
        {"frozen": "auto"},
        id="X2C CASCI",
        marks=_slow,
    ),
    pytest.param(
        lambda mol: mcscf.CASSCF(_tight(scf.RHF(mol).density_fit()), 2, 2, frozen=1).run(
            conv_tol=1e-12
        ),
        {"frozen": 1},
        id="fitted, with an SCF core",
        marks=_slow,
    ),
    pytest.param(lambda mol: _tight(scf.RHF(mol).newton()), {}, id="second order", marks=_slow),
    pytest.param(
        lambda mol: mcscf.CASSCF(_tight(scf.RHF(mol).newton()), 2, 2).run(conv_tol=1e-12),
        {"frozen": 1},
        id="CASSCF on a second-order SCF",
        marks=_slow,
    ),
]


@pytest.mark.parametrize(("build", "options"), REFERENCES)
def test_a_scanner_finds_the_energy_of_a_new_calculation(build, options):
    reference = build(lih(1.5))
    before = ctgpu.solve(reference, **options).e_tot
    scanner = ctgpu.LCTSD(reference, **options).as_scanner()
    turned = lih(1.6).atom_coords(unit="Angstrom") @ TURN.T + 0.3
    expected = ctgpu.solve(build(lih(1.6)), **options).e_tot
    assert scanner(turned) == pytest.approx(expected, abs=1e-6)
    assert scanner.converged and scanner.e_tot == scanner.result.e_tot
    np.testing.assert_allclose(scanner.mol.atom_coords(unit="Angstrom"), turned, atol=1e-9)
    assert ctgpu.solve(reference, **options).e_tot == pytest.approx(before, abs=1e-10)


def test_a_degenerate_state_feels_its_jahn_teller_force():
    def n_motions(charge):
        mol = molecule(ring("H", 3, 0.6), charge=charge, spin=1 - charge)
        centre = Surface(_tight(scf.RHF(mol)), Options(verbose=0), precise=True)
        return len(internal_motions(mol, centre.symmetry()))

    assert (n_motions(1), n_motions(0)) == (1, 2)


def test_a_change_of_character_is_told():
    """Squeezed from a rectangle into the crosswise one, H4 takes another configuration."""
    mol = molecule("H .4 .7 0; H -.4 .7 0; H .4 -.7 0; H -.4 -.7 0")
    scanner = ctgpu.LCTSD(_tight(scf.RHF(mol))).as_scanner()
    with pytest.warns(ctgpu.CTWarning, match="changes character"):
        scanner("H .7 .4 0; H -.7 .4 0; H .7 -.4 0; H -.7 -.4 0")


def test_what_has_no_surface_is_refused():
    mol = lih(1.5, symmetry=False)
    mf = _tight(scf.RHF(mol))
    fixed, hcore = mf.copy(), mf.get_hcore()
    fixed.get_hcore = lambda *_: hcore
    mixed = mf.mo_coeff.copy()
    mixed[:, [2, 5]] = mixed[:, [2, 5]] @ Rotation.from_euler("z", 0.6).as_matrix()[:2, :2]
    cases = [
        (fixed, {}, "get_hcore was replaced"),
        (_tight(qmmm.mm_charge(scf.RHF(mol), [[3.0, 0, 0]], [0.1])), {}, "external field"),
        (mcscf.CASCI(mf, 2, 2).run(mixed), {}, "cannot be reproduced"),
        (mf, {"root": "each"}, "belongs to one state"),
        (ctgpu.Reference(h1=np.eye(2), eri=np.zeros((2,) * 4), ncore=1), {}, "has a molecule"),
    ]
    for reference, options, message in cases:
        with pytest.raises(ctgpu.InputError, match=message):
            ctgpu.LCTSD(reference, **options).nuc_grad_method().kernel()
    scanner = ctgpu.LCTSD(mf).as_scanner()
    for geometry, message in [
        (lih(1.5, basis="6-31g"), "differs in its basis"),
        ("H 0 0 0; Li 0 0 1.5", "differs in its atoms"),
        ("Li 0 0 0; H 0 0 1+0.5", "nor a geometry"),
        (np.zeros((3, 3)), "its shape"),
        (np.zeros((2, 3)), "apart"),
    ]:
        with pytest.raises(ctgpu.InputError, match=message):
            scanner(geometry)


@pytest.mark.thorough
def test_pyscfs_geometric_driver_works_unchanged():
    pytest.importorskip("geometric")
    from pyscf.geomopt import geometric_solver

    method = ctgpu.LCTSD(casscf(molecule("H 0 0 0; H 0 0 0.8", "6-31g")))
    assert not geometric_solver.kernel(method, maxsteps=1)[0]
    found = geometric_solver.optimize(method).atom_coords(unit="Angstrom")
    curve = ctgpu.scan(method.mol, distances=np.arange(0.68, 0.83, 0.02), cas=(2, 2))
    assert np.linalg.norm(found[0] - found[1]) == pytest.approx(curve.constants().r_e, abs=5e-4)
    assert method.mol.atom_coords(unit="Angstrom")[1, 2] == pytest.approx(0.8)


@pytest.mark.thorough
def test_scans_and_scanners_agree_where_the_virtuals_that_are_kept_change():
    options = {"preset": "accurate", "natural_virtuals": 1e-3}
    mol = molecule("H 0 0 0; H 0 0 0.75", "cc-pvdz")
    curve = ctgpu.scan(mol, distances=[0.75, 1.3], cas=(2, 2), **options)
    mf = scf.RHF(mol).density_fit()
    scanner = ctgpu.LCTSD(mcscf.CASSCF(mf.run(), 2, 2).run(), **options).as_scanner()
    energies, kept = [], []
    for r in curve.coordinates:
        energies.append(scanner(f"H 0 0 0; H 0 0 {r}"))
        kept.append(scanner.result._details.solution.amplitudes.counts[2])
    assert energies == pytest.approx(curve.e_tot, abs=1e-6)
    assert kept[0] != kept[1]
    gradient = scanner.nuc_grad_method().kernel()
    low, high = (scanner(f"H 0 0 0; H 0 0 {r}") for r in (1.295, 1.305))
    assert gradient[1, 2] == pytest.approx((high - low) / 0.01 * BOHR, abs=2e-5)


def test_ghosts_and_masses_survive_a_displacement():
    mol = molecule("H 0 0 0; H 0 0 0.8; ghost-H 0 0 2")
    mol.nucprop = {1: {"mass": 2.0141}}
    site = Site.of(_tight(scf.RHF(mol)), 0).moved(mol.atom_coords() + 0.01 * np.eye(3))
    assert site.mol.atom_charges().tolist() == [1, 1, 0]
    assert masses_of(site.mol) == masses_of(mol) and masses_of(mol)[0] == 2.0141
