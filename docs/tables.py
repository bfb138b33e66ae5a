"""Writes the tables of options and results in `interface.md` from the package's own docstrings.

Run `python -m docs.tables` after changing either. A test fails if the page is out of date.
"""

import inspect
import json
import re
from pathlib import Path

import ctgpu
from ctgpu._options import DECLARED, Options

PAGE = Path(__file__).with_name("interface.md")


def _table(header: str, rows: list[tuple[str, ...]]) -> str:
    rule = "|" + "---|" * len(rows[0])
    cells = ([cell.replace("|", r"\|") for cell in row] for row in rows)
    return "\n".join([header, rule, *("| " + " | ".join(row) + " |" for row in cells)])


def options() -> str:
    """Each option with its default, its other choices and its help."""
    rows = []
    for name, declared in DECLARED.items():
        choices = declared.kind if isinstance(declared.kind, tuple) else ()
        values = dict.fromkeys([getattr(Options, name), *choices])
        shown = (json.dumps(x) if isinstance(x, str) else repr(x) for x in values)
        rows.append((f"`{name}`", ", ".join(f"`{x}`" for x in shown), declared.help))
    return _table("| option | default, and choices | meaning |", rows)


def results() -> str:
    """The attributes in the docstring of `Result`, and the first sentence of each other member."""
    attributes = inspect.cleandoc(ctgpu.Result.__doc__ or "").partition("Attributes:\n")[2]
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", attributes, re.M)
    for name, member in vars(ctgpu.Result).items():
        if not name.startswith("_") and name not in dict(entries):
            first = (inspect.getdoc(member) or "").partition("\n\n")[0]
            entries.append((name + "()" * callable(member), first))
    return _table("| member | meaning |", [(f"`{x}`", " ".join(y.split())) for x, y in entries])


def filled(text: str) -> str:
    """A page with each table between its two comments."""
    for table in (options, results):
        opening, closing = f"<!-- {table.__name__} -->", f"<!-- /{table.__name__} -->"
        before, after = text.partition(opening)[0], text.partition(closing)[2]
        text = f"{before}{opening}\n\n{table()}\n\n{closing}{after}"
    return text


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8")
