"""The kinds of field that a filter, a problem or a model can declare."""

import dataclasses
import functools
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Field = dataclasses.Field[Any]


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declare a field that is a size, a name or a callable. A new value compiles again."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def vector(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declare a field whose single value is an array, so that a study does not sweep over it."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"vector": True})


def is_static(field: Field) -> bool:
    return bool(field.metadata.get("static"))


def is_vector(field: Field) -> bool:
    return bool(field.metadata.get("vector"))


@functools.cache
def annotated(field: Field, *names: str) -> bool:
    """Whether the annotation's own text has one of these names, as ``int | None`` has ``int``."""
    words = set(re.findall(r"\w+", field.type if isinstance(field.type, str) else repr(field.type)))
    is_alias_of_any_number = {"bool", "int", "float", "complex"} <= words  # ArrayLike
    return not is_alias_of_any_number and not words.isdisjoint(names)


def is_key(value: Any) -> bool:
    """Whether this is a typed JAX random key, which NumPy cannot hold."""
    is_jax = isinstance(value, jax.Array | jax.ShapeDtypeStruct)
    return is_jax and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def key_as_words(value: Any) -> Any:
    """The uint32 words of a key; any other value as it is."""
    return jax.random.key_data(value) if is_key(value) else value


def words_as_key(words: Any, like: Any) -> Any:
    """The inverse of ``key_as_words(like)``."""
    if not is_key(like):
        return words
    return jax.random.wrap_key_data(jnp.asarray(words), impl=jax.random.key_impl(like))


def _dtype(value: ArrayLike) -> np.dtype:
    return (value if isinstance(value, jax.Array) else np.asarray(value)).dtype


def _is_raw_key(value: ArrayLike) -> bool:
    return np.shape(value) == (2,) and _dtype(value) == np.uint32  # as from jax.random.PRNGKey


def stays_exact(field: Field, leaf: ArrayLike) -> bool:
    """Whether a leaf is a key, a flag, a count or an index, and so must not become a float.

    A whole number is otherwise shorthand, as in ``step_size=1``, and so are 16-bit samples.
    """
    if isinstance(leaf, float):
        return False
    if is_key(leaf):
        return True
    dtype = _dtype(leaf)
    if dtype.kind not in "biu" or annotated(field, "float", "complex"):
        return False
    declared = annotated(field, "int") or type(field.default) is int
    indices = is_vector(field) and dtype.itemsize >= 4
    return dtype.kind == "b" or declared or indices or _is_raw_key(leaf)


def can_sweep(field: Field, value: Any) -> bool:
    """Whether the field stands for one number, so that an array in it is a sweep."""
    if value is None or is_static(field) or is_vector(field):
        return False
    if isinstance(value, float):
        return True
    if callable(value) or not jax.tree_util.all_leaves([value]):
        return False
    if is_key(value) or _is_raw_key(value):
        return False
    is_flag = annotated(field, "bool") or isinstance(field.default, bool)
    return is_flag or _dtype(value).kind != "b" or not np.ndim(value)  # or else it is a mask
