"""A signal through a fixed FIR filter, in a way that suits the filter's length."""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import EitherArray

# These are empirical.
_GROUP = 8  # taps that are added in one pass over the signal
_LONG = 2048  # taps, from which three FFTs are quicker than the sums


def convolve(response: ArrayLike, signal: ArrayLike) -> Array:
    """An FIR filter's outputs, from the first for which its delay line is full.

    It is NumPy's ``convolve(signal, response, "valid")``, in a form that a kernel can hold. A
    signal of floats sets the precision.
    """
    response, signal = jnp.asarray(response), jnp.asarray(signal)
    if not (response.ndim == signal.ndim == 1 and 0 < len(response) <= len(signal) + 1):
        raise ValueError(
            "convolve takes a response, and then a signal that begins with its delay line: both "
            f"1-D. Got the shapes {response.shape} and {signal.shape}."
        )
    kind = 1j if jnp.iscomplexobj(response) else 1.0
    dtype = jnp.result_type(signal, kind, *[response] * (signal.dtype.kind in "biu"))
    response, signal = response.astype(dtype), signal.astype(dtype)
    if len(signal) == len(response):  # as where a study goes step by step
        return jnp.sum(response * signal[::-1], keepdims=True)
    return (_by_sums if len(response) < _LONG else _by_fft)(response, signal)


def from_rest(response: EitherArray, signal: Array) -> Array:
    """Its outputs from the start, with zeros before that."""
    return convolve(response, jnp.pad(signal, (len(response) - 1, 0)))


def _by_sums(response: Array, signal: Array) -> Array:
    """Shifted copies of the signal, which vectorise where XLA's batched convolution does not."""
    taps, count = len(response), len(signal) - len(response) + 1

    def share(first: int | Array, size: int) -> Array:
        weights = lax.dynamic_slice(response, [first], [size], allow_negative_indices=False)
        start, length = taps - size - first, count + size - 1
        part = lax.dynamic_slice(signal, [start], [length], allow_negative_indices=False)
        shifted = (lax.slice(part, [i], [i + count]) for i in reversed(range(size)))
        return functools.reduce(lax.add, map(lax.mul, jnp.unstack(weights), shifted))

    head = (taps - 1) % _GROUP + 1
    if head == taps:
        return share(0, head)
    firsts = jnp.arange(head, taps, _GROUP, dtype=jnp.int32)
    return lax.scan(lambda y, first: (y + share(first, _GROUP), None), share(0, head), firsts)[0]


def _by_fft(response: Array, signal: Array) -> Array:
    from scipy.fft import next_fast_len

    points, is_complex = 2 * next_fast_len(-(-len(signal) // 2), True), jnp.iscomplexobj(signal)
    forward, back = (jnp.fft.fft, jnp.fft.ifft) if is_complex else (jnp.fft.rfft, jnp.fft.irfft)
    # What wraps round falls on the outputs that are dropped.
    circular = back(forward(signal, points) * forward(response, points), points)
    return circular[len(response) - 1 : len(signal)]
