"""What a solve returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from html import escape
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctgpu._equations.diagnosis import Kept
from ctgpu._equations.effective import ActiveOperator, ActiveState
from ctgpu._equations.properties import Solution
from ctgpu._errors import ConvergenceError, InputError, is_integer
from ctgpu._expectation import DivergentSeriesError, expectation_values
from ctgpu._files.text import PathLike
from ctgpu._hamiltonian import EffectiveHamiltonian
from ctgpu._molecule.to_molden import save_orbitals
from ctgpu._reference.view.portrait import NaturalSet, Portrait
from ctgpu._reference.view.tables import orbital_facts, state_facts
from ctgpu._summary import summary

JSON_VERSION = 1
_SHOWN_AMPLITUDES = 5
_DEGENERATE = 1e-7


class NaturalCut(NamedTuple):
    """How many natural virtual orbitals, of all, had an occupation above the threshold."""

    threshold: float
    kept: int
    total: int


@dataclass(eq=False)
class OneBody:
    """The relaxed density over the basis and the dipole moment in e·bohr, once they are known."""

    density: NDArray[np.float64] | None = None
    dipole: NDArray[np.float64] | None = None
    compute: Callable[[OneBody], None] | None = None
    """Sets both, or raises an `InputError` that says why it cannot. A pickle leaves it out."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"compute": None}


