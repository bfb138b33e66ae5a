"""One table of uses, run against PySCF's CASSCF and against LCTSD.

With every orbital of H2 active there is nothing to add, so the two must give the same numbers.
"""

import typing

import numpy as np
import pytest
from pyscf import gto, mcscf, md, scf
from pyscf.hessian import thermo

import ctgpu
from ctgpu._options import Keywords

FAR = "H 0 0 0; H 0 0 1.2"


def hydrogen(atom="H 0 0 0; H 0 0 0.8", **settings):
    return gto.M(atom=atom, basis="sto-3g", verbose=0, **settings)


def plain():
    return mcscf.CASSCF(scf.RHF(hydrogen()).run(), 2, 2).run()


def not_run():
    return mcscf.CASSCF(scf.RHF(hydrogen()), 2, 2)


def averaged():
    mc = mcscf.CASSCF(scf.RHF(hydrogen()).run(), 2, 2).fix_spin_(ss=0, shift=1)
    return mc.state_average_([0.5, 0.5]).run()


def triplet():
    mc = mcscf.CASSCF(scf.RHF(hydrogen()).run(), 2, 2)
    mc.fcisolver.spin = 2
    return mc.run()


def length(mol):
    return np.linalg.norm(np.subtract(*mol.atom_coords()))


def its_own_molecule_is_moved(method):
    scanner = method.as_scanner()
    return scanner(hydrogen()), scanner(scanner.mol.set_geom_(FAR)), length(scanner.mol)


def the_callers_molecule_is_moved_later(method):
    scanner = method.as_scanner()
    return scanner(method.mol.set_geom_(FAR))


def the_callers_molecule_is_moved_first(method):
    method.mol.set_geom_(FAR)
    return method.as_scanner()(method.mol)


def geometries_are_in_the_unit_of_the_last_molecule(method):
    scanner, bohr = method.as_scanner(), hydrogen(FAR, unit="Bohr")
    first = scanner(FAR), scanner(np.array([[0, 0, 0], [0, 0.9, 0]])), scanner(bohr)
    return *first, scanner.mol is bohr, scanner("H 0 0 0; H 0 0 1.5"), scanner.converged


def a_gradient_scanner(method):
    scanner = method.nuc_grad_method().as_scanner()
    energy, gradient = scanner(FAR)
    same = scanner.as_scanner() is scanner
    return energy, gradient, scanner.e_tot, scanner.de, scanner.converged, length(scanner.mol), same


def a_gradient(method):
    return method.Gradients().kernel()


def some_atoms(method):
    return method.nuc_grad_method().kernel(atmlst=[1])


def a_state_is_an_attribute(method):
    gradients = method.nuc_grad_method()
    gradients.state = 1
    return gradients.kernel(), gradients.kernel(state=0), method.Gradients(state=1).kernel()


def a_state_is_scanned(method):
    scanner = method.nuc_grad_method().as_scanner(state=1)
    return *scanner(FAR), scanner.state, *scanner(FAR, state=0), scanner.state


def an_optimiser_object(method):
    solver = pytest.importorskip("pyscf.geomopt.geometric_solver")
    optimiser = solver.GeometryOptimizer(method)
    return length(optimiser.kernel()), optimiser.converged, length(method.mol)


def the_gradients_optimiser(method):
    pytest.importorskip("geometric")
    return length(method.nuc_grad_method().optimizer().kernel())


def dynamics(method):
    integrator = md.NVE(method, dt=10, steps=3, verbose=0).run()
    return integrator.epot, integrator.ekin


def use(reference, function, *marks):
    return pytest.param(
        reference, function, id=f"{function.__name__}-{reference.__name__}", marks=marks
    )


USES = [
    use(plain, its_own_molecule_is_moved),
    use(plain, the_callers_molecule_is_moved_later),
    use(plain, the_callers_molecule_is_moved_first),
    use(not_run, the_callers_molecule_is_moved_later),
    use(plain, geometries_are_in_the_unit_of_the_last_molecule),
    use(plain, a_gradient_scanner),
    use(not_run, a_gradient_scanner),
    use(triplet, its_own_molecule_is_moved),
    use(plain, some_atoms),
    use(averaged, a_gradient),
    use(averaged, a_state_is_an_attribute),
    use(averaged, a_state_is_scanned),
    use(plain, an_optimiser_object, pytest.mark.thorough),
    use(plain, the_gradients_optimiser, pytest.mark.thorough),
    use(plain, dynamics, pytest.mark.thorough),
]


