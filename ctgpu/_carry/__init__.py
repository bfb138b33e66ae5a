"""A reference taken to another geometry, for scans and for structures.

`placement` moves the molecule with its symmetry, `transport` the orbitals and `following` the
states. `site` then converges a copy of the caller's PySCF object, and `rebuild` a new one from a
recipe. Either leaves an `imprint`, which tells how alike two geometries' references are.
"""
