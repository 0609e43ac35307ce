"""Let ``jax.export`` write the structure of the states that a user's function takes and returns."""

import ast
import collections
import contextlib
import sys
from typing import Any

import jax

_defined: collections.Counter[str] = collections.Counter()


def register(cls: type) -> None:
    """A class whose static fields are Python's literals."""

    def written(statics: tuple[Any, ...]) -> bytes:
        with contextlib.suppress(SyntaxError, ValueError):
            if ast.literal_eval(text := repr(tuple(statics))) == tuple(statics):
                return text.encode()
        raise TypeError(
            f"{cls.__name__} holds a function or an object, which cannot be serialised. Pass its "
            "state as state.replace(algorithm=None), or use asp.export."
        )

    def read(text: bytes) -> tuple[Any, ...]:
        return ast.literal_eval(text.decode())

    with contextlib.suppress(ValueError):  # the name is taken, after a reload
        jax.export.register_pytree_node_serialization(
            cls, serialized_name=_name_for(cls), serialize_auxdata=written, deserialize_auxdata=read
        )


def register_named_tuples(package: str) -> None:
    """All that the package's modules have defined so far."""
    modules = [x for name, x in list(sys.modules.items()) if name.startswith(f"{package}.")]
    kinds = {x for module in modules for x in vars(module).values() if isinstance(x, type)}
    for cls in (x for x in kinds if hasattr(x, "_fields") and x.__module__.startswith(package)):
        with contextlib.suppress(ValueError):
            jax.export.register_namedtuple_serialization(cls, serialized_name=_name_for(cls))


def _name_for(cls: type) -> str:
    """A class that is defined again, as in a notebook, gets a number."""
    _defined[name := f"{cls.__module__}.{cls.__qualname__}"] += 1
    return name if _defined[name] == 1 else f"{name} {_defined[name]}"