@dataclass(frozen=True, eq=False)
class Details:
    """What the methods of a result work from. It holds no PySCF object and no device memory."""

    method: dict[str, Any]
    spaces: dict[str, int]
    labels: list[int]
    """The caller's orbital that is most like each working orbital."""
    kept: list[Kept]
    hamiltonian: ActiveOperator | None
    n_electrons: tuple[int, int]
    solution: Solution
    state: ActiveState
    """The reference, or what it has relaxed to."""
    label: str
    """The name of the method."""
    solves: tuple[Result | None, ...] = ()
    """With `root="each"`, the result of each state. The fields above are then the first one's."""
    doubtful: bool = False
    """Of one among those: whether it gave a warning."""
    numbers: Sequence[int] | None = None
    """What the user calls each of the caller's orbitals, if not its index."""
    numbering: str = "nearest reference orbitals, from 0"
    parts: Mapping[str, float] = field(default_factory=dict)
    """Named additive parts of the correlation energy, in the order in which they are shown."""
    natural_virtuals: NaturalCut | None = None
    one_body: OneBody = field(default_factory=OneBody)
    portrait: Portrait | None = None
    """The reference. It is set last, by `Result._portrayed`."""
    root: int | None = None
    """Which of the portrait's states was solved, if only one was."""


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `ctgpu.solve`. Energies are in hartree.

    Attributes:
        e_tot: The total energy. For several states it is their mean, with the reference's weights,
            or with equal ones if it has none.
        e_corr: The correlation energy beyond the reference, `e_tot - e_ref`.
        e_ref: The energy of the reference, rebuilt from its integrals and densities.
        e_unrelaxed: The energy before the reference is relaxed: `e_tot`, unless `relax` was set.
            With triples it is the L-CTSD(Q) energy, without them.
        e_states: The energy of each state, in the reference's order, or `(e_tot,)` for one state.
            With `root="each"` they come from a solve each, and one that failed is NaN. Otherwise
            they are eigenvalues of the one H̄ of a state average.
        converged: Whether the equations converged. It is false only in the `result` of a
            `ConvergenceError`.
        residual: The norm of the last residual; with `root="each"`, the largest.
        n_steps: Newton steps, with those that a checkpoint held; with `root="each"`, their sum.
        n_commutators: Terms of the series for H̄ and Jacobian products, which measure the work.
        backend: Where it ran, `"numpy"` or `"cuda"`.
        timings: Seconds for each stage, and their `"total"`.
    """

    e_tot: float
    e_corr: float
    e_ref: float
    e_unrelaxed: float
    e_states: tuple[float, ...]
    converged: bool
    residual: float
    n_steps: int
    n_commutators: int
    backend: str
    timings: dict[str, float] = field(repr=False)
    _details: Details = field(repr=False)
    _stats: dict[str, Any] = field(repr=False)

    @property
    def parts(self) -> dict[str, float]:
        """The corrections that `e_corr` includes, by name. The rest of it is plain L-CTSD.

        The names are `"quadratic"`, `"relaxation"`, `"pairs"`, `"triples"` and `"increment"`, as
        far as the method has them. With `root="each"` it is empty: see `state(k).parts`.
        """
        return {} if self._details.solves else {k: float(x) for k, x in self._details.parts.items()}

    def state(self, root: int) -> Result:
        """After `root="each"`, the result of one state, as `root=root` would have given it."""
        solves = self._details.solves
        if not solves and len(self.e_states) > 1:
            raise InputError('These states share one solve. Use root="each" to get one for each.')
        if not is_integer(root) or not 0 <= root < len(self.e_states):
            raise InputError(f"The states count from 0 to {len(self.e_states) - 1}, not {root!r}.")
        found = solves[root] if solves else self
        if found is None or not found.converged:
            raise ConvergenceError(f"The solve of state {root} failed.", found)
        return found

    def _hamiltonian(self) -> ActiveOperator:
        if self._details.solves:
            raise InputError(
                'With root="each" every state has its own H̄. Choose one with result.state(k).'
            )
        if self._details.hamiltonian is None:
            raise ConvergenceError("This solve did not converge, so it has no H̄ to use.", self)
        return self._details.hamiltonian

    def effective_hamiltonian(self) -> EffectiveHamiltonian:
        """H̄ in the active space. Its expectation value in the (relaxed) reference is `e_tot`."""
        h = self._hamiltonian()
        return EffectiveHamiltonian(
            h.constant, h.h.copy(), h.eri().copy(), len(h.h), self._details.n_electrons
        )

    def expectation(self, operator: ArrayLike) -> float | NDArray[np.float64]:
        """`<exp(-A) O exp(A)>` of a real, spin-free one-body operator, over all the electrons.

        `operator` is a matrix over the reference's basis (atomic orbitals for a PySCF object), or
        a stack of them such as `mol.intor("int1e_r")`, which gives an array.
        """
        self._hamiltonian()
        details = self._details
        try:
            values = expectation_values(operator, details.solution, details.state, self.backend)
        except DivergentSeriesError as error:
            raise ConvergenceError(str(error), self) from None
        return values if values.ndim else float(values)

    def make_rdm1(self) -> NDArray[np.float64]:
        """The relaxed one-body density over the atomic orbitals, summed over spin.

        It is the derivative of `e_tot` by the one-electron Hamiltonian, so its moments are those
        of a finite field. The first call takes a few times as long as the solve, and from then on
        `summary()` shows the dipole moment.
        """
        self._hamiltonian()
        known = self._details.one_body
        if known.density is None and known.compute is not None:
            known.compute(known)
        if known.density is None:
            raise InputError(
                "make_rdm1 needs the result of ctgpu.solve itself, and not a copy of it from a "
                "file or another process."
            )
        return known.density.copy()

    def transition_dipoles(self) -> NDArray[np.float64]:
        """`[i, j, xyz]`: the dipole `<i|μ|j>` between any two states of the reference, in e·bohr.

        It is that of the reference's own wavefunctions, whose signs are arbitrary. The diagonal has
        their dipole moments. It is NaN without atoms or CI vectors.
        """
        return self._portrait().dipoles.copy()

    def write_molden(self, path: PathLike) -> None:
        """Save the reference's orbitals for a viewer, with natural ones in the active space.

        The file also names its state and Hamiltonian, so `ctgpu run` can start from it.
        """
        shared = not self._details.solves and self._details.root is None
        save_orbitals(path, self._portrait(), self._natural(), self._details.root, shared)

    def plot_orbitals(self, path: PathLike) -> None:
        """Draw the active natural orbitals on one sheet: a `.png`, `.pdf` or `.svg` file."""
        from ctgpu._files.orbital_sheet import draw_orbitals  # slow to import
        from ctgpu._files.pictures import picture_format, save

        picture_format(path)
        portrait, natural = self._portrait(), self._natural()
        mol, orbitals = portrait.in_space("A picture of orbitals")
        if not len(portrait.active):
            raise InputError("This reference is one closed shell, so it has no active orbitals.")
        columns = orbitals[:, portrait.active] @ natural.rotation
        save(draw_orbitals(mol, columns, [x.as_dict() for x in portrait.shown(natural)]), path)

    def _portrait(self) -> Portrait:
        if self._details.portrait is None:
            raise InputError("This result does not hold its reference.")
        return self._details.portrait

    def _portrayed(self, portrait: Portrait, root: int | None) -> Result:
        """A copy that knows its reference, of which it is the state `root` or all."""
        solves = tuple(x and x._portrayed(portrait, k) for k, x in enumerate(self._details.solves))
        details = replace(self._details, portrait=portrait, root=root, solves=solves)
        return replace(self, _details=details)

    def _natural(self) -> NaturalSet:
        """The active natural orbitals. Of several solves, they are those of the mean density."""
        portrait, density = self._portrait(), self._details.state.d1
        if solves := self._details.solves:
            done = [
                (x._details.state.d1, w) for x, w in zip(solves, portrait.weights, strict=True) if x
            ]
            weights = [weight + 1e-12 for _, weight in done]
            density = np.average([d1 for d1, _ in done], axis=0, weights=weights)
        return portrait.natural(density)

    def _numbered(self, numbers: Sequence[int], numbering: str) -> Result:
        """A copy that calls the caller's orbital `i` by `numbers[i]`, as `numbering` explains."""
        solves = tuple(x and x._numbered(numbers, numbering) for x in self._details.solves)
        details = replace(self._details, numbers=numbers, numbering=numbering, solves=solves)
        return replace(self, _details=details)

    def _largest_amplitudes(self) -> list[dict[str, Any]]:
        labels, numbers = self._details.labels, self._details.numbers
        found = []
        for value, *sides in self._details.solution.amplitudes.largest(_SHOWN_AMPLITUDES):
            holes, particles = indices = [[labels[p] for p in side] for side in sides]
            shown = [[numbers[p] for p in side] for side in indices] if numbers else indices
            found.append({"from": holes, "to": particles, "value": value, "numbers": shown})
        return found

    @cached_property
    def _view(self) -> dict[str, Any]:
        """The orbitals and the states. Excitations are from the state that `lowest_state` picks."""
        view: dict[str, Any] = {
            "active_orbitals": [],
            "configurations": [],
            "states": [],
            "transition_dipoles": [],
        }
        if (portrait := self._details.portrait) is None:
            return view
        natural = self._natural()
        view |= orbital_facts(portrait, natural, self._details.root)
        if len(self.e_states) == 1:
            return view
        origin = lowest_state(self.e_states, self._details.solves)
        return view | state_facts(portrait, natural, self.e_states, origin)

    def summary(self, verbose: bool = False) -> str:
        """The largest amplitudes, the active orbitals, and the energy or the table of states.

        `verbose` adds the directions kept in each class, and the timings.
        """
        solves = self._details.solves
        doubtful = [
            k for k, x in enumerate(solves) if x and (x._details.doubtful or not x.converged)
        ]
        return summary(self._as_dict(), verbose, self._details.numbering, doubtful)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.summary())}</pre>"

    def _as_dict(self) -> dict[str, Any]:
        """For JSON. `docs/formats.md` describes it."""
        plain = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        details, cut = self._details, self._details.natural_virtuals
        dipole = None if details.solves else details.one_body.dipole
        occupations = np.linalg.eigvalsh(details.state.d1)[::-1].clip(0, 2)
        return {
            "format": "ctgpu result",
            "version": JSON_VERSION,
            **plain,
            "e_states": list(self.e_states),
            "parts": self.parts,
            "natural_virtuals": cut and cut._asdict(),
            "dipole": None if dipole is None else dipole.tolist(),
            "label": details.label,
            "method": details.method,
            "orbitals": details.spaces,
            "natural_occupations": occupations.tolist(),
            **deepcopy(self._view),
            "directions": [kept._asdict() for kept in details.kept],
            "largest_amplitudes": self._largest_amplitudes(),
            "solves": [solve and solve._as_dict() for solve in details.solves],
        }


def lowest_state(energies: Sequence[float], solves: Sequence[Result | None]) -> int:
    """The first of the lowest states. One that failed counts if its reference is the lowest.

    So no excitation energy is ever measured from an excited state in the ground state's place.
    """
    if solves:
        references = np.array([solve.e_ref if solve else np.inf for solve in solves])
        first = int(references.argmin()) if solves[0] else 0
        if not isfinite(energies[first]):
            return first
    return int(np.argmax(np.asarray(energies) < np.nanmin(energies) + _DEGENERATE))
