"""The work that each method takes on every curve, and where it warns or fails."""

from __future__ import annotations

from pathlib import Path

from bench.curves import pages
from bench.curves.catalogue import CURVES
from bench.curves.pages import milli, span
from bench.curves.store import METHODS, Record, Store

_TROUBLES = {
    "unsound": lambda record: any("unsound" in text for text in record["warnings"]),
    "intruder": lambda record: any("intruder" in text for text in record["warnings"]),
    "fails": lambda record: record["failure"],
}


def every_curve(store: Store, docs: Path) -> str:
    """Both methods from cold starts, with the default thresholds. A curve is whole or left out."""
    rows = []
    for name, curve in CURVES.items():
        both = [store.along(name, curve.points, **options) for options in METHODS.values()]
        plain, corrected = both
        if any(len(records) < len(curve.points) for records in both):
            continue
        shifts = [milli(corrected[x]["energy"], plain[x]["energy"]) for x in plain]
        shifts = [shift for shift in shifts if shift is not None]
        ends = " to ".join(dict.fromkeys(f"{curve.points[k]:g}" for k in (0, -1)))
        rows.append(
            [
                f"`{name}`",
                f"{curve.title} = {ends}",
                len(curve.points),
                *(_outcome(records) for records in both),
                span(shifts, 1) if shifts else "",
            ]
        )
    return pages.table(["name", "curve", "points", *METHODS, "shift (mEh)"], rows, labels=2)


def _outcome(records: dict[float, Record]) -> str:
    """The commutators of the solves that converged, and then any trouble."""
    counts = [record["commutators"] for record in records.values() if not record["failure"]]
    found = {word: [x for x in records if has(records[x])] for word, has in _TROUBLES.items()}
    troubles = [
        word + f" at {', '.join(f'{x:g}' for x in places)}" * (len(places) < len(records))
        for word, places in found.items()
        if places
    ]
    return "; ".join([span(counts, 0)] * bool(counts) + troubles)
