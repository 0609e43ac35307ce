"""The settings of JAX under which the library's code runs, whatever the user's program has set."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def lenient(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a way into the library, whose code broadcasts, and mixes real with complex numbers.

    A user's program may forbid both.
    """

    @functools.wraps(function)
    def entered(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if (
            jax.numpy_dtype_promotion.value == "standard"
            and jax.numpy_rank_promotion.value == "allow"
        ):
            return function(*args, **keywords)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **keywords)

    return entered


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that is traced with a user's inside. A GPU would round float32 to TF32.

    A precision that the user has set stays.
    """

    @functools.wraps(function)
    def traced(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        with jax.default_matmul_precision(chosen or "highest"):
            return function(*args, **keywords)

    return lenient(traced)
