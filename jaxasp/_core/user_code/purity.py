"""Catch a user's function that takes random numbers from outside JAX.

JAX runs Python code once, to trace it. So a number from NumPy's generator would be the same in
every trial, and a result would look far more certain than it is.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxasp._core import jaxprs
from jaxasp._core.fields import key_as_words
from jaxasp._core.jaxpr_types import ClosedJaxpr
from jaxasp._core.pytree import PyTree
from jaxasp._core.unstable import Tracer

FROM_THE_KEY = "Draw from the key, as in jax.random.normal(key, shape)."


def trace_pure(
    name: str, remedy: str, function: Callable[..., PyTree], *args: PyTree
) -> ClosedJaxpr:
    """The function's jaxpr, once a second trace has given the same numbers."""
    # A new function each time, or JAX would give the first trace again.
    first, second = (jax.make_jaxpr(lambda *args: function(*args))(*args) for _ in range(2))
    if _numbers(first) != _numbers(second):
        raise ValueError(
            f"{name} gives other numbers each time it is traced, as it would with np.random. JAX "
            f"traces it once, so every trial and every step would get the same ones. {remedy}"
        )
    return first


def _numbers(traced: ClosedJaxpr) -> list[bytes]:
    try:
        known = [c for c in jaxprs.constants(traced) if not isinstance(c, Tracer)]
    except AttributeError:  # a later JAX may lay out its jaxprs otherwise
        return []
    with jax.ensure_compile_time_eval():
        return [np.asarray(key_as_words(value)).tobytes() for value in known]
