"""The plans and the cost of a solve, before it is run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from pyscf import lib

from ctgpu._backends import select
from ctgpu._backends.base import Backend
from ctgpu._backends.cuda import costs
from ctgpu._backends.cuda.cards import CARDS
from ctgpu._engine.spaces import Space
from ctgpu._equations import roofline
from ctgpu._equations.budget import MB, Cost, Resources
from ctgpu._equations.precision import Precision
from ctgpu._equations.shape import Shape
from ctgpu._files import host_memory
from ctgpu._options import Options
from ctgpu._reference.ci.densities import density_memory
from ctgpu._reference.ci.density_work import DensityWork
from ctgpu._solver.newton import DEEP, SHALLOW
from ctgpu._theory.orbitals import Orbitals


def shape_of(orbitals: Orbitals, options: Options, fitting: Space | int) -> Shape:
    """A bare number of fitting functions is taken to spread evenly over the irreps."""
    if isinstance(fitting, int):
        fitting = Space.of([-(-fitting // orbitals.order)] * orbitals.order)
    return Shape(
        orbitals,
        fitting if fitting.size else None,
        options.decomposition,
        strong=options.contraction == "strong",
        quadratic=options.quadratic and needs_dm3(orbitals, options),
        lean=options.lean,
        triples=options.triples,
        precision=Precision.chosen(orbitals, options.conv_tol, fitted=fitting.size > 0),
    )


def needs_dm3(orbitals: Orbitals, options: Options) -> bool:
    """Whether the overlaps read the active 3-RDM."""
    return options.overlap == "exact" and 0 < orbitals.active.size < orbitals.all.size


def resources_of(
    orbitals: Orbitals,
    options: Options,
    name: str,
    free: float,
    *,
    n_electrons: Sequence[int] | None = None,
    ranks: int = 1,
    sharers: int = 1,
    backend: Backend | None = None,
    n_basis: int = 0,
) -> Resources:
    """`free` bytes on the back end `name`. Without `n_electrons`, the 3-RDM is built elsewhere.

    A `backend` that has started is asked what its eigensolver takes. So many `sharers` of the
    host's memory have one part each.
    """
    on_host, a = name == "numpy", orbitals.active.size
    density = 0
    if needs_dm3(orbitals, options):
        density = 3 * 8 * a**6
        if n_electrons is not None:
            density = density_memory(a, (n_electrons[0], n_electrons[1]), [3], on_host)
    free /= sharers if on_host else 1
    limit = free if options.max_memory is None else options.max_memory * MB
    if on_host and backend is not None:  # a real solve, which the job's limit would kill
        limit = min(limit, host_memory.allowed(sharers))
    return Resources(
        device=limit if on_host else min(limit, free),
        host=None if on_host else host_memory.available(sharers),
        workspace=select.workspace(name),
        vectors=(DEEP.vectors, SHALLOW.vectors),
        density=density,
        ranks=ranks,
        eigh_workspace=backend.eigh_workspace if backend else costs.eigh_workspace,
        n_basis=n_basis,
        threads=lib.num_threads() if on_host else None,
        set_by_user=options.max_memory is not None,
    )


@dataclass(frozen=True)
class Estimate:
    """Counts from the plans of one rank. Memory and traffic are in bytes."""

    backend: str
    ranks: int
    tiles: int
    fits: bool
    available: float
    peak_bytes: int
    solver_bytes: int
    staged_bytes: int
    amplitudes: int
    commutator_flops: int
    jacobian_flops: int
    bare_flops: int
    """What the first term of each series, with any quadratic correction, takes beyond that."""
    triples_flops: int
    sorted_bytes: int
    sent_bytes: int
    streamed_bytes: int
    launches: int
    estimated_seconds: dict[str, float]
    """For some GPUs by name, the roofline estimate of a typical solve's iterations."""
    remarks: list[str]

    @classmethod
    def of(cls, cost: Cost, backend: str, densities: DensityWork) -> Estimate:
        """Traffic and launches are those of one commutator in double precision."""
        plans, commutator = cost.plans, cost.plans.later_term()
        return cls(
            backend=backend,
            ranks=cost.resources.ranks,
            tiles=max(len(plans.tiling.tiles), 1),
            fits=cost.fits(),
            available=cost.resources.device,
            peak_bytes=cost.peak,
            solver_bytes=cost.solver,
            staged_bytes=cost.staged,
            amplitudes=plans.vector.chunks[0].size,
            commutator_flops=commutator.flops,
            jacobian_flops=sum(plan.flops for plan in plans.jacobian()),
            bare_flops=sum(plan.flops for plan in plans.first_term()) - commutator.flops,
            triples_flops=cost.triples.flops if plans.shape.triples else 0,
            sorted_bytes=8 * commutator.moved,
            sent_bytes=8 * commutator.sent,
            streamed_bytes=8 * commutator.streamed,
            launches=select.count_launches(backend, commutator.ops),
            estimated_seconds={
                card.name: roofline.seconds(plans, card) + densities.seconds(card)
                for card in CARDS
                if backend == "cuda"
            },
            remarks=cost.remarks(),
        )

    def as_dict(self) -> dict[str, Any]:
        """For JSON."""
        return asdict(self)

    def text(self) -> str:
        """For a terminal."""
        each = " per rank" * (self.ranks > 1)
        verdict = "fits in" if self.fits else "DOES NOT FIT in"
        tiles = f", in {self.tiles} tiles" * (self.tiles > 1)
        lines = [
            f"Cost on {self.backend}{each}, from the plans",
            f"  memory       {self.peak_bytes / MB:.0f} MB{tiles}; "
            f"{verdict} {self.available / MB:.0f} MB",
            f"  amplitudes   at most {self.amplitudes:,}",
            f"  commutator   {self.commutator_flops / 1e9:.3g} GFLOP in {self.launches} launches",
            f"  Jacobian     {self.jacobian_flops / 1e9:.3g} GFLOP per product",
            f"  A solve typically takes {roofline.COMMUTATORS} commutators and "
            f"{roofline.JACOBIAN_PRODUCTS} Jacobian products.",
        ]
        if self.triples_flops:
            lines.append(
                f"  triples      {self.triples_flops / 1e9:.3g} GFLOP, once, over all ranks"
            )
        if self.estimated_seconds:
            lines.append(
                "Roofline estimate for those and the densities, from nominal rates and not measured"
            )
            lines += [
                f"  {card:<17}{_rounded(time):g} s" for card, time in self.estimated_seconds.items()
            ]
        if self.staged_bytes:
            lines.insert(2, f"  host memory  {self.staged_bytes / MB:.0f} MB, streamed in tiles")
        return "\n".join(lines + self.remarks)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def device_of(options: Options) -> tuple[str, float]:
    """The back end and its free bytes. With `max_memory`, a GPU can be planned for without one."""
    if options.backend != "auto" and options.max_memory is not None:
        return options.backend, options.max_memory * MB
    backend: Backend = select.get_backend(options.backend, lambda line: None)
    return backend.name, backend.free_memory()
