"""How well a filter did: ratios of energies, and whether it diverged."""

import math

import numpy as np

from jaxasp._filters.contract.settings import hyperparameters
from jaxasp._filters.drivers.stream import Fit
from jaxasp._recordings.reporter import Reporter, Words

_RUNAWAY = 1e4  # an error with this many times the desired signal's energy is no fit at all


def energy(samples: np.ndarray) -> float:
    """The energy of the samples that are present."""
    with np.errstate(over="ignore"):
        return float(np.nansum(np.abs(samples) ** 2, dtype=float))


def ratio_db(before: float, after: float) -> float | None:
    """``before / after`` in dB, within ±300 so that JSON can hold it. None if it has no meaning."""
    if not (0 < before < math.inf and after < math.inf):
        return None
    return max(-300.0, 10 * math.log10(before / max(after, 1e-30 * before)))


def divergence(fit: Fit, desired_energy: float, error_energy: float, words: Words) -> str | None:
    """What to tell the user, after the filter's name, if it has diverged."""
    remedy = "Check its settings and the levels of the signals, or use another algorithm."
    if any(name.endswith("step_size") for name, _ in hyperparameters(fit.state.algorithm)):
        remedy = f"Lower {words.step_size}, or use nlms or rls."
    if fit.diverged:
        return f"diverged at sample {int(fit.diverged_at) + 1}. {remedy}"
    if desired_energy and not error_energy <= _RUNAWAY * desired_energy:
        return f"diverged: its error is far larger than the desired signal. {remedy}"
    return None


def mention_missing(missing: int, total: int, reporter: Reporter) -> None:
    if missing:
        verb = "is" if missing == 1 else "are"
        reporter.note(
            f"{missing} of {total} desired samples {verb} missing; nothing is learnt from those"
        )
