"""Twenty molecules from an XYZ file, a basis, `--auto-cas` and `--preset accurate` alone.

    python -m bench.automatic [NAME ...]     runs what is missing, and prints the table
    python -m bench.automatic --limit        the dissociation energy of N2 in the basis-set limit

Each run's JSON is kept under `bench/out/automatic`, so a stopped run resumes.
"""

from __future__ import annotations

import argparse
import json
import sys
from math import cos, radians, sin
from pathlib import Path
from typing import Any, NamedTuple

from click.testing import CliRunner
from pyscf.data import nist

from ctgpu._cli.main import main as command

ROOT = Path(__file__).parents[1]
OUT = ROOT / "bench" / "out" / "automatic"
TARGET = 2e-3
"""In hartree, from a benchmark, with all the virtual orbitals."""


class Molecule(NamedTuple):
    """Atoms in ångström, and an energy with the chemical core frozen if one is known."""

    atoms: str
    basis: str
    multiplicity: int = 1
    benchmark: float | None = None
    source: str = ""


def _bent(centre: str, end: str, length: float, angle: float) -> str:
    y, z = length * sin(radians(angle / 2)), length * cos(radians(angle / 2))
    return f"{centre} 0 0 0; {end} 0 {y:.8f} {z:.8f}; {end} 0 {-y:.8f} {z:.8f}"


def _data(name: str) -> Any:
    return json.loads((ROOT / "tests" / "data" / f"{name}.json").read_text("utf-8"))


def _coupled_cluster(key: str) -> Molecule:
    entry = _data("coupled_cluster")["values"][key]
    return Molecule(entry["atoms"], key.partition("/")[2], 1, entry["CCSDT(Q)"], "CCSDT(Q)")


def _fci(curve: str, x: str, atoms: str, multiplicity: int = 1) -> Molecule:
    energy = _data("fci")["values"][f"{curve}/6-31g"][x]["fci"]
    return Molecule(atoms, "6-31g", multiplicity, energy, "FCI")


_CHAIN = "; ".join(f"H 0 0 {2.8 * k * nist.BOHR:.8f}" for k in range(10))
_ALLYL = (
    "C 0 0 0.442; C 0 1.228 -0.196; C 0 -1.228 -0.196; H 0 0 1.530; H 0 2.156 0.363; "
    "H 0 -2.156 0.363; H 0 1.295 -1.279; H 0 -1.295 -1.279"
)
_SQUARE = "; ".join(
    f"{x} {r * a} {r * b} 0"
    for x, r in (("C", 1.017), ("H", 2.092))
    for a, b in ((1, 0), (0, 1), (-1, 0), (0, -1))
)

MOLECULES = {
    "HF": _coupled_cluster("hf/cc-pvdz"),
    "H2O": _coupled_cluster("h2o/cc-pvdz"),
    "N2": _coupled_cluster("n2/cc-pvdz"),
    "F2": _coupled_cluster("f2/cc-pvdz"),
    "HCN": _coupled_cluster("hcn/cc-pvdz"),
    "H2CO": _coupled_cluster("h2co/cc-pvdz"),
    "N2 at 1.6 Å": _fci("n2", "1.6", "N 0 0 0; N 0 0 1.6"),
    "N2 at 2 Å": _fci("n2", "2", "N 0 0 0; N 0 0 2"),
    "H2O at 2 Re": _fci("h2o", "2", _bent("O", "H", 2 * 0.9929, 109.57)),
    "HF at 2 Å": _fci("hf", "2", "F 0 0 0; H 0 0 2"),
    "H10 at 2.8 bohr": Molecule(
        _CHAIN, "cc-pvdz", 1, _data("h10")["values"]["2.8"]["DMRG"], "DMRG"
    ),
    "OH": _fci("oh", "0.97", "O 0 0 0; H 0 0 0.97", 2),
    "NO": Molecule("N 0 0 0; O 0 0 1.1508", "cc-pvdz", 2),
    "allyl": Molecule(_ALLYL, "cc-pvdz", 2),
    "O2": Molecule("O 0 0 0; O 0 0 1.2075", "cc-pvdz", 3),
    "O3": Molecule(_bent("O", "O", 1.272, 116.8), "cc-pvdz"),
    "square C4H4": Molecule(_SQUARE, "cc-pvdz"),
    "FeO": Molecule("Fe 0 0 0; O 0 0 1.616", "def2-svp", 5),
    "CuH": Molecule("Cu 0 0 0; H 0 0 1.463", "def2-svp"),
    "TiO2": Molecule(_bent("Ti", "O", 1.651, 111.6), "def2-svp"),
}


