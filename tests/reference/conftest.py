import warnings

import pytest

from ctgpu._errors import CTWarning


@pytest.fixture(autouse=True)
def no_unexpected_warning_about_the_reference():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", r"The (\w+ )?(reference|SCF)", CTWarning)
        yield
