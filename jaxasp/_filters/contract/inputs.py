"""Check the signals that users pass to a filter, and arrange them into rows."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import EitherArray, as_floats
from jaxasp._core.checks import check_finite, check_size
from jaxasp._core.precision import lenient

Signal = TypeVar("Signal", Array, np.ndarray)


@lenient
def delay_rows(u: ArrayLike, taps: int) -> Array:
    """The matrix ``A`` that ``adapt`` works through: newest sample first, zeros before the start.

    For ``u`` of shape ``(T, channels)``, each row is a ``(taps, channels)`` window, flattened.

    >>> asp.delay_rows([1, 2, 3], taps=2)
    Array([[1., 0.],
           [2., 1.],
           [3., 2.]], dtype=float32)
    """
    (signal,) = as_floats(u=u)
    check_size("taps", taps)
    check_signal("u", signal)
    signal = as_channels(signal)
    return windows(jnp.pad(signal, ((taps - 1, 0), (0, 0))), taps)


def windows(segment: Array, taps: int) -> Array:
    """Every full window of a ``(samples, channels)`` segment, as flat rows."""
    count = len(segment) - taps + 1
    newest = jnp.arange(count)[:, None] + (taps - 1)
    return segment[newest - jnp.arange(taps)].reshape(count, taps * segment.shape[1])


def as_channels(signal: Signal) -> Signal:
    return signal[:, None] if signal.ndim == 1 else signal


def check_signal(name: str, signal: EitherArray) -> None:
    if signal.ndim not in (1, 2) or 0 in signal.shape[1:]:
        raise ValueError(
            f"{name} must have shape (T,) or (T, channels), got {signal.shape}. "
            "For a batch of signals, use jax.vmap."
        )
    check_finite(name, signal)


def check_rows(A: EitherArray) -> None:
    if A.ndim != 2 or not A.shape[1]:
        raise ValueError(
            f"A must have shape (T, n), one row a step, got {A.shape}. "
            "For a signal, use adapt or delay_rows."
        )
    check_finite("A", A)


def checked_desired(name: str, desired: Signal, input_name: str, inputs: EitherArray) -> Signal:
    """The desired signal, as long as the input: a vector, or a column for each of several."""
    if desired.ndim == 2 and desired.shape[1] == 1:
        desired = desired[:, 0]
    if desired.ndim not in (1, 2) or 0 in desired.shape[1:]:
        raise ValueError(
            f"{name} must have shape (T,) or (T, outputs), got {desired.shape}. "
            "For a batch of signals, use jax.vmap."
        )
    if len(desired) != len(inputs):
        remedy = f"Trim them to one length, or end {name} with NaN where it is not known."
        if np.shape(inputs)[1:] == desired.shape[:1]:
            remedy = f"Transpose {input_name}."
        elif desired.shape[1:] == (len(inputs),):
            remedy = f"Transpose {name}."
        raise ValueError(
            f"{input_name} has {len(inputs)} samples (shape {inputs.shape}) but {name} has "
            f"{len(desired)}. {remedy}"
        )
    check_finite(name, desired, missing=True)
    return desired
