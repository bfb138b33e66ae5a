"""Gradients and Hessians in PySCF's manner, so that its optimisers and dynamics can drive them."""

from __future__ import annotations

from numbers import Real as Number
from typing import Any, Self

import numpy as np
from pyscf import gto, lib
from pyscf.grad.rhf import GradientsBase

from ctgpu._arrays import Real
from ctgpu._errors import InputError, is_integer
from ctgpu._options import checked
from ctgpu._structure.curvature import curvature
from ctgpu._structure.effort import Effort
from ctgpu._structure.surface import GRADIENT_STEP, Ledger, Surface

_SETTINGS = ("atmlst", "differences", "displacement", "max_memory", "mol", "state", "verbose")
_OF_PYSCF = ("base", "de", "e_tot", "stdout", "unit")


class _Note(Ledger):
    """Logs a turn to differences of energies in the middle of a Hessian."""

    def __init__(self, method: Any) -> None:
        super().__init__()
        self._method = method

    def gave_up(self, surface: Surface) -> None:
        super().gave_up(surface)
        lib.logger.note(self._method, Effort.of(surface).hessian_line())


class _Derivative(lib.StreamObject):
    """What gradients and Hessians share. An attribute that would have no effect is refused."""

    base: Any
    de: Real | None
    differences: bool
    displacement: Any
    state: int | None
    atmlst: Any
    _step: float | None = None

    def __init__(self, method: Any, state: int | None = None) -> None:
        self.__dict__.update(base=method, verbose=method.verbose, stdout=method.stdout, unit="au")
        self.__dict__.update(atmlst=None, de=None, displacement=self._step, max_memory=None)
        self.differences, self.state = False, state

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and name not in (*_SETTINGS, *_OF_PYSCF):
            raise InputError(
                f"{type(self).__name__} has no setting {name!r}. It has {', '.join(_SETTINGS)}, "
                "and the options of the solve belong to `base`."
            )
        if name == "displacement" and not (isinstance(value, Number) and 0 < float(value) <= 0.1):
            raise InputError(f"displacement must be above 0 and at most 0.1 bohr, not {value!r}.")
        if name == "state" and value is not None and not (is_integer(value) and value >= 0):
            raise InputError(f"state must be a whole number from 0, or None, not {value!r}.")
        if name == "differences" and not isinstance(value, bool | np.bool_):
            raise InputError(f"differences must be True or False, not {value!r}.")
        if name == "displacement" and isinstance(self, Gradients):
            self.differences = True
        if name == "unit" and not gto.mole.is_au(value):
            raise InputError(f"Derivatives are in atomic units, so unit cannot be {value!r}.")
        super().__setattr__(name, checked(name, value) if name == "max_memory" else value)

    @property
    def mol(self) -> gto.Mole:
        return self.base.mol

    @mol.setter
    def mol(self, mol: gto.Mole) -> None:
        self.base.mol = mol

    @property
    def converged(self) -> bool:
        """Whether there is a result. What does not converge raises an error."""
        return self.de is not None

    def reset(self, mol: gto.Mole | None = None) -> Self:
        self.base.reset(mol)
        self.de = None
        return self

    def _solved(self, **given: Any) -> Surface:
        """Take the arguments of `kernel` that were given, and solve at the centre."""
        self.set(**{name: value for name, value in given.items() if value is not None})
        self.de = None
        if self.atmlst is not None and not set(self.atmlst) <= set(range(self.mol.natm)):
            raise InputError(f"atmlst must list atoms from 0 to {self.mol.natm - 1}.")
        return self._method()._solved_surface(True, self.differences)

    def _method(self) -> Any:
        """`base`, or a copy of it if this object's settings make it another calculation."""
        own = {"root": self.state, "max_memory": self.max_memory}
        own = {name: x for name, x in own.items() if x not in (None, getattr(self.base, name))}
        return self.base.copy().set(**own) if own else self.base

    def _atoms(self) -> Any:
        return slice(None) if self.atmlst is None else np.asarray(self.atmlst, dtype=np.intp)


class Gradients(_Derivative, GradientsBase):
    """The gradient of an `LCTSD` object's `e_tot`.

    Attributes:
        base: The `LCTSD` object, whose options apply.
        state: The root of the reference, if it is not to be that of `base`.
        differences: Whether to take differences of energies even if there is an analytic gradient.
        displacement: Their step in bohr. Setting it sets `differences`.
        de: After `kernel()`, the gradient as `[atom, axis]` in Eh/bohr.
    """

    _step = GRADIENT_STEP

    def kernel(
        self, atmlst: Any = None, *, state: int | None = None, verbose: int | None = None
    ) -> Real:
        """Compute and return `de`, for all the atoms or for those in `atmlst`."""
        surface = self._solved(atmlst=atmlst, state=state, verbose=verbose)
        lib.logger.note(self, Effort.of(surface).gradient_line())
        self.de = surface.gradient(self.displacement)[self._atoms()]
        self._finalize()
        return self.de

    grad = kernel

    def as_scanner(self, state: int | None = None) -> GradientScanner:
        """A function from a molecule or a geometry to `(e_tot, gradient)`."""
        scanner = self if isinstance(self, GradientScanner) else GradientScanner(self)
        if state is not None:
            scanner.state = state
        return scanner


class GradientScanner(lib.GradScanner, Gradients):
    """Each call starts from the orbitals, state and amplitudes of the one before."""

    def __init__(self, gradients: Gradients) -> None:
        self.__dict__.update(vars(gradients), base=gradients._method().as_scanner())

    def __call__(self, mol_or_geom: Any, **settings: Any) -> tuple[float, Real]:
        self.base._place(mol_or_geom)
        gradient = self.kernel(**settings)
        return self.e_tot, gradient

    @property
    def state(self) -> int | None:
        return self.base.root

    @state.setter
    def state(self, root: int | None) -> None:
        self.base.root = root

    def _method(self) -> Any:
        return self.base.set(max_memory=self.max_memory or self.base.max_memory)


class Hessian(_Derivative):
    """The second derivatives of an `LCTSD` object's `e_tot`.

    Attributes:
        base: The `LCTSD` object, whose options apply.
        state: The root of the reference, if it is not to be that of `base`.
        differences: Whether to take differences of energies, and not of analytic gradients.
        displacement: The step in bohr. By default 0.005 for gradients, and 0.01 for energies.
        de: After `kernel()`, the Hessian as `[atom, atom, axis, axis]` in Eh/bohr².
    """

    def kernel(self, atmlst: Any = None, *, state: int | None = None) -> Real:
        """Compute and return `de`, for all the atoms or for those in `atmlst`."""
        surface, n = self._solved(atmlst=atmlst, state=state), self.mol.natm
        lib.logger.note(self, Effort.of(surface).hessian_line())
        surface.ledger = _Note(self)
        matrix = curvature(surface, self.displacement).hessian if n > 1 else np.zeros((3, 3))
        self.de = matrix.reshape(n, 3, n, 3).transpose(0, 2, 1, 3)[self._atoms()][:, self._atoms()]
        return self.de

    hess = kernel
