"""Ten valence excitations of organic molecules, with only the π and n orbitals active.

Geometries and best estimates are QUEST's, from the source that `excitations` names, and all are
marked safe there. The list was fixed before any energy was computed.
"""

from __future__ import annotations

from typing import NamedTuple

from bench.quest.excitations import Species


class Organic(NamedTuple):
    species: Species
    frozen: int
    average: str
    """Multiplicity and irrep of each averaged state, from the ground state on."""
    best: dict[str, float]
    """The excitation energy of each further state, in eV and aug-cc-pVTZ."""


_CARBONYL = {"B1": 2, "B2": 1}
# fmt: off
ORGANIC = {
    "formaldehyde": Organic(
        Species("C 0 0 -0.60298484; O 0 0 0.60539374; H 0 0.93467276 -1.18217429; "
                "H 0 -0.93467276 -1.18217429", "C2v", 0, {"A1": 5, "B2": 1}, _CARBONYL),
        2, "1A1 1A2 3A2 3A1", {"¹A₂": 3.966, "³A₂": 3.572, "³A₁": 6.062}),
    "acetylene": Organic(
        Species("C 0 0 0.60351764; C 0 0 -0.60351764; H 0 0 1.66166363; H 0 0 -1.66166363",
                "D2h", 0, {"Ag": 3, "B1u": 2}, {"B2u": 1, "B3u": 1, "B2g": 1, "B3g": 1}),
        2, "1Ag 1Au 3B1u 3Au", {"¹Σu⁻": 7.086, "³Σu⁺": 5.520, "³Δu": 6.399}),
    "thioformaldehyde": Organic(
        Species("C 0 0 -1.10427230; S 0 0 0.51463095; H 0 0.91895699 -1.67756257; "
                "H 0 -0.91895699 -1.67756257", "C2v", 0, {"A1": 7, "B1": 1, "B2": 2}, _CARBONYL),
        6, "1A1 1A2 3A1", {"¹A₂": 2.207, "³A₁": 3.394}),
    "ethylene": Organic(
        Species("C 0 0 0.66690369; C 0 0 -0.66690369; H 0 0.92229027 1.22952147; "
                "H 0 0.92229027 -1.22952147; H 0 -0.92229027 1.22952147; "
                "H 0 -0.92229027 -1.22952147",
                "D2h", 0, {"Ag": 3, "B1u": 2, "B2u": 1, "B3g": 1}, {"B3u": 1, "B2g": 1}),
        2, "1Ag 1B1u 3B1u", {"¹B₁u": 7.897, "³B₁u": 4.545}),
}
# fmt: on
