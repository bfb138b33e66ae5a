"""The masses of isotopes, which PySCF has only for the commonest of each element."""

from __future__ import annotations

import re

from pyscf.data import elements

# In daltons, from AME 2020 (Wang and co-workers, Chinese Phys. C 45, 030003): the natural isotopes
# up to krypton, with tritium and carbon-14.
_TABLE = """
H 1.007825 2.014102 3.016049 He 3.016029 4.002603 Li 6.015123 7.016003 Be 9.012183 B 10.012937
11.009305 C 12.000000 13.003355 14.003242 N 14.003074 15.000109 O 15.994915 16.999132 17.999160
F 18.998403 Ne 19.992440 20.993847 21.991385 Na 22.989769 Mg 23.985042 24.985837 25.982593
Al 26.981538 Si 27.976927 28.976495 29.973770 P 30.973762 S 31.972071 32.971459 33.967867 35.967081
Cl 34.968853 36.965903 Ar 35.967545 37.962732 39.962383 K 38.963706 39.963998 40.961825 Ca 39.962591
41.958618 42.958766 43.955481 45.953688 47.952523 Sc 44.955907 Ti 45.952626 46.951757 47.947941
48.947864 49.944786 V 49.947157 50.943958 Cr 49.946042 51.940505 52.940646 53.938877 Mn 54.938043
Fe 53.939608 55.934936 56.935392 57.933274 Co 58.933194 Ni 57.935342 59.930785 60.931055 61.928345
63.927966 Cu 62.929597 64.927790 Zn 63.929142 65.926034 66.927127 67.924844 69.925319 Ga 68.925573
70.924703 Ge 69.924249 71.922076 72.923459 73.921178 75.921403 As 74.921595 Se 73.922476 75.919214
76.919914 77.917309 79.916522 81.916699 Br 78.918338 80.916288 Kr 77.920366 79.916378 81.913481
82.914127 83.911498 85.910611
"""
_MASSES = {
    element: {round(float(mass)): float(mass) for mass in masses.split()}
    for element, masses in re.findall(r"([A-Za-z]+)([\d.\s]+)", _TABLE)
}
# No natural isotope of a heavy element is more nucleons than this from the commonest.
_WIDEST = 12


def commonest_mass(element: str) -> float:
    """In daltons. A ghost has none."""
    return float(elements.COMMON_ISOTOPE_MASSES[elements.charge(element)])


def isotope_mass(element: str, nucleons: int) -> float | None:
    """In daltons, or None if it is not known.

    Beyond krypton it is the commonest isotope's mass with one dalton for each further neutron,
    which is right to a few parts in 10,000.
    """
    if element in _MASSES:
        return _MASSES[element].get(nucleons)
    extra = nucleons - round(commonest_mass(element))
    return commonest_mass(element) + extra if abs(extra) <= _WIDEST else None


def isotope_name(element: str, mass: float) -> str:
    """`D`, `T` or such as `13C`; the plain symbol for the commonest isotope or a mean mass."""
    nucleons = round(mass)
    known = isotope_mass(element, nucleons) if elements.charge(element) else None
    if known is None or abs(known - mass) > 1e-3 or nucleons == round(commonest_mass(element)):
        return element
    return "DT"[nucleons - 2] if element == "H" else f"{nucleons}{element}"
