"""Digests of a user's own code, to tell whether it was edited between two runs.

They cover the methods of the user's classes, and the functions, classes and values that those
name, however indirectly. Libraries are left out, so an upgrade is no edit. Nor is a change to
a comment, a docstring or the layout.

Bytecode is always at hand and is what really runs, but it differs between versions of Python.
So the source, where it can be found, gets a digest too.
"""

import dataclasses
import functools
import hashlib
import importlib.util
import inspect
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxasp._core.fields import key_as_words
from jaxasp._core.pytree import Pytree
from jaxasp._core.unstable import Tracer
from jaxasp._core.user_code import python_code

_PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
_FOUNDATIONS = frozenset({"jax", "jaxasp", "jaxlib", "numpy", "scipy"})
_NOT_RUN = {"check", "__repr__", "__str__"}


def fingerprint(value: Any) -> dict[str, Any]:
    """The digests of the code behind a filter or a problem, as JSON."""
    reader = _Reader()
    reader.read(value)
    source = None if None in reader.sources else _digest(reader.sources, reader.values)
    return {"python": _PYTHON, "bytecode": _digest(reader.codes, reader.values), "source": source}


def was_edited(stored: dict[str, Any], current: dict[str, Any]) -> bool | None:
    """Whether two fingerprints are of different code; None if that cannot be told."""
    if stored["python"] == current["python"]:
        return stored["bytecode"] != current["bytecode"]
    if stored["source"] and current["source"]:
        return stored["source"] != current["source"]
    return None


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _contents(array: np.ndarray) -> Any:
    data = str(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return array.shape, hashlib.sha256(data).hexdigest()


class _Reader:
    """Collects what it reaches, in an order that is the same in any process."""

    def __init__(self) -> None:
        self.codes: list[Any] = []
        self.sources: list[Any] = []
        self.values: list[Any] = []
        self._packages: set[str] = set()  # those that hold the user's classes, even if installed
        self._seen: dict[int, Any] = {}

    def read(self, value: Any, *, named: bool = False) -> None:
        """Numbers count only if code has ``named`` them. In fields they are settings."""
        if isinstance(value, bool | int | float | complex | str | bytes | types.NoneType):
            self.values += [value] if named else []
        elif hasattr(type(value), "__array__"):  # also a pandas table, or a polynomial
            if named and not isinstance(value, Tracer):
                self.values.append(_contents(np.asarray(key_as_words(value))))
        elif isinstance(value, list | tuple) and not hasattr(value, "_fields"):
            self._read_once(value, value, named)
        else:
            self._read_once(value, self._parts(value, named), named)

    def _read_once(self, value: Any, parts: Any, named: bool) -> None:
        if id(value) in self._seen:
            return
        self._seen[id(value)] = value  # kept alive, so that its id stays its own
        for part in parts:
            is_named = isinstance(part, _Named)
            self.read(part.value if is_named else part, named=named or is_named)
        if isinstance(value, list | tuple | dict):  # whether equal ones are shared is incidental
            del self._seen[id(value)]

    def _parts(self, value: Any, named: bool) -> Iterator[Any]:
        if isinstance(value, dict):
            yield from (part for item in value.items() for part in item)
        elif isinstance(value, functools.partial):
            name = None if self._is_users(value.func) else getattr(value.func, "__name__", None)
            yield from map(_Named, (name, value.func, value.args, value.keywords))
        elif isinstance(value, types.MethodType):
            yield from map(_Named, (value.__func__, value.__self__))
        elif isinstance(value, property):
            yield value.fget
        elif isinstance(value, functools.cached_property):
            yield value.func
        elif isinstance(value, type):
            yield from map(_Named, self._members(value))
        elif isinstance(value, types.FunctionType) and self._is_users(value):
            yield from map(_Named, self._function(value))
        elif inspect.getattr_static(value, "__wrapped__", None) is not None:  # jit and its like
            yield _Named(value.__wrapped__)
        elif isinstance(value, types.FunctionType):
            yield from () if _package(value) in _FOUNDATIONS else self._closed_over(value)
        elif dataclasses.is_dataclass(value):
            if isinstance(value, Pytree):
                self._packages.add(_package(type(value)))
            yield type(value)
            yield from (getattr(value, f.name) for f in dataclasses.fields(value) if f.init)
        elif isinstance(value, tuple):
            yield from (type(value), *value)
        elif self._is_users(type(value)) or isinstance(value, types.SimpleNamespace):
            yield from (type(value), _Named(getattr(value, "__dict__", None)))

    def _is_users(self, thing: Any) -> bool:
        package = _package(thing)
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        installed = package in sys.stdlib_module_names or "-packages" in path
        return package not in _FOUNDATIONS and (package in self._packages or not installed)

    def _members(self, kind: type) -> Iterator[Any]:
        """Methods and class constants. Defaults are left out: the settings hold their values."""
        skipped = _NOT_RUN | set(getattr(kind, "__dataclass_fields__", ()))
        for base in filter(self._is_users, kind.__mro__):
            members = {name: getattr(x, "__func__", x) for name, x in sorted(vars(base).items())}
            uses = [python_code.uses(x.__code__) for x in members.values() if inspect.isfunction(x)]
            for name, member in members.items():
                special = name.startswith("__") and name not in ("__call__", "__post_init__")
                written = any(use.writes(name, member) for use in uses)
                if not (special or written or name in skipped):
                    yield member

    def _function(self, function: Any) -> Iterator[Any]:
        """Note a function's code, and give the values that it names."""
        code = function.__code__
        self.codes.append(python_code.instructions(code))
        self.sources.append(python_code.syntax(code, code.co_filename))
        uses = python_code.uses(code)
        scope = {name: function.__globals__.get(name) for name in uses.loaded} | _cells(function)
        scope |= {f"import {name}": _local_module(name) for name in uses.imported}
        for name, value in sorted(scope.items()):
            if uses.writes(name, value):
                continue
            if isinstance(value, types.ModuleType):
                members = vars(value) if self._is_users(value) else {}
                yield from (members[member] for member in sorted(uses.names & members.keys()))
            elif name in code.co_freevars and callable(value) and not self._is_users(value):
                yield from (getattr(value, "__name__", None), value)
            else:
                yield value
        yield from (function.__defaults__, function.__kwdefaults__)

    def _closed_over(self, function: Any) -> Iterator[Any]:
        """What a user gave to a library's factory, as the rate in ``optax.sgd(0.1)``."""
        for value in _cells(function).values():
            if isinstance(value, float):
                yield _Named(value)
            elif isinstance(value, types.FunctionType | tuple | list):
                yield from (part for part in jax.tree.leaves(value) if callable(part))


@dataclasses.dataclass
class _Named:
    value: Any


def _package(thing: Any) -> str:
    module = thing.__name__ if isinstance(thing, types.ModuleType) else None
    if isinstance(thing, types.FunctionType):  # `functools.wraps` rewrites `__module__`
        module = thing.__globals__.get("__name__", "")
    return str(module or getattr(thing, "__module__", "")).partition(".")[0]


def _local_module(name: str) -> Any:
    """A module of the user's that a function imports as it runs; None for an installed one."""
    package = name.partition(".")[0]
    try:
        found = package not in sys.stdlib_module_names and importlib.util.find_spec(package)
        is_local = found and found.origin and "-packages" not in found.origin
        return importlib.import_module(name) if is_local else None
    except (ImportError, ValueError):  # a relative import, or one that is never reached
        return None


def _cells(function: Any) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
