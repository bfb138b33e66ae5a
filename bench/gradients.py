"""Write the tables of docs/validation/gradients.md: analytic derivatives against differences.

`accuracy` takes a few minutes. `cost` times benzene, and should have the machine to itself.
"""

from __future__ import annotations

import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto, mcscf, scf

import ctgpu
from bench import worker
from bench.curves import pages
from bench.curves.store import Store, command_line
from bench.molecules import benzene
from bench.timing import ALL_CORES, Record, environment
from ctgpu._carry.reconverge import copied
from ctgpu._carry.site import Site
from ctgpu._driver import pipeline
from ctgpu._driver.shelf import Shelf
from ctgpu._gradient.analytic import derivatives
from ctgpu._gradient.coverage import mean_field_of
from ctgpu._options import Options
from ctgpu._structure.displacements import internal_motions

STEP, FIELD = 0.01, 1e-3
"""In atomic units. The stencil has four points, so its error is of the fourth order in these."""
WATER = "O 0 0 0; H 0 0.75 0.62; H 0.1 -0.85 0.55"


def mean_field(atoms: str, basis: str = "6-31g", **more: Any) -> Any:
    """An RHF or ROHF object that has not been run."""
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0, **more))


def cas(mf: Any, orbitals: int, electrons: int, weights: tuple[float, ...] = ()) -> Any:
    """A CASSCF from the frontier orbitals. An average is over singlets."""
    mc = mcscf.CASSCF(mf.run(), orbitals, electrons)
    return (mc.fix_spin_(ss=0).state_average_(weights) if weights else mc).run()


def broken_ammonia() -> Any:
    """The two orbitals of the long bond, which are those of the triplet's unpaired electrons."""
    atoms = "N 0 0 0; H 0 0.8 0.65; H 0 -0.85 0.6; H 3.45 0.2 -0.55"
    start = mean_field(atoms, spin=2).run().mo_coeff
    return mcscf.CASSCF(mean_field(atoms), 2, 2).fix_spin_(ss=0).run(start)


class Example(NamedTuple):
    """A reference with no symmetry, and the options beside the chemical core."""

    title: str
    build: Callable[[], Any]
    options: dict[str, Any]


Q = {"quadratic": True}
EXAMPLES = [
    Example("H₂O/6-31G*, RHF", lambda: mean_field(WATER, "6-31g*").run(), {}),
    Example("H₂O, CAS(4,4), all electrons", lambda: cas(mean_field(WATER), 4, 4), {"frozen": 0}),
    Example(
        "NH₂ radical, ROHF, (Q)",
        lambda: mean_field("N 0 0 0; H 0 0.8 0.65; H 0.1 -0.9 0.6", spin=1).run(),
        Q,
    ),
    Example(
        "HCO radical, CAS(3,3), (Q)",
        lambda: cas(mean_field("C 0 0 0; O 0 0.1 1.19; H 0.2 0.9 -0.62", spin=1), 3, 3),
        Q,
    ),
    Example(
        "H₂CO in S₁, CAS(4,3) over two states, (Q)",
        lambda: cas(
            mean_field("C 0 0 0; O 0 0.03 1.33; H 0.3 0.93 -0.5; H 0.2 -0.95 -0.55"),
            3,
            4,
            (0.5, 0.5),
        ),
        Q | {"root": 1},
    ),
    Example(
        "ScH₂/3-21G, ROHF with X2C, (Q)",
        lambda: mean_field("Sc 0 0 0; H 0 0.9 1.55; H 0.1 0.85 -1.7", "3-21g", spin=1).x2c().run(),
        Q,
    ),
    Example(
        "AgOH/LANL2DZ with a core potential, RHF",
        lambda: mean_field(
            "Ag 0 0 0; O 0 0.1 2.05; H 0.2 1.0 2.35", "lanl2dz", ecp={"Ag": "lanl2dz"}
        ).run(),
        {},
    ),
    Example("NH₃ with one bond at 3.5 Å, CAS(2,2), (Q)", broken_ammonia, Q),
    Example(
        "H₂O, CAS(4,4), `tau_s=0.2`, `tau_d=0.02`, (Q)",
        lambda: cas(mean_field(WATER), 4, 4),
        Q | {"tau_s": 0.2, "tau_d": 0.02},
    ),
    Example(
        "H₂O₂, fitted CAS(2,2), `lean`, (Q)",
        lambda: cas(
            mean_field("O 0 0 0; O 0 0 1.6; H 0.93 0 -0.2; H -0.4 0.88 1.8").density_fit(), 2, 2
        ),
        Q | {"lean": True},
    ),
]


