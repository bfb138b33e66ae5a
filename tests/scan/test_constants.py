"""The fit, against a Morse curve, whose constants are known in closed form."""

import numpy as np
import pytest
from pyscf import gto
from scipy import constants as si

from ctgpu._errors import InputError
from ctgpu._scan.constants import fit, reduced_mass

DEPTH, WIDTH, R_E, MASS = 0.35, 2.6, 1.1, 7.0  # Eh, 1/Å, Å, daltons
HARTREE = si.value("Hartree energy")
OMEGA = WIDTH * 1e10 * np.sqrt(2 * DEPTH * HARTREE / (MASS * si.atomic_mass)) / (200 * np.pi * si.c)
ANHARMONICITY = OMEGA**2 / (4 * DEPTH * HARTREE / (100 * si.h * si.c))


def morse(r):
    return -109 + DEPTH * (1 - np.exp(-WIDTH * (r - R_E))) ** 2


@pytest.mark.parametrize("step", [0.02, 0.05, 0.1])
def test_the_constants_of_a_morse_curve(step):
    r = np.arange(0.813, 4.0, step)
    found = fit(r, morse(r), MASS)
    assert found.r_e == pytest.approx(R_E, abs=2e-5)
    assert found.omega_e == pytest.approx(OMEGA, abs=0.5)
    assert found.omega_e_x_e == pytest.approx(ANHARMONICITY, rel=0.01)
    assert found.e_min == pytest.approx(-109, abs=2e-6)
    assert found.d_e == pytest.approx(DEPTH * HARTREE / si.e, abs=0.02)


def test_order_repeats_failed_points_and_noise_matter_little():
    rng = np.random.default_rng(0)
    r = rng.permutation(np.tile(np.arange(0.9, 1.4, 0.03), 2))
    energies = morse(r) + rng.normal(scale=1e-7, size=len(r))
    energies[r == r[0]] = np.nan
    found = fit(r, energies, MASS)
    assert found.omega_e == pytest.approx(OMEGA, abs=0.5)
    assert found.omega_e_x_e == pytest.approx(ANHARMONICITY, rel=0.02)


def test_the_depth_needs_a_curve_that_has_levelled_off():
    near = np.arange(0.9, 1.4, 0.05)
    for tail, known in [([], False), ([1.8, 2.0], False), ([3.5, 3.8], True), ([8.0], True)]:
        r = np.append(near, tail)
        assert (fit(r, morse(r), MASS).d_e is not None) == known


@pytest.mark.parametrize(
    ("r", "cause"),
    [
        ([1.2, 1.3, 1.4, 1.5, 1.6], "both sides"),
        ([], "both sides"),
        ([1, 1.1, 1.2, 3, 4], "5 points"),
    ],
)
def test_too_few_points_are_refused(r, cause):
    with pytest.raises(InputError, match=cause):
        fit(np.array(r), morse(np.array(r)), MASS)


def test_the_mass_is_that_of_the_commonest_isotopes():
    assert reduced_mass(gto.M(atom="H 0 0 0; Cl 0 0 1.3")) == pytest.approx(0.979593, abs=2e-6)
    assert reduced_mass(gto.M(atom="O 0 0 0; H 0 0 1; H 0 1 0")) is None
