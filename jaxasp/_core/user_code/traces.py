"""Remember what tracing found, and forget it when the user's code changes."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxasp._core.describe import is_ours
from jaxasp._core.user_code.fingerprint import fingerprint

_NO_CODE = fingerprint(None)


def shapes(function: Callable[..., Any], *args: Any, **statics: Any) -> Any:
    """``jax.eval_shape``, remembered."""
    return remembered(_eval_shape, *args, function=function, **statics)


def _eval_shape(*args: Any, function: Callable[..., Any], **statics: Any) -> Any:
    return jax.eval_shape(functools.partial(function, **statics), *args)


def remembered(function: Callable[..., Any], /, *args: Any, **statics: Any) -> Any:
    """Call a function on the arguments' types, once: tracing is much of a short study's time."""
    leaves, structure = jax.tree.flatten(args)
    types = tuple(map(jax.typeof, leaves))
    return _on_types(function, structure, types, jax.dtypes.canonicalize_dtype(float), **statics)


@functools.lru_cache(256)
def _on_types(call: Any, structure: Any, types: Any, default_float: Any, /, **statics: Any) -> Any:
    return call(*jax.tree.unflatten(structure, types), **statics)


def refresh(value: Any) -> dict[str, Any]:
    """The fingerprint of a filter or a problem. If it has changed, every trace is dropped.

    JAX knows a trace by its class, which a notebook may edit in place, or give a new global.
    """
    last = _last_seen(jax.tree.structure(value))
    if last == _NO_CODE and is_ours(value):
        return _NO_CODE
    code = fingerprint(value)
    if last and last != code:
        jax.clear_caches()
        _on_types.cache_clear()
    last.update(code)
    return code


@functools.lru_cache(256)
def _last_seen(structure: Any) -> dict[str, Any]:
    return {}
