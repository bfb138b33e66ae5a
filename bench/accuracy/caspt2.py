"""OpenMolcas's CASPT2 on PySCF's own basis and orbitals, so that both share one reference."""

from __future__ import annotations

import re
import subprocess
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import fci

from bench.timing import RunError, environment, kernels

_SAME_REFERENCE = 2e-5
_LARGEST_FULL_SPECTRUM = 4
"""In more active orbitals than these, a state is taken to be the lowest of its spin."""


def energies(states: Sequence[Any], frozen: int) -> list[float]:
    """The single-state CASPT2, with the default IPEA shift, of CASCIs that share their orbitals."""
    mol = states[0].mol
    text = ["&SEWARD", *_basis(mol), "noguessorb"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "start.orb").write_text(_orbitals(mol, np.asarray(states[0].mo_coeff)))
        for mc in states:
            (alpha, beta), root = mc.nelecas, _place(mc) + 1
            text += ["&RASSCF", "fileorb=start.orb", "cionly", f"spin={alpha - beta + 1}"]
            text += [f"nactel={alpha + beta} 0 0", f"inactive={mc.ncore}", f"ras2={mc.ncas}"]
            text += [f"ciroot={root} {root} 1", "cimx=200"]
            text += ["&CASPT2", f"frozen={frozen}", f"multistate=1 {root}", "maxiter=100"]
        (folder / "caspt2.input").write_text("\n".join(text) + "\n")
        setting = {"OMP_NUM_THREADS": "1", "MOLCAS_WORKDIR": scratch} | kernels()[0]
        setting["MOLCAS_MEM"] = str(_megabytes(states[0]))
        command = ["pymolcas", "caspt2.input"]
        done = subprocess.run(command, cwd=folder, env=environment(setting), capture_output=True)
    output = done.stdout.decode(errors="replace")
    if done.returncode:
        raise RunError(f"OpenMolcas ended with status {done.returncode}:\n{output[-2000:]}")
    found = re.findall(r"Reference energy: +(\S+).*?Total energy: +(\S+)", output, re.DOTALL)
    for mc, (reference, _) in zip(states, found, strict=True):
        if abs(float(reference) - mc.e_tot) > _SAME_REFERENCE:
            raise RunError(f"OpenMolcas's reference is at {reference}, and PySCF's at {mc.e_tot}")
    return [float(total) for _, total in found]


def _megabytes(mc: Any) -> int:
    """The modules clear what they are given, which would be most of a small run's time."""
    return 100 + (mc.mol.nao**4 + 200 * mc.ncas**6) // 400_000


def _place(mc: Any) -> int:
    """How many states of the same spin lie lower, in any irrep."""
    if mc.ncas > _LARGEST_FULL_SPECTRUM:
        return 0
    (one, shift), (alpha, beta) = mc.get_h1eff(), mc.nelecas
    matrix = fci.direct_spin1.pspace(one, mc.get_h2eff(), mc.ncas, mc.nelecas)[1]
    levels, vectors = np.linalg.eigh(matrix)
    lower = vectors.T[levels + shift < mc.e_tot - _SAME_REFERENCE]
    spins = (fci.spin_square(vector, mc.ncas, mc.nelecas)[1] for vector in lower)
    return sum(round(multiplicity) == alpha - beta + 1 for multiplicity in spins)


def _elements(mol: Any) -> dict[str, list[int]]:
    symbols = [mol.atom_pure_symbol(atom) for atom in range(mol.natm)]
    return {s: [atom for atom, own in enumerate(symbols) if own == s] for s in symbols}


def _shells(mol: Any, atom: int) -> list[list[int]]:
    """The shells of an atom, by angular momentum."""
    shells = mol.atom_shell_ids(atom)
    top = max(map(mol.bas_angular, shells))
    return [[s for s in shells if mol.bas_angular(s) == momentum] for momentum in range(top + 1)]


def _basis(mol: Any) -> Iterable[str]:
    for symbol, atoms in _elements(mol).items():
        by_momentum = _shells(mol, atoms[0])
        yield f"basis set\n{symbol}..... / inline"
        yield f"{mol.atom_charge(atoms[0])}.0 {len(by_momentum) - 1}"
        for shells in by_momentum:
            exponents = np.unique(np.concatenate([mol.bas_exp(s) for s in shells]))[::-1]
            matrix = np.hstack(
                [(exponents[:, None] == mol.bas_exp(s)) @ mol.bas_ctr_coeff(s) for s in shells]
            )
            yield f"{len(matrix)} {matrix.shape[1]}"
            yield from (f"{exponent:.10f}" for exponent in exponents)
            yield from (" ".join(f"{c:.12f}" for c in row) for row in matrix)
        for atom in atoms:
            yield f"{symbol}{atom + 1} " + " ".join(f"{x:.12f}" for x in mol.atom_coord(atom))
        yield "end of basis"


def _orbitals(mol: Any, orbitals: np.ndarray) -> str:
    """The text of an orbital file. OpenMolcas runs over contractions first, and then over m."""
    starts, order = mol.ao_loc_nr(), []
    for atom in (atom for atoms in _elements(mol).values() for atom in atoms):
        for momentum, shells in enumerate(_shells(mol, atom)):
            functions = np.concatenate([np.arange(starts[s], starts[s + 1]) for s in shells])
            order.extend(functions.reshape(-1, 2 * momentum + 1).T.ravel())
    n = len(order)
    lines = ["#INPORB 2.2", "#INFO", "* from PySCF", f"{0:8}{1:8}{0:8}", f"{n:8}", f"{n:8}", "#ORB"]
    for k, orbital in enumerate(orbitals[order].T, start=1):
        lines.append(f"* ORBITAL{1:5}{k:5}")
        lines += _rows(orbital)
    return "\n".join([*lines, "#OCC", "* OCCUPATION NUMBERS", *_rows(np.zeros(n))]) + "\n"


def _rows(values: np.ndarray) -> list[str]:
    cells = [f" {value:21.14E}" for value in values.round(15)]
    return ["".join(cells[start : start + 5]) for start in range(0, len(cells), 5)]
