import numpy as np
import pytest

from ctgpu._solver.diis import Diis
from tests.solver.toy import Toy


@pytest.mark.parametrize("depth", [3, 6])
def test_small_steps_keep_double_precision_although_the_history_is_single(depth):
    toy, random = Toy(), np.random.default_rng(0)
    diis, y = Diis(toy, depth), random.normal(size=30)
    steps, targets = [], []
    for _ in range(9):
        steps.append(1e-8 * random.normal(size=30))
        targets.append(y + steps[-1])
        recent = np.array(steps[-depth:])
        weights = np.linalg.solve(recent @ recent.T, np.ones(len(recent)))
        out = toy.vector()
        diis.extrapolate(out, y, steps[-1])
        expected = weights / weights.sum() @ targets[-depth:]
        np.testing.assert_allclose(out, expected, rtol=0, atol=1e-13)
        y = out
