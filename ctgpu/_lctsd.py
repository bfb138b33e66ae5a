"""`solve` in PySCF's manner."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
from pyscf import gto, lib

from ctgpu._arrays import Real
from ctgpu._carry.reconverge import copied, is_unsolved, solved
from ctgpu._density import with_density
from ctgpu._driver.pipeline import run
from ctgpu._errors import ConvergenceError, InputError
from ctgpu._files.basis_sets import no_eval
from ctgpu._files.text import PathLike
from ctgpu._options import DECLARED, Keywords, Options, checked
from ctgpu._result import Result
from ctgpu._structure import protocols
from ctgpu._structure.surface import Surface, site_options

_OUTPUTS = ("result", "e_tot", "e_corr", "e_states", "converged")


class LCTSD:
    """`solve` as a PySCF method: `LCTSD(mc).set(frozen=2).run().e_tot`.

    Every option of `solve` is an attribute, and is checked when it is set. The outputs below are
    `None` before a run. After a `ConvergenceError` they are those of the last step.

    Args:
        mc: A PySCF CASSCF, CASCI, RHF or ROHF object that has been run, or a `Reference`. It is
            never changed.
        **options: Those of `solve`.

    Attributes:
        result: The `Result` of the last run.
        e_tot: Its total energy, in hartree.
        e_corr: Its correlation energy beyond the reference.
        e_states: The energy of each of its states.
        converged: Whether it converged; `False` before a run.

    Example:
        >>> from pyscf.geomopt.geometric_solver import optimize
        >>> method = ctgpu.LCTSD(mc, frozen="auto")  # doctest: +SKIP
        >>> energy = method.kernel()  # doctest: +SKIP
        >>> relaxed_molecule = optimize(method)  # doctest: +SKIP
    """

    result: Result
    e_tot: float
    e_corr: float
    e_states: tuple[float, ...]
    converged: bool

    # The options, as type checkers see them. A test holds these equal to `Keywords`.
    preset: str | None
    backend: str
    frozen: int | Sequence[int] | str | None
    root: int | str | None
    quadratic: bool
    triples: bool
    natural_virtuals: bool | float | None
    lean: bool
    decomposition: str
    truncation: str
    tau_s: float | None
    tau_d: float | None
    overlap: str
    contraction: str
    singles: bool
    density_fit: bool | str | dict[str, Any] | None
    relax: str | None
    conv_tol: float
    max_steps: int
    max_memory: float | None
    checkpoint: PathLike | None
    comm: Any
    verbose: int | None

    def __init__(self, mc: Any, **options: Unpack[Keywords]) -> None:
        self._mc = mc
        self._given: dict[str, Any] = {}
        self._mol: gto.Mole | None = None
        """Where this method stands, once it has left its reference. `_mc` is then its own copy."""
        self._kept: Surface | None = None
        self._keep(None)
        self.set(verbose=None).set(**options)

    if not TYPE_CHECKING:  # a checker would take these to allow any name

        def __setattr__(self, name, value):
            if name.startswith("_") or name in (*_OUTPUTS, "mol"):
                super().__setattr__(name, value)
            else:
                self.set(**{name: value})

        def __getattr__(self, name):
            if name not in DECLARED:
                raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
            if name in self._given:
                return self._given[name]
            try:
                return getattr(self._options(), name)
            except InputError:  # options may disagree until the run
                return getattr(Options, name)

        def __dir__(self):
            return [*super().__dir__(), *DECLARED]

    @property
    def mol(self) -> gto.Mole:
        """The molecule, if the reference has one. Setting it is `reset(mol)`."""
        return getattr(self._mc, "mol", None) if self._mol is None else self._mol

    @mol.setter
    def mol(self, mol: gto.Mole) -> None:
        self.reset(mol)

    @property
    def stdout(self) -> Any:
        """Where the log goes: the reference's stream."""
        return getattr(self._mc, "stdout", sys.stdout)

    def _keep(self, result: Result | None) -> None:
        vars(self).update({name: getattr(result, name, None) for name in _OUTPUTS})
        vars(self).update(result=result, converged=bool(result and result.converged))

    def _attempt(self, solve: Callable[[], Result]) -> None:
        self._keep(None)
        try:
            self._keep(solve())
        except ConvergenceError as error:
            self._keep(error.result)
            raise

    def _options(self) -> Options:
        return Options.parse(self._given)

    def set(self, **options: Unpack[Keywords]) -> Self:
        """Change options."""
        for name, value in options.items():
            checked(name, value)
        if options.get("verbose", 0) is None:  # PySCF's drivers log through this attribute
            options["verbose"] = getattr(self._mc, "verbose", lib.logger.NOTE)
        self._given = {**self._given, **options}
        return self

    def run(self, **options: Unpack[Keywords]) -> Self:
        """Change options, then solve and set the outputs."""
        self.set(**options)
        if self._mol is None:
            chosen = self._options()
            self._attempt(lambda: with_density(run(self._mc, chosen), self._mc, chosen))
        else:
            self._solved_surface(precise=False)
        return self

    def kernel(self) -> float:
        """Solve, and return the total energy."""
        return self.run().e_tot

    def make_rdm1(self) -> Real:
        """The relaxed one-body density of `result`, after a run if there has been none."""
        return (self if self.converged else self.run()).result.make_rdm1()

    def copy(self) -> Self:
        """A method that shares the reference with this one, and is otherwise independent."""
        twin = copy.copy(self)
        twin._kept = copy.copy(self._kept)
        return twin

    def reset(self, mol: gto.Mole | None = None) -> Self:
        """Forget the outputs. With the same molecule at another geometry, later runs are there."""
        if mol is not None:
            own = self._require_molecule("Another geometry")
            _require_same_molecule(own, mol)
            if self._mol is None:  # the caller may go on to move the molecule of the reference
                self._mc = copied(self._mc, own.copy())
            self._mol = mol
        self._keep(None)
        return self

    def as_scanner(self) -> Scanner:
        """A copy that is a function from a molecule, or a geometry in its unit, to `e_tot`.

        Each call converges a copy of the reference anew, from the orbitals, state and amplitudes
        of the call before. A `root` is followed by its character. A reference that changes
        character gives a `CTWarning`.
        """
        if isinstance(self, Scanner):
            return self
        scanner: Scanner = lib.view(self.copy(), Scanner)
        if _has_atoms(self.mol):
            scanner.reset(self.mol.copy())._keep(self.result)
        return scanner

    def nuc_grad_method(self, state: int | None = None) -> protocols.Gradients:
        """An object whose `kernel()` gives the nuclear gradient of `e_tot`, in Eh/bohr.

        It works as PySCF's gradients do, also with `pyscf.geomopt` and `pyscf.md`. `state` takes
        the place of `root`. It is analytic where it can be, and otherwise by differences.
        """
        self._require_molecule("A gradient")
        return protocols.Gradients(self, state)

    Gradients = nuc_grad_method

    def Hessian(self, state: int | None = None) -> protocols.Hessian:
        """An object whose `kernel()` gives the Hessian as `[atom, atom, axis, axis]`, in Eh/bohr².

        That is the layout of `pyscf.hessian.thermo.harmonic_analysis`.
        """
        self._require_molecule("A Hessian")
        return protocols.Hessian(self, state)

    def _require_molecule(self, subject: str) -> gto.Mole:
        if not _has_atoms(self.mol):
            raise InputError(f"{subject} needs a PySCF reference, which has a molecule.")
        return self._mc.mol

    def _surface(self, precise: bool, differences: bool) -> Surface:
        options = self._options()
        if self._kept is not None:
            surface = self._kept.with_options(options, precise, differences)
        else:
            reference = solved(self._mc) if is_unsolved(self._mc) else self._mc
            surface = Surface(reference, options, precise, differences)
        if self._mol is not None:
            _require_same_molecule(self._mc.mol, self._mol)
            self._kept = surface
            surface.move(self._mol.atom_coords())
        return surface

    def _solved_surface(self, precise: bool, differences: bool = False) -> Surface:
        self._keep(None)
        surface = self._surface(precise, differences)
        site = surface.site
        chosen = site_options(site, surface.options)
        self._attempt(lambda: with_density(surface.solve(), site.reference, chosen))
        return surface


