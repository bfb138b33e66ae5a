"""A PySCF reference of any kind, converged anew at other geometries."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.fci import direct_spin1, spin_op
from pyscf.mcscf import addons, casci
from scipy.spatial.transform import Rotation

from ctgpu._arrays import Index, Real
from ctgpu._carry.imprint import Imprint, Likeness, likeness
from ctgpu._carry.placement import placed, turn_onto
from ctgpu._carry.reconverge import copied, reconverged
from ctgpu._carry.transport import ao_rotation, most_like, to_lowdin, transport
from ctgpu._errors import ConvergenceError, InputError, is_integer
from ctgpu._molecule.mole import require_apart
from ctgpu._reference.adapters.from_pyscf import pyscf_source
from ctgpu._reference.frozen import frozen_columns
from ctgpu._reference.record import Reference
from ctgpu._reference.states import ci_states
from ctgpu._reference.view.portrait import portrait_of

_SAME_ENERGY, _SAME_ORBITALS = 1e-4, 0.999
_FIXED = ("get_hcore", "get_ovlp", "energy_nuc", "get_veff", "get_jk", "ao2mo")
_NO_ATOMS = "This reference has only integrals. Moving atoms needs a PySCF object with a molecule."
_SAME_PRINT = {"spin": 0, "energies": 1e-6, "populations": 5e-3}


def unlike(theirs: dict[str, Any], ours: dict[str, Any]) -> str:
    """How two fingerprints differ, or nothing if they are of one reference."""
    other = [
        name
        for name, tolerance in _SAME_PRINT.items()
        if np.shape(theirs.get(name, ())) != np.shape(ours[name])
        or not np.allclose(theirs[name], ours[name], rtol=0, atol=tolerance)
    ]
    return f"the {' and '.join(other)} of its reference" * bool(other)


@dataclass(frozen=True, eq=False)
class Site:
    """A tightly converged reference at one geometry. It shares nothing with the caller's."""

    reference: Any
    frozen: Index | None
    """The columns that L-CTSD leaves out, or `None` for the chemical core."""
    root: int | None = None
    """Where the state that is followed stands among the reference's."""
    likeness: Likeness = field(default_factory=Likeness)
    """With the site that this one was moved from."""

    @classmethod
    def of(cls, reference: Any, frozen: Any, root: Any = None) -> Site:
        """Check that the caller's reference defines a surface, and converge a copy of it."""
        if isinstance(reference, Reference):
            raise InputError(_NO_ATOMS)
        root = root if is_integer(root) else None
        source = pyscf_source(reference, root or 0)
        if source.mol is None:
            raise InputError(_NO_ATOMS)
        given = cls(reference, frozen_columns(frozen, source), root)
        if None in given.states:
            raise InputError(
                "The state is carried from one geometry to the next by its CI vector, and this "
                "reference has none. Use PySCF's FCI solver for the active space."
            )
        given._require_free_molecule()
        again = given.moved(given.mol.atom_coords())
        change = np.abs(np.subtract(again.reference.e_tot, reference.e_tot)).max()
        if change > _SAME_ENERGY or again.likeness.orbitals < _SAME_ORBITALS:
            raise InputError(
                "This reference cannot be reproduced from its molecule alone (the energy changes "
                f"by {change:.1e} Eh), so it is not defined at other geometries. Use a converged "
                "CASSCF or SCF, or a CASCI in the SCF's own orbitals, and freeze only canonical "
                "orbitals."
            )
        return again

    @property
    def mol(self) -> gto.Mole:
        return self.reference.mol

    @property
    def is_cas(self) -> bool:
        return isinstance(self.reference, casci.CASBase)

    @cached_property
    def states(self) -> list[Any]:
        """The CI states of a CAS object."""
        return ci_states(self.reference) if self.is_cas else []

    @property
    def energies(self) -> list[float]:
        """Of each state."""
        found = self.reference.e_states if self._is_average else self.reference.e_tot
        return np.ravel(found).tolist()

    @property
    def _is_average(self) -> bool:
        return isinstance(self.reference, addons.StateAverageMCSCFSolver)

    @property
    def spin(self) -> int:
        """2S of the state that is followed, or of the first."""
        if not self.is_cas:
            return abs(int(self.mol.spin))
        state = self.states[self.root or 0]
        return round(spin_op.spin_square0(state.ci, self.reference.ncas, state.n_electrons)[1]) - 1

    @property
    def irrep(self) -> str | None:
        """Of that state, if symmetry is in use."""
        if not (self.is_cas and self.mol.symmetry):
            return None
        return portrait_of(self.reference).irreps[self.root or 0]

    def fingerprint(self) -> dict[str, Any]:
        """Numbers that tell this reference from another of the same molecule and recipe.

        The populations are each atom's Löwdin share of the active orbitals, of the state's density
        in them and of the frozen orbitals.
        """
        imprint = self._imprint(np.eye(3))
        active = imprint.orbitals[:, imprint.n_core :]
        density = np.eye(active.shape[1])
        if self.is_cas:
            state = self.states[self.root or 0]
            density = direct_spin1.make_rdm1(state.ci, len(density), state.n_electrons)
        frozen = active[:, :0] if imprint.frozen is None else imprint.frozen
        shares = np.array(
            [x.sum(axis=1) for x in (active**2, active @ density * active, frozen**2)]
        )
        atoms = [shares[:, first:end].sum(axis=1) for *_, first, end in self.mol.aoslice_by_atom()]
        return {
            "spin": self.spin,
            "energies": self.energies,
            "populations": np.array(atoms).tolist(),
        }

    @property
    def spaces(self) -> list[Index]:
        """The columns of the core and of the active orbitals."""
        if self.is_cas:
            n_core, n_active = self.reference.ncore, self.reference.ncas
            return [np.arange(n_core), n_core + np.arange(n_active)]
        return [np.flatnonzero(np.rint(self.reference.mo_occ) == n) for n in (2, 1)]

    def _require_free_molecule(self) -> None:
        """Forces are found without shifts and turns, so the energy must not depend on those."""
        mf = self.reference._scf if self.is_cas else self.reference
        fixed = [name for name in _FIXED if name in vars(mf) or name in vars(self.reference)]
        if not fixed:
            rotation = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
            mol = placed(self.mol, self.mol.atom_coords() @ rotation.T + 0.4, rotation)
            other, u = copied(mf, mol), ao_rotation(self.mol, rotation)
            if np.allclose(u.T @ other.get_hcore() @ u, mf.get_hcore(), rtol=1e-7, atol=1e-6):
                return
        cause = f"{fixed[0]} was replaced on the object" if fixed else "it has an external field"
        raise InputError(
            f"This reference's Hamiltonian does not move with the molecule: {cause}. Build the "
            "reference at each geometry yourself, and call ctgpu.solve on it."
        )

    def moved(self, coordinates: Real) -> Site:
        """The reference at other coordinates in bohr, from these orbitals and states."""
        require_apart(coordinates * lib.param.BOHR)
        rotation = turn_onto(self.mol, coordinates)
        mol = placed(self.mol, coordinates, rotation)
        site = Site(reconverged(self.reference, self.states, mol), self.frozen)
        if None in site.states:
            raise ConvergenceError("A state of the reference has lost its spin at this geometry.")
        if self.frozen is not None and self.frozen.size:
            overlap, frozen = self._overlap(site), []
            for before, after in zip(self._inactive(), site._inactive(), strict=True):
                rows = np.intersect1d(self.frozen, before)
                frozen.append(after[most_like(overlap[:, after], [rows])[0]])
            site = replace(site, frozen=np.sort(np.concatenate(frozen)))
        found = likeness(self._imprint(rotation), site._imprint(np.eye(3)))
        return replace(site, root=found.root, likeness=found)

    def _inactive(self) -> tuple[Index, Index]:
        """The columns of the core and of the virtual orbitals."""
        every = np.arange(self.reference.mo_coeff.shape[1])
        return self.spaces[0], np.setdiff1d(every, np.concatenate(self.spaces))

    def _overlap(self, other: Site) -> Real:
        carried = transport(self.mol, other.mol) @ np.asarray(self.reference.mo_coeff)
        metric = other.mol.intor_symmetric("int1e_ovlp")
        return carried.T @ metric @ np.asarray(other.reference.mo_coeff)

    def _imprint(self, rotation: Real) -> Imprint:
        orbitals = to_lowdin(self.mol, rotation) @ np.asarray(self.reference.mo_coeff)
        return Imprint(
            orbitals=orbitals[:, np.concatenate(self.spaces)],
            n_core=len(self.spaces[0]),
            states=self.states,
            energies=self.energies,
            averaged=self._is_average,
            frozen=None if self.frozen is None else orbitals[:, self.frozen],
            root=self.root,
        )
