"""``export``: a filter's streaming step as a program that needs JAX alone."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core.checks import check_instance, check_size
from jaxasp._core.fields import key_as_words, words_as_key
from jaxasp._core.precision import lenient
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.drivers.run import adapt


@lenient
def export(
    algorithm: Filter,
    taps: int,
    chunk: int,
    *,
    channels: int = 1,
    outputs: int = 1,
    dtype: DTypeLike = "float32",
    weights: ArrayLike | None = None,
    platforms: Sequence[str] | None = None,
) -> jax.export.Exported:
    """``adapt`` for one chunk, with the filter built in. ``.serialize()`` gives it as bytes::

        step = jax.export.deserialize(data)
        state = [np.zeros(x.shape, x.dtype) for x in step.in_avals[2:]]
        output, error, weights, state = step.call(u, d, state)

    A state of zeros starts a new stream. The program is plain JAX, and holds no kernel.

    Args:
        algorithm: The filter.
        taps: Its length, for each channel.
        chunk: The samples of each call.
        channels: With several, ``u`` is ``(chunk, channels)``.
        outputs: With several, ``d`` is ``(chunk, outputs)``.
        dtype: That of the signals.
        weights: The initial weights; zero by default.
        platforms: Where it is to run, such as ``["cpu", "cuda"]``. By default, here.

    >>> step = jax.export.deserialize(asp.export(asp.LMS(1), taps=1, chunk=1).serialize())
    >>> state = [np.zeros(x.shape, x.dtype) for x in step.in_avals[2:]]
    >>> print(step.call(np.float32([1]), np.float32([3]), state)[2])
    [3.]
    """
    check_instance("algorithm", algorithm, Filter, "asp.NLMS()")
    for name, size in {"chunk": chunk, "channels": channels, "outputs": outputs}.items():
        check_size(name, size)
    if not jnp.issubdtype(dtype, jnp.inexact) or jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(f"dtype must be float32 or complex64, or wider in 64-bit mode: {dtype}.")
    u, d = (np.zeros((chunk, *[n] * (n > 1)), dtype) for n in (channels, outputs))
    # An empty chunk gives the state that can take any pattern of missing samples.
    first = adapt(algorithm, u[:0], d[:0], taps, weights=weights).state.replace(algorithm=None)
    fresh, structure = jax.tree.flatten(first)

    def step(u: Array, d: Array, state: list[Array]) -> tuple[Array, Array, Array, list[Array]]:
        has_begun, *own = state
        leaves = (jnp.where(has_begun, x, key_as_words(y)) for x, y in zip(own, fresh, strict=True))
        stream = jax.tree.unflatten(structure, map(words_as_key, leaves, fresh))
        fit = adapt(algorithm, u, d, taps, state=stream)
        after = map(key_as_words, jax.tree.leaves(fit.state.replace(algorithm=None)))
        return fit.output, fit.error, fit.weights, [jnp.bool_(True), *after]

    state = [np.bool_(False), *(np.asarray(key_as_words(x)) for x in fresh)]
    return jax.export.export(jax.jit(step), platforms=platforms)(u, d, state)
