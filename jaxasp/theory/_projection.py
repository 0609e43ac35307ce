"""Affine projection, as NLMS with the sum of the steps that each row takes."""

import functools

import numpy as np

from jaxasp._filters.contract.base import Filter
from jaxasp._filters.projection.affine_projection import AffineProjection
from jaxasp._studies.problems.colour import colouring
from jaxasp.theory._lms import Normalized, shares
from jaxasp.theory._modes import Modes
from jaxasp.theory._results import NoTheory, Prediction, SteadyState
from jaxasp.theory._setting import Setting
from jaxasp.theory._theory import declare, number

_SMALL_STEPS = (
    "The step is small, or the rows in the window are nearly orthogonal. The window's moments "
    "are averages over a fixed sample, good to a few percent."
)
_LARGEST_STEP = 1.0
_MOST_SHARES = 0.2
_SAMPLED_ENTRIES = 2**19


@declare(AffineProjection)
def _of_projection(algorithm: AffineProjection, setting: Setting) -> Normalized:
    return (Normalized if algorithm.order == 1 else Window)(algorithm, setting)


class Window(Normalized):
    def __init__(self, algorithm: AffineProjection, setting: Setting) -> None:
        super().__init__(algorithm, setting)
        self._order = algorithm.order

    def moments(self) -> Modes:
        if not (size := self._step_size()):
            return super().moments()
        ridge = number(self.algorithm.regularization)
        pull, scatter = _summed_gain(self._order, size, ridge, self.setting)
        return Modes(pull / size, scatter / size**2, np.diag(pull * pull.sum()) / size**2)

    def bounds(self) -> tuple[float, float]:
        raise NoTheory(
            f"There is no theory of the modes of {self._name}, only of LMS, NLMS and "
            "SteepestDescent. It is stable for steps from 0 to 2."
        )

    def best_tracking(self) -> Filter:
        return self._best_step(_LARGEST_STEP)

    def assumptions(self) -> tuple[str, ...]:
        usual = self.setting._assumptions
        return *usual, _SMALL_STEPS, *super().assumptions()[len(usual) :]

    def is_exact(self) -> bool:
        return False

    def out_of_range(self, result: Prediction | SteadyState) -> str | None:
        reason = super().out_of_range(result)
        if not reason and not self._is_sampled and shares(self).sum() > _MOST_SHARES:
            return "the step is too large for a window of coloured rows"
        return reason


@functools.lru_cache(maxsize=1)  # a sweep or a search asks for the same rows many times
def _rows(setting: Setting, count: int) -> np.ndarray:
    """Samples of ``count`` successive rows, oldest first, in the eigenvectors of ``R``."""
    taps, rng = setting.taps, np.random.default_rng(0)
    samples = max(_SAMPLED_ENTRIES // (count * taps), 256)

    def white(*shape: int) -> np.ndarray:
        values = rng.normal(size=shape)
        return (values + 1j * rng.normal(size=shape)) / 2**0.5 if setting.complex else values

    if setting.independent:
        return white(samples, count, taps) * np.sqrt(setting.eigenvalues)
    span = taps + count - 1
    line = white(samples, span) @ colouring(setting._statistics.autocorrelation(span))
    return np.lib.stride_tricks.sliding_window_view(line, taps, axis=1)[:, ::-1] @ setting._basis


def _summed_gain(
    order: int, step_size: float, ridge: float, setting: Setting
) -> tuple[np.ndarray, np.ndarray]:
    """``E[sᵢ aᵢ]`` and ``E|sᵢ|²`` of each mode.

    A row stays in the window for ``order`` steps, and its noise moves the weights at each. Their
    sum is one gain ``s``, which makes the filter an NLMS with the step ``m = E[a·s]``. So mode
    ``i`` decays by ``(2 − m) E[sᵢ aᵢ]`` in a step, and gains ``σ² E|sᵢ|²``. That is exact to first
    order in ``μ``. For orthogonal rows ``m = 1 − (1 − μ)ᵏ``, with misadjustment ``m / (2 − m)``.
    """
    if step_size > _LARGEST_STEP:
        raise NoTheory(f"There is theory for AffineProjection up to step_size=1, not {step_size}.")
    if setting.taps < order + 3:  # the inverse Gram matrix has no variance, or even no mean
        raise NoTheory(
            f"There is theory for AffineProjection of order {order} from {order + 3} taps up."
        )
    rows = _rows(setting, 2 * order - 1)
    row, identity = rows[:, order - 1], np.eye(order)
    gain = np.zeros_like(row)[..., None]
    for age in range(order):
        A = rows[:, age : age + order]
        gram = A @ A.conj().mT + ridge * identity
        errors = identity[:, order - 1 - age, None] - A @ gain
        gain += step_size * A.conj().mT @ np.linalg.solve(gram, errors)
    pull = np.mean((gain[..., 0] * row).real, axis=0)
    scatter = np.mean(np.abs(gain[..., 0]) ** 2, axis=0)
    if setting._is_white:  # the modes differ by little more than sampling error
        return np.full_like(pull, pull.mean()), np.full_like(pull, scatter.mean())
    return pull, scatter
