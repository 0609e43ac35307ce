"""A user's functions of a step, which a study averages beside its own curves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core import jaxprs
from jaxasp._core.pytree import Pytree, static
from jaxasp._filters.contract.base import Filter, FilterState
from jaxasp._studies.problems.base import Problem
from jaxasp._studies.sums.names import BELOW, BOTH, key_of


class Step(NamedTuple):
    """One step of one trial, as a metric is given it.

    Steps whose desired sample is missing are left out of a metric's mean. Any other NaN makes it
    infinite. So does a trial that has overflowed, even where the metric is a comparison, unless it
    calls ``jnp.isfinite`` or ``jnp.isnan`` itself. A metric that gives an array is in no table or
    plot: its axes follow that of the steps in ``Curves.metrics``.

    Attributes:
        error: The desired sample less the output.
        output: The filter's, before it learns from the step.
        desired: NaN where it is missing.
        row: What the weights multiply.
        state: The filter's before it learns. For a block filter, that at the block's start.
        weights: Those of that state, as users see them, whatever basis it has.
        plant: That of this step; None if the problem gives none.
        noise: Likewise.
        step: Its number, from 0.
        problem: The problem, whose numbers are traced.
        algorithm: The filter, whose numbers are traced too.
        after: The filter's state once it has learnt.
    """

    error: Array
    output: Array
    desired: Array
    row: Array
    state: FilterState
    weights: Array
    plant: Array | None
    noise: Array | None
    step: Array
    problem: Problem | None
    algorithm: Filter | None = None
    after: FilterState | None = None


Metric = Callable[[Step], ArrayLike | tuple[ArrayLike, ArrayLike] | None]


class Metrics(Pytree):
    """A user's functions of a ``Step``, with the problem that they may read."""

    named: tuple[tuple[str, Metric], ...] = static()
    problem: Problem | None = None

    def __call__(self, step: Step) -> dict[str, Array]:
        series: dict[str, Array] = {}
        real = jnp.finfo(step.error.dtype).dtype
        for i, (name, function) in enumerate(self.named):
            parts = [jnp.asarray(x) for x in _checked(name, function, step)]
            parts = [
                x.astype(jnp.result_type(real, 1j) if x.dtype.kind == "c" else real) for x in parts
            ]
            if parts and _may_hide_divergence(function, step):
                parts = [jnp.where(jnp.isfinite(step.output).all(), x, jnp.nan) for x in parts]
            parts += [jnp.sqrt(parts[0]) * jnp.sqrt(parts[1])] if len(parts) == 2 else []
            series |= {key_of(i) + end: x for end, x in zip(("", BELOW, BOTH), parts, strict=False)}
        return series


def _may_hide_divergence(function: Metric, step: Step) -> bool:
    """NaN compares as false, so a diverged trial could score well, unless the metric asks."""
    traced = jax.make_jaxpr(lambda step: function(step))(step)
    of_the_filter = ("error", "output", "state", "weights", "after")
    flags = [
        name in of_the_filter for name, x in step._asdict().items() for _ in jax.tree.leaves(x)
    ]
    asks = (
        eqn.primitive.name == "is_finite"
        or (eqn.primitive.name in ("eq", "ne") and eqn.invars[0] is eqn.invars[1])
        for eqn in jaxprs.equations(traced)
    )
    return any(jaxprs.reached(traced, flags)) and not any(asks)


def _checked(name: str, function: Metric, step: Step) -> tuple[ArrayLike, ...]:
    try:
        value = function(step)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"metrics[{name!r}] needs the value of something that is traced. Use jnp.where in "
            "place of if, and jax.numpy in place of NumPy, math, float and int."
        ) from error
    except Exception as error:
        absent = [part for part in ("plant", "noise") if getattr(step, part) is None]
        hint = f" This problem gives no {' or '.join(absent)}." if absent else ""
        raise ValueError(
            f"metrics[{name!r}] failed: {type(error).__name__}: {error}{hint}"
        ) from error
    if value is None:  # it does not apply to this filter
        return ()
    if isinstance(value, jax.Array | np.ndarray) and value.ndim and value.size:
        return (value,)
    parts = value if isinstance(value, tuple) and len(value) == 2 else (value,)
    for part in parts:
        if not jnp.isscalar(part) or isinstance(part, str):
            found = f"shape {part.shape}" if hasattr(part, "shape") else f"a {type(part).__name__}"
            raise ValueError(
                f"metrics[{name!r}] must return one number for a step, one array, or a pair of "
                f"numbers for a ratio, but gave {found}."
            )
        if jnp.iscomplexobj(part):
            raise TypeError(f"metrics[{name!r}] gave a complex number. Take its abs, or its .real.")
    return parts