def run(name: str, molecule: Molecule, *flags: str) -> dict[str, Any]:
    """The JSON of `ctgpu run`, from disk if it has succeeded before."""
    stem = "".join(x if x.isascii() and x.isalnum() else "-" for x in " ".join([name, *flags]))
    xyz, saved = OUT / f"{stem}.xyz", OUT / f"{stem}.json"
    if saved.exists() and "error" not in (data := json.loads(saved.read_text("utf-8"))):
        return data
    OUT.mkdir(parents=True, exist_ok=True)
    rows = [row.strip() for row in molecule.atoms.split(";")]
    xyz.write_text("\n".join([str(len(rows)), f"multiplicity={molecule.multiplicity}", *rows, ""]))
    line = [
        "run",
        str(xyz),
        "--basis",
        molecule.basis,
        "--auto-cas",
        "--preset",
        "accurate",
        *flags,
    ]
    print(name, *flags, file=sys.stderr, flush=True)
    done = CliRunner().invoke(command, [*line, "--json", "--quiet"])
    data = json.loads(done.stdout or '{"error": {"message": "no output"}}')
    saved.write_text(json.dumps(data), "utf-8")
    return data


def table(names: list[str]) -> bool:
    """Print it. Returns whether all converged, and met the target where there is one."""
    print("| molecule | basis | CAS | irrep | energy, Eh | benchmark | error, mEh | uncut, mEh |")
    print("|---|---|---|---|--:|---|--:|--:|")
    passed = True
    for name in names:
        molecule = MOLECULES[name]
        runs = [run(name, molecule)]
        runs += [run(name, molecule, "--no-natural-virtuals")] if molecule.benchmark else []
        if failures := [x["error"]["message"] for x in runs if "error" in x]:
            print(f"| {name} | {molecule.basis} | failed: {failures[0]} |", flush=True)
            passed = False
            continue
        errors = [x["e_tot"] - molecule.benchmark for x in runs if molecule.benchmark]
        passed &= not errors or abs(errors[1]) < TARGET
        facts = runs[0]["reference"]
        cells = [
            name + " (warned)" * bool(runs[0]["warnings"]),
            molecule.basis,
            facts["method"].removeprefix("CASSCF").strip("()"),
            f"{facts['spin'] + 1}{facts['state_symmetry'] or ''}",
            f"{runs[0]['e_tot']:.5f}",
            molecule.source,
            *([f"{1e3 * x:.1f}" for x in errors] or ["", ""]),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
    return passed


def limit() -> None:
    """Print the dissociation energy of N2 in cc-pVTZ, cc-pVQZ and their limit."""
    flags = ("--extrapolate", "cc-pvqz", "--no-natural-virtuals")
    molecule = run("N2", Molecule("N 0 0 0; N 0 0 1.09768", "cc-pvtz"), *flags)["extrapolation"]
    atom = run("N", Molecule("N 0 0 0", "cc-pvtz", 4), *flags)["extrapolation"]
    kcal = nist.HARTREE2J * nist.AVOGADRO / 4184
    print("| basis | N2, Eh | N, Eh | De, kcal/mol |\n|---|--:|--:|--:|")
    for both, one in zip([*molecule["bases"], molecule], [*atom["bases"], atom], strict=True):
        energies = f"{both['e_tot']:.5f} | {one['e_tot']:.5f}"
        gap = kcal * (2 * one["e_tot"] - both["e_tot"])
        print(f"| {both.get('basis', 'limit')} | {energies} | {gap:.1f} |")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MOLECULES))
    parser.add_argument("--limit", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(MOLECULES):
        parser.error(f"no such molecule: {', '.join(unknown)}")
    if arguments.limit:
        limit()
        return 0
    return 0 if table(arguments.names or list(MOLECULES)) else 1


if __name__ == "__main__":
    sys.exit(main())
