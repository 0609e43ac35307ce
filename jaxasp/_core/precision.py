"""Keep the products in a user's own functions at full precision."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that is traced with a user's inside. A GPU would round float32 to TF32.

    A precision that the user has set stays.
    """

    @functools.wraps(function)
    def traced(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        with jax.default_matmul_precision(chosen or "highest"):
            return function(*args, **keywords)

    return traced
