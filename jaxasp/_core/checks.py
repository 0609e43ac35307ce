"""Errors that name the argument, its value and the remedy. Traced values pass unchecked."""

import dataclasses
import difflib
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxasp._core.arrays import as_array
from jaxasp._core.fields import is_static
from jaxasp._core.pytree import hold_modules, is_concrete


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> None:
    """Require a finite real number, or an array of them, within the given bounds."""
    if not is_concrete(value):
        return
    array = np.asarray(as_array(name, value))
    if array.dtype.kind in "bc":
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    bounds = [
        (above, np.greater, "above"),
        (at_least, np.greater_equal, "at least"),
        (below, np.less, "below"),
        (at_most, np.less_equal, "at most"),
    ]
    valid, wanted = np.isfinite(array), []
    for bound, compare, words in bounds:
        if bound is not None:
            valid = valid & compare(array, bound)
            wanted.append(f"{words} {bound:g}")
    if not valid.all():
        remedy = f"a finite number {' and '.join(wanted)}".strip()
        raise ValueError(f"{name} must be {remedy}, got {array[~valid].flat[0]:g}.")


def check_one_number(name: str, value: Any, remedy: str = "", **bounds: float | None) -> None:
    if np.ndim(as_array(name, value)):
        raise ValueError(
            f"{name} must be one number, got shape {np.shape(value)}. {remedy}".strip()
        )
    check_number(name, value, **bounds)


def check_size(name: str, value: Any, *, at_least: int = 1) -> None:
    """Require a whole number that is known when compiling."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, got {value!r}.")
    if value < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of a few names, and suggest the nearest."""
    if isinstance(value, str) and value in choices:
        return
    close = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}.{hint}")


def check_finite(name: str, array: Any, *, missing: bool = False) -> None:
    """Refuse infinity, and NaN too unless it may mark a ``missing`` value."""
    if not is_concrete(array):
        return
    values = np.asarray(array)
    if np.isinf(values).any() if missing else not np.isfinite(values).all():
        bad = np.isinf(values) if missing else ~np.isfinite(values)
        index = tuple(np.argwhere(bad)[0])
        place = f"[{', '.join(map(str, index))}]" if index else ""
        remedy = "Use NaN to mark a missing value." if missing else "Replace it by a finite value."
        raise ValueError(f"{name}{place} is {values[index]} in {values.dtype}. {remedy}")


def check_traceable(node: Any) -> None:
    """Require numbers, functions or modules in every field that is not static."""
    hold_modules(node)
    for field in dataclasses.fields(node):
        name, value = f"{type(node).__name__}.{field.name}", getattr(node, field.name)
        for leaf in [] if is_static(field) else jax.tree.leaves(value):
            if isinstance(leaf, str) and not callable(value):
                raise TypeError(
                    f"{name} holds a str, which is no number. Declare such a field with "
                    "`= asp.static()`."
                )


def check_instance(name: str, value: Any, kind: type | tuple[type, ...], example: str) -> None:
    """Require an instance, catching a bare class, a name or swapped arguments."""
    if isinstance(value, kind):
        return
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(
            f"{name} is the class {value.__name__}. Call it, to make an object such as {example}."
        )
    found = repr(value) if isinstance(value, str | None) else f"a {type(value).__name__}"
    raise TypeError(f"{name} must be an object such as {example}, got {found}.")
