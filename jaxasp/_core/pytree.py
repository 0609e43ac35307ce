"""Frozen dataclasses that JAX can trace: numbers are leaves, sizes and callables are static."""

import dataclasses
import functools
import inspect
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core import serializing
from jaxasp._core.fields import Field, is_static, key_as_words, static, stays_exact, vector
from jaxasp._core.modules import fixed_in
from jaxasp._core.unstable import Tracer

T = TypeVar("T")
_HELD = "_fixed_in_fields"  # an instance has it only if it has such leaves
_PLAIN = float, int, np.ndarray, np.generic, jax.Array, type(None)

# Any tree of arrays and numbers, such as a user's memory, which no type can describe. `Pytree`,
# below, is the class of our own nodes.
PyTree: TypeAlias = Any


@dataclass_transform(frozen_default=True, field_specifiers=(static, vector, dataclasses.field))
class Pytree:
    """Every subclass becomes a frozen dataclass and a pytree.

    ``__post_init__`` runs when a user builds or ``replace``s one, and not when JAX rebuilds it
    from tracers or placeholders.
    """

    def __init_subclass__(cls) -> None:
        _adopt_new_defaults(cls)
        dataclasses.dataclass(frozen=True)(cls)
        unflatten = functools.partial(_unflatten, cls)
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, unflatten, _flatten)
        serializing.register(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _set(self, **values: Any) -> None:
        """Store normalised fields. Only for ``__post_init__``."""
        vars(self).update(values)


def _adopt_new_defaults(cls: type) -> None:
    """A dataclass would silently ignore ``step_size = 0.3`` in a subclass, as it has no type."""
    own = inspect.get_annotations(cls)
    for name, field in getattr(cls, "__dataclass_fields__", {}).items():
        if name in vars(cls) and name not in own and not isinstance(vars(cls)[name], property):
            if not isinstance(default := vars(cls)[name], dataclasses.Field):
                kept = {"kw_only": field.kw_only, "metadata": field.metadata}
                setattr(cls, name, dataclasses.field(default=default, **kept))
            cls.__annotations__ = own = own | {name: field.type}


class _Layout(NamedTuple):
    fields: tuple[Field, ...]  # the traced ones
    traced: tuple[str, ...]
    fixed: tuple[str, ...]


@functools.cache
def _layout(cls: type) -> _Layout:
    """Read at first use, since cloudpickle makes a class empty and then fills it in."""
    fields = tuple(field for field in dataclasses.fields(cls) if not is_static(field))
    fixed = tuple(field.name for field in dataclasses.fields(cls) if is_static(field))
    return _Layout(fields, tuple(field.name for field in fields), fixed)


def _flatten(node: Any) -> tuple[list[PyTree], tuple[Any, ...]]:
    _, traced, fixed = _layout(node.__class__)
    leaves, statics = [getattr(node, n) for n in traced], tuple([getattr(node, n) for n in fixed])
    if (held := node.__dict__.get(_HELD)) is not None:
        leaves = [
            x if part is None else part.removed_from(x)
            for x, part in zip(leaves, held, strict=True)
        ]
        return leaves, _Statics((*statics, held))
    return leaves, statics if not statics or _is_simple(statics) else _Statics(statics)


def _is_simple(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_simple, value))
    return value is None or isinstance(value, int | str)


class _Statics(tuple[Any, ...]):
    """Static values that may hold arrays, whose ``==`` gives JAX's caches no single answer."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, tuple):
            return False
        if jax.tree.structure(list(self)) != jax.tree.structure(list(other)):  # type: ignore[operator]
            return False
        return all(map(_same, jax.tree.leaves(list(self)), jax.tree.leaves(list(other))))

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return len(self)


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, np.ndarray | jax.Array) or isinstance(second, np.ndarray | jax.Array):
        return type(first) is type(second) and np.array_equal(*map(key_as_words, (first, second)))
    return first == second


def _flatten_with_keys(node: Any) -> tuple[list[tuple[Hashable, PyTree]], tuple[Any, ...]]:
    keys = map(jax.tree_util.GetAttrKey, _layout(node.__class__).traced)
    leaves, statics = _flatten(node)
    return list(zip(keys, leaves, strict=True)), statics


def _unflatten(cls: type, statics: tuple[Any, ...], leaves: Iterable[PyTree]) -> Any:
    _, traced, fixed = _layout(cls)
    if len(statics) > len(fixed):
        pairs, fixed = zip(leaves, statics[-1], strict=True), (*fixed, _HELD)
        leaves = [x if part is None else part.put_into(x) for x, part in pairs]
    return assemble(cls, zip(traced + fixed, (*leaves, *statics), strict=True))


def hold_modules(node: Any) -> None:
    """Find the functions and modules in a new instance's fields, so that JAX sees only arrays."""
    values = (getattr(node, name) for name in _layout(node.__class__).traced)
    held = tuple(None if isinstance(x, _PLAIN) else fixed_in(x, Pytree) for x in values)
    if any(held):
        node._set(**{_HELD: held})


def assemble(cls: type[T], fields: Mapping[str, Any] | Iterable[tuple[str, Any]]) -> T:
    """An instance from a dict or pairs of all its fields, with no check."""
    node = object.__new__(cls)
    vars(node).update(fields)
    return node


def named_leaves(tree: PyTree) -> dict[str, Any]:
    """By dotted names, such as ``inner.step_size``."""
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in pairs}


def is_concrete(tree: PyTree) -> bool:
    """Whether the values can be read now, rather than being traced."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def cast(tree: T, dtype: DTypeLike) -> T:
    """Give every leaf the precision of ``dtype``. Real leaves stay real, and complex complex.

    Done before a ``jit`` boundary, it makes ``1``, ``0.5`` and ``np.float64(0.5)`` share one
    trace, and stops a float64 hyperparameter from widening a float32 carry. The keys, flags and
    counts in a ``Pytree``'s fields are left exact.
    """
    return _cast(tree, np.finfo(dtype).dtype, None)  # type: ignore[arg-type]


def _cast(tree: PyTree, real: np.dtype, field: Field | None) -> PyTree:
    if isinstance(tree, Pytree):
        return _cast_fields(tree, real)
    if not jax.tree_util.all_leaves([tree]):
        convert = functools.partial(_cast, real=real, field=field)
        return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Pytree))
    if field is not None and stays_exact(field, tree):
        return _as_python_integer(tree)
    target = np.result_type(real, 1j) if np.iscomplexobj(tree) else real
    return (jnp.asarray if isinstance(tree, Tracer) else np.asarray)(tree, target)


def _cast_fields(node: Any, real: np.dtype) -> Any:
    (values, statics), fields = _flatten(node), _layout(node.__class__).fields
    pairs = zip(values, fields, strict=True)
    converted = [None if value is None else _cast(value, real, field) for value, field in pairs]
    return _unflatten(node.__class__, statics, converted)


def _as_python_integer(leaf: ArrayLike) -> ArrayLike:
    """A Python integer takes the type of whatever it meets, but a seed may be too large for one."""
    if isinstance(leaf, bool) or not isinstance(leaf, int | np.signedinteger):
        return leaf
    return np.uint32(leaf) if 2**31 <= leaf < 2**32 else int(leaf)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """``jnp.where`` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
