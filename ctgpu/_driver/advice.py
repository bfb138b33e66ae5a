"""What to tell a user whose solve failed, or converged to something doubtful."""

from __future__ import annotations

from ctgpu._equations.diagnosis import Soft, Strongest
from ctgpu._options import Options


def _quadratic(options: Options) -> str:
    """How to ask for the quadratic correction, beside the options that are set."""
    needed = [f'{name}="{value}"' for name, value in options.against_quadratic().items()]
    return "quadratic=True" + f" with {' and '.join(needed)}" * bool(needed)


def before_solving(soft: Soft, options: Options) -> str:
    """The warning that L-CTSD is unsound for a reference."""
    return (
        f"L-CTSD is unsound for this reference: it takes an excitation of the class {soft.name} "
        f"to cost {soft.energy:.2f} Eh, about {soft.lacking:.1f} Eh too little. The energy may be "
        f"several mEh too low, or may not converge. Use {_quadratic(options)}."
    )


def gives_up_early(soft: Soft | None, options: Options) -> bool:
    """An unsound solve that stalls is not worth its steps, unless more were asked for."""
    return soft is not None and options.max_steps <= Options.max_steps


def may_guess(options: Options) -> bool:
    """Whether GMRES may guess products, which changes the path of a solve.

    Along a soft mode that moves the energy by several 1e-7 Eh, which only a cut to natural virtuals
    dwarfs. Plain L-CTSD can even end at another solution, or at none.
    """
    return options.quadratic and bool(options.natural_virtuals)


def on_success(strongest: Strongest | None, options: Options) -> str:
    """A warning, or nothing."""
    if strongest is None or strongest.severity <= 1:
        return ""
    return f"{options.label} converged, but may be unreliable. {_cures(strongest, options)}"


def on_failure(
    strongest: Strongest | None, soft: Soft | None, stalled: bool, options: Options
) -> str:
    """The cause as far as the amplitudes show it, and the cures in the order to try them."""
    if soft is not None:
        advice = (
            f"L-CTSD lacks the three-body terms that the class {soft.name} needs here. Use "
            f"{_quadratic(options)}, or raise max_steps to make this method try for longer."
        )
        # A threshold that the user has set may be what let the direction in.
        if strongest is not None and (options.tau_s or options.tau_d):
            advice += f" {_intruder(strongest, options)}"
        return advice
    if strongest is None or not (stalled or strongest.severity > 1):
        return "No amplitude is large, so raise max_steps."
    advice = _cures(strongest, options)
    if options.decomposition == "cu":
        return f'Try decomposition="mk" first, which converges far more often. {advice}'
    return advice


def _cures(strongest: Strongest, options: Options) -> str:
    # The correction acts through the cumulants, so only on excitations that have active labels.
    helps = not options.quadratic and "a" in strongest.name
    return _intruder(strongest, options) + f" {_quadratic(options)} may cure it too." * helps


def _intruder(strongest: Strongest, options: Options) -> str:
    s, name = strongest.eigenvalue, strongest.threshold
    # A threshold just above `s` cuts the direction or, if it fades, shifts it by about 1 Eh.
    needed = max(
        1.1 * s, 2 * getattr(options.thresholds, name), getattr(Options().thresholds, name)
    )
    cure = "Enlarge"
    if needed < 1:
        cure = f"Raise {name} to about {needed:.2g} for the whole curve, or enlarge"
    return (
        f"The likely intruder is in the class {strongest.name}, with overlap eigenvalue {s:.3g} "
        f"and amplitude {strongest.amplitude:.2g}. {cure} the "
        "active space by the orbitals of the largest amplitudes in result.summary()."
    )
