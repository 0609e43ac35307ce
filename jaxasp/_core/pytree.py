"""Frozen dataclasses that JAX can trace: numbers are leaves, sizes and callables are static."""

import dataclasses
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declare a field that is a size, a name or a callable. A new value compiles again."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def vector(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declare a field whose single value is an array, so that a study does not sweep over it."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"vector": True})


def is_static(field: dataclasses.Field[Any]) -> bool:
    return bool(field.metadata.get("static"))


@dataclass_transform(frozen_default=True, field_specifiers=(static, vector, dataclasses.field))
class Pytree:
    """Every subclass becomes a frozen dataclass and a pytree.

    ``__post_init__`` runs when a user builds or ``replace``s one, and not when JAX rebuilds it
    from tracers or placeholders.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if is_static(field)]
        traced = [field.name for field in fields if not is_static(field)]

        def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(node, n) for n in traced], tuple(getattr(node, n) for n in fixed)

        def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, statics = flatten(node)
            return list(zip(map(jax.tree_util.GetAttrKey, traced), leaves, strict=True)), statics

        def unflatten(statics: tuple[Any, ...], leaves: Any) -> Any:
            node = object.__new__(cls)
            vars(node).update(zip(traced + fixed, (*leaves, *statics), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _set(self, **values: Any) -> None:
        """Store normalised fields. Only for ``__post_init__``."""
        vars(self).update(values)


def is_concrete(tree: Any) -> bool:
    """Whether the values can be read now, rather than being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(value: Any) -> bool:
    """Whether this is a typed JAX random key, which NumPy cannot hold."""
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def key_as_words(value: Any) -> Any:
    """The uint32 words of a key; any other value as it is."""
    return jax.random.key_data(value) if is_key(value) else value


def cast(tree: T, dtype: DTypeLike) -> T:
    """Give every leaf the precision of ``dtype``. Real leaves stay real, and complex complex.

    Done before a ``jit`` boundary, it makes ``1``, ``0.5`` and ``np.float64(0.5)`` share one
    trace, and stops a float64 hyperparameter from widening a float32 carry.
    """
    real = np.finfo(dtype).dtype  # type: ignore[arg-type]

    def convert(leaf: Any) -> Any:
        target = np.result_type(real, 1j) if np.iscomplexobj(leaf) else real
        if isinstance(leaf, jax.core.Tracer):
            return jnp.asarray(leaf, target)
        return np.asarray(leaf, target)

    return jax.tree.map(convert, tree)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """``jnp.where`` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
