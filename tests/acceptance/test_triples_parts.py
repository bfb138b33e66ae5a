"""The triples of real molecules: a dense prototype's figures, invariances, and PySCF's (T)."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyscf import cc, gto, mcscf
from scipy.stats import ortho_group

from bench import molecules
from bench.curves import references
from bench.curves.catalogue import CURVES
from ctgpu._driver import pipeline
from ctgpu._equations.precision import DOUBLE
from ctgpu._equations.triples_energy import Triples, TriplesParts
from ctgpu._options import Options
from tests import data
from tests.as_if_large import as_if_large

QUICK = "oh/6-31g 1.8"


def parts_of(source, amplitudes=None, **options):
    """The triples of the L-CTSD(Q) amplitudes, or of those that a function of the problem gives."""
    found = []

    def evaluate(equations, y, problem):
        series, plans = equations.transformation, equations.plans
        t = series.t[DOUBLE]
        if amplitudes is not None:
            blocks = plans.amplitudes.t1.blocks + plans.amplitudes.t2.blocks
            for block, dense in zip(blocks, amplitudes(problem, plans.orbitals), strict=True):
                block.of(t[0])[:] = block.layout.from_dense(dense)
        triples = Triples(series.machine, series.bare, t, problem)
        found.append(TriplesParts.of(sum(map(triples.evaluate, triples.batches))))

    pipeline.run(source, Options.parse({"quadratic": True} | options), on_solved=evaluate)
    return found[0]


@cache
def point(key):
    name, x = key.split()
    if key == QUICK:
        return molecules.build(CURVES[name].recipe(float(x)))
    return references.reference(name, float(x))


@pytest.mark.parametrize(
    ("key", "figures"),
    [
        pytest.param(key, figures, id=key, marks=[] if key == QUICK else [pytest.mark.slow])
        for key, figures in data.load("triples").items()
    ],
)
def test_the_parts_match_the_prototype(key, figures):
    mc, frozen = point(key)
    assert mc.e_tot == pytest.approx(figures["casscf"], abs=1e-7)
    parts = parts_of(mc, frozen=frozen)
    assert_allclose(parts.by_active, figures["triples"], rtol=0, atol=5e-7)
    assert_allclose(parts.cumulant, figures["triples_cumulant"], rtol=0, atol=5e-7)


@pytest.mark.parametrize(("symmetry", "large"), [(True, False), (False, True)])
def test_the_amplitudes_of_ccsd_give_the_triples_of_ccsd_t(symmetry, large, monkeypatch):
    monkeypatch.setattr("ctgpu._equations.triples_energy.DAMPING", 0.0)
    atoms = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"
    mf = gto.M(atom=atoms, basis="6-31g", symmetry=symmetry, verbose=0).RHF().run(conv_tol=1e-12)
    ccsd = cc.CCSD(mf, frozen=1).run(conv_tol=1e-5)

    def amplitudes(problem, orbitals):
        overlap = mf.mo_coeff[:, 1:].T @ problem.metric @ problem.orbitals
        i = overlap[:4, orbitals.holes.positions(orbitals.all)]
        a = overlap[4:, orbitals.virtual.positions(orbitals.all)]
        doubles = np.einsum("ijab,aA,bB,iI,jJ->ABIJ", ccsd.t2, a, a, i, i, optimize=True)
        return a.T @ ccsd.t1.T @ i, doubles

    with as_if_large(["_equations.precision._MANY"] * large):
        found = parts_of(mf, amplitudes, frozen=1).total
    assert found == pytest.approx(ccsd.ccsd_t(), abs=1e-9)


@pytest.mark.thorough
def test_rotations_symmetry_and_the_spin_projection_change_nothing():
    def oxygen(symmetry):
        atoms = "O 0 0 0; O 0 0 1.3"
        mol = gto.M(atom=atoms, basis="6-31g", spin=2, symmetry=symmetry, verbose=0)
        return mol.ROHF().run(conv_tol=1e-12)

    def cas(mf, electrons, orbitals=None):
        mc = mcscf.CASCI(mf, 6, electrons).fix_spin_(ss=2, shift=1.0)
        mc.fcisolver.set(conv_tol=1e-13, lindep=1e-20, max_cycle=300)
        mc.canonicalization = False
        return mc.run(orbitals)

    symmetric = cas(oxygen("D2h"), (5, 3))
    plain = oxygen(False)
    turned, rng = np.array(symmetric.mo_coeff), np.random.default_rng(0)
    for space in (slice(2, 4), slice(4, 10), slice(10, None)):
        turned[:, space] = turned[:, space] @ ortho_group.rvs(
            len(turned.T[space]), random_state=rng
        )
    expected = parts_of(symmetric, frozen=2, conv_tol=1e-8)
    assert np.abs(expected.cumulant).min() > 1e-6
    for electrons in ((5, 3), (4, 4)):
        found = parts_of(cas(plain, electrons, turned), frozen=2, conv_tol=1e-8)
        assert_allclose(found.by_active, expected.by_active, rtol=0, atol=1e-8)
        assert_allclose(found.cumulant, expected.cumulant, rtol=0, atol=1e-8)
