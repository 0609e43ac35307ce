"""Settings as plain data, to store beside results and to tell one study from another."""

import dataclasses
import hashlib
import platform
from typing import Any

import jax
import numpy as np

from jaxasp._core.fields import key_as_words
from jaxasp._core.pytree import PyTree, Pytree
from jaxasp._core.version import __version__

_LONGEST_LISTED = 4096  # a longer array, such as a recording, is known by its digest


def versions() -> dict[str, str]:
    libraries = {"jax": jax.__version__, "numpy": np.__version__}
    return {"jaxasp": __version__, **libraries, "python": platform.python_version()}


def is_ours(tree: PyTree) -> bool:
    """Whether every class in a filter or a problem is this library's own."""
    if isinstance(tree, Pytree):
        inner = [getattr(tree, field.name) for field in dataclasses.fields(tree)]  # type: ignore[arg-type]
        return type(tree).__module__.startswith("jaxasp.") and is_ours(inner)
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Pytree))
    return all(is_ours(node) for node in nodes if isinstance(node, Pytree))


def has_own_code(tree: PyTree) -> bool:
    """Whether a filter or a problem has a class of the user's, or a function as a setting."""
    if isinstance(tree, Pytree):
        inner = [getattr(tree, field.name) for field in dataclasses.fields(tree)]  # type: ignore[arg-type]
        return not is_ours(tree) or has_own_code(inner)
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Pytree) or callable(node))
    return any(has_own_code(x) if isinstance(x, Pytree) else _is_function(x) for x in nodes)


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, type)


def describe(value: Any) -> Any:
    """A JSON value that is equal for equal settings, in any process."""
    if value is None or isinstance(value, str | bool):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = (field.name for field in dataclasses.fields(value) if field.init)
        return {"type": type(value).__name__} | {n: describe(getattr(value, n)) for n in fields}
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if callable(value) and (arrays := [x for x in jax.tree.leaves(value) if not callable(x)]):
        return {"type": type(value).__qualname__, "arrays": describe(arrays)}
    if callable(value) or (array := np.asarray(key_as_words(value))).dtype.kind not in "biufc":
        return getattr(value, "__qualname__", type(value).__qualname__)
    if array.size > _LONGEST_LISTED:
        return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}
    if array.dtype.kind == "c":
        return {"real": array.real.tolist(), "imag": array.imag.tolist()}
    return array.tolist()


def difference(stored: Any, given: Any, path: str = "") -> str | None:
    """The first setting in which two descriptions differ, in words.

    A setting that ``stored`` lacks was added in a later release, and must be unset.
    """
    if stored == given and not isinstance(stored, dict):  # whose order may differ
        return None
    if isinstance(given, dict) and "arrays" in given and stored == given.get("type"):
        return None  # earlier releases knew a function by its name alone
    if (parts := _parts(stored, given, path)) is not None:
        return next(filter(None, (difference(*part) for part in parts)), None)
    if isinstance(stored, dict) and isinstance(given, dict):
        stored, given = (item.get("type", list(item)) for item in (stored, given))
    return f"{path.lstrip('.')} is {stored!s:.60} there and {given!s:.60} here"


def _parts(stored: Any, given: Any, path: str) -> list[tuple[Any, Any, str]] | None:
    """The pairs to compare, with their paths, if the two are alike enough to have such."""
    if isinstance(stored, dict) and isinstance(given, dict):
        is_object = "type" in stored or not path  # and so has settings, not names in an order
        if stored.get("type") == given.get("type") if is_object else list(stored) == list(given):
            keys = stored | {key: value for key, value in given.items() if value}
            return [(stored.get(key), given.get(key), f"{path}.{key}") for key in keys]
    are_lists = isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given)
    if are_lists and any(isinstance(item, dict) for item in stored):
        return [(item, given[i], f"{path}[{i}]") for i, item in enumerate(stored)]
    return None
