"""CASSCF references, each converged once per test session. A solve must not change them."""

from functools import cache

from bench import molecules


@cache
def reference(name, x, basis="6-31g", symmetry=True):
    return getattr(molecules, name)(x, basis, symmetry)
