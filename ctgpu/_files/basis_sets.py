"""From what a user calls a basis set to its numbers. No text is evaluated on the way."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from pyscf import gto, lib
from pyscf.gto.basis import parse_cp2k, parse_nwchem, parse_nwchem_ecp
from pyscf.lib.exceptions import BasisNotFoundError

from ctgpu._errors import InputError
from ctgpu._files.nwchem import BasisFile
from ctgpu._files.text import read_lines

# PySCF's two modifiers: unc-NAME decontracts, and NAME@3s2p keeps the first functions.
_MODIFIED = re.compile(r"(unc[-_ ]?)?(.*?)(?:@((?:\d+[a-z])+))?", re.IGNORECASE | re.DOTALL)


class Named(list[Any]):
    """Shells or a potential in PySCF's form, with the name that the user knows them by."""

    def __init__(self, items: Iterable[Any] = (), name: str = "") -> None:
        super().__init__(items)
        self.name = name


@contextmanager
def no_eval() -> Iterator[None]:
    """Stop PySCF from running `eval` on what it cannot parse."""
    with ExitStack() as stack:
        for module in (gto.mole, parse_cp2k, parse_nwchem, parse_nwchem_ecp):
            stack.enter_context(lib.temporary_env(module, DISABLE_EVAL=True))
        yield


class BasisSet:
    """A name in PySCF's library, an NWChem file, or the text of one."""

    def __init__(self, given: str) -> None:
        self.name = "the basis text" if "\n" in given and not _is_file(given) else given
        match = _MODIFIED.fullmatch(given)
        assert match is not None
        plain = _is_file(given) or "\n" in given
        self.stem: str = given if plain else match[2]
        self._decontract, self._kept = not plain and bool(match[1]), "" if plain else match[3]
        if self._decontract and _is_file(given[3:].partition("@")[0]):
            self.stem = given[3:].partition("@")[0]
        self.file: BasisFile | None = None
        if _is_file(self.stem):
            self.file = BasisFile(self.stem, read_lines(self.stem))
        elif "\n" in given:
            self.file = BasisFile(self.name, [line.strip() for line in given.splitlines()])
        elif "@" in self.stem:
            raise InputError(f"{given!r} is no file, and a basis set takes only such as @3s2p1d")

    def shells(self, element: str) -> list[Any]:
        """The element's basis, in PySCF's form."""
        shells = self.file.shells(element) if self.file else self._library_shells(element)
        if self._kept:
            try:
                scheme = gto.basis._convert_contraction(self._kept.lower())
                shells = gto.basis._truncate(shells, scheme, element, (self.stem, self._kept))
            except (AssertionError, KeyError) as error:
                raise InputError(f"{self.name!r} does not suit {element}: {error}") from None
        if not shells:
            raise InputError(f"{self.name!r} leaves {element} no basis function")
        return list(gto.uncontract(shells) if self._decontract else shells)

    def for_pyscf(self, element: str) -> str | Named:
        """What to put in a molecule: a library's name, by which fits are chosen, or the shells."""
        shells = self.shells(element)
        return Named(shells, self.name) if self.file else self.name

    def potential(self, element: str) -> Named:
        """The core potential that is stored under this name. It is empty if there is none."""
        if self.file:
            return Named(
                self.file.potential(element), self.name if "\n" in self.stem else self.stem
            )
        # PySCF's own `load_ecp` fails on a set that is in several files, or in a Python module.
        stored = gto.basis.ALIAS.get(self.key)
        if stored is None:
            return Named(_quietly(gto.basis.load_ecp, self.stem, element), self.stem)
        folder = Path(gto.basis.__file__).parent
        files = [x for x in ([stored] if isinstance(stored, str) else stored) if x.endswith(".dat")]
        found = (_quietly(parse_nwchem_ecp.load, str(folder / name), element) for name in files)
        return Named(next(filter(None, found), ()), self.stem)

    @property
    def key(self) -> str:
        """The name as PySCF's library spells it, or nothing for a file."""
        return "" if self.file else re.sub(r"[-_ ]", "", self.stem.lower())

    def _library_shells(self, element: str) -> Any:
        if shells := _quietly(gto.basis.load, self.stem, element):
            return shells
        if self.key in gto.basis.ALIAS:
            raise InputError(f"PySCF's {self.stem!r} has no basis functions for {element}")
        raise InputError(f"{self.name!r} names no basis set, or NWChem file, that has {element}")


def _is_file(name: str) -> bool:
    return os.path.isfile(name)  # noqa: PTH113 (`Path.is_file` raises for a text that is too long)


def _quietly(load: Any, name: str, element: str) -> Any:
    """An entry of PySCF's library, or nothing if it has none that it can read."""
    with no_eval(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that another package may have it
        try:
            return load(name, element)
        except (BasisNotFoundError, FileNotFoundError, KeyError):  # the last two: Pople's names
            return ()
        except RuntimeError as error:
            if "Unable to parse the input ECP" in str(error):
                return ()
            raise
