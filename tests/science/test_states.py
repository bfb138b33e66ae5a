import numpy as np
import pytest
from pyscf import fci

import ctgpu
from bench.accuracy import states
from bench.curves.references import full_ci
from tests.science.hamiltonians import eigenstates, mean


def test_one_state_has_one_energy(solved):
    for result in solved.values():
        assert result.e_states == (result.e_tot,)


def test_averaged_states_are_the_singlet_eigenvalues_of_one_hamiltonian():
    mc, frozen = states.lif(1.6)
    result = ctgpu.solve(mc, frozen=frozen)
    h = result.effective_hamiltonian()
    singlets = [
        e for e, c in zip(*eigenstates(h), strict=True) if fci.spin_square(c, 2, 2)[0] < 1e-6
    ]
    assert sorted(result.e_states) == pytest.approx(singlets[:2], abs=1e-9)
    assert result.e_tot == pytest.approx(np.mean([mean(h, c) for c in mc.ci]), abs=1e-9)
    relaxed = ctgpu.solve(mc, frozen=frozen, relax="once")
    assert relaxed.e_tot == pytest.approx(np.mean(singlets[:2]), abs=1e-8)


@pytest.fixture(scope="module")
def methylene():
    mc, frozen = states.methylene(6)
    return mc, ctgpu.solve(mc, frozen=frozen)


@pytest.mark.thorough
def test_states_of_mixed_spins_and_irreps_keep_their_order(methylene):
    mc, result = methylene
    h = result.effective_hamiltonian()
    spectra = {nelec: eigenstates(h, nelec) for nelec in ((4, 2), (3, 3))}
    electrons = [(4, 2), (3, 3), (3, 3), (3, 3)]
    for energy, ci, nelec in zip(result.e_states, mc.ci, electrons, strict=True):
        energies, vectors = spectra[nelec]
        nearest = np.abs(np.einsum("kab,ab->k", vectors, ci)).argmax()
        assert energy == pytest.approx(energies[nearest], abs=1e-8)


@pytest.mark.thorough
def test_the_excitation_energies_of_methylene_are_nearer_fci_than_the_reference(methylene):
    mc, result = methylene
    exact = np.hstack([full_ci(mc, 1, *sector).e_tot for sector in states.CH2_SECTORS])

    def error(energies):
        return np.ptp(np.array(energies) - exact)

    assert error(result.e_states) < error(mc.e_states) / 2


@pytest.mark.filterwarnings("ignore::ctgpu.CTWarning")
@pytest.mark.parametrize(("r", "n", "energy"), [(1.6, 3, -106.8399342), (4.4, 2, -106.8170530)])
def test_a_solve_with_a_soft_mode_keeps_its_solution(r, n, energy):
    """The energies are those of release 42be918. Other steps find another solution, or none."""
    mc, frozen = states.lif(r, n)
    assert ctgpu.solve(mc, frozen=frozen).e_tot == pytest.approx(energy, abs=2e-6)
