"""What stays on the GPU, and the order of the copies of the rest."""

import numpy as np
import pytest

from ctgpu._backends.cpu.numpy_backend import NumpyBackend
from ctgpu._backends.team import Team
from ctgpu._driver.dry_run import estimate_shape
from ctgpu._driver.estimate import shape_of
from ctgpu._engine.machine import Machine
from ctgpu._engine.steps import Await
from ctgpu._engine.tiling import Tiling
from ctgpu._equations.plans import Plans
from ctgpu._options import Options
from ctgpu._theory.orbitals import Orbitals
from tests.backends.cuda import standin
from tests.backends.cuda.standin import Fault


def planned_for(gigabytes, core, active, virtual, **options):
    options = Options.parse({"backend": "cuda", "max_memory": 1e3 * gigabytes, **options})
    return estimate_shape([core], [active], [virtual], options)


@pytest.mark.thorough
def test_benzene_in_a_triple_zeta_basis_fills_40_gb_and_streams_little():
    estimate = planned_for(40, 12, 6, 240)
    assert estimate.fits and estimate.solver_bytes >= 32e9
    # A series reads all that is staged twice, and has three commutators or more.
    assert estimate.streamed_bytes + 2 * estimate.staged_bytes / 3 <= 58e9 / 3


@pytest.mark.thorough
def test_vvvv_leaves_the_gpu_first_and_no_more_of_it_than_must():
    whole = planned_for(100, 1, 2, 150)
    tight = planned_for(0.7 * whole.solver_bytes / 1e9, 1, 2, 150)
    assert tight.fits and not whole.staged_bytes and not tight.streamed_bytes
    assert 0 < tight.staged_bytes < 0.4 * whole.solver_bytes
    assert tight.solver_bytes > 0.9 * tight.available
    for card, seconds in whole.estimated_seconds.items():
        assert 0 < seconds < tight.estimated_seconds[card]
    assert "estimate" in tight.text() and "A100" in tight.text() and "streamed" in tight.text()


def singles_from_the_host(backend, dropped=None):
    """A plan that reads staged slabs and adds to staged tiles, without one of its waits."""
    orbitals = Orbitals([1], [1], [2])
    tiling = Tiling(tuple(orbitals.holes.split(2)), staged=True)
    plans = Plans(shape_of(orbitals, Options.parse({}), 0), tiling)
    plan, machine = plans.bare_singles, Machine(backend, Team())
    waits = [stage for stage in plan.stages if isinstance(stage, Await)]
    if dropped is not None:
        plan.stages.remove(waits[dropped])
    machine.reserve(8 * plan.scratch, 0)
    arguments = [machine.allocate(r) for r in (plans.amplitudes, plans.virtuals, plans.operator)]
    rng = np.random.default_rng(0)
    for array in (array for arrays in arguments for array in arrays):
        backend.copy(array, rng.normal(size=array.size))
    machine.run(plan, np.float64, **dict(zip(plan.records, arguments, strict=True)))
    backend.synchronize()
    return np.concatenate(arguments[2][1:]), len(waits)


def test_a_missing_wait_in_a_plan_is_caught(backend):
    expected, n_waits = singles_from_the_host(NumpyBackend())
    np.testing.assert_allclose(singles_from_the_host(backend)[0], expected, rtol=1e-13)
    for dropped in (0, n_waits - 1):  # of the first tile to arrive, and the last to leave
        with standin.installed(), pytest.raises((Fault, AssertionError)):
            found, _ = singles_from_the_host(type(backend)(), dropped)
            np.testing.assert_allclose(found, expected, rtol=1e-13)
