"""What the user sees: results on standard output, and all else on standard error."""

from __future__ import annotations

import json
import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, TextIO

from ctgpu._cli.flags import with_flags
from ctgpu._cli.spelling import renumbered
from ctgpu._cli.values import escaped
from ctgpu._errors import InputError

_ASCII = str.maketrans({"Å": "A", "ω": "w", "χ": "x", "→": "->", "π": "pi", "σ": "sigma"})
# In a log, a long stage is told at each of this many steps, but no more often than these seconds.
_STEPS, _PAUSE = 5, 10.0


@dataclass
class _Stage:
    """A stage whose progress is being shown, with its share done at first and now."""

    name: str
    began: float
    first: float
    told: float
    share: float = 0.0
    step: int = 0


class Terminal:
    """A live progress line on a terminal, and plain time-stamped lines in a log."""

    def __init__(self, as_json: bool, quiet: bool, live: bool) -> None:
        self.speaks = True
        """False on every MPI rank but the first."""
        self.warnings: list[str] = []
        self.unwritten: list[str] = []
        """Why each file that could not be written was not."""
        self.numbers: list[int] = []
        """What `--active` calls each orbital of the reference, once that is known."""
        self._files: set[str] = set()
        self._out, self._err = sys.stdout, sys.stderr
        self._as_json, self._quiet = as_json, quiet
        self._live = live and self._err.isatty()
        self._bar: Any = None
        self._began = time.monotonic()
        self._stage: _Stage | None = None
        self._kept: tuple[str, dict[str, Any]] = "", {}

    def knows(self, *files: Path | str) -> None:
        """Note file names, so that messages show them as they are."""
        for file in files:
            self._files |= {str(file), os.path.dirname(os.path.realpath(file))}  # noqa: PTH120

    def spelt(self, text: str) -> str:
        """`with_flags`, but not within the name of a file."""
        text = renumbered(text, self.numbers)
        names = [name for name in self._files if with_flags(name) != name]
        if not names:
            return with_flags(text)
        parts = re.split(f"({'|'.join(map(re.escape, sorted(names, key=len)[::-1]))})", text)
        return "".join(part if k % 2 else with_flags(part) for k, part in enumerate(parts))

    def attempt(self, write: Callable[[], object]) -> bool:
        """Write a file on the first rank. A failure is told later, after the result."""
        try:
            if self.speaks:
                write()
        except (InputError, OSError) as error:
            self.unwritten.append(self.spelt(str(error)))
            return False
        return True

    def line(self, text: str) -> None:
        """A line of progress that stays."""
        if not self._quiet:
            stamp = "" if self._live else f"[{time.monotonic() - self._began:7.1f} s] "
            self._say(stamp + text)

    def status(self, text: str, done: int = 0, total: int | None = None) -> None:
        """What is being done now. On a terminal, the next status replaces it."""
        if self._stage is not None:
            self.close()
        if not self._live:
            self.line(text)
        elif self.speaks and not self._quiet:
            if self._bar is None:
                self._bar = _progress_bar(self._err, total)
            self._bar.update(self._bar.task_ids[0], description=self._shown(text), completed=done)

    def progress(self, name: str, done: float, total: float) -> None:
        """How far a long stage is: a bar with the time left, or a few lines in a log."""
        now, share = time.monotonic(), min(done / total, 1.0) if total else 1.0
        stage = self._stage
        if stage is None or stage.name != name or share < stage.share:
            self.close()
            stage = self._stage = _Stage(name, began=now, first=share, told=now)
            if not self._live:
                self.line(f"Computing the {name}")
            elif self.speaks and not self._quiet:
                self._bar = _progress_bar(self._err, 1, timed=True)
        stage.share = share
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], description=name, completed=share)
        elif (
            stage.first < share < 1
            and int(share * _STEPS) > stage.step
            and now > stage.told + _PAUSE
        ):
            stage.step, stage.told = int(share * _STEPS), now
            left = (now - stage.began) * (1 - share) / (share - stage.first)
            self.line(f"{name}: {share:.0%} done, about {timedelta(seconds=round(left))} left")

    def evidence(self, text: str) -> None:
        """What the message of a failure points to. It is no progress, so it is never hidden."""
        self._say(text)

    def warn(self, text: str) -> None:
        if (text := self.spelt(text)) not in self.warnings:
            self.warnings.append(text)
            self._say(f"Warning: {text}")

    def result(self, text: str, data: dict[str, Any]) -> None:
        """The one thing that goes to standard output, and then any write that has failed."""
        self.close()
        if self.unwritten:
            data = {"error": {"kind": "file", "message": "; ".join(self.unwritten)}, **data}
        if self.speaks:
            whole = {**data, "warnings": self.warnings}
            _write(
                self._out,
                json.dumps(_plain(whole), indent=2) if self._as_json else self._shown(text),
            )
        for message in self.unwritten:
            self.error(message)

    @contextmanager
    def keeping(self, text: str, data: dict[str, Any]) -> Iterator[None]:
        """If the block fails, this earlier result is printed with the failure."""
        self._kept = text, data
        yield
        self._kept = "", {}

    def error(self, message: str) -> None:
        """Tell of a failure that has left a result."""
        self._say(f"Error: {message}")

    def fail(self, kind: str, message: str, data: dict[str, Any]) -> None:
        self.close()
        text, kept = self._kept
        if text or self._as_json:
            with suppress(OSError):  # standard output may be what has failed
                self.result(text, {**kept, **data, "error": {"kind": kind, "message": message}})
        self.error(message)

    def close(self) -> None:
        self._stage = None
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def _shown(self, text: str) -> str:
        """Text that cannot steer a terminal, and in which no file name starts a line."""
        for name in self._files:
            text = text.replace(name, escaped(name))
        return "\n".join(map(escaped, text.split("\n")))

    def _say(self, text: str) -> None:
        text = self._shown(text)
        if self._bar is not None:
            self._bar.console.out(text, highlight=False)
        elif self.speaks:
            _write(self._err, text)


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        text = text.translate(_ASCII)
        text = text.encode(encoding, "backslashreplace").decode(encoding)
    print(text, file=stream, flush=True)


def _plain(value: Any) -> Any:
    """`value` as strict JSON, which has no NaN."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _progress_bar(stream: TextIO, total: int | None, timed: bool = False) -> Any:
    from rich import progress
    from rich.console import Console

    counted: list[Any] = (
        [] if total is None else [progress.BarColumn(12), progress.MofNCompleteColumn()]
    )
    if timed:
        counted = [progress.BarColumn(24), progress.TaskProgressColumn()]
        counted += [progress.TimeRemainingColumn(), progress.TextColumn("left")]
    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.TimeElapsedColumn(),
        *counted,
        progress.TextColumn("{task.description}", markup=False),
        console=Console(file=stream),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
        speed_estimate_period=math.inf,
    )
    bar.add_task("", total=total)
    bar.start()
    return bar