@pytest.mark.parametrize(("reference", "function"), USES)
def test_a_use_gives_what_pyscf_gives(reference, function):
    def numbers(method):
        found = function(method)
        return np.hstack([np.ravel(x) for x in (found if isinstance(found, tuple) else [found])])

    assert numbers(ctgpu.LCTSD(reference())) == pytest.approx(numbers(reference()), abs=2e-5)


def test_a_method_goes_where_its_molecule_is_put_and_leaves_its_reference():
    mc = plain()
    method = ctgpu.LCTSD(mc).run()
    twin = method.copy()
    method.mol = hydrogen(FAR)
    assert method.e_tot is None
    assert method.kernel() == pytest.approx(plain().as_scanner()(FAR), abs=1e-7)
    assert twin.kernel() == pytest.approx(mc.e_tot, abs=1e-7)
    assert length(mc.mol) == length(hydrogen())


def test_a_method_and_its_scanner_have_the_density_of_their_geometry():
    mc = plain()
    scanner, theirs = ctgpu.LCTSD(mc).as_scanner(), plain().as_scanner()
    assert scanner(FAR) == pytest.approx(theirs(FAR), abs=1e-7)
    assert scanner.make_rdm1() == pytest.approx(theirs.make_rdm1(), abs=1e-6)
    assert ctgpu.LCTSD(mc).make_rdm1() == pytest.approx(mc.make_rdm1(), abs=1e-6)


def test_the_state_of_a_gradient_is_not_that_of_its_method():
    method = ctgpu.LCTSD(averaged()).run()
    energy = method.e_tot
    method.nuc_grad_method().as_scanner(state=1)(FAR)
    method.nuc_grad_method(state=1).kernel()
    assert (method.root, method.e_tot) == (None, energy)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("conv_atol", 1e-9, "no setting 'conv_atol'"),
        ("root", 1, "belong to `base`"),
        ("unit", "Angstrom", "atomic units"),
        ("state", "each", "whole number"),
        ("displacement", 0, "above 0"),
    ],
)
def test_a_setting_without_effect_is_an_error(name, value, message):
    method = ctgpu.LCTSD(not_run())
    for derivative in (method.Gradients(), method.Gradients().as_scanner(), method.Hessian()):
        with pytest.raises(ctgpu.InputError, match=message):
            setattr(derivative, name, value)


def test_a_state_that_the_reference_lacks_is_an_error():
    with pytest.raises(ctgpu.InputError, match="root"):
        ctgpu.LCTSD(averaged()).nuc_grad_method(state=2).kernel()


def test_the_hessian_is_the_slope_of_pyscfs_gradient_away_from_a_minimum():
    mol = hydrogen("H 0.1 0 0; H 0.5 0.6 0.7", symmetry=True)
    method = ctgpu.LCTSD(mcscf.CASSCF(scf.RHF(mol).run(), 2, 2).run())
    scanner = plain().nuc_grad_method().as_scanner()

    def gradient(shift):
        return scanner(mol.atom_coords(unit="Angstrom") + shift * 0.52917721092)[1]

    rows = [(gradient(d) - gradient(-d)) / 2e-3 for d in 1e-3 * np.eye(6).reshape(6, 2, 3)]
    hessian = method.Hessian().kernel()
    assert hessian == pytest.approx(np.reshape(rows, (2, 3, 2, 3)).transpose(0, 2, 1, 3), abs=2e-5)
    modes = thermo.harmonic_analysis(mol, hessian)
    assert thermo.thermo(method, modes["freq_au"])["E_0K"][0] > method.e_tot


def test_the_attributes_are_the_options():
    attributes, keywords = typing.get_type_hints(ctgpu.LCTSD), typing.get_type_hints(Keywords)
    outputs = {"result", "e_tot", "e_corr", "e_states", "converged"}
    assert {name: x for name, x in attributes.items() if name not in outputs} == keywords
    method = ctgpu.LCTSD(None, preset="quick", lean=False)
    assert (method.quadratic, method.frozen, method.lean) == (True, "auto", False)
    assert typing.get_type_hints(ctgpu.scan)["options"] == typing.Unpack[Keywords]
