"""The excitations, with QUEST's geometries, active spaces, state averages and energies.

The figures are from the QUEST database (Loos and co-workers, J. Chem. Theory Comput. 21, 8010
(2025); github.com/pfloos/QUESTDB at 460482b, CC BY-SA 4.0). All are marked safe there. The list was
fixed before any L-CTSD energy was computed: low states of small molecules for which QUEST gives
the active space. Irreps have PySCF's names.
"""

from __future__ import annotations

from typing import NamedTuple


class Species(NamedTuple):
    atoms: str
    """In ångström."""
    group: str
    charge: int
    core: dict[str, int]
    """The orbitals below the active space. In `SPECIES` all of them are frozen."""
    active: dict[str, int]


class Excitation(NamedTuple):
    species: str
    state: str
    kind: str
    average: str
    """Multiplicity and irrep of each averaged state. The first is the ground state, and one in
    brackets has no weight."""
    root: int
    best: float
    """This and the next three are in eV and aug-cc-pVTZ."""
    casscf: float
    caspt2: float
    """With the IPEA shift."""
    nevpt2: float
    """Partially contracted."""
    extra: tuple[str, ...] = ()
    """The irreps of further active orbitals."""
    abelian: bool = False
    """For a state of a linear molecule on which PySCF's own solver fails: use C2v or D2h."""


_HYDRIDE = {"A1": 3, "E1x": 1, "E1y": 1}
_DIATOMIC = {"A1": 4, "E1x": 2, "E1y": 2}
# fmt: off
SPECIES = {
    "C₂": Species("C 0 0 0.62402101; C 0 0 -0.62402101", "Dooh", 0, {"A1g": 1, "A1u": 1},
                  {"A1g": 2, "A1u": 2, "E1ux": 1, "E1uy": 1, "E1gx": 1, "E1gy": 1}),
    "HNO": Species("O 0.11165473 1.14017778 0; N -0.23694886 -0.01899355 0; "
                   "H 0.62529393 -0.62118442 0", "Cs", 0, {"A'": 2}, {"A'": 7, 'A"': 2}),
    "BeH": Species("Be 0 0 0.13284447; H 0 0 -1.18792300", "Coov", 0, {"A1": 1}, _HYDRIDE),
    "BH₂": Species("B 0 0 0.07929677; H 0 1.06427558 -0.43311203; H 0 -1.06427558 -0.43311203",
                   "C2v", 0, {"A1": 1}, {"A1": 3, "B1": 1, "B2": 2}),
    "CH": Species("C 0 0 -0.08596942; H 0 0 1.02362314", "Coov", 0, {"A1": 1}, _HYDRIDE),
    "OH": Species("O 0 0 -0.05749383; H 0 0 0.91246879", "Coov", 0, {"A1": 1}, _HYDRIDE),
    "CN": Species("C 0 0 -0.62947661; N 0 0 0.53943293", "Coov", 0, {"A1": 2}, _DIATOMIC),
    "CO⁺": Species("C 0 0 -0.63672784; O 0 0 0.47769771", "Coov", 1, {"A1": 2}, _DIATOMIC),
    "CH₃": Species("C 0 0 0; H 0 0 1.07623757; H 0 0.93204963 -0.53811878; "
                   "H 0 -0.93204963 -0.53811878", "C2v", 0, {"A1": 1}, {"A1": 4, "B1": 1, "B2": 2}),
    "ScH": Species("Sc 0 0 0; H 0 0 1.79571581", "C2v", 0, {"A1": 5, "B1": 2, "B2": 2},
                   {"A1": 5, "B1": 2, "B2": 2, "A2": 1}),
}

EXCITATIONS = [
    Excitation("C₂", "¹Δg", "double", "1Ag 1Ag 1B1g", 2, 2.091, 2.487, 2.271, 2.119,
               abelian=True),
    Excitation("C₂", "¹Σg⁺", "double", "1A1g 1A1g", 1, 2.420, 2.842, 2.558, 2.423),
    Excitation("C₂", "³Σg⁻", "double", "1A1g 3A2g", 1, 1.258, 1.742, 1.476, 1.266),
    Excitation("HNO", "¹A′", "double", "1A' 1A'", 1, 4.333, 4.670, 4.366, 4.371),
    Excitation("BeH", "²Π", "radical", "2A1 2E1x 2E1y", 1, 2.488, 2.585, 2.527, 2.509),
    Excitation("BeH", "⁴Π", "radical", "2A1 4E1x 4E1y", 1, 5.876, 5.490, 5.826, 5.812),
    Excitation("BH₂", "²B₁", "radical", "2A1 2B1", 1, 1.184, 1.228, 1.185, 1.186),
    Excitation("BH₂", "²B₂", "radical", "2A1 2B2", 1, 6.384, 6.181, 6.374, 6.392),
    Excitation("BH₂", "²A₂", "radical", "2A1 2A2", 1, 6.413, 6.157, 6.369, 6.403),
    Excitation("BH₂", "⁴A₂", "radical", "2A1 4A2", 1, 5.355, 5.230, 5.347, 5.348),
    Excitation("CH", "⁴Σ⁻", "radical", "2E1x 2E1y 4A2", 2, 0.720, 0.261, 0.588, 0.683),
    Excitation("CH", "²Δ", "radical", "2E1x 2E1y 2E2x 2E2y", 2, 2.911, 3.204, 2.889, 2.952),
    Excitation("CH", "²Σ⁻", "radical", "2E1x 2E1y 2A2", 2, 3.295, 3.219, 3.246, 3.309),
    Excitation("CH", "²Σ⁺", "radical", "2B1 2B2 (2A1) 2A1", 3, 3.982, 4.223, 3.998, 4.129,
               abelian=True),
    Excitation("OH", "²Σ⁺", "radical", "2E1x 2E1y 2A1", 2, 4.115, 4.546, 4.174, 4.154),
    Excitation("CN", "²Π", "radical", "2A1 2E1x 2E1y", 1, 1.335, 1.427, 1.433, 1.356),
    Excitation("CN", "²Σ⁺", "radical", "2A1 2A1", 1, 3.219, 3.277, 3.244, 3.270),
    Excitation("CN", "⁴Σ⁺", "radical", "2A1 4A1", 1, 6.037, 6.103, 6.056, 6.098, abelian=True),
    Excitation("CO⁺", "²Π", "radical", "2A1 2E1x 2E1y", 1, 3.277, 3.535, 3.381, 3.293),
    Excitation("CO⁺", "²Σ⁺", "radical", "2A1 2A1", 1, 5.811, 6.158, 5.891, 5.887),
    Excitation("CH₃", "²A₁′", "Rydberg", "2B1 2A1", 1, 5.860, 5.227, 5.867, 5.802, ("A1",)),
    Excitation("CH₃", "²E′", "radical", "2B1 2A1 2B2", 1, 6.966, 7.611, 7.090, 7.036),
    Excitation("ScH", "¹Δ", "3d", "1A1 1A1 1A2", 2, 0.672, 0.490, 0.515, 0.535),
    Excitation("ScH", "³Δ", "3d", "1A1 3A1 3A2", 2, 0.446, 0.270, 0.280, 0.295),
]
# fmt: on
