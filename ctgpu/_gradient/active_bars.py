"""The derivatives of the Lagrangian by the active densities D1, D2 and D3."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ctgpu._arrays import Real
from ctgpu._backends.base import Array
from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._engine import dense
from ctgpu._engine.layout import group
from ctgpu._engine.machine import Arrays
from ctgpu._engine.tensors import Block
from ctgpu._equations.overlaps import Densities
from ctgpu._equations.precision import Precision
from ctgpu._equations.spectra import Spectra
from ctgpu._gradient.fade import Sides, overlap_derivatives
from ctgpu._gradient.tape import Named, Tape
from ctgpu._options import Options
from ctgpu._reference.problem import Problem
from ctgpu._theory.excitations import CUMULANT_D3, EXCITATIONS, placements
from ctgpu._theory.orbitals import Orbitals
from ctgpu._theory.third_cumulant import FORMS

_MEAN_FIELD = dense.parse("D1[pr] D1[qs] - 1/2 D1[ps] D1[qr]")


class ActiveBars:
    """Gathers them on the host, over the working active orbitals."""

    def __init__(self, tape: Tape, problem: Problem, options: Options) -> None:
        self.tape, self.problem, self.options = tape, problem, options
        self.plans, self.backend = tape.plans, tape.machine.backend
        self.orbitals = orbitals = tape.plans.orbitals
        self.occupations = problem.occupations[orbitals.active.positions(orbitals.all)]
        n = orbitals.active.size
        self._found = {"D1": np.zeros((n, n)), "D2": np.zeros((n,) * 4), "K": np.zeros((n,) * 4)}
        dm3 = None
        if options.overlap == "exact" and problem.dm3 is not None:
            dm3 = self.backend.download(problem.dm3(self.backend))
        self.densities = Densities(NumpyBackend(), self.occupations, problem.dm2, dm3)

    def gathered(self, y: Array, z: Array, bars: Named) -> list[Real]:
        """By rank, from the bars of a sweep. That of D3 is missing if nothing reads it."""
        residual = self.tape.slope(self.tape.total, 1.0)
        self._from_cumulants(bars)
        self._from_overlaps(y, z, [self._shaped(x) for x in (residual, bars["t_bar"])])
        k = self._found.pop("K")
        self._add({"D2": k, "D1": -2 / 3 * _by_mean_field(k, self.occupations)})
        return list(self._found.values())

    def _add(self, shares: Mapping[str, Real]) -> None:
        for name, share in shares.items():
            self._found[name] = self._found.get(name, 0.0) + share

    def _dense(self, block: Block, arrays: Arrays) -> Real:
        flat = self.backend.download(block.of(arrays[0]))
        return block.layout.to_dense(flat.astype(np.float64, copy=False))

    def _shaped(self, t: Arrays) -> list[Real]:
        record = self.plans.amplitudes
        return [self._dense(block, t) for block in record.t1.blocks + record.t2.blocks]

    def _from_cumulants(self, bars: Named) -> None:
        plans, orbitals = self.plans, self.orbitals
        self._add({"D1": self._dense(self.tape.reversal.one_body_block, bars["opening_bar"])})
        second = self._dense(plans.cumulant.k.blocks[0], bars["second_bar"])
        contracted = self._dense(plans.contracted.k.blocks[0], bars["k_bar"])
        if plans.contracted is plans.cumulant:
            second += contracted
        else:
            holes = self.problem.occupations[orbitals.holes.positions(orbitals.all)]
            at = orbitals.active.positions(orbitals.holes)
            self._add({"D1": _by_mean_field(contracted, holes)[np.ix_(at, at)] / 3})
        self._add({"D2": second, "D1": -_by_mean_field(second, self.occupations)})
        if plans.shape.quadratic:
            third, terms = self._third(bars["third_bar"]), dense.parse(CUMULANT_D3)
            self._add(dense.differentiate(terms, "012345", -third, self.densities.tensors))
            self._add({"D3": third})

    def _third(self, arrays: Arrays) -> Real:
        """The bar of λ3, from those of the forms in which it is stored."""
        active = self.orbitals.active
        total = np.zeros((active.size,) * 6)
        for name, form in FORMS.items():
            bar = self._dense(self.plans.third_cumulant.forms[name].blocks[0], arrays)
            for axis, labels in enumerate(form.axes):
                elements = group(self.orbitals.order, (active,) * len(labels)).elements
                bar = bar.take(np.argsort(np.concatenate(elements)), axis)
            for factor, labels in form.terms:
                spec = f"{''.join(form.axes)}->{labels}"
                total += factor * np.einsum(spec, bar.reshape(total.shape))
        return total

    def _from_overlaps(self, y: Array, z: Array, slopes: list[list[Real]]) -> None:
        orbitals, options = self.orbitals, self.options
        plain = Orbitals([orbitals.core.size], [orbitals.active.size], [orbitals.virtual.size])
        method = options.thresholds, options.singles, Precision()
        spectra = Spectra(NumpyBackend(), plain, self.densities, *method)
        for k, excitation in enumerate(EXCITATIONS):
            is_active = orbitals.ranges[excitation.parts[-1].inner[0]] is orbitals.active
            if is_active and self.plans.vector.classes[k].support:
                vectors = [self._coefficients(k, vector) for vector in (y, z)]
                sides = Sides(*vectors, *(self._slopes(k, slope) for slope in slopes))
                for share in overlap_derivatives(spectra, k, sides):
                    self._add(share)

    def _coefficients(self, k: int, vector: Array) -> Real:
        """One of the solver's vectors as `[outer, operator]`."""
        count, basis = self.plans.directions[k].size, self.tape.equations.directions.arrays
        parts = (self._dense(x.blocks[0], basis) for x in self.plans.basis.coefficients[k])
        rows = self._dense(self.plans.vector.classes[k].blocks[0], [vector]).reshape(-1, count)
        return rows @ np.hstack([part.reshape(count, -1) for part in parts])

    def _slopes(self, k: int, t: list[Real]) -> Real:
        """A derivative by the amplitudes as one by the coefficients `[outer, operator]`."""
        orbitals, excitation, parts = self.orbitals, EXCITATIONS[k], []
        rows = int(np.prod([space.size for space in orbitals.box(excitation.outer)]))
        for part in excitation.parts:
            total = 0.0
            for factor, labels in placements(excitation, part):
                whole = orbitals.box("ai" if len(labels) == 2 else "abij")
                at = (x.positions(s) for x, s in zip(orbitals.box(labels), whole, strict=True))
                block = t[len(labels) // 4][np.ix_(*at)]
                total += factor * np.einsum(f"{labels}->{excitation.outer}{part.inner}", block)
            parts.append(np.reshape(total, (rows, -1)))
        return np.hstack(parts)


def _by_mean_field(bar: Real, occupations: Real) -> Real:
    """The derivative by D1 of a bar times `D1 D1 - D1 D1 / 2`."""
    return dense.differentiate(_MEAN_FIELD, "pqrs", bar, {"D1": occupations})["D1"]
