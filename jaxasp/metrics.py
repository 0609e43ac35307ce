"""Functions of a ``Step`` for ``monte_carlo(..., metrics=)``, beside any of your own."""

from typing import Any as _Any

import jax.numpy as _jnp
import numpy as _np
from jax import Array as _Array

from jaxasp._core.arrays import power as _power
from jaxasp._core.equation import matmul as _matmul
from jaxasp._studies.engine.metrics import Step as _Step

__all__ = [
    "added_stable_gain",
    "echo_return_loss_enhancement",
    "residual_isi",
    "symbol_error_rate",
    "update_rate",
]

_SHORT = 32  # taps, up to which sums are quicker than an FFT, which no kernel holds


def symbol_error_rate(step: _Step) -> _Array:
    """Whether the symbol that is nearest to an equaliser's output is the wrong one.

    >>> problem, metrics = asp.ChannelEqualization(), {"SER": asp.metrics.symbol_error_rate}
    >>> study = asp.monte_carlo(asp.RLS(), problem, trials=32, steps=99, metrics=metrics)
    >>> print(study["RLS"].metrics["SER"].mean[[0, -1]])
    [1. 0.]
    """
    distances = _power(_equalising(step)._derived["points"] - step.output)
    # A tie, as for the first output of zero, or an output of NaN, is no right decision.
    return _jnp.sum(~(distances > _power(step.error) * (1 + 1e-4))) != 1


def residual_isi(step: _Step) -> _Array:
    """Intersymbol interference: ``Σ|c|² / max|c|² − 1``, for the channel and equaliser together.

    It ignores the gain, the phase and the delay of their response ``c``, so it suits a blind
    equaliser. Weights that are all zero count as no equaliser.
    """
    problem, weights = _equalising(step), step.weights
    channel, rate = problem.channel, getattr(problem, "_rate", 1)
    if getattr(problem, "drift", None) is not None:
        raise ValueError("residual_isi needs a channel with no drift.")
    if weights.size != step.row.size:
        raise ValueError("residual_isi needs a linear filter, with a weight for each tap.")
    size = _jnp.max(_jnp.abs(weights))
    weights = _jnp.where(size == 0, _jnp.arange(weights.size) == 0, weights / size)
    shifted = (_jnp.pad(weights, (i, len(channel) - 1 - i)) for i in range(len(channel)))
    powers = _power(_jnp.asarray(sum(tap * x for tap, x in zip(channel, shifted, strict=True))))
    powers = powers[rate - 1 :: rate]
    # The peak is left out, not subtracted, which would lose a slight interference to rounding.
    peak = _jnp.max(powers)
    return _jnp.sum(_jnp.where(powers == peak, 0, powers)) / peak + (_jnp.sum(powers == peak) - 1)


def echo_return_loss_enhancement(step: _Step) -> tuple[_Array, _Array]:
    """The power of the desired signal over that of the error, each averaged over the trials."""
    return _power(step.desired).sum(), _power(step.error).sum()


def update_rate(step: _Step) -> _Array:
    """Whether the step changed the weights. Its mean is a data-selective filter's share of updates.

    A block filter's update counts at the block's last step.

    >>> problem, metrics = asp.SystemIdentification(4), {"rate": asp.metrics.update_rate}
    >>> study = asp.monte_carlo(asp.SMNLMS(bound=0.04), problem, 99, 500, metrics=metrics)
    >>> print(study["SMNLMS"].metrics["rate"].mean[400:].mean().round(1))
    0.3
    """
    assert step.after is not None and step.algorithm is not None
    ends_a_block = (step.step + 1) % (step.algorithm.rows_per_block() or 1) == 0
    return _jnp.any(step.after.weights != step.state.weights) & ends_a_block


def added_stable_gain(step: _Step) -> tuple[_Array, _Array]:
    """How much more forward gain a feedback canceller allows: ``max|F|² / max|F − W|²``.

    ``F`` and ``W`` are the frequency responses of the plant and the weights, and each peak is
    averaged over the trials. It is a ratio of powers, and allows for the worst phase.
    """
    if step.plant is None or step.weights.size != step.row.size:
        raise ValueError(
            "added_stable_gain needs a plant, and a filter with a weight for each tap."
        )
    size = max(step.plant.size, step.weights.size)
    plant, weights = (_jnp.pad(x, (0, size - x.size)) for x in (step.plant, step.weights.ravel()))
    return _peak(plant), _peak(plant - weights)


def _peak(response: _Array) -> _Array:
    """Of its power at 8 frequencies for each tap, which is within 0.2 dB of the true one."""
    size, points = len(response), 8 * len(response)
    if size > _SHORT or _jnp.iscomplexobj(response):
        return _power(_jnp.fft.fft(response, points)).max()
    angles = 2 * _np.pi / points * _np.outer(_np.arange(points // 2 + 1), _np.arange(size))
    parts = (_matmul(wave(angles).astype(response.dtype), response) for wave in (_np.cos, _np.sin))
    return (next(parts) ** 2 + next(parts) ** 2).max()


def _equalising(step: _Step) -> _Any:
    if not hasattr(step.problem, "channel") or not hasattr(step.problem, "symbols"):
        raise TypeError(
            f"It needs the problem ChannelEqualization, not {type(step.problem).__name__}."
        )
    return step.problem
