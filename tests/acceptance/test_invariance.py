"""What the energy must not depend on, with or without the corrections."""

import copy
from functools import partial

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from scipy.linalg import block_diag
from scipy.stats import ortho_group

import ctgpu
from tests.acceptance.references import reference

SAME = 1e-7
CASES = [
    pytest.param("n2", 1.6, "plain", marks=pytest.mark.thorough),
    pytest.param("h2o", 1.0, "plain", marks=pytest.mark.thorough),
    ("oh", 1.8, "plain"),
    pytest.param("n2", 1.6, "quadratic", marks=pytest.mark.slow),
    pytest.param("h2o", 1.0, "quadratic", marks=pytest.mark.slow),
    ("oh", 1.8, "quadratic"),
    pytest.param("n2", 1.6, "triples", marks=pytest.mark.thorough),
    pytest.param("h2o", 1.0, "triples", marks=pytest.mark.slow),
    ("oh", 1.8, "triples"),
]
SLOW_QUADRATIC = pytest.param("quadratic", marks=pytest.mark.slow)
THOROUGH_TRIPLES = pytest.param("triples", marks=pytest.mark.thorough)
FAR = 1000.0


@pytest.fixture
def energy(request):
    """Of the method whose switches the parameter names."""
    switches = {name: True for name in request.param.split() if name != "plain"}

    def solved(source, frozen=0):
        return ctgpu.solve(source, frozen=frozen, conv_tol=1e-7, **switches).e_tot

    return solved


methods = partial(pytest.mark.parametrize, "energy", indirect=True)


def hartree_fock(atom, basis="6-31g", **keywords):
    return scf.RHF(gto.M(atom=atom, basis=basis, verbose=0, **keywords)).run(conv_tol=1e-12)


@pytest.mark.parametrize(("name", "x", "energy"), CASES, indirect=["energy"])
def test_point_group_symmetry_changes_nothing(name, x, energy):
    plain = reference(name, x, symmetry=False)
    assert not plain[0].mol.symmetry
    assert energy(*plain) == pytest.approx(energy(*reference(name, x)), abs=SAME)


@pytest.mark.parametrize(("name", "x", "energy"), CASES, indirect=["energy"])
def test_rotations_within_each_space_change_nothing(name, x, energy):
    mc, _ = reference(name, x, symmetry=False)
    rng = np.random.default_rng(0)
    frozen = 1 if name == "n2" else 0  # leaves at least two core orbitals to mix
    sizes = (mc.ncore - frozen, mc.ncas, mc.mo_coeff.shape[1] - mc.ncore - mc.ncas)
    core, active, virtual = (ortho_group.rvs(n, random_state=rng) for n in sizes)
    rotated = copy.copy(mc)
    rotated.mo_coeff = mc.mo_coeff @ block_diag(np.eye(frozen), core, active, virtual)
    rotated.ci = fci.addons.transform_ci(mc.ci, mc.nelecas, active)
    assert energy(rotated, frozen) == pytest.approx(energy(mc, frozen), abs=SAME)


@methods(["plain", SLOW_QUADRATIC, THOROUGH_TRIPLES])
@pytest.mark.parametrize(
    ("atom", "spin", "orbitals", "components"),
    [
        ("O 0 0 0; O 0 0 1.21", 2, 6, [(5, 3), (4, 4), (3, 5)]),
        ("N 0 0 0", 3, 4, [(4, 1), (3, 2)]),
    ],
    ids=["triplet-o2", "quartet-n"],
)
def test_every_spin_component_has_the_same_energy(atom, spin, orbitals, components, energy):
    mf = hartree_fock(atom, spin=spin)
    states = []
    for electrons in components:
        mc = mcscf.CASCI(mf, orbitals, electrons)
        mc.fcisolver.conv_tol = 1e-13
        states.append(mc.run())
        assert mc.e_tot == pytest.approx(states[0].e_tot, abs=1e-9)
    first, *others = (energy(mc, "auto") for mc in states)
    assert others == pytest.approx([first] * len(others), abs=SAME)


@methods(["plain", "lean", SLOW_QUADRATIC])
def test_distant_determinants_are_additive(energy):
    parts = energy(hartree_fock("Be")) + energy(hartree_fock("He"))
    assert energy(hartree_fock(f"Be 0 0 0; He 0 0 {FAR}")) == pytest.approx(parts, abs=SAME)


@methods(
    [
        "plain",
        "lean quadratic",
        "triples",
        SLOW_QUADRATIC,
        pytest.param("lean", marks=pytest.mark.slow),
    ]
)
def test_distant_cas_fragments_are_additive(energy):
    atoms = ("Li 0 0 0; H 0 0 2.0", f"H {FAR} 0 0; H {FAR} 0 1.3")
    lih, h2 = (mcscf.CASSCF(hartree_fock(a), 2, 2).run(conv_tol=1e-11) for a in atoms)
    separate = block_diag(lih.mo_coeff, h2.mo_coeff)
    n = lih.mol.nao
    occupied = [0, 1, 2, n, n + 1]
    order = occupied + [k for k in range(len(separate)) if k not in occupied]
    both = mcscf.CASCI(hartree_fock("; ".join(atoms)), 4, 4).run(separate[:, order])
    assert both.e_tot == pytest.approx(lih.e_tot + h2.e_tot, abs=1e-8)
    assert energy(both) == pytest.approx(energy(lih) + energy(h2), abs=SAME)


@methods(["plain", SLOW_QUADRATIC])
def test_a_determinant_may_be_split_into_core_and_active_in_any_way(energy):
    mf = hartree_fock("O; H 1 1.0; H 1 1.0 2 104.5")
    assert energy(mcscf.CASCI(mf, 3, 6).run()) == pytest.approx(energy(mf), abs=SAME)
