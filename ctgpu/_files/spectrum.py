"""Drawing an absorption spectrum. This needs no display, and leaves pyplot's state alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctgpu._arrays import Real

WIDTH = 0.3
"""In eV: the full width at half height of the Gaussian that each line is broadened by."""
_DARK = 1e-5
_LABELS_PER_INCH = 4
_FAILED = "tab:red"

Row = dict[str, Any]


def draw_spectrum(states: Sequence[Row], title: str) -> Figure:
    """A labelled line for each row of a result's table of states, and their envelope.

    A state that is dark, or whose strength is not known, is a mark on the axis. One that has no
    excitation energy, since it or the ground state failed, is a cross at the reference's.
    """
    shown = sorted((x for x in states if _place(x) or x["energy"] is None), key=_place)
    energies = np.array([_place(x) for x in shown])
    strengths = np.array([x["oscillator_strength"] or 0.0 for x in shown])
    lost = np.array([x["excitation_ev"] is None for x in shown], dtype=bool)
    inches = max(6.4, len(shown) / _LABELS_PER_INCH + 1.2)
    figure = Figure(figsize=(inches, 4.6), layout="constrained")
    axes = figure.subplots()
    low, high = (energies[0], energies[-1]) if shown else (0.0, 0.0)
    grid = np.linspace(max(low - 3 * WIDTH, 0), high + 3 * WIDTH, 800)
    envelope = 0.5 ** ((2 * (grid[:, None] - energies) / WIDTH) ** 2) @ strengths
    bright = strengths > _DARK
    if bright.any():
        axes.fill_between(grid, envelope, alpha=0.2, label=f"broadened by {WIDTH} eV")
        axes.vlines(energies[bright], 0, strengths[bright], linewidth=2)
    known = all(x["oscillator_strength"] is not None for x in shown if x["excitation_ev"])
    for marked, marker, colour, label in (
        (~bright & ~lost, "^", "0.3", "dark" if known else "f not known"),
        (lost, "X", _FAILED, "no result: at the reference's energy"),
    ):
        if marked.any():
            style: dict[str, Any] = {"color": colour, "clip_on": False, "label": label}
            axes.plot(energies[marked], np.zeros(marked.sum()), marker, **style)
    axes.set(xlim=(grid[0], grid[-1]), ylim=(0, 1.05 * max(envelope.max(), 100 * _DARK)))
    axes.set(xlabel="excitation energy / eV", ylabel="oscillator strength")
    axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title)
    if shown:
        places = (energies - grid[0]) / (grid[-1] - grid[0])
        _label(axes, shown, places, 1 / (_LABELS_PER_INCH * (inches - 1.2)))
        figure.legend(frameon=False, loc="outside lower center", ncols=3, fontsize=9)
    return figure


def _place(state: Row) -> float:
    own = state["excitation_ev"]
    return float(own if own is not None else max(state["reference_excitation_ev"] or 0.0, 0.0))


def _label(axes: Axes, states: list[Row], places: Real, gap: float) -> None:
    """Upright labels above the frame, each with a thread to its line. Lengths are of the frame."""
    for state, place, moved in zip(states, places, _spread(places, gap), strict=True):
        colour = _FAILED if state["energy"] is None else "0.1"
        foot = (state["oscillator_strength"] or 0.0) / axes.get_ylim()[1]
        frame: dict[str, Any] = {"color": colour, "transform": axes.transAxes, "clip_on": False}
        axes.plot([place, place, moved], [foot, 1, 1.06], linewidth=0.5, alpha=0.4, **frame)
        axes.text(moved, 1.07, _term(state), rotation=90, ha="center", fontsize=9, **frame)


def _spread(places: Real, gap: float) -> Real:
    """Rising places from 0 to 1, moved as little as keeps them `gap` apart."""
    steps = gap * np.arange(len(places))
    pools: list[list[float]] = []
    for value in places - steps:
        pools.append([value])
        while len(pools) > 1 and np.mean(pools[-2]) > np.mean(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    means = np.repeat([np.mean(pool) for pool in pools], [len(pool) for pool in pools])
    return np.asarray(means.clip(0, 1 - steps[-1]) + steps)


def _term(state: Row) -> str:
    spin = f"$^{{{state['multiplicity']}}}$" if state["multiplicity"] else ""
    term = spin + state["irrep"] if state["irrep"] else f"{spin}({state['root']})"
    return " ".join(filter(None, [term, state["name"], "failed" * (state["energy"] is None)]))
