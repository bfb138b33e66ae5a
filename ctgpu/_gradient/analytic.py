"""The analytic gradient and the relaxed density, from the solve to the derivative integrals."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyscf.grad import rhf

from ctgpu._arrays import Index, Real
from ctgpu._backends.base import Array
from ctgpu._driver import pipeline
from ctgpu._driver.log import Log
from ctgpu._equations.effective import turned
from ctgpu._equations.slabs import FittedVirtuals
from ctgpu._equations.system import Equations
from ctgpu._errors import CTWarning
from ctgpu._gradient.active_bars import ActiveBars
from ctgpu._gradient.coverage import (
    UncoveredError,
    density_obstacle,
    mean_field_of,
    obstacle,
    require_molecular,
)
from ctgpu._gradient.exact_forces import ExactDensity, Separable
from ctgpu._gradient.fitted_forces import FittedDensity, WorkingFactors, fitting_molecule
from ctgpu._gradient.footprint import require_memory
from ctgpu._gradient.integral_bars import IntegralBars
from ctgpu._gradient.multipliers import multipliers, refined
from ctgpu._gradient.response import RelaxedDensities, Response
from ctgpu._gradient.reversal import Varied
from ctgpu._gradient.sweep import swept
from ctgpu._gradient.tape import Tape
from ctgpu._options import Options
from ctgpu._reference.adapters.from_pyscf import pyscf_source
from ctgpu._reference.eri.repulsion import Direct, Fitted, Stored
from ctgpu._reference.eri.working import ExactIntegrals, FittedIntegrals
from ctgpu._reference.problem import Problem
from ctgpu._result import Result

_SLACK, _NOISE = 10, 1e-6
"""The Lagrangian must be stationary to so many times the errors of its equations, plus this."""


class Derivatives(NamedTuple):
    """A solve, and the derivatives of its energy in atomic units."""

    result: Result
    gradient: Real
    """`[atom, axis]`."""
    dipole: Real
    """With the nuclei, about the origin of the coordinates."""
    density: Real
    """The relaxed one-body density over the basis, summed over spin."""


def derivatives(reference: Any, options: Options, **how: Any) -> Derivatives:
    """Solve and differentiate. `how` goes to `pipeline.run`.

    Raises:
        UncoveredError: For an `obstacle`, or for one that shows only now. Differences may serve.
    """
    if reason := obstacle(reference, options):
        raise UncoveredError(reason)
    work = _Differentiation(reference, options, with_gradient=True)
    result = pipeline.run(reference, options, on_solved=work, **how)
    known = result._details.one_body
    known.density, known.dipole = work.density, dipole(reference.mol, work.density)
    return Derivatives(result, work.gradient, known.dipole, known.density)


def relaxed_density(reference: Any, options: Options, **how: Any) -> Real:
    """Solve, and return the derivative of the energy by the one-electron Hamiltonian."""
    if reason := density_obstacle(reference, options):
        raise UncoveredError(reason)
    work = _Differentiation(reference, options, with_gradient=False)
    pipeline.run(reference, options, on_solved=work, **how)
    return work.density


def dipole(mol: Any, density: Real) -> Real:
    """That of the nuclei and a density, in atomic units and about the origin."""
    with mol.with_common_orig((0, 0, 0)):
        moments = mol.intor_symmetric("int1e_r")
    return mol.atom_charges() @ mol.atom_coords() - np.tensordot(moments, density)


class _Differentiation:
    """Is handed the converged equations. All ranks take part, and all get the answer."""

    density: Real
    gradient: Real

    def __init__(self, reference: Any, options: Options, with_gradient: bool) -> None:
        self.reference, self.options, self.with_gradient = reference, options, with_gradient

    def __call__(self, equations: Equations, y: Array, problem: Problem) -> None:
        machine, team, options = equations.machine, equations.machine.team, self.options
        log = Log(self.reference, options.verbose, silent=team.rank > 0).note
        with machine.clock("gradient"):
            with team.together(), warnings.catch_warnings():
                warnings.simplefilter("ignore", CTWarning)  # the solve has given them
                self.source = pyscf_source(self.reference, None)
                root = options.root if isinstance(options.root, int | np.integer) else 0
                if self.with_gradient:
                    require_molecular(self.source)
                require_memory(equations, problem, options)
                if team.rank == 0:  # the problem is in the orbitals of that rank's reference
                    self.response = Response(self.source, problem, int(root))
                correlated = self._density_of(problem, equations)
            has_ci = team.on_first(lambda: bool(self.response.varied))
            self.tolerance = refined(equations, y, options.conv_tol, log)
            fock_bar, bars = self._swept(equations, y, problem, correlated, has_ci, log)
            moved = np.sum(team.gather(correlated.orbital_derivative()), axis=0)
            relaxed = team.on_first(lambda: self._relaxed(fock_bar, moved, bars))
            log(f"  the Lagrangian is stationary to {relaxed.asymmetry:.1e}")
            self.density = relaxed.one_body
            if self.with_gradient:
                assert isinstance(problem.integrals, ExactIntegrals | FittedIntegrals)
                symmetry = problem.integrals.symmetry.permutations
                with team.together():
                    share = self._forces(correlated, relaxed if team.rank == 0 else None, symmetry)
                self.gradient = np.sum(team.gather(share), axis=0)

    def _density_of(self, problem: Problem, equations: Equations) -> ExactDensity | FittedDensity:
        """An empty density for the integrals of the correlation."""
        mol, repulsion = self.source.mol, self.source.repulsion
        if isinstance(problem.integrals, FittedIntegrals):
            return FittedDensity(mol, fitting_molecule(problem.integrals.build().with_df))
        assert isinstance(repulsion, Stored | Direct)
        return ExactDensity(mol, repulsion, problem.orbitals, equations.plans.orbitals)

    def _swept(
        self,
        equations: Equations,
        y: Array,
        problem: Problem,
        correlated: ExactDensity | FittedDensity,
        has_ci: bool,
        log: Callable[[str], None],
    ) -> tuple[Real, list[Real]]:
        """Fill the density. Returns the bars of the Fock matrix and of the active densities."""
        machine, plans, options = equations.machine, equations.plans, self.options
        tape = Tape(equations, y, self.tolerance / 2)
        z = multipliers(tape, self.tolerance, log)
        target: ExactDensity | WorkingFactors
        if isinstance(correlated, FittedDensity):
            assert isinstance(plans.virtuals, FittedVirtuals) and plans.shape.fitting is not None
            target = WorkingFactors(correlated, problem.orbitals, plans.orbitals)
            target.turns = machine.team.share(target.adapted(plans.shape.fitting))
            flat = np.concatenate([target.block(block.layout) for block in plans.virtuals.blocks])
            virtuals = [machine.backend.upload(flat.astype(tape.dtype, copy=False))]
        else:
            target, virtuals = correlated, None
        varied = [x for x in Varied if x is not Varied.DENSITIES or has_ci]
        bars = swept(tape, z, varied, virtuals=virtuals)
        active = ActiveBars(tape, problem, options).gathered(y, z, bars) if has_ci else []
        del tape
        integrals = IntegralBars(machine, plans, bars["c_bar"], bars["virtuals_bar"])
        integrals.add_to(target)
        if isinstance(target, WorkingFactors):
            target.hand_over()
        c = problem.orbitals
        return c @ integrals.fock() @ c.T, [turned(x, problem.active_rotation) for x in active]

    def _relaxed(self, fock_bar: Real, moved: Real, bars: list[Real]) -> RelaxedDensities:
        relaxed = self.response.relaxed(fock_bar, moved, bars, self.tolerance / 10)
        if not relaxed.asymmetry < _SLACK * (self.tolerance + self.response.error) + _NOISE:
            raise UncoveredError(
                "the energy depends on a choice of orbitals that the reference leaves open "
                f"(by {relaxed.asymmetry:.1e} Eh per radian)"
            )
        return relaxed

    def _forces(
        self,
        correlated: ExactDensity | FittedDensity,
        relaxed: RelaxedDensities | None,
        symmetry: Index,
    ) -> Real:
        """(L9) This rank's share of the gradient. One rank has the `relaxed` densities."""
        mol, repulsion = self.source.mol, self.source.repulsion

        def forces(density: ExactDensity | FittedDensity, separable: Separable | None) -> Real:
            if isinstance(density, FittedDensity):
                return density.forces(separable)
            return density.forces(separable, symmetry)

        if relaxed is None:
            return forces(correlated, None)
        own = correlated
        if isinstance(repulsion, Fitted):
            auxmol = fitting_molecule(repulsion.with_df)
            assert isinstance(correlated, FittedDensity)
            if not _same_functions(auxmol, correlated.auxmol):
                own = FittedDensity(mol, auxmol)
        elif isinstance(correlated, FittedDensity):
            own = ExactDensity(mol, Direct(mol), np.zeros((mol.nao, 0)), None)
        gradient = forces(own, relaxed.separable)
        if own is not correlated:
            gradient += forces(correlated, None)
        mf = mean_field_of(self.reference)
        by_atom, overlap = rhf.Gradients(mf).hcore_generator(mol), mol.intor("int1e_ipovlp")
        for atom, (*_, start, stop) in enumerate(mol.aoslice_by_atom()):
            gradient[atom] += np.tensordot(by_atom(atom), relaxed.one_body)
            gradient[atom] += 2 * np.tensordot(overlap[:, start:stop], relaxed.weighted[start:stop])
        return gradient + rhf.grad_nuc(mol)


def _same_functions(first: Any, second: Any) -> bool:
    return all(np.array_equal(getattr(first, x), getattr(second, x)) for x in ("_bas", "_env"))
