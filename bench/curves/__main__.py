"""Solve every point of the named curves from a cold start, with the defaults.

Prints the steps, commutators and warnings of each, and exits with 1 if any did not converge.
"""

from __future__ import annotations

import sys

from bench.curves.catalogue import CURVES
from bench.curves.store import command_line, described


def main() -> int:
    names, store, _ = command_line(__doc__, list(CURVES))
    failed = 0
    for name in names:
        curve = CURVES[name]
        print(f"\n{curve.title}", flush=True)
        for x in curve.points:
            before = len(store.known)
            record = store.point(name, x)
            if len(store.known) == before:
                print(f"{name} {x:g} (stored): {described(record)}")
            if curve.fci and not record["failure"]:
                print(f"    {1e3 * (record['energy'] - store.fci(name, x)):+.2f} mEh from FCI")
            failed += bool(record["failure"])
    print(f"\n{failed} points did not converge")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
