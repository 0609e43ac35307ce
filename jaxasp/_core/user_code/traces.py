"""Remember what tracing found, and forget it when the user's code changes."""

import functools
import itertools
import os
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxasp._core import jaxprs
from jaxasp._core.jaxpr_types import ClosedJaxpr
from jaxasp._core.pytree import PyTree
from jaxasp._core.unstable import nested
from jaxasp._core.user_code.fingerprint import digest

_LIBRARIES = tuple(map(os.path.dirname, (jax.__file__, os.path.dirname(jaxprs.__file__))))
_turns = itertools.count()
T = TypeVar("T")


def shapes(function: Callable[..., PyTree], *args: PyTree, **statics: Hashable) -> PyTree:
    """``jax.eval_shape``, remembered."""
    return remembered(_eval_shape, *args, function=function, **statics)


def _eval_shape(*args: PyTree, function: Callable[..., PyTree], **statics: Hashable) -> PyTree:
    return jax.eval_shape(functools.partial(function, **statics), *args)


def remembered(function: Callable[..., T], /, *args: PyTree, **statics: Hashable) -> T:
    """Call a function on the arguments' types, once: tracing is much of a short study's time."""
    leaves, structure = jax.tree.flatten(args)
    types = tuple(map(jax.typeof, leaves))
    return _on_types(function, structure, types, jax.dtypes.canonicalize_dtype(float), **statics)


@functools.lru_cache(256)
def _on_types(
    call: Callable[..., T],
    structure: PyTreeDef,
    types: tuple[Hashable, ...],
    default_float: np.dtype,
    /,
    **statics: Hashable,
) -> T:
    return call(*jax.tree.unflatten(structure, types), **statics)


class Watch:
    """Traces a user's code afresh. If it has changed, every trace that JAX keeps is dropped.

    JAX knows a trace by its class, which a notebook may edit in place, or give a new global.
    """

    def __init__(self) -> None:
        self.has_dropped = False

    def trace(
        self, function: Callable[..., PyTree], *args: PyTree, **statics: Hashable
    ) -> tuple[ClosedJaxpr, list[ArrayLike]]:
        """The function's jaxpr, and the flat arguments that it takes."""

        def traced() -> ClosedJaxpr:
            """Of a new function each time, or JAX would give the first trace again."""
            return jax.make_jaxpr(lambda *args: function(*args, **statics))(*args)

        found = traced()
        current = digest(found)
        leaves, structure = jax.tree.flatten(args)
        last = _last_seen(function, structure, *map(jax.typeof, leaves), **statics)
        is_stale = last.setdefault("digest", current) != current
        if _calls_own_jit(found):
            with _unseen_context()(next(_turns)):
                found = traced()
            is_stale |= current != (current := digest(found))
        if is_stale:
            self.drop()
        last["digest"] = current
        return found, leaves

    def drop(self) -> None:
        jax.clear_caches()
        self.forget()
        self.has_dropped = True

    def forget(self) -> None:
        """Only what was remembered here, which is quickly found again."""
        _on_types.cache_clear()


@functools.lru_cache(256)
def _last_seen(*_: Hashable, **__: Hashable) -> dict[str, str]:
    return {}


def _calls_own_jit(traced: ClosedJaxpr) -> bool:
    """Whether JAX may have kept the trace of a user's function, as ``jit`` and ``scan`` do."""
    bodies = (jaxprs.opened(x) for eqn in jaxprs.equations(traced) for x in nested(eqn))
    places = (str(getattr(getattr(x, "debug_info", None), "func_src_info", "")) for x in bodies)
    return not all(any(folder + os.sep in place for folder in _LIBRARIES) for place in places)


@functools.cache
def _unseen_context() -> Callable[[int], AbstractContextManager[None]]:
    """A setting that no cached trace has, for each new value."""
    return jax.make_user_context()
