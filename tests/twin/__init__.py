"""A slow, dense, spin-orbital L-CTSD that shares no code with ctgpu.

It follows the equations of Yanai and Chan, J. Chem. Phys. 127, 104107 (2007). The entry points
are spin-free, over orbitals ordered core, active, virtual, with every array of full size::

    H = e + h[p,q] E^p_q + 1/2 v[p,q,r,s] E^{pq}_{rs}        v[p,q,r,s] = (pr|qs)
    T =    t1[p,i] E^p_i + 1/2 t2[p,q,i,j] E^{pq}_{ij}
    d1[p,q] = <E^p_q>        d2[p,q,r,s] = <E^{pq}_{rs}>
"""

from .excitations import Group, groups
from .solver import Solution, solve
from .spin_free import commutator, expectation, gradient
from .system import System, from_pyscf

__all__ = [
    "Group",
    "Solution",
    "System",
    "commutator",
    "expectation",
    "from_pyscf",
    "gradient",
    "groups",
    "solve",
]
