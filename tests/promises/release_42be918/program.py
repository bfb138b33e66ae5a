"""A program written against release 42be918, with each name, keyword and flag that it added.

Each case runs in an empty folder and returns figures; `figures.json` has those of the release.
"""

import contextlib
import io
import json
import runpy
import shlex
import sys
from functools import cache
from pathlib import Path
from unittest import mock

from pyscf import gto, mcscf
from pyscf.geomopt.geometric_solver import optimize
from pyscf.tools import molden

import ctgpu

WATER = "O 0 0 0; H 0 0.95 0.7; H 0 -0.95 0.7"
HYDRIDE = "Li 0 0 0; H 0 0 1.6"

EACH = "run lih.xyz -b sto-3g --cas 2 3 --casci --states 1A1,1B1,3A1 --quadratic --lean --root each"
OPTIMIZE = "optimize lih.xyz -b sto-3g --cas 2 2 --frozen 1 --quadratic"
SCAN = (
    "scan lih.xyz -b sto-3g --cas 2 2 --casci --states 1A1,3A1 --root each --quadratic "
    "--distances 1.5,1.6"
)


@cache
def scf(atom, basis):
    return gto.M(atom=atom, basis=basis, symmetry="C2v", verbose=0).RHF().run(conv_tol=1e-13)


@cache
def water():
    return mcscf.CASCI(scf(WATER, "6-31g"), 4, 4).run()


@cache
def two_states():
    mc = mcscf.CASCI(scf(WATER, "sto-3g"), 4, 4).fix_spin_(ss=0, shift=1)
    mc.fcisolver.conv_tol = 1e-13
    return mc.state_average_([0.5, 0.5]).run()


@cache
def hydrogen():
    return mcscf.CASSCF(scf("H 0 0 0; H 0 0 0.8", "6-31g"), 2, 2).run(conv_tol=1e-12)


def command(line, code=0):
    """What `ctgpu <line>` prints."""
    Path("water.xyz").write_text("3\n\n" + WATER.replace("; ", "\n") + "\n")
    Path("lih.xyz").write_text("2\n\n" + HYDRIDE.replace("; ", "\n") + "\n")
    printed = io.StringIO()
    with mock.patch.object(sys, "argv", ["ctgpu", *shlex.split(line)]):
        try:
            with contextlib.redirect_stdout(printed):
                runpy.run_module("ctgpu", run_name="__main__")
        except SystemExit as stop:
            assert (stop.code or 0) == code, (line, printed.getvalue())
        else:
            assert code == 0, line
    return printed.getvalue()


def printed(line, code=0):
    return json.loads(command(f"{line} --json", code))


def each_root(**options):
    return ctgpu.solve(two_states(), frozen=1, quadratic=True, root="each", **options)


def methods():
    choices = [{"quadratic": True}, {"lean": True}, {"quadratic": True, "lean": True}]
    results = [ctgpu.solve(water(), frozen=1, **options) for options in choices]
    assert "L-CTSD(Q)" in results[0].summary(verbose=True) and results[0]._repr_html_()
    return [result.e_tot for result in results]


def roots():
    result = each_root(checkpoint="ct.h5")
    assert Path("ct.root0.h5").exists() and Path("ct.root1.h5").exists()
    excited = result.state(root=1)
    method = ctgpu.LCTSD(two_states(), frozen=1).run()
    mol = scf(HYDRIDE, "sto-3g").mol
    curve = ctgpu.scan(mol, distances=[1.6], cas=(2, 2), casscf=False, states="1A1,3A1", root="each")
    return [
        result.e_tot, result.e_ref, *result.e_states, excited.e_tot, excited.e_ref,
        excited.effective_hamiltonian().e_core, *method.e_states, *curve.e_states[0],
    ]


def scanners_and_gradients():
    method = ctgpu.LCTSD(hydrogen(), quadratic=True)
    assert method.mol is hydrogen().mol and method.stdout is hydrogen().stdout
    gradients = method.nuc_grad_method()
    gradients.displacement = 0.004
    last = gradients.kernel(atmlst=[1])
    assert gradients.de is last and gradients.base is method
    energy, gradient = method.Gradients().as_scanner()("H 0 0 0; H 0 0 0.75")
    return [*last[0], energy, gradient[1, 2], method.as_scanner()("H 0 0 0; H 0 0 0.9")]


def the_optimiser_of_pyscf():
    mol = optimize(ctgpu.LCTSD(hydrogen()))
    return [abs(mol.atom_coord(1)[2] - mol.atom_coord(0)[2]) / 1000]


def flags():
    molden.from_mcscf(hydrogen(), "h2.molden", cas_natorb=True)
    Path("ion.xyz").write_text("2\ncharge=1 multiplicity=2\nLi 0 0 0\nH 0 0 2.2\n")
    words = "--cas 2 2 --casci --states singlet,triplet --no-quadratic --no-lean --plot s.svg"
    figures = [
        printed("run h2.molden --quadratic")["e_tot"],
        printed("run ion.xyz -b sto-3g --lean --verbose")["e_tot"],
        *printed(f"run lih.xyz -b sto-3g {words}")["e_states"],
    ]
    assert Path("s.svg").exists()
    assert printed(f"{OPTIMIZE} --frequencies --dry-run")["solves_per_step"] > 0
    assert command(f"{OPTIMIZE} --output a -o b --overwrite --max-cycles 3 --checkpoint c --help")
    assert command(f"{SCAN} --overwrite --help")
    return figures


CASES = [methods, roots, scanners_and_gradients, the_optimiser_of_pyscf, flags]
