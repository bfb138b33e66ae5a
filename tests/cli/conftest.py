import json
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from ctgpu._cli.main import main

FILES = {
    "h2.xyz": "2\n\nH 0 0 0\nH 0 0 0.74\n",
    "lih.xyz": "2\n\nLi 0 0 0\nH 0 0 1.615433\n",
    "n2.xyz": "2\n\nN 0 0 0\nN 0 0 1\n",
    "oh.xyz": "2\n\nO 0 0 0\nH 0 0 0.97\n",
}


class Shell:
    """Runs command lines in this process."""

    def __call__(self, line, code=0):
        done = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert "Traceback" not in done.output, done.output
        assert done.exit_code == code, done.output
        return done

    def json(self, line, code=0):
        return json.loads(self(f"{line} --json", code).stdout, parse_constant=pytest.fail)


@pytest.fixture
def shell(tmp_path, monkeypatch):
    """A shell in an empty folder, but for a few XYZ files."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    return Shell()
