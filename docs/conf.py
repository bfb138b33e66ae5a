"""The site: `sphinx-build -W -c docs . build/site`, from the top of a checkout.

Its source is the checkout itself, so a link works alike on the site and in the repository.
"""

import re
import shutil
from typing import Any

from sphinx.application import Sphinx

import ctgpu

project = "ctgpu"
release = ctgpu.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/validation/*.md"]
exclude_patterns = [".*", "build"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
default_role = "code"  # docstrings quote code in single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_numpy_docstring = False
napoleon_use_ivar = True
maximum_signature_line_length = 80

html_theme = "furo"
html_title = f"ctgpu {release}"
html_show_copyright = False


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """List every page in the side bar: those of the README's table in its order, then the rest."""
    if name == root_doc:
        linked = re.findall(r"\]\(([^)#]+)\.md", source[0].partition("## Documentation")[2])
        pages = dict.fromkeys([*linked, *sorted(app.env.found_docs - {root_doc})])
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *pages, "```\n"])


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def keep_colons(app: Sphinx, what: str, name: str, obj: Any, options: Any, text: list[str]) -> None:
    """Napoleon takes what precedes the first colon of a field's docstring for its type."""
    if what in ("attribute", "property") and text and text[0]:
        text[0] = f": {text[0]}"


def hide_private_constructors(app: Sphinx, what: str, *details: Any) -> tuple[str, None] | None:
    """Records with private fields, such as `Result`, are not made by users."""
    signature = details[-2] or ""
    return ("", None) if what == "class" and re.search(r"[( ]_\w", signature) else None


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("env-get-outdated", lambda *_: [root_doc])  # a page may have been added
    app.connect("autodoc-process-docstring", keep_colons, priority=100)
    app.connect("autodoc-process-signature", hide_private_constructors)
    app.connect("build-finished", add_front_page)
