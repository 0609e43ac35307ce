"""Compile a driver in the fastest form that the call allows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxasp._execution import report
from jaxasp._execution.builder import Builder
from jaxasp._execution.devices import is_spread, on_cpu
from jaxasp._execution.switch import why_plain
from jaxasp._execution.unstable import COMPILER_OPTIONS


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Outcome:
    """What the builder did. As a static result, it comes back from ``jit``'s cache too."""

    form: str
    reason: str | None


class Program:
    """``jax.jit`` for a function with a keyword ``build``, which is given a ``Builder``.

    ``work`` and the first argument's class name the program in ``explain``. Pass static arguments
    by keyword. A program with a static argument ``devices`` spreads its work by itself.
    """

    def __init__(self, work: str, function: Callable[..., Any], *static_argnames: str) -> None:
        def built(*args: Any, limit: str, **statics: Any) -> tuple[Any, _Outcome]:
            build = Builder(limit)
            return function(*args, build=build, **statics), _Outcome(build.form, build.reason)

        built.__name__ = built.__qualname__ = function.__name__  # for logs and profiles
        jit = functools.partial(jax.jit, built, static_argnames=("limit", *static_argnames))
        self._work, self._jit, self._kernels = work, jit(), jit(compiler_options=COMPILER_OPTIONS)
        self._failed: dict[Any, str] = {}

    def __call__(self, *args: Any, **statics: Any) -> Any:
        limit, reason = self._limit(args, statics)
        if limit == "plain":
            return self._run(limit, reason, args, statics)
        try:
            return self._run(limit, reason, args, statics)
        except Exception as error:  # a fault in the caller's code comes again from the plain form
            reason = f"the fast form failed ({type(error).__name__}: {error!s:.200})"
        result = self._run("plain", reason, args, statics)
        self._failed[_signature(args, statics)] = reason
        return result

    def _limit(self, args: Any, statics: dict[str, Any]) -> tuple[str, str | None]:
        """The fastest form that the call's circumstances allow, and why it is no kernel."""
        if reason := why_plain() or (self._failed and self._failed.get(_signature(args, statics))):
            return "plain", reason
        if "devices" not in statics and is_spread(args):
            return "plain", "its data is spread over several devices"
        if not on_cpu():
            return "lanes" if "devices" in statics else "plain", "kernels are for the CPU"
        return "kernel", None

    def _run(self, limit: str, reason: str | None, args: Any, statics: dict[str, Any]) -> Any:
        compiled = self._kernels if limit == "kernel" else self._jit
        result, outcome = compiled(*args, limit=limit, **statics)
        report.record(self._work, args[0], outcome.form, outcome.reason or reason)
        return result


def _signature(args: Any, statics: dict[str, Any]) -> Any:
    leaves, structure = jax.tree.flatten(args)
    return structure, *map(jax.typeof, leaves), *statics.items()
