"""The potential curve of HF, with its spectroscopic constants. Writes hf.csv and hf.png."""

from pyscf import gto

import ctgpu

mol = gto.M(atom="F 0 0 0; H 0 0 0.92", basis="6-31g", symmetry=True, verbose=0)

curve = ctgpu.scan(
    mol,
    distances=[0.8, 0.87, 0.94, 1.02, 1.1, 1.25, 1.5, 2.0, 2.8, 4.0],
    cas=(2, 2),  # the bond and its antibonding partner
    active_irreps={"A1": 2},
    core_irreps={"A1": 2, "B1": 1, "B2": 1},
    frozen="auto",
)
print(curve.summary())
curve.to_csv("hf.csv")
curve.plot("hf.png")
