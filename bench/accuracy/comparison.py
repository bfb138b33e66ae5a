"""L-CTSD(Q) and (QT) beside CCSD(T), CASPT2 and NEVPT2, and what the presets cost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from typing import Any

from bench.accuracy import peers, work
from bench.accuracy.work import UNITS, Group, Item, System
from bench.curves import pages
from bench.curves.store import Store, key_of

COLUMNS = ("(Q)", "(QT)", "CCSD(T)", "CASPT2", "NEVPT2")
OURS: dict[str, tuple[dict[str, Any], str]] = {
    "(Q)": ({"triples": True}, "unrelaxed"),
    "(QT)": ({"triples": True}, "energy"),
    "cut (Q)": ({"quadratic": True, "natural_virtuals": 2e-4}, "energy"),
    "cut (QT)": ({"triples": True, "natural_virtuals": 5e-5}, "energy"),
    "quick": ({"preset": "quick"}, "energy"),
    "JKFIT": ({"preset": "quick", "density_fit": "cc-pvtz-jkfit"}, "energy"),
    "accurate": ({"preset": "accurate"}, "energy"),
}
"""The options of a solve, and the entry of its record. One solve gives both (Q) and (QT)."""
_DIGITS = {"mEh": 1, "kcal/mol": 2, "eV": 3}
_SHARES = (0, 3, 6, 9, 12, 100)

Errors = list[float | None]


def energy(store: Store, system: System, method: str) -> float | None:
    """``None`` if it did not converge. A partial store raises `KeyError` for what it lacks."""
    if method in OURS:
        options, entry = OURS[method]
        options = options if system.root is None else options | {"root": system.root}
        if store.partial:
            return store.known[key_of(system.label, options)][entry]
        return store.solve(system.label, system.build, **options)[entry]

    def stored(compute: Callable[[], Any]) -> Any:
        key = f"{system.label} {method}"
        return store.known[key] if store.partial else store.get(key, compute, ours=False)

    if method == "CCSD(T)":
        return stored(lambda: peers.ccsd_t(*system.build()))
    return stored(lambda: peers.second_order(*system.build(), method))[system.root or 0]


def _value(store: Store, item: Item, method: str) -> float | None:
    terms = [(count, energy(store, system, method)) for system, count in item.counts.items()]
    return None if any(e is None for _, e in terms) else sum(count * e for count, e in terms)


def errors(store: Store, group: Group, method: str, against: str | None = None) -> Errors:
    """Of each item, in the group's unit: from its benchmark, or from another method."""
    found = []
    for item in group.items:
        value, exact = _value(store, item, method), item.exact
        if against or exact is None:
            exact = _value(store, item, against or group.benchmark)
        found.append(None if None in (value, exact) else UNITS[group.unit] * (value - exact))
    return found


def _complete(store: Store, group: Group, methods: Sequence[str]) -> bool:
    """Run the methods one system after another, so that each reference is built once."""
    try:
        for system in group.systems():
            for method in methods:
                energy(store, system, method)
    except KeyError:
        if not store.partial:
            raise
        print(f"left out, since not all is stored: {group.title}")
        return False
    return True


def _applicable(group: Group) -> list[str]:
    """CCSD(T) has no excited states."""
    excited = any(system.root for system in group.systems())
    return [method for method in COLUMNS if not (excited and method == "CCSD(T)")]


def _groups(store: Store) -> list[Group]:
    groups = (make(store) for make in work.GROUPS)
    return [group for group in groups if _complete(store, group, _applicable(group))]


def _title(group: Group) -> str:
    return f"{len(group.items)} {group.title}"


def _summary(found: Errors, unit: str) -> str:
    """The mean and the largest size, and how many did not converge."""
    sizes = [abs(error) for error in found if error is not None]
    if not sizes:
        return pages.NOT_CONVERGED
    mean, largest = (pages.number(f(sizes), _DIGITS[unit]) for f in (fmean, max))
    missing = len(found) - len(sizes)
    text = f"{mean} ({largest})" if len(sizes) > 1 else mean
    return text + f", {missing} {pages.NOT_CONVERGED}" * bool(missing)


def overview(store: Store, docs: Path) -> str:
    """One row for each group of the work, and one column for each method."""
    rows = []
    for group in _groups(store):
        compared = set(_applicable(group)) - {group.benchmark}
        cells = (
            _summary(errors(store, group, method), group.unit) if method in compared else "–"
            for method in COLUMNS
        )
        rows.append([_title(group), group.benchmark, group.unit, *cells])
    return pages.table(["", "against", "unit", *COLUMNS], rows, labels=3)


def worse(store: Store, docs: Path) -> str:
    """How often another method is nearer the benchmark than (QT), and where (QT) errs most."""
    others, rows = [method for method in COLUMNS if method != "(QT)"], []
    for group in _groups(store):
        ours, compared = errors(store, group, "(QT)"), set(_applicable(group)) - {group.benchmark}
        sizes = [_size(error) for error in ours]
        worst = sizes.index(max(sizes))
        error = pages.number(ours[worst], _DIGITS[group.unit])
        rows.append([_title(group), f"{group.items[worst].name}: {error}"])
        for method in others:
            theirs = map(_size, errors(store, group, method)) if method in compared else None
            rows[-1].append("–" if theirs is None else sum(map(float.__lt__, theirs, sizes)))
    return pages.table(["", "largest error of (QT)", *others], rows, labels=2)


def _size(error: float | None) -> float:
    return float("inf") if error is None else abs(error)


def presets(store: Store, docs: Path) -> str:
    """What each step from the whole solve to a preset changes, and the error that is left."""
    common = [
        ("(Q) with τ = 2·10⁻⁴", "cut (Q)", "(Q)"),
        ('then fitted and lean: `"quick"`', "quick", "cut (Q)"),
        ("(QT) with τ = 5·10⁻⁵", "cut (QT)", "(QT)"),
        ('then fitted: `"accurate"`', "accurate", "cut (QT)"),
    ]
    steps = {
        work.reactions: [*common, ('`"quick"` in cc-pVTZ-JKFIT', "JKFIT", "quick")],
        work.barriers: common,
        work.excitations: common,
    }
    rows = []
    for make, taken in steps.items():
        group = make(store)
        for label, method, before in taken:
            if _complete(store, group, (before, method)):
                both = (errors(store, group, method, against) for against in (before, None))
                cells = (_summary(found, group.unit) for found in both)
                rows.append([_title(group), label, group.unit, *cells])
    return pages.table(["", "", "unit", "change", "from the benchmark"], rows, labels=3)


def shares(store: Store, docs: Path) -> str:
    """The species of the reactions and ozone, by the triples' share of their correlation energy."""
    systems, found = [*work.reactions(store).systems(), work.species("O3")], []
    for system in systems:
        record = store.solve(system.label, system.build, triples=True)
        share = 100 * record["parts"]["triples"] / (record["energy"] - record["e_ref"])
        error = pages.milli(record["energy"], energy(store, system, "CCSD(T)"))
        found.append((share, error, system.label.split()[0]))
    rows = []
    for low, high in pairwise(_SHARES):
        if inside := [(error, name) for share, error, name in found if low <= abs(share) < high]:
            differences, names = zip(*inside, strict=True)
            rows.append([f"{low} to {high}", ", ".join(names), pages.span(differences, 1)])
    return pages.table(["share (%)", "", "(QT) less CCSD(T) (mEh)"], rows, labels=2)
