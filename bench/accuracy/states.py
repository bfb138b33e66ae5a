"""Several states from one transformation, against FCI."""

from __future__ import annotations

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import fci, gto, mcscf, scf
from pyscf.data.nist import HARTREE2EV

from bench import molecules
from bench.curves import pages
from bench.curves.catalogue import ch2_singlet
from bench.curves.pages import milli, number
from bench.curves.references import full_ci
from bench.curves.store import Store

LIF_POINTS = (1.6, 2.4, 2.8, 3.2, 3.6, 4.4)
CH2_SECTORS = (("B1", 2, 1), ("A1", 0, 2), ("B1", 0, 1))
"""The irrep, 2S and the number of roots."""
Variants = dict[str, dict[str, Any]]


def _converged(mc: Any, core: dict[str, int], active: dict[str, int]) -> Any:
    mc.set(conv_tol=1e-10, max_cycle_macro=200)
    mc.kernel(mcscf.sort_mo_by_irrep(mc, mc._scf.mo_coeff, active, core))
    if not mc.converged:
        raise RuntimeError(f"the state-averaged CASSCF of {mc.mol.atom} did not converge")
    return mc


@cache
def lif(r: float, n: int = 2) -> molecules.Reference:
    """The ``n`` lowest ¹Σ⁺ states in CAS(2,n) and 6-31G, with F 1s 2s and Li 1s frozen."""
    mol = gto.M(atom=f"Li 0 0 0; F 0 0 {r}", basis="6-31g", symmetry="C2v", verbose=0)
    mf = scf.RHF(mol).set(chkfile=None, irrep_nelec={"A1": 8, "B1": 2, "B2": 2}, level_shift=0.2)
    mc = mcscf.CASSCF(mf.run(max_cycle=200), n, 2)
    mc.fcisolver.wfnsym = "A1"
    mc.fix_spin_(ss=0, shift=1.0).state_average_([1 / n] * n)
    return _converged(mc, {"A1": 3, "B1": 1, "B2": 1}, {"A1": n}), 3


@cache
def methylene(n_active: int) -> molecules.Reference:
    """The states of ``CH2_SECTORS`` with equal weights, in CAS(2,2) or CAS(6,6)."""
    recipe = ch2_singlet(102)
    mf = scf.RHF(molecules.molecule(recipe)).run(chkfile=None)
    solvers = []
    for irrep, spin, roots in CH2_SECTORS:
        solver = fci.direct_spin1_symm.FCI(mf.mol)
        solver.wfnsym, solver.spin, solver.nroots = irrep, spin, roots
        solvers.append(fci.addons.fix_spin(solver, shift=1.0, ss=spin / 2 * (spin / 2 + 1)))
    mc = mcscf.CASSCF(mf, n_active, n_active)
    mcscf.state_average_mix_(mc, solvers, [0.25] * 4)
    if n_active == 2:
        return _converged(mc, {"A1": 2, "B2": 1}, {"A1": 1, "B1": 1}), 1
    return _converged(mc, recipe.core, recipe.active), 1


def _energies(
    store: Store, label: str, build: Any, sectors: Any, more: Variants
) -> dict[str, np.ndarray]:
    """The energies of the states by each method, with NaN where it did not converge."""

    def exact() -> list[float]:
        return np.hstack([full_ci(*build(), *sector).e_tot for sector in sectors]).tolist()

    found = {
        "FCI": store.get(f"{label} FCI", exact, ours=False),
        "CASSCF": store.get(f"{label} CASSCF", lambda: list(build()[0].e_states), ours=False),
    }
    count = len(found["FCI"])
    for name, options in ({"`e_states`": {}} | more).items():
        found[name] = store.solve(label, build, **options)["states"] or [None] * count
    found["`root=k`"] = [store.solve(label, build, root=k)["energy"] for k in range(count)]
    return {name: np.array(energies, float) for name, energies in found.items()}


def _cell(value: float, digits: int = 1) -> str:
    return number(value if np.isfinite(value) else None, digits)


def _lif_point(store: Store, r: float) -> dict[str, np.ndarray]:
    """The two lowest energies by each method. The last has a reference of its own."""
    more = {"`e_states`, `tau_s=0.3`": {"tau_s": 0.3}}
    found = _energies(store, f"lif {r:g}", partial(lif, r), [("A1", 0, 2)], more)
    three = store.solve(f"lif {r:g} three states", partial(lif, r, 3))["states"]
    found["`e_states`, CAS(2,3)"] = np.array(three or [None] * 3, float)
    return {name: e if "root" in name else np.sort(e)[:2] for name, e in found.items()}


def crossing(store: Store, docs: Path) -> str:
    """The gap between the two states of LiF, and the error of each."""
    points = [_lif_point(store, r) for r in LIF_POINTS]
    curves = {name: np.array([point[name] for point in points]) for name in points[0]}
    figure, (gaps, *states) = pages.panels(3)
    rows = []
    for k, (name, energies) in enumerate(curves.items()):
        style = {"color": f"C{k - 1}" if k else "k", "marker": "."}
        gap = milli(energies[:, 1], energies[:, 0])
        gaps.plot(LIF_POINTS, gap, label=name.replace("`", ""), **style)
        rows.append([name, *map(_cell, gap)])
        if name != "CASSCF":
            for plot, errors in zip(states, milli(energies, curves["FCI"]).T, strict=True):
                plot.plot(LIF_POINTS, errors, **style)
    gaps.set(title="gap", xlabel="R (Å)", ylabel="mEh")
    for plot, title in zip(states, ("lower state", "upper state"), strict=True):
        plot.set(title=title, xlabel="R (Å)", ylabel="E − E(FCI) (mEh)")
    pages.save(figure, docs, "lif")
    return pages.table(["gap (mEh); R (Å)", *LIF_POINTS], rows)


def low_states(store: Store, docs: Path) -> str:
    """The excitation energies of CH2 from its triplet, and the triplet's own error."""
    rows = []
    for n in (6, 2):
        more = {'`relax="iterate"`': {"relax": "iterate"}}
        found = _energies(store, f"ch2 states {n}", partial(methylene, n), CH2_SECTORS, more)
        for k, (name, energies) in enumerate(found.items()):
            gaps = HARTREE2EV * (energies[[1, 3, 2]] - energies[0])
            error = _cell(milli(energies[0], found["FCI"][0])) if k else ""
            rows.append([f"CAS({n},{n})" * (k == 0), name, *(_cell(x, 3) for x in gaps), error])
    header = ["", "", "¹A₁ (eV)", "¹B₁ (eV)", "2 ¹A₁ (eV)", "error of ³B₁ (mEh)"]
    return pages.table(header, rows, labels=2)
