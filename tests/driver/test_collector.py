"""A solve leaves Python's garbage collector as it found it."""

import gc

import pytest

import ctgpu
from ctgpu._driver.collector import collecting_rarely


@pytest.mark.parametrize("usual", [(700, 10, 10), (0, 10, 10), (10**6, 5, 5)])
def test_the_threshold_is_never_lowered_and_comes_back(usual):
    before = gc.get_threshold()
    gc.set_threshold(*usual)
    try:
        with collecting_rarely():
            inside = gc.get_threshold()
            with pytest.raises(ctgpu.InputError):
                ctgpu.solve(object())
            assert gc.get_threshold() == inside
        assert (inside[0] > usual[0]) == (usual[0] == 700)
        assert gc.get_threshold() == usual
    finally:
        gc.set_threshold(*before)
