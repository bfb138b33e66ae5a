"""How exact benzene/cc-pVTZ without symmetry is planned for GPUs of several sizes. Needs none."""

from __future__ import annotations

from ctgpu._backends.cuda.cards import A100
from ctgpu._driver.dry_run import estimate_shape
from ctgpu._options import Options


def main() -> None:
    """Print the table of docs/validation/devices.md."""
    print(
        "| GPU, GB | tiles | used, GB | on the host, GB | streamed by each commutator, GB ", end=""
    )
    print("| estimate for an A100, s |\n" + "|--:" * 6 + "|")
    for gigabytes in (40, 24, 16):
        options = Options.parse({"backend": "cuda", "max_memory": 1e3 * gigabytes})
        plan = estimate_shape([12], [6], [240], options, n_electrons=(3, 3))
        sizes = (plan.solver_bytes, plan.staged_bytes, plan.streamed_bytes)
        seconds = plan.estimated_seconds[A100.name]
        cells = [gigabytes, plan.tiles, *(f"{size / 1e9:.1f}" for size in sizes), f"{seconds:.0f}"]
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
