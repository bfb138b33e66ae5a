"""Reference energies in hartree, for the molecules of ``bench.molecules``.

Each file names its source. Curves are keyed by ``molecule/basis``, then by the builder's first
argument.
"""

import json
from pathlib import Path


def load(name):
    return json.loads((Path(__file__).parent / f"{name}.json").read_text("utf-8"))["values"]


def points(name):
    """``(molecule, basis, x, figures)`` for every geometry of a file of curves."""
    return [
        (*system.split("/"), float(x), figures)
        for system, curve in load(name).items()
        for x, figures in curve.items()
    ]


def options(label, figures):
    """The keywords of ``solve`` that a label of ``lctsd.json`` stands for."""
    truncation, decomposition, *overlap = label.split()
    chosen = {"truncation": truncation, "decomposition": decomposition}
    if overlap:
        chosen["overlap"] = overlap[0]
    if truncation == "paper":
        chosen |= {"tau_s": figures["paper_tau_s"], "tau_d": 0.01}
    return chosen


def labels(figures):
    return [key for key in figures if key.startswith(("smooth ", "paper "))]
