"""Results kept on disk one by one, so that an interrupted command goes on where it stopped."""

from __future__ import annotations

import argparse
import json
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import ctgpu
from bench.curves.references import full_ci, reference
from bench.molecules import OUT

VERSION = 1
Record = dict[str, Any]
METHODS: dict[str, dict[str, Any]] = {"L-CTSD": {}, "L-CTSD(Q)": {"quadratic": True}}


class Store:
    """A file of JSON lines. With ``fresh``, solves of earlier runs are done again.

    With ``partial``, `along` solves nothing new.
    """

    def __init__(self, path: Path, fresh: bool = False, partial: bool = False) -> None:
        self.path, self.partial = path, partial
        self.known: dict[str, Any] = {}
        for line in path.read_text("utf-8").splitlines() if path.exists() else []:
            try:
                entry = json.loads(line)
            except json.JSONDecodeError:  # blank, or cut short by an interruption
                continue
            if entry["version"] == VERSION and not (fresh and entry["ours"]):
                self.known[entry["key"]] = entry["value"]

    def get(self, key: str, compute: Callable[[], Any], ours: bool = True) -> Any:
        """The value of ``key``, computed if it is new. ``ours`` says that it depends on ctgpu."""
        if key not in self.known:
            line = json.dumps({"version": VERSION, "key": key, "ours": ours, "value": compute()})
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a", encoding="utf-8") as file:
                file.write("\n" + line)
            self.known[key] = json.loads(line)["value"]
        return self.known[key]

    def solve(self, label: str, build: Callable[[], tuple[Any, int]], **options: Any) -> Record:
        """The record of a solve from a cold start, on the ``(reference, frozen)`` of ``build``."""
        key = key_of(label, options)

        def compute() -> Record:
            record = attempt(*build(), **options)
            print(f"{key}: {described(record)}", flush=True)
            return record

        return self.get(key, compute)

    def point(self, name: str, x: float, **options: Any) -> Record:
        """The same, at one point of a curve."""
        return self.solve(f"{name} {x:g}", lambda: reference(name, x), **options)

    def along(self, name: str, points: Iterable[float], **options: Any) -> dict[float, Record]:
        """The records at these points or, if the store is ``partial``, at those that it has."""
        if self.partial:
            points = [x for x in points if key_of(f"{name} {x:g}", options) in self.known]
        return {x: self.point(name, x, **options) for x in points}

    def fci(self, name: str, x: float) -> float:
        """The frozen-core FCI energy at one point of a curve."""
        return self.get(f"{name} {x:g} FCI", lambda: full_ci(*reference(name, x)).e_tot, ours=False)


def key_of(label: str, options: dict[str, Any]) -> str:
    """What the store calls a solve."""
    return " ".join([label, *(f"{name}={options[name]}" for name in sorted(options))])


def attempt(mc: Any, frozen: int, **options: Any) -> Record:
    """What a solve gave. If it did not converge, there is a ``failure`` and no ``energy``."""
    failure = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ctgpu.CTWarning)
        try:
            result = ctgpu.solve(mc, frozen=frozen, verbose=0, **options)
        except ctgpu.ConvergenceError as error:
            result, failure = error.result, str(error)
    return {
        "energy": None if failure else result.e_tot,
        "unrelaxed": None if failure else result.e_unrelaxed,
        "parts": result.parts,
        "states": None if failure else result.e_states,
        "e_ref": result.e_ref,
        "steps": result.n_steps,
        "commutators": result.n_commutators,
        "seconds": result.timings["total"],
        "warnings": [str(w.message) for w in caught if w.category is ctgpu.CTWarning],
        "failure": failure,
    }


def described(record: Record) -> str:
    """One line, and one more for each warning or failure."""
    energy = "FAILED" if record["failure"] else f"{record['energy']:.7f}"
    line = (
        f"reference {record['e_ref']:.7f}  energy {energy}  {record['steps']} steps  "
        f"{record['commutators']} commutators  {record['seconds']:.1f} s"
    )
    return "\n    ".join([line, *record["warnings"], *filter(None, [record["failure"]])])


def command_line(description: str | None, parts: list[str]) -> tuple[list[str], Store, Path]:
    """The parts to run, the store and the folder of the pages, from the command's arguments."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--fresh", action="store_true", help="repeat the solves of earlier runs")
    parser.add_argument(
        "--partial",
        action="store_true",
        help="compute nothing new, and leave out rows that are not stored",
    )
    parser.add_argument("--store", type=Path, default=OUT / "science.jsonl", help="the results")
    parser.add_argument("--docs", type=Path, default=OUT.parents[1] / "docs", help="the pages")
    given = parser.parse_args()
    if unknown := [part for part in given.parts if part not in parts]:
        parser.error(f"there is no {unknown[0]!r}; choose from {', '.join(parts)}")
    return given.parts or parts, Store(given.store, given.fresh, given.partial), given.docs
