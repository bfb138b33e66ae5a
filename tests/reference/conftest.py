import warnings

import pytest

from ctgpu._errors import CTWarning


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", CTWarning)
        yield
