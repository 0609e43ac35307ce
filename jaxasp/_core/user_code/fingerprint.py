"""Know a user's code by what it computes, to tell whether it has changed between two runs.

Its trace holds every operation and every value that it reads, however it came by them, and none of
its comments or names. Another version of a library traces the same code otherwise. So a
fingerprint also has a few numbers from running that trace, which are worked out only if needed.
"""

import enum
import hashlib
import platform
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxasp._core import jaxprs
from jaxasp._core.arrays import EitherArray
from jaxasp._core.describe import versions
from jaxasp._core.fields import key_as_words
from jaxasp._core.jaxpr_types import ClosedJaxpr, Traced, Variable
from jaxasp._core.unstable import Tracer, is_literal, nested

_APART = 1e-3  # of a result's norm: more than two versions of JAX differ by, in float32
_PLAIN = bool, int, float, complex, str, np.dtype, np.generic, enum.Enum, type(None)
_Contents = tuple[tuple[int, ...], str, str]  # an array's shape, dtype and digest


class Fingerprint(Mapping[str, Any]):
    """Of some jaxprs, each with its arguments. As a dict, it is JSON, and serves as well."""

    def __init__(self, traces: Sequence[tuple[ClosedJaxpr, Sequence[ArrayLike]]]) -> None:
        known = {**versions(), "machine": platform.machine(), "devices": jax.default_backend()}
        known["x64"] = str(jax.dtypes.canonicalize_dtype(float))
        digests = "".join(digest(traced) for traced, _ in traces)
        self._traces = traces
        self._known: dict[str, Any] = {"trace": _hashed(digests), "traced_on": _hashed(repr(known))}
        equations = (x for traced, _ in traces for x in jaxprs.equations(traced))
        if any(x.primitive.name == "pure_callback" for x in equations):  # which no trace sees into
            self._known["trace"] = _hashed(digests + repr(self["results"]))

    def __getitem__(self, name: str) -> Any:
        if name == "results" and name not in self._known:
            runs = (x for traced, arguments in self._traces for x in _results(traced, arguments))
            has_effects = any(traced.effects for traced, _ in self._traces)
            self._known[name] = None if has_effects else [*runs]
        return self._known[name]

    def __iter__(self) -> Iterator[str]:
        return iter(("trace", "traced_on", "results"))

    def __len__(self) -> int:
        return 3

    def __reduce__(self) -> Any:
        return dict, (dict(self),)


def was_edited(stored: Mapping[str, Any], current: Mapping[str, Any]) -> bool | None:
    """Whether two fingerprints are of different code; None if that cannot be told."""
    if stored.get("trace") == current["trace"]:
        return False
    if stored.get("traced_on") == current["traced_on"]:
        return True
    if stored.get("results") is None or current["results"] is None:
        return None
    before, now = (np.array(x["results"], float) for x in (stored, current))
    if before.shape != now.shape:
        return True
    return bool((abs(before - now) > _APART * np.maximum(before, now)[:, :1]).any())


def digest(traced: Traced) -> str:
    return _hashed(repr([*_words(traced)]))


def _hashed(text: str | bytes) -> str:
    return hashlib.sha256(text.encode() if isinstance(text, str) else text).hexdigest()[:32]


def _words(traced: Traced) -> Iterator[Sequence[Hashable | Sequence[Hashable]]]:
    jaxpr = jaxprs.opened(traced)
    places: dict[int, int] = {}

    def named(variable: Variable) -> int | _Contents | None:
        if is_literal(variable):
            return _contents(variable.val)
        return places.setdefault(id(variable), len(places))

    yield [*map(_contents, getattr(traced, "consts", ()))]
    yield [(named(x), str(x.aval)) for x in (*jaxpr.constvars, *jaxpr.invars)]
    for equation in jaxpr.eqns:
        settings = {name: _plain(x) for name, x in equation.params.items() if name != "name"}
        yield equation.primitive.name, sorted(settings.items())
        yield [*map(named, equation.invars)], [*map(named, equation.outvars)]
        for inner in nested(equation):
            yield from _words(inner)
    yield [*map(named, jaxpr.outvars)]


def _plain(value: Any) -> str:
    """A parameter in words. Of an object, whose text may hold its address, only the kind counts."""
    if isinstance(value, tuple | list):
        return repr([*map(_plain, value)])
    return repr(value) if isinstance(value, _PLAIN) else type(value).__name__


def _contents(value: EitherArray) -> _Contents | None:
    if isinstance(value, Tracer):
        return None
    with jax.ensure_compile_time_eval():
        array = np.asarray(key_as_words(value))
    return array.shape, array.dtype.name, _hashed(array.tobytes())


def _results(traced: ClosedJaxpr, arguments: Sequence[ArrayLike]) -> Iterator[list[float]]:
    """For each result: the norm of its finite values, and their shadows on three directions."""
    for result in jax.jit(lambda *xs: jaxprs.run(traced, *xs))(*arguments):
        values = np.ravel(np.asarray(key_as_words(result))).astype(complex).view(float)
        values = np.where(abs(values) < 1e100, values, 0)
        places = np.arange(1, len(values) + 1)
        shadows = np.cos(np.outer([1, 2, 3], places**2 % 1009)) @ values
        yield [float(np.linalg.norm(values)), *map(float, shadows)]
