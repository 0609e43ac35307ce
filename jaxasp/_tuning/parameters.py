"""Which of a filter's arrays are trained, and in which coordinates."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.fields import is_key, is_vector
from jaxasp._core.pytree import Pytree, named_leaves
from jaxasp._filters.catalogue import built_in
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.settings import hyperparameters
from jaxasp._tuning.ranges import Range, stated

Parameters = dict[str, Array]  # by dotted names
_FREE = Range(-np.inf, np.inf)


class Choice(NamedTuple):
    """The range of each array that is trained. It moves on a scale that keeps it in there."""

    ranges: tuple[tuple[str, Range], ...]

    def of(self, algorithm: Filter) -> Parameters:
        leaves = named_leaves(algorithm)

        def position(x: Array, span: Range) -> Array:
            return jnp.asarray(x if span == _FREE else span.coordinate(float(x)), x.dtype)

        return {name: position(leaves[name], span) for name, span in self.ranges}

    def put_into(self, algorithm: Filter, parameters: Parameters) -> Filter:
        values = {name: _within(span, parameters[name]) for name, span in self.ranges}
        return jax.tree.unflatten(
            jax.tree.structure(algorithm), (named_leaves(algorithm) | values).values()
        )


def choose(given: Filter, algorithm: Filter, settings: str | Sequence[str] | None) -> Choice:
    """``algorithm`` is the ``given`` filter in the data's precision."""
    leaves, kind = named_leaves(algorithm), type(given).__name__
    floats = [n for n, x in leaves.items() if not is_key(x) and np.asarray(x).dtype.kind in "fc"]
    numbers = {n: x for n, x in hyperparameters(given) if n in floats and not np.iscomplexobj(x)}
    spans = {name: stated(given, name, float(x)) for name, x in numbers.items()}
    at_the_edge = [n for n, x in numbers.items() if not spans[n].low < x < spans[n].high]
    left = [*at_the_edge, *_structure(given)]
    asked = [""] if settings is None else [settings] if isinstance(settings, str) else [*settings]

    def under(part: str) -> list[str]:
        inside = [x for x in floats if x not in left and (not part or x.startswith(f"{part}."))]
        if part not in floats and not inside:
            raise ValueError(
                f"{kind} has nothing to train{f' under {part!r}' if part else ''}. Its numbers "
                f"are: {', '.join(floats) or 'none'}. An array that a function only closes over is "
                "out of reach: put it in a field, or bind it with jax.tree_util.Partial."
            )
        return inside or [part]

    if not asked:
        raise ValueError("settings is empty, so there is nothing to train.")
    picked = {name for part in asked for name in under(part)}
    names = [name for name in floats if name in picked]
    return Choice(tuple((name, spans.get(name, _FREE)) for name in names))


def _structure(node: Pytree, prefix: str = "") -> Iterator[str]:
    """What describes a filter and is no parameter: a built-in one's paths and symbols, and such
    numbers in a module as a rate of dropout."""
    for field in dataclasses.fields(node):  # type: ignore[arg-type]
        name, value = prefix + field.name, getattr(node, field.name)
        if isinstance(value, Pytree):
            yield from _structure(value, f"{name}.")
        elif is_vector(field) and type(node) in built_in().values():
            yield name
        elif callable(value) and not isinstance(value, jax.tree_util.Partial):
            yield from (
                f"{name}.{key}" for key, x in named_leaves(value).items() if type(x) is float
            )


def _within(span: Range, x: Array) -> Array:
    low, high = span
    if np.isinf(low):
        return x if np.isinf(high) else high - jnp.exp(-x)
    return low + (jnp.exp(x) if np.isinf(high) else (high - low) * jax.nn.sigmoid(x))
