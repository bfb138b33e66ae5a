"""Write the tables and plots of accuracy.md and states-and-dipoles.md in docs/validation.

Each result is stored as it comes, so the command can be interrupted and started again.
"""

from __future__ import annotations

from bench.accuracy import benchmarks, comparison, convergence, dipoles, fade, ground, lean, states
from bench.curves import pages
from bench.curves.store import command_line

_ACCURACY, _STATES = "validation/accuracy.md", "validation/states-and-dipoles.md"
PARTS = {
    "overview": (_ACCURACY, comparison.overview),
    "worse": (_ACCURACY, comparison.worse),
    "presets": (_ACCURACY, comparison.presets),
    "fade": (_ACCURACY, fade.third_differences),
    "hard-cuts": (_ACCURACY, fade.hard_cases),
    "shares": (_ACCURACY, comparison.shares),
    "fci": (_ACCURACY, ground.methods),
    "curves": (_ACCURACY, benchmarks.curves),
    "atoms": (_ACCURACY, benchmarks.atoms),
    "h10": (_ACCURACY, benchmarks.chain),
    "metals": (_ACCURACY, benchmarks.metals),
    "lean": (_ACCURACY, lean.errors),
    "smoothness": (_ACCURACY, ground.smoothness),
    "variants": (_ACCURACY, ground.as_published),
    "relax": (_ACCURACY, ground.relaxation),
    "contraction": (_ACCURACY, ground.contraction),
    "convergence": (_ACCURACY, convergence.every_curve),
    "lif": (_STATES, states.crossing),
    "ch2": (_STATES, states.low_states),
    "dipole": (_STATES, dipoles.dipoles),
}


def main() -> None:
    parts, store, docs = command_line(__doc__, list(PARTS))
    for part in parts:
        page, compute = PARTS[part]
        pages.fill(docs / page, part, compute(store, docs))


if __name__ == "__main__":
    main()
