"""What it means to keep a release's figures and formats."""

import hashlib

# Five times the error that the default conv_tol leaves in an energy.
ENERGY = 5e-7
# A CASSCF's orbitals are converged less well, and the energy is of first order in their error.
WITH_CASSCF = 2e-6


def assert_extends(new, old, where="output"):
    """Keys may be added, but none may go or change its type."""
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{where} has lost {key}"
            assert_extends(new[key], old[key], f"{where}.{key}")
    elif isinstance(old, list) and old:
        assert new, f"{where} is empty"
        for item, old_item in zip(new, old, strict=False):
            assert_extends(item, old_item, f"{where}[]")
    else:
        assert type(new) is type(old), where


def checksums(folder):
    files = [path for path in folder.iterdir() if path.is_file()]
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
