"""Finding a minimum or a transition state of a surface with geomeTRIC."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgpu._arrays import Real
from ctgpu._errors import ConvergenceError, InputError, warn
from ctgpu._structure.constraints import Constraints
from ctgpu._structure.curvature import along
from ctgpu._structure.displacements import action, internal_motions, motions_by_irrep, usable_group
from ctgpu._structure.geometric_library import as_molecule, require_geometric, silenced
from ctgpu._structure.journal import Journal, Visit
from ctgpu._structure.surface import Surface

CRITERIA = {
    "convergence_energy": 1e-6,  # Eh
    "convergence_grms": 3e-5,  # Eh/bohr
    "convergence_gmax": 4.5e-5,
    "convergence_drms": 3e-4,  # ångström
    "convergence_dmax": 4.5e-4,
}
"""Tighter than geomeTRIC's own, as the frequency of a bond moves by 1 cm⁻¹ in 1e-4 Å."""
_CONSTRAINED = {"enforce": 0.1, "convergence_cmax": 1e-4}
"""Constraints are met exactly once they are near."""
_UPHILL = {"transition": True, "frequency": False, "trust": 0.03, "tmax": 0.1}
_STIFF = 0.5
"""In Eh/bohr²: the curvature that is claimed for motions that the search must not take."""
_SAME_GEOMETRY = 1e-8


@dataclass(frozen=True)
class Goal:
    """What an optimisation looks for."""

    transition_state: bool = False
    constraints: Constraints | None = None

    @property
    def name(self) -> str:
        return "transition state" if self.transition_state else "minimum"

    def stored(self) -> dict[str, Any]:
        """For an identity. That of a free minimum has nothing."""
        lines = self.constraints and self.constraints.lines
        entries = {"transition_state": self.transition_state, "constraints": lines}
        return {name: value for name, value in entries.items() if value}


def optimise(
    surface: Surface,
    goal: Goal,
    journal: Journal,
    most_steps: int,
    report: Callable[[int, Visit], None],
) -> bool:
    """Move `surface` to its goal, within the symmetry that both have, and say if it got there.

    `report` sees each geometry with its number from 0. Those that `journal` holds cost only their
    reference, which has to be carried along.
    """
    geometric = require_geometric()
    mol, count, operations = surface.site.mol, 0, surface.symmetry()
    start, held = mol.atom_coords().ravel(), goal.constraints
    if held is not None:
        operations = held.respected(mol, operations)
    uphill = _first_hessian(surface, operations, held is None) if goal.transition_state else None
    settings = geometric.params.OptParams(
        maxiter=most_steps,
        **CRITERIA,
        **(_CONSTRAINED if held else {}),
        **({} if uphill is None else _UPHILL),
    )
    if uphill is not None:
        settings.hess_data = uphill
    projector = np.mean([action(mol, operation) for operation in operations], axis=0)
    if held is not None:
        held.require_within_reach(start, projector)

    def evaluate(coordinates: Real, folder: str) -> dict[str, Any]:
        nonlocal count
        # Rounding errors must not grow until they break the symmetry.
        coordinates = (start + projector @ (coordinates - start)).reshape(-1, 3)
        surface.move(coordinates)
        known = journal.visits[count : count + 1]
        if not (known and np.abs(known[0].coordinates - coordinates).max() < _SAME_GEOMETRY):
            gradient = surface.gradient()
            journal.visits[count:] = [Visit(coordinates, surface.energy(), gradient)]
            journal.save()
        visit = journal.visits[count]
        report(count, visit)
        count += 1
        return {"energy": visit.energy, "gradient": visit.gradient.ravel().copy()}

    molecule = as_molecule(mol)
    engine = geometric.engine.Engine(molecule)
    engine.calc_new = evaluate
    with tempfile.TemporaryDirectory() as folder, silenced():
        internals = _internal_coordinates(geometric, molecule, held)
        try:
            geometric.optimize.Optimize(start.copy(), molecule, internals, engine, folder, settings)
        except geometric.errors.GeomOptNotConvergedError:
            return False
        except geometric.errors.Error as error:
            raise ConvergenceError(f"geomeTRIC cannot go on from this geometry: {error}") from None
        except ValueError as error:
            if "constrained optimization" not in str(error):
                raise
            raise ConvergenceError(
                "geomeTRIC cannot keep the constraints from this geometry on. Start nearer their "
                "values, or hold other coordinates"
            ) from None
    if held is not None:
        held.require_met(surface.site.mol.atom_coords().ravel(), start)
    if goal.transition_state and uphill is None and (order := _ways_down(surface)) != 1:
        warn(
            f"the lowest point of this symmetry has {order} imaginary modes, so it is no "
            "transition state. Start nearer the barrier, with less symmetry"
        )
    return True


def _internal_coordinates(geometric: Any, molecule: Any, held: Constraints | None) -> Any:
    build = geometric.internal.DelocalizedInternalCoordinates
    if held is None:
        return build(molecule, build=True)
    try:
        return build(molecule, build=True, constraints=held.coordinates, cvals=held.values)
    except (RuntimeError, ValueError, np.linalg.LinAlgError) as error:
        raise InputError(f"the constraints are not independent, or not defined: {error}") from None


def _first_hessian(surface: Surface, operations: list[Real], free: bool) -> Real | None:
    """The search climbs along its lowest mode, which must therefore keep the symmetry.

    There is none if the way down from a `free` molecule breaks the symmetry, as in H + H2 or in
    ammonia's inversion. The transition state is then the lowest point that has this symmetry.
    """
    motions = internal_motions(surface.site.mol, operations)
    hessian, rows = along(surface, [motions]).hessian, motions.reshape(len(motions), -1)
    if np.linalg.eigvalsh(hessian)[0] > 0:
        if free and len(operations) > 1 and _ways_down(surface):
            return None
        warn(
            "no motion that keeps the symmetry has a negative curvature at the first geometry, so "
            "the search climbs along the softest. A start nearer the barrier is safer"
        )
    return rows.T @ hessian @ rows + _STIFF * (np.eye(rows.shape[1]) - rows.T @ rows)


def _ways_down(surface: Surface) -> int:
    """How many vibrations have a negative curvature. Frequencies take the same displacements."""
    mol = surface.site.mol
    blocks = motions_by_irrep(mol, *usable_group(mol, surface.symmetry()))
    return int((np.linalg.eigvalsh(along(surface, list(blocks.values())).hessian) < 0).sum())
