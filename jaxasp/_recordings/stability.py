"""Find, before the work starts, a step size that is past its stability bound."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxasp import theory
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.inputs import as_channels
from jaxasp._filters.contract.scale import measure
from jaxasp._filters.gradient.lms import LMS
from jaxasp._filters.gradient.steepest_descent import SteepestDescent
from jaxasp._filters.projection.affine_projection import AffineProjection
from jaxasp._filters.projection.nlms import NLMS
from jaxasp._studies.problems.identification import SystemIdentification

_MOST_WEIGHTS = 2048  # above this the eigenvalues take too long, and the input counts as white
_PASSAGE = 20  # in filter lengths: long enough that stationary input has no loud passages
_SHORTEST_PASSAGE = 500


def unstable_steps(
    filters: Mapping[str, Filter], source: Any, taps: int | None = None
) -> Iterator[str]:
    """A warning for each filter that has one.

    ``source`` is a problem, or input samples, ``(T,)`` or ``(T, channels)``, with ``taps``.
    """
    for label, algorithm in filters.items():
        if type(algorithm) not in (LMS, NLMS, AffineProjection, SteepestDescent):
            continue
        if np.any(getattr(algorithm, "leakage", 0)):
            continue
        steps = np.unique(algorithm.step_size)  # type: ignore[attr-defined]
        bound, name = _bound(algorithm, steps[-1], source, taps)
        if past := [f"{step:g}" for step in steps if step >= bound * (1 - 1e-12)]:
            yield (
                f"{label}: step_size {', '.join(past)} is not below {bound:.3g}, {name}. "
                "The filter may diverge; choose a smaller step."
            )


def _bound(algorithm: Filter, largest: float, source: Any, taps: Any) -> tuple[float, str]:
    """The bound and its name; or a lower one, if even the ``largest`` step is below that."""
    if type(algorithm) in (NLMS, AffineProjection):
        return 2, "the bound for a normalised step"
    is_problem = isinstance(source, SystemIdentification)
    samples, length = (source.recording, source.taps) if is_problem else (source, taps)
    size, mean, peak = length, float(length), 0.0
    if samples is not None:
        size, mean, peak = _energies(as_channels(np.asarray(samples)), length)
    if not mean:
        return np.inf, ""

    bound = 2 / (3 * mean)  # stable whatever the spectrum
    if largest >= bound and size <= _MOST_WEIGHTS:
        one = type(algorithm)(largest)  # type: ignore[call-arg]
        bound = theory.stability(one, source, taps=taps).mean_square_bound
    elif largest >= bound:
        bound = 2 / mean if type(algorithm) is LMS else 2 * size / mean
    if type(algorithm) is LMS and bound * peak > 2:
        return 2 / peak, "the bound in the loudest passage of this input"
    return bound, "the mean-square bound for this input"


def _energies(samples: np.ndarray, taps: int) -> tuple[int, float, float]:
    """The number of weights, and the mean ‖a‖² overall and in the loudest passage."""
    if not samples.size:
        return 0, 0.0, 0.0
    span = min(max(_PASSAGE * taps, _SHORTEST_PASSAGE), len(samples))
    passages = measure(samples * np.float64(1), np.ones(1), span)  # as rows a passage long
    size = taps * passages.channels
    return size, size * passages.input_power, taps * passages.peak_energy / span
