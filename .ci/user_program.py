"""A user's program as a type checker sees it. It is never run.

`mypy --warn-unused-ignores` must pass it. A line with `type: ignore` is a mistake that must be
caught, since the comment is itself an error once it is not needed.
"""

from pathlib import Path
from typing import Any, assert_type

import numpy as np
from numpy.typing import NDArray

import ctgpu


def solving(mc: Any) -> None:
    result = ctgpu.solve(mc, frozen="auto", quadratic=True, root="each", checkpoint=Path("ct.h5"))
    assert_type(result, ctgpu.Result)
    ctgpu.solve(mc, frozen=[0, 1], root=1, relax="once", density_fit="cc-pvdz-ri", conv_tol=1e-6)
    ctgpu.solve(mc, preset="quick", triples=True, natural_virtuals=1e-4)

    ctgpu.solve(mc, quadratc=True)  # type: ignore[call-arg]
    ctgpu.solve(mc, conv_tol="tight")  # type: ignore[arg-type]


def reading(result: ctgpu.Result) -> None:
    assert_type(result.e_tot, float)
    assert_type(result.e_states, tuple[float, ...])
    assert_type(result.converged, bool)
    assert_type(result.parts, dict[str, float])
    assert_type(result.state(1).e_corr, float)
    assert_type(result.summary(verbose=True), str)
    assert_type(result.transition_dipoles(), NDArray[np.float64])
    assert_type(result.effective_hamiltonian().e_core, float)
    result.write_molden("orbitals.molden")
    result.plot_orbitals(Path("orbitals.png"))

    print(result.e_total)  # type: ignore[attr-defined]
    result.e_tot = 0.0  # type: ignore[misc]
    result.state("first")  # type: ignore[arg-type]


def in_the_manner_of_pyscf(mc: Any) -> None:
    method = ctgpu.LCTSD(mc, frozen=2).set(quadratic=True).run(conv_tol=1e-6)
    assert_type(method, ctgpu.LCTSD)
    print(ctgpu.LCTSD(mc).frozen)
    method.frozen = "auto"
    assert_type(method.quadratic, bool)
    assert_type(method.e_tot, float)
    assert_type(method.kernel(), float)
    assert_type(method.as_scanner()("H 0 0 0; H 0 0 0.8"), float)
    assert_type(method.nuc_grad_method().kernel(), NDArray[np.float64])

    ctgpu.LCTSD(mc, quadratc=True)  # type: ignore[call-arg]
    method.set(quadratc=True)  # type: ignore[call-arg]
    method.run(max_steps=1.5)  # type: ignore[arg-type]
    method.quadratc = True  # type: ignore[attr-defined]
    method.conv_tol = "tight"  # type: ignore[assignment]


def scanning(mol: Any) -> None:
    curve = ctgpu.scan(mol, distances=np.arange(1, 2, 0.1), cas=(6, 6), frozen=2, quadratic=True)
    assert_type(curve, ctgpu.Curve)
    assert_type(curve.e_tot, NDArray[np.float64])
    ctgpu.scan(mol, distances=[1.0, 1.1], avas=["N 2p"], states="1Ag:2", root="each")

    ctgpu.scan(mol, distances=[1.0], quadratc=True)  # type: ignore[call-arg]
    ctgpu.scan(mol, distances=[1.0], cas=6)  # type: ignore[arg-type]


def failing(reference: ctgpu.Reference) -> None:
    assert_type(ctgpu.load_fcidump("FCIDUMP", cas=(6, 6)), ctgpu.Reference)
    try:
        ctgpu.solve(reference)
    except ctgpu.ConvergenceError as error:
        if error.result is not None:
            print(error.result.residual)
