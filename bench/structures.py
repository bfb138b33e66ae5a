"""Write the tables of docs/validation/structures.md: structures, frequencies and a barrier.

Each result is stored as it comes, and an optimisation resumes, so the command can be interrupted.
"""

from __future__ import annotations

import json
import shlex
import subprocess
import sys
import time
from functools import partial
from itertools import combinations
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf import cc, gto, scf
from pyscf.data import elements, nist
from pyscf.hessian import thermo

from bench.curves import pages
from bench.curves.store import Store, command_line
from bench.molecules import OUT

KILOCALORIES = nist.HARTREE2J * nist.AVOGADRO / 4184


class Bent(NamedTuple):
    """A symmetric molecule AB₂."""

    name: str
    centre: str
    end: str
    basis: str
    active: str
    experiment: tuple[float, ...]
    """Length, angle, and the symmetric stretch, bend and antisymmetric stretch.

    The page gives the sources.
    """


BENT = [
    Bent("H₂O", "O", "H", "cc-pvdz", "--cas 8 6", (0.9578, 104.48, 3832, 1649, 3943)),
    Bent("O₃", "O", "O", "cc-pvdz", "--cas 12 9", (1.272, 116.8, 1135, 716, 1089)),
]


def _command(name: str, xyz: str, line: str) -> dict[str, Any]:
    folder = OUT / "structures"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.xyz").write_text(xyz)
    verb, *flags = shlex.split(line)
    arguments = [sys.executable, "-m", "ctgpu", verb, f"{name}.xyz", *flags, "--json"]
    done = subprocess.run(arguments, cwd=folder, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def _atoms(molecule: Bent, first: float, second: float, angle: float) -> str:
    y, z = np.sin(angle / 2), np.cos(angle / 2)
    ends = [f"{molecule.end} 0 {r * y:.10f} {abs(r) * z:.10f}" for r in (first, -second)]
    return "\n".join([f"{molecule.centre} 0 0 0", *ends, ""])


def _ours(molecule: Bent) -> list[float]:
    r, angle = molecule.experiment[:2]
    line = f"optimize -b {molecule.basis} {molecule.active} --frozen auto --quadratic --frequencies"
    name = f"{molecule.centre}{molecule.end}2-{molecule.basis}"
    data = _command(name, _atoms(molecule, r, r, np.radians(angle)), line)
    modes = list(zip(data["frequencies"], data["mode_irreps"], strict=True))
    bend, stretch = (w for w, irrep in modes if irrep == "A1")
    (other,) = (w for w, irrep in modes if irrep != "A1")
    return [data["bonds"][0]["length"], data["angles"][0]["degrees"], stretch, bend, other]


def _ccsd_t(mol: gto.Mole) -> float:
    method = cc.CCSD(scf.RHF(mol).run(conv_tol=1e-12), frozen=elements.chemcore(mol))
    return method.run(conv_tol=1e-10, conv_tol_normt=1e-7).e_tot + method.ccsd_t()


def _coupled_cluster(molecule: Bent) -> list[float]:
    """Frozen-core CCSD(T), by Newton steps on differences and Wilson's G matrix for AB₂."""

    def energy(r: float, angle: float, split: float = 0.0) -> float:
        atoms = _atoms(molecule, r + split, r - split, angle)
        return _ccsd_t(gto.M(atom=atoms, basis=molecule.basis, verbose=0))

    x, h = np.array([molecule.experiment[0], np.radians(molecule.experiment[1])]), 0.004
    step, lines = np.ones(2), np.array([[1, 0], [0, 1], [1, 1]])
    while np.abs(step).max() > 1e-4:
        centre = energy(*x)
        up, down = (np.array([energy(*(x + d * line)) for line in lines]) for d in (h, -h))
        a, b, both = (up + down - 2 * centre) / h**2
        hessian = np.array([[a, (both - a - b) / 2], [(both - a - b) / 2, b]])
        step = np.linalg.solve(hessian, (down - up)[:2] / (2 * h))
        x += step
    odd = 2 * (energy(*(x - step), h) - centre) / h**2
    (r, angle), masses = x, elements.COMMON_ISOTOPE_MASSES
    m, e = (1 / masses[elements.charge(symbol)] for symbol in (molecule.centre, molecule.end))
    cos, coupling = np.cos(angle), -m * np.sin(angle) / r
    g = [[(e + m * (1 + cos)) / 2, coupling], [coupling, 2 * (e + m * (1 - cos)) / r**2]]
    bend, stretch = scipy.linalg.eigh(hessian, np.linalg.inv(g), eigvals_only=True)
    squares = np.array([stretch, bend, odd * (e + m * (1 - cos)) / 2]) * nist.BOHR**2 / nist.AMU2AU
    return [r, float(np.degrees(angle)), *(np.sqrt(squares) * nist.HARTREE2WAVENUMBER).tolist()]


def bent(store: Store) -> str:
    """Water and ozone beside CCSD(T) and experiment."""
    rows = []
    for molecule in BENT:
        key = f"structure {molecule.name} {molecule.basis}"
        found = {
            "L-CTSD(Q)": store.get(key, partial(_ours, molecule)),
            "CCSD(T)": store.get(f"{key} CC", partial(_coupled_cluster, molecule), ours=False),
            "experiment": molecule.experiment,
        }
        for method, (r, angle, *frequencies) in found.items():
            first = f"{molecule.name}, {molecule.basis}" * (method == "L-CTSD(Q)")
            rows.append([first, method, f"{r:.4f}", f"{angle:.2f}", *map(round, frequencies)])
    header = ["", "", "r (Å)", "angle (°)", "ω₁ (a₁)", "ω₂ (a₁)", "ω₃ (b₂)"]
    return pages.table(header, rows, labels=2)


def nitrogen(store: Store) -> str:
    """The optimiser against the fit to a scan."""
    xyz, flags = "N 0 0 0\nN 0 0 1.1\n", "-b cc-pvdz --cas 6 6 --frozen auto --quadratic"

    def optimised() -> list[float]:
        data = _command("n2", xyz, f"optimize {flags} --frequencies")
        return [data["bonds"][0]["length"], data["frequencies"][0]]

    def scanned() -> list[float]:
        data = _command("n2", xyz, f"scan {flags} --distances 1.04:1.2:0.02")["constants"]
        return [data["r_e"], data["omega_e"]]

    rows = []
    for name, compute in (("optimize", optimised), ("scan", scanned)):
        r, omega = store.get(f"structure N2 {name}", compute)
        rows.append([f"`ctgpu {name}`", f"{r:.5f}", f"{omega:.1f}"])
    return pages.table(["N₂", "r (Å)", "ω (cm⁻¹)"], rows)


CYANIDE = "H 0 0 -1.08\nC 0 0 0\nN 0 0 1.175\n"
BRIDGED = "H 0 1.15 0.35\nC 0 0 0\nN 0 0 1.2\n"


def _stationary_ccsd_t(found: dict[str, Any], basis: str, h: float = 0.01) -> dict[str, Any]:
    """Newton's method from one of our structures, then PySCF's harmonic analysis."""
    mol = gto.M(
        atom=list(zip(found["symbols"], found["coordinates"], strict=True)), basis=basis, verbose=0
    )
    mol.nucprop = {k: {"mass": mass} for k, mass in enumerate(found["masses"], 1)}
    x, step = mol.atom_coords().ravel(), np.ones(1)

    def energy(place: np.ndarray) -> float:
        return _ccsd_t(mol.set_geom_(place.reshape(-1, 3), unit="Bohr", inplace=False))

    while np.abs(step).max() > 3e-4:
        rigid = [np.tile(a, mol.natm) for a in np.eye(3)]
        rigid += [np.cross(a, x.reshape(-1, 3)).ravel() for a in np.eye(3)]
        motions = scipy.linalg.null_space(np.array(rigid), rcond=1e-4).T
        n, centre = len(motions), energy(x)
        lines = [*motions, *(a + b for a, b in combinations(motions, 2))]
        up, down = (np.array([energy(x + d * line) for line in lines]) for d in (h, -h))
        curvatures, (i, j) = (up + down - 2 * centre) / h**2, np.triu_indices(n, 1)
        hessian = np.diag(curvatures[:n])
        hessian[i, j] = hessian[j, i] = (curvatures[n:] - curvatures[i] - curvatures[j]) / 2
        step = np.linalg.solve(hessian, (down - up)[:n] / (2 * h)) @ motions
        x = x + step
    mol.set_geom_((x - step).reshape(-1, 3), unit="Bohr")
    cartesian = (motions.T @ hessian @ motions).reshape(mol.natm, 3, mol.natm, 3)
    modes = thermo.harmonic_analysis(mol, cartesian.transpose(0, 2, 1, 3), imaginary_freq=False)
    gas = thermo.thermo(SimpleNamespace(mol=mol, e_tot=centre), modes["freq_au"])
    return {
        "coordinates": (x.reshape(-1, 3) * nist.BOHR).tolist(),
        "frequencies": modes["freq_wavenumber"].tolist(),
        "thermochemistry": {"e_tot": centre, "free_energy": float(gas["G_tot"][0])},
    }


def _distance(found: dict[str, Any], first: int, second: int) -> str:
    here = np.array(found["coordinates"])
    return f"{np.linalg.norm(here[first] - here[second]):.4f}"


def _wavenumbers(found: dict[str, Any]) -> str:
    return ", ".join(f"{abs(w):.0f}" + "i" * (w < 0) for w in found["frequencies"])


def isomerisation(store: Store) -> str:
    """The barrier from HCN to HNC."""
    line = "optimize -b cc-pvdz --frozen auto --triples --frequencies"
    uphill = f"{line} --transition-state --relative-to hcn-opt.hessian"
    ours = [
        store.get("structure HCN", partial(_command, "hcn", CYANIDE, line)),
        store.get("structure HCN barrier", partial(_command, "bridged", BRIDGED, uphill)),
    ]
    theirs = [
        store.get(f"structure {name} CC", partial(_stationary_ccsd_t, x, "cc-pvdz"), ours=False)
        for name, x in zip(("HCN", "HCN barrier"), ours, strict=True)
    ]
    rows = []
    for method, (low, high) in (("L-CTSD(QT)", ours), ("CCSD(T)", theirs)):
        for name, x in (("HCN", low), ("transition state", high)):
            rises = [
                (x["thermochemistry"][key] - low["thermochemistry"][key]) * KILOCALORIES
                for key in ("e_tot", "free_energy")
            ]
            lengths = [_distance(x, *pair) for pair in ((1, 2), (0, 1), (0, 2))]
            rows.append([method, name, *lengths, _wavenumbers(x), *(f"{e:.2f}" for e in rises)])
    header = ["", "", "CN (Å)", "CH (Å)", "NH (Å)", "ω (cm⁻¹)", "ΔE", "ΔG"]
    return pages.table(header, rows, labels=2)


FORMALDEHYDE = "C 0 0 0\nO 0 0 1.34\nH 0.3 0.93 -0.47\nH 0.3 -0.93 -0.47\n"
PROPANOL = """C -1.553 -0.521 0.129
C -0.637 0.655 -0.294
C 0.779 0.560 0.291
O 1.429 -0.667 -0.227
H -2.546 -0.414 -0.318
H -1.674 -0.553 1.219
H -1.119 -1.472 -0.193
H -0.548 0.687 -1.388
H -1.082 1.609 0.025
H 1.360 1.448 -0.003
H 0.727 0.533 1.391
H 2.323 -0.780 0.154
"""


def _timed(name: str, xyz: str, line: str) -> dict[str, Any]:
    began = time.perf_counter()
    found = _command(name, xyz, f"{line} --overwrite")
    if not found["analytic"]:
        raise RuntimeError(f"the gradient of {name} went by differences: {found['warnings']}")
    return found | {"seconds": time.perf_counter() - began}


def analytic(store: Store) -> str:
    """An excited state, and a molecule with no symmetry, by analytic gradients."""
    excited = "-b cc-pvdz --cas 2 2 --spin 0 --state-symmetry 'A\"'"
    cases = [
        ("formaldehyde, S₁, cc-pVDZ", "h2co", FORMALDEHYDE, excited, (0, 1)),
        ("gauche 1-propanol, 6-31G", "propanol", PROPANOL, "-b 6-31g", (2, 3)),
    ]
    rows = []
    for title, name, xyz, flags, bond in cases:
        line = f"optimize {flags} --frozen auto --quadratic"
        x = store.get(f"structure {name}", partial(_timed, name, xyz, line))
        facts = [len(x["symbols"]), x["reference"]["method"], len(x["energies"])]
        rows.append(
            [title, *facts, f"{x['e_tot']:.6f}", _distance(x, *bond), f"{x['seconds']:.0f}"]
        )
    header = ["", "atoms", "reference", "gradients", "E (Eh)", "CO (Å)", "time (s)"]
    return pages.table(header, rows)


def main() -> None:
    parts = {
        "nitrogen": nitrogen,
        "bent": bent,
        "isomerisation": isomerisation,
        "analytic": analytic,
    }
    chosen, store, docs = command_line(__doc__, list(parts))
    for part in chosen:
        pages.fill(docs / "validation" / "structures.md", part, parts[part](store))


if __name__ == "__main__":
    main()