class Differences:
    """Derivatives of the energy at a site, from solves to a thousandth of the usual tolerance."""

    def __init__(self, site: Site, options: Options, shelf: Shelf) -> None:
        self.site, self.options, self.shelf = site, replace(options, conv_tol=1e-8), shelf

    def _slope(self, site_at: Callable[[float], Site], step: float) -> float:
        def energy(x: float) -> float:
            return pipeline.run(site_at(x * step).reference, self.options, shelf=self.shelf).e_tot

        return (8 * (energy(1) - energy(-1)) - energy(2) + energy(-2)) / (12 * step)

    def along(self, motion: np.ndarray) -> float:
        """By a displacement `[atom, axis]`."""
        centre = self.site.mol.atom_coords()
        return self._slope(lambda x: self.site.moved(centre + x * motion), STEP)

    def dipole(self, direction: np.ndarray) -> float:
        """One component, from a finite field."""
        mol, hcore = self.site.mol, self.site.reference.get_hcore()
        operator = np.tensordot(direction, mol.intor("int1e_r"), 1)

        def in_field(field: float) -> Site:
            reference = copied(self.site.reference, mol)
            mean_field_of(reference).get_hcore = lambda *_: hcore + field * operator
            return replace(self.site, reference=reference).moved(mol.atom_coords())

        return mol.atom_charges() @ mol.atom_coords() @ direction - self._slope(in_field, FIELD)


def compared(example: Example) -> Record:
    """The largest errors, at the default tolerance."""
    options = Options.parse({"frozen": "auto", "verbose": 0} | example.options)
    site, shelf = Site.of(example.build(), options.frozen, options.root), Shelf()
    found = derivatives(site.reference, options, shelf=shelf)
    differences, motions = Differences(site, options, shelf), internal_motions(site.mol, [])
    gradient = np.tensordot([differences.along(motion) for motion in motions], motions, 1)
    dipole = [differences.dipole(axis) for axis in np.eye(3)]
    details = found.result._details
    return {
        "force": float(np.abs(gradient).max()),
        "gradient": float(np.abs(found.gradient - gradient).max()),
        "dipole": float(np.abs(found.dipole - dipole).max()),
        "faded": sum(kept.faded for kept in details.kept),
        "occupations": np.linalg.eigvalsh(details.state.d1)[::-1].round(3).tolist(),
    }


def accuracy(store: Store) -> str:
    """Every component of the gradient and of the dipole moment."""
    rows = []
    for example in EXAMPLES:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ctgpu.CTWarning)
            record = store.get(f"derivatives {example.title}", partial(compared, example))
        print(example.title, record, flush=True)
        errors = (f"{1e6 * record[name]:.2f}" for name in ("gradient", "dipole"))
        rows.append([example.title, record["faded"], f"{record['force']:.3f}", *errors])
    header = ["", "fading directions", "largest force", "gradient error", "dipole error"]
    return pages.table(header, rows)


def measured(task: str) -> Record:
    """In a process of its own, so that the peak of memory is this task's."""
    mc, frozen = benzene(symmetry=False)
    options = Options.parse({"frozen": frozen, "quadratic": True, "verbose": 0})
    start = perf_counter()
    {"solve": pipeline.run, "gradient": derivatives}[task](mc, options)
    return {"seconds": perf_counter() - start, "bytes": worker._peak_bytes()}


def cost(store: Store) -> str:
    """Benzene/cc-pVDZ in CAS(6,6) with no symmetry, from a converged reference."""

    def apart(task: str) -> Record:
        code = f"import json, bench.gradients as b; print(json.dumps(b.measured({task!r})))"
        how = {
            "cwd": Path(__file__).parents[1],
            "env": environment(ALL_CORES),
            "stdout": subprocess.PIPE,
        }
        return json.loads(subprocess.run([sys.executable, "-c", code], check=True, **how).stdout)

    benzene(symmetry=False)  # this fills the cache
    solve, both = (store.get(f"benzene {x}", partial(apart, x)) for x in ("solve", "gradient"))
    rows = [
        [name, f"{record['seconds']:.0f}", f"{record['bytes'] / 1e9:.2f}"]
        for name, record in (("energy", solve), ("energy and gradient", both))
    ]
    rows.append(["ratio", *(f"{both[name] / solve[name]:.2f}" for name in ("seconds", "bytes"))])
    return pages.table(["", "seconds", "peak GB"], rows)


def main() -> None:
    parts = {"accuracy": accuracy, "cost": cost}
    chosen, store, docs = command_line(__doc__, list(parts))
    for part in chosen:
        pages.fill(docs / "validation" / "gradients.md", part, parts[part](store))


if __name__ == "__main__":
    main()
