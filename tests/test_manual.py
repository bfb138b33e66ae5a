"""The code of the tutorial and of CONTRIBUTING.md runs, and prints what they show.

A page's `python` and `sh` blocks run in order, in a folder that has only `examples/`. The Python
ones share their variables. A comment on the line before a block changes that:

<!-- not run -->   the block is left out
<!-- long -->      the block, with its output, is left to the slow tests
<!-- output -->    the block's lines are among those that the last block printed
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from docs import tables

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(?:<!-- (not run|long|output) -->\n+)?```(\w*)\n(.*?)^```$", re.M | re.S)
DECIMAL = re.compile(r"-?\d+\.\d+")


def shell(code):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
    }
    command = ["bash", "-euo", "pipefail", "-c", code]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, code + done.stdout + done.stderr
    return done.stdout


def agree(shown, printed):
    """The same words, and the same numbers to the digits shown, or to a CASSCF's 2e-6."""
    if DECIMAL.sub("#", shown).split() != DECIMAL.sub("#", printed).split():
        return False
    return all(
        abs(float(a) - float(b)) <= max(2e-6, 1.01 * 10.0 ** -len(a.partition(".")[2]))
        for a, b in zip(DECIMAL.findall(shown), DECIMAL.findall(printed), strict=True)
    )


def run_page(text, capsys, long=False):
    """Returns how many blocks ran."""
    variables, printed, count = {"__name__": "__main__"}, "", 0
    for mark, language, code in BLOCK.findall(text):
        if mark == "long":
            mark, printed = "" if long else mark, None
        if mark == "output" and printed is not None:
            for line in filter(str.strip, code.splitlines()):
                assert any(agree(line, x) for x in printed.splitlines()), f"{line}\nin\n{printed}"
        elif not mark and language == "sh":
            printed, count = shell(code), count + 1
        elif not mark and language == "python":
            exec(code, variables)
            printed, count = capsys.readouterr().out, count + 1
    return count


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error::ctgpu.CTWarning")
@pytest.mark.parametrize("page", ["docs/tutorial.md", "CONTRIBUTING.md"])
def test_the_code_of_a_page_runs(page, capsys):
    assert run_page((ROOT / page).read_text("utf-8"), capsys) > 0


def test_the_tables_of_options_and_results_are_those_of_the_docstrings():
    page = tables.PAGE.read_text("utf-8")
    assert page == tables.filled(page), "run python -m docs.tables"


def test_the_manual_is_short():
    readme = (ROOT / "README.md").read_text("utf-8")
    listed = readme.partition("### The manual")[2].partition("###")[0]
    pages = {"README.md", *re.findall(r"\]\(([^)#]+\.md)", listed)}
    assert len(pages) > 10
    assert sum(len((ROOT / page).read_text("utf-8").split()) for page in pages) < 15_000


@pytest.mark.slow
def test_the_long_steps_of_the_tutorial_run(capsys):
    text = (ROOT / "docs/tutorial.md").read_text("utf-8")
    assert run_page(text, capsys, long=True) > text.count("<!-- long -->") > 0


@pytest.mark.parametrize(
    "text",
    [
        "```sh\nfalse\ntrue\n```",
        "```python\nassert False\n```",
        "```sh\necho E -1.2345\n```\n\n<!-- output -->\n```text\nE -1.2348\n```",
    ],
    ids=["shell", "python", "output"],
)
def test_a_wrong_page_is_noticed(text, capsys):
    with pytest.raises(AssertionError):
        run_page(text, capsys)
