"""Basis files as people save them, against PySCF's own library."""

import gzip

import pytest
from pyscf import gto

from ctgpu._errors import InputError
from ctgpu._files.basis_sets import BasisSet

HYDROGEN = "H    S\n  3.42525091  0.15432897\n  0.62391373  0.53532814\n  0.16885540  0.44463454\n"
LITHIUM = (
    "Li    S\n  16.1195750  0.15432897\n  2.9362007  0.53532814\n  0.7946505  0.44463454\n"
    "Li    SP\n  0.6362897  -0.09996723  0.15591627\n  0.1478601  0.39951283  0.60768372\n"
    "  0.0480887  0.70011547  0.39195739\n"
)
BARE = HYDROGEN + LITHIUM
TEXT = f'# STO-3G\nBASIS "ao basis" PRINT\n#BASIS SET:\n{HYDROGEN}#BASIS SET:\n{LITHIUM}END\n'

VARIANTS = {
    "with headings": TEXT,
    "without": BARE,
    "another order": LITHIUM + HYDROGEN,
    "lower case": TEXT.lower(),
    "upper case": TEXT.upper(),
    "CRLF and tabs": TEXT.replace("\n", "\r\n").replace("  ", "\t"),
    "Fortran": BARE.replace("3.42525091", "0.342525091D+01").replace("SP", "L"),
    "remarks": BARE.replace("\n", " ! note\n\n"),
    "minus signs": BARE.replace("-", "\u2212"),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be")},
}


@pytest.fixture
def path(tmp_path):
    def path(content):
        file = tmp_path / "basis.nw"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(file)

    return path


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_gives_the_same_shells(path, variant):
    found = BasisSet(path(VARIANTS[variant]))
    for element in ("H", "Li"):
        assert found.shells(element) == gto.load("sto-3g", element)


def test_the_modifiers_of_pyscf_apply_to_a_file(path):
    assert BasisSet(f"{path(BARE)}@1s1p").shells("Li") == gto.load("sto-3g@1s1p", "Li")
    assert BasisSet(f"unc{path(BARE)}").shells("H") == gto.uncontract(gto.load("sto-3g", "H"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LITHIUM, "no basis functions for H, only for Li"),
        ("H S\n 2*0.2 1.0\n", "line 2: '2\\*0.2' is not a plain number"),
        ("H S\n -0.4 1.0\n", "line 2: -0.4 cannot be the exponent"),
        ("H S\n 0.4\n", "line 2: expected 2 numbers"),
        ("H S\n 0.4 1.0 0.5\n 0.1 1.0\n", "line 3: expected 3 numbers"),
        ("H S\n 0.4 0.0\n", "line 1: .* only zero coefficients"),
        ("H S\nH P\n 0.4 1.0\n", "line 1: .* lines of numbers must follow"),
        ("S\n 0.4 1.0\n", "line 1: expected an element and a shell"),
        ("H 0\nS 1 1.00\n 0.4 1.0\n****\n", "line 1: this is another program's format"),
        ("H library 6-31g\n", "line 1: give a library's basis set by its name"),
        (TEXT.removesuffix("END\n"), "line 2: this BASIS section has no END"),
        (TEXT + "ECP\nLi nelec 2\nLi ul\n2 1.0 0.0\n", "this ECP section has no END"),
        (BARE + HYDROGEN, "lists a shell of H twice"),
        (TEXT + 'BASIS "cd basis"\nH S\n 0.4 1.0\nEND', "a second basis set for H"),
    ],
)
def test_a_fault_is_named(path, text, cause):
    with pytest.raises(InputError, match=cause):
        BasisSet(path(text)).shells("H")
