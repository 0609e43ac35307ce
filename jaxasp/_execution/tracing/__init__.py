"""From a jaxpr to a program of our own. No other part of the compiler knows JAX's primitives."""

from jaxasp._execution.tracing import (  # noqa: F401, for the rules that they register
    arithmetic,
    control,
    indexing,
    layout,
    linear_algebra,
    ordering,
    random_bits,
    reductions,
)
