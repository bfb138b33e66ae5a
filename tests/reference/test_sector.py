"""S² on the determinants of one irrep, against PySCF's on all."""

import numpy as np
import pytest
from pyscf.fci import spin_op

from ctgpu._reference.ci.sector import Sector


@pytest.mark.parametrize("electrons", [(3, 3), (4, 2), (1, 3), (5, 2), (3, 0), (0, 2), (2, 5)])
@pytest.mark.parametrize("irrep", [0, 3])
def test_spin_square(electrons, irrep):
    orbsym = np.array([0, 1, 0, 2, 3])
    sector = Sector(np.eye(5), np.zeros((5,) * 4), electrons, orbsym, irrep, None)
    vector = np.random.default_rng(0).normal(size=sector.mask.sum())
    expected = spin_op.contract_ss(sector.expand(vector), 5, electrons).reshape(sector.mask.shape)
    assert vector.size
    np.testing.assert_allclose(sector.spin_square(vector), expected[sector.mask], atol=1e-12)
