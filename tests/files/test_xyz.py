"""XYZ files as people save them."""

import bz2
import gzip
import lzma

import numpy as np
import pytest

from ctgpu._errors import CTWarning, InputError
from ctgpu._files.xyz import read_xyz

ATOMS = "O 0.0 0.0 0.125\nH 0.0 0.75 -0.5\nCl 0.0 -1.5 -0.5\n"
TEXT = "3\nhypochlorous acid\n" + ATOMS
POSITIONS = [[0, 0, 0.125], [0, 0.75, -0.5], [0, -1.5, -0.5]]

VARIANTS = {
    "plain": TEXT,
    "empty comment": "3\n\n" + ATOMS,
    "no comment line": "3\n" + ATOMS,
    "charge and multiplicity first": "0 1\n" + ATOMS,
    "labels of crystals": TEXT.replace("O ", "O(1) ").replace("H ", "H1A ").replace("Cl", "CL1"),
    "labels of force fields": TEXT.replace("O ", "OW ").replace("H ", "HW1 "),
    "a dummy atom": "4\n\nX 0 0 9\n" + ATOMS,
    "long exponents": TEXT.replace("0.0 ", "0.0E+000 ").replace("0.125", "1.25*^-1"),
    "QM9": "3\ngdb 3\t799.5\n" + ATOMS + "1671.4\t3803.6\t3907.7\t12.5\nO\tO\nInChI=1S/H2O/h1H2\n",
    "nuclear charges": "O 8.0 0 0 0.125\nH 1.0 0 0.75 -0.5\nCl 17.0 0 -1.5 -0.5\n",
    "extended": '3\nProperties="id:I:1:pos:R:3:species:S:1" pbc="F F F" Lattice="9 0 0 0 9 0 0 0 9"'
    "\n1 0 0 0.125 O\n2 0 0.75 -0.5 H\n3 0 -1.5 -0.5 Cl\n",
    **{x.__name__: x.compress(TEXT.encode("utf-16")) for x in (gzip, bz2, lzma)},
    "no header": ATOMS,
    "remarks": TEXT.replace("0.125", "0.125 : centre # Z=1, mass 0"),
    "an element's own charge": TEXT.replace("0.125", "0.125 Z=8"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "tabs": TEXT.replace(" ", "\t"),
    "no-break spaces": TEXT.replace(" ", "\u00a0"),
    "commas": TEXT.replace(" ", ", "),
    "lower case": TEXT.lower(),
    "upper case": TEXT.upper(),
    "atomic numbers": TEXT.replace("O ", "8 ").replace("H ", "1 ").replace("Cl ", "17 "),
    "numbered labels": TEXT.replace("O ", "O1 ").replace("Cl ", "Cl_3 "),
    "blank lines": "\n" + TEXT + "\n \n\n",
    "no last newline": TEXT.rstrip(),
    "extra columns": "3\n\n" + ATOMS.replace("\n", " -0.3 0.1 0.2 frozen\n"),
    "exponents": TEXT.replace("0.125", "1.25D-01").replace("0.75", "+.75e0"),
    "minus signs": TEXT.replace("-", "\u2212"),
    "Latin-1 comment": TEXT.replace("acid", "Å").encode("latin-1"),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "molecule.xyz"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_xyz(path)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_gives_the_same_molecule(read, variant):
    frames = read(VARIANTS[variant])
    assert frames.symbols == ("O", "H", "Cl")
    np.testing.assert_array_equal(frames.coordinates, [POSITIONS])


@pytest.mark.parametrize("gap", ["", "\n", "\ufeff", ">\n"])
def test_frames_follow_each_other(read, gap):
    frames = read(TEXT + gap + TEXT.replace("0.125", "0.25"))
    assert frames.coordinates[:, 0, 2].tolist() == [0.125, 0.25]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n\n", "is empty"),
        ("three\n\n" + ATOMS, "line 1: expected the number of atoms"),
        ("0\n\n", "line 1: the frame has no atoms"),
        ("4\n\n" + ATOMS, "line 5: the file ends after 3 of the 4"),
        ("999999999\n\n" + ATOMS, "line 5: the file ends after 3"),
        ("2\n\n" + ATOMS, "line 5: .* more atoms than it says"),
        (TEXT.replace("Cl", "Xx"), "line 5: 'Xx' is no element"),
        (TEXT.replace("Cl", "0"), "line 5: '0' is no element"),
        ("O 0 0 0\nHE1 0 0.8 0.6\nHE2 0 -0.8 0.6", "line 2: 'HE1' may be He or .* for H"),
        ("N 0 0 0\nCA 0 0 1.47", "line 2: 'CA' may be Ca or .* for C"),
        ("C 0 0.0 0.0 0.0\nO -1 0.0 0.0 1.1", "line 1: '0' may be x, or a column before"),
        ("N 7.0 0.0 0.0 0.0\nN 7.0 0.0 0.0 1.1", "line 1: '7.0' may be x"),
        ("C 12.011 0.0 0.0 0.0\nO 15.999 0.0 0.0 1.1", "line 1: '12.011' may be x"),
        ("1 6 0.0 0.0 0.0\n2 8 0.0 0.0 1.1", "line 1: '6' may be x"),
        ("H,0,0,0,0,0,0\nH,0,0,0,0,0,74", "line 1: '0' may be x"),
        ("1\nProperties=species:S:1:pos:R:3\nC 6 0 0 0", "line 3: expected the 4 columns"),
        ("1\nProperties=species:S:1:pos:R:2\nC 0 0", "line 2: Properties must list"),
        ("1\nProperties=species:S:1:Z:I:1:pos:R:3\nC 7 0 0 0", "line 3: .* disagree"),
        (TEXT + TEXT.replace("acid", "charge=1"), "line 6: frame 2 must have the charge"),
        (TEXT + "$chrg -1\n", "line 6: expected the number of atoms"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "damaged or cut short"),
        (TEXT.replace(" 0.125", ""), "line 3: expected an element and three"),
        (TEXT.replace("0.125", "nan"), "line 3: .* not a plain number"),
        (TEXT.replace("0.125", "1e999"), "line 3: .* not a plain number"),
        (TEXT.replace("0.125", "1/8"), "line 3: .* not a plain number"),
        (TEXT.replace(".", ","), "line 3: .* use a decimal point"),
        (TEXT + TEXT.replace("Cl", "F"), "line 6: frame 2 must have the atoms of the first"),
    ],
)
def test_a_fault_is_named_with_its_line(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("comment", "cause"),
    [("H 1 2 3", "looks like an atom"), ('Lattice="9 0 0 0 9 0 0 0 9"', "periodic cell")],
)
def test_a_doubtful_comment_is_pointed_out(read, comment, cause):
    with pytest.warns(CTWarning, match=cause):
        assert read(f"3\n{comment}\n{ATOMS}").symbols == ("O", "H", "Cl")


@pytest.mark.parametrize("text", ["HE 0 0 0\nH 0 0 0.8", "NA 0 0 0\nCL 0 0 2.4", "He1 0 0 0"])
def test_a_symbol_in_capitals_is_still_its_element(read, text):
    assert read(text).symbols[0] == text[:2].capitalize()


def test_frames_need_not_repeat_or_share_an_irrep(tmp_path):
    path, frame = tmp_path / "a.xyz", "3\ncharge=0 {}\n" + ATOMS
    path.write_text(frame.format("irrep=Ap") + frame.format(""))
    assert read_xyz(path).stated.irrep == "a'"
    path.write_text(frame.format("irrep=Ap") + frame.format("irrep=App"))
    with pytest.warns(CTWarning, match="differ in irrep="):
        assert read_xyz(path).stated.irrep is None