class Scanner(lib.SinglePointScanner, LCTSD):
    """What `LCTSD.as_scanner` returns. Its `mol` and its outputs are those of the latest call."""

    def __call__(self, mol_or_geom: Any) -> float:
        self._place(mol_or_geom)
        return self.kernel()

    def _place(self, given: Any) -> None:
        """Go to a molecule, or to whatever `Mole.set_geom_` takes."""
        self._require_molecule("A scanner")
        if not isinstance(given, gto.Mole):
            moved = self.mol.copy()
            try:
                if isinstance(given, np.ndarray) and given.shape != (moved.natm, 3):
                    raise ValueError(f"its shape is {given.shape}, not ({moved.natm}, 3)")
                with no_eval(), lib.temporary_env(moved, verbose=0):
                    moved.symmetry, moved.symmetry_subgroup = False, None
                    given = moved.set_geom_(given)
            except (LookupError, RuntimeError, TypeError, ValueError) as error:
                raise InputError(
                    f"This is neither a molecule nor a geometry of one: {error}"
                ) from None
        self.reset(given)


def _has_atoms(mol: Any) -> bool:
    return isinstance(mol, gto.Mole) and mol.natm > 0


def _require_same_molecule(mol: gto.Mole, given: Any) -> None:
    if not _has_atoms(given):
        raise InputError(f"mol must be a built PySCF molecule, not {given!r}.")
    facts = {
        "atoms": lambda x: x.elements,
        "charge": lambda x: x.charge,
        "spin": lambda x: x.spin,
        "basis": lambda x: (
            x.cart,
            [(x.bas_exp(s).tolist(), x.bas_ctr_coeff(s).round(8).tolist()) for s in range(x.nbas)],
        ),
        "core potentials": lambda x: (x.nelectron, x._env[x._ecpbas[:, gto.PTR_COEFF]].tolist()),
    }
    for name, read in facts.items():
        if read(given) != read(mol):
            raise InputError(
                f"Only the geometry can change, and this molecule differs in its {name}. Make a "
                "reference and a scanner for it."
            )
    if not np.isfinite(given.atom_coords()).all():
        raise InputError("The geometry holds a number that is not finite.")
