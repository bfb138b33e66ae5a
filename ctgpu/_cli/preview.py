"""The orbital spaces of a calculation that has not run yet, for its log and for a dry run."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import df
from scipy.optimize import linear_sum_assignment

from ctgpu._arrays import Index
from ctgpu._cli.flags import with_flags
from ctgpu._driver import dry_run
from ctgpu._molecule.cas import mixture_of
from ctgpu._molecule.description import describe, molecule_lines, reference_name
from ctgpu._molecule.mixture import ANY
from ctgpu._molecule.partition import Start, irrep_names
from ctgpu._molecule.recipe import Recipe
from ctgpu._options import Options
from ctgpu._reference.auxiliary import auxiliary_basis
from ctgpu._reference.eri.fine_fit import fine_basis, is_rule
from ctgpu._reference.frozen import Frozen, frozen_columns, settle


@dataclass(frozen=True, eq=False)
class Spaces:
    """What a reference will be, known before it is solved."""

    start: Start
    recipe: Recipe
    options: Options
    from_file: bool = False
    """Whether the orbitals that the flags count are a file's, and not those of an SCF."""

    def solved(self, start: Start, reference: Any) -> Spaces:
        """With the final orbitals, and the irreps that the lowest states turned out to have."""
        recipe = self.recipe
        if ANY in (recipe.mixture or "").lower() and hasattr(reference, "fcisolver"):
            recipe = replace(recipe, mixture=mixture_of(reference))
        return replace(self, start=start, recipe=recipe)

    @property
    def origin(self) -> str:
        return "the file's orbitals" if self.from_file else "SCF orbitals"

    def numbers(self) -> list[int]:
        """For each orbital of the reference, the number from 1 that `--active` knows it by.

        That is the orbital of the SCF or the file that is most like it, and no two share one.
        """
        start = self.start
        overlap = start.orbitals.T @ start.metric @ np.asarray(start.mf.mo_coeff)
        return (linear_sum_assignment(overlap**2, maximize=True)[1] + 1).tolist()

    @property
    def method(self) -> str:
        """Such as `CASSCF(6e, 6o)`."""
        cas = (sum(self.start.n_electrons), self.start.n_active)
        return reference_name(self.recipe, self.start.mf.mol.spin, cas)

    def frozen(self) -> Index | None:
        """The frozen columns, if they are given. Refuses now what the solve would refuse later."""
        yields = self.start.mol is None and self.options.is_preset("frozen")
        return frozen_columns(0 if yields else self.options.frozen, self.start)

    def _settled(self) -> Frozen:
        return settle(self.frozen(), self.start, self.start.fock(), lambda line: None)

    @cached_property
    def counts(self) -> dict[str, tuple[int, ...]]:
        """The number of orbitals in each space, by irrep."""
        start, irreps, columns = self.start, self.start.orbital_irreps, self.frozen()
        frozen = self._settled() if columns is None else Frozen(columns)
        turn = np.eye(len(irreps)) if frozen.turn is None else frozen.turn
        share = np.sum(turn[:, frozen.columns] ** 2, axis=1)
        spaces = np.digitize(np.arange(len(irreps)), [start.n_core, start.n_core + start.n_active])
        weights = [share, *((spaces == k) * (1 - share) for k in range(3))]
        size = len(irrep_names(start.mf.mol))
        return {
            name: tuple(np.rint(np.bincount(irreps, x, size)).astype(int).tolist())
            for name, x in zip(("frozen", "core", "active", "virtual"), weights, strict=True)
        }

    def as_dict(self) -> dict[str, Any]:
        mol, names, chosen = self.start.mf.mol, irrep_names(self.start.mf.mol), self.start.chosen
        known = mol.symmetry and self.start.irrep is not None and not self.recipe.mixture
        return {
            **describe(mol, self.recipe),
            "method": self.method,
            "states": self.recipe.states,
            "mixture": self.recipe.mixture,
            "group": mol.groupname if mol.natm else None,
            "state_symmetry": names[self.start.irrep or 0] if known else None,
            "active_orbitals": None if chosen is None else sorted(p + 1 for p in chosen),
            "auto_cas": self.start.choice and self.start.choice.as_dict(),
            "irreps": [names[irrep] for irrep in sorted(names)],
            **self.counts,
        }

    def text(self) -> str:
        data = self.as_dict()
        facts = [data["method"]]
        facts += [data["group"]] if data["group"] else []
        facts += [f"irrep {data['state_symmetry']}"] if data["state_symmetry"] else []
        facts += [f"{data['states']} states"] if data["states"] > 1 else []
        facts += [data["mixture"]] if data["mixture"] else []
        lines = [*molecule_lines(data), f"Reference: {', '.join(facts)}"]
        if data["active_orbitals"]:
            lines.append(
                f"Active, from {self.origin} {', '.join(map(str, data['active_orbitals']))}"
            )
        for line in self.start.choice.lines() if self.start.choice else ():
            lines += textwrap.wrap(
                with_flags(line), 100, subsequent_indent="  ", break_on_hyphens=False
            )
        shown = slice(None if len(data["irreps"]) > 1 else 0)
        rows = [("orbitals", "all", *data["irreps"][shown])]
        rows += [(name, sum(counts), *counts[shown]) for name, counts in self.counts.items()]
        lines += [f"  {row[0]:<9}" + "".join(f"{cell:>5}" for cell in row[1:]) for row in rows]
        return "\n".join(lines)

    def dry_run(self) -> tuple[str, dict[str, Any]]:
        """The spaces with the cost of the solve, as text and for JSON."""
        counts = self.counts
        if self.frozen() is not None:
            self._settled()  # for the warning that the solve would give
        estimate = dry_run.estimate_shape(
            counts["core"],
            counts["active"],
            counts["virtual"],
            self.options,
            n_fitting=self._n_fitting(),
            n_electrons=self.start.n_electrons,
        )
        data = {"reference": self.as_dict(), "estimate": estimate.as_dict()}
        return f"{self.text()}\n\n{estimate.text()}", data

    def _n_fitting(self) -> int:
        mol, wanted = self.start.mf.mol, self.options.density_fit
        if not wanted or not mol.natm:
            return 0
        if is_rule(wanted):
            return int(df.make_auxmol(mol, fine_basis(mol)).nao)
        if wanted is True and (own := vars(self.start.mf).get("with_df")):
            return int(own.get_naoaux())
        basis = (
            df.make_auxbasis(mol, mp2fit=True) if wanted is True else auxiliary_basis(wanted, mol)
        )
        return int(df.make_auxmol(mol, basis).nao)
