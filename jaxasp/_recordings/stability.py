"""Find, before the work starts, a step size that is past its stability bound."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxasp import theory
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.inputs import as_channels
from jaxasp._filters.contract.scale import Scale
from jaxasp._filters.gradient.lms import LMS
from jaxasp._filters.gradient.steepest_descent import SteepestDescent
from jaxasp._filters.projection.affine_projection import AffineProjection
from jaxasp._filters.projection.nlms import NLMS
from jaxasp._recordings.scores import energy
from jaxasp._studies.problems.base import Problem
from jaxasp.theory import _bursts
from jaxasp.theory._setting import autocorrelation

_MOST_WEIGHTS = 2048  # above this the eigenvalues take too long, and the input counts as white


def unstable_steps(
    filters: Mapping[str, Filter], sources: Sequence[Problem | np.ndarray], taps: int | None = None
) -> Iterator[str]:
    """A warning for each filter whose step is past its bound.

    Each source is a problem, or input samples, ``(T,)`` or ``(T, channels)``, with ``taps``.
    """
    for label, algorithm in filters.items():
        if type(algorithm) not in (LMS, NLMS, AffineProjection, SteepestDescent):
            continue
        if np.any(getattr(algorithm, "leakage", 0)) and type(algorithm) is not LMS:
            continue
        steps = np.unique(algorithm.step_size)  # type: ignore[attr-defined]
        bound, name = min(_bound(algorithm, steps[-1], source, taps) for source in sources)
        if past := [f"{step:g}" for step in steps if step >= bound * (1 - 1e-12)]:
            yield (
                f"{label}: step_size {', '.join(past)} is not below {bound:.3g}, {name}. "
                "The filter may diverge; choose a smaller step."
            )


def made_safe(scale: Scale, sources: Sequence[Problem | np.ndarray]) -> Scale:
    """The scale, with a higher peak if its step for LMS is past the bound of any source."""
    bound, _ = min(_bound(LMS(), scale.lms_step, source, scale.taps) for source in sources)
    return scale if scale.lms_step < bound else scale._replace(peak_energy=1.25 / bound)


def _bound(algorithm: Filter, largest: float, source: Any, taps: Any) -> tuple[float, str]:
    """The bound and its name; or a lower one, if even the ``largest`` step is below that."""
    if type(algorithm) in (NLMS, AffineProjection):
        return 2, "the bound for a normalised step"
    is_problem = isinstance(source, Problem)
    samples, length = (
        (getattr(source, "recording", None), source.taps) if is_problem else (source, taps)
    )
    if samples is None:
        size, mean = length, length * float(autocorrelation(source, 1)[0].real)
    else:
        samples = as_channels(np.asarray(samples)) * np.float64(1)
        size, mean = length * samples.shape[1], length * energy(samples) / max(len(samples), 1)
    if not mean:
        return np.inf, ""

    is_lms, bound = type(algorithm) is LMS, 2 / (3 * mean)  # for independent rows of any spectrum
    if largest >= bound and size <= _MOST_WEIGHTS:
        one = type(algorithm)(largest)  # type: ignore[call-arg]
        bound = theory.stability(one, source, taps=None if is_problem else taps).mean_square_bound
    elif largest >= bound:
        bound = 2 / mean if is_lms else 2 * size / mean
    if not is_lms:
        return bound, "the bound for this input"
    safe = (
        _bursts.for_a_problem(source) if samples is None else _bursts.for_a_signal(samples, length)
    )
    name = "the bound that is safe in the loudest passage of this input"
    if largest >= bound > safe:
        name += f" (the mean-square bound is {bound:.3g})"
    return (safe, name) if safe < bound else (bound, "the mean-square bound for this input")
