"""Read and change a filter's settings by their dotted names, such as ``inner.step_size``."""

import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

from jaxasp._core.fields import Field, can_sweep
from jaxasp._core.pytree import Pytree

Settings = TypeVar("Settings", bound=Pytree)


def settings(algorithm: Pytree, prefix: str = "") -> Iterator[tuple[str, Field, Any]]:
    """The dotted name, the field and the value of each setting, at any depth."""
    for field in dataclasses.fields(algorithm):  # type: ignore[arg-type]
        value = getattr(algorithm, field.name)
        if isinstance(value, Pytree):
            yield from settings(value, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, field, value


def hyperparameters(algorithm: Pytree) -> Iterator[tuple[str, Any]]:
    """The dotted name and the value of each setting that stands for one number."""
    return ((name, x) for name, field, x in settings(algorithm) if can_sweep(field, x))


def with_values(algorithm: Settings, values: dict[str, Any]) -> Settings:
    """A copy of the algorithm with the fields of these dotted names replaced."""
    changes: dict[str, Any] = {}
    for name, value in values.items():
        head, _, rest = name.partition(".")
        if head not in (names := [field.name for field in dataclasses.fields(algorithm)]):  # type: ignore[arg-type]
            raise ValueError(
                f"{type(algorithm).__name__} has no setting {head!r}. It has: {', '.join(names)}."
            )
        inner = changes.get(head, getattr(algorithm, head))
        changes[head] = with_values(inner, {rest: value}) if rest else value
    return algorithm.replace(**changes)


def check_single(algorithm: Pytree) -> None:
    """Refuse a grid of settings where one filter is run."""
    for name, value in hyperparameters(algorithm):
        if np.ndim(value):
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but must be one number here. Sweep it with "
                "monte_carlo or jax.vmap, or declare the field with asp.vector()."
            )
