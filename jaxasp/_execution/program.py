"""Compile a driver in the fastest form that the call allows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxasp._execution import memory, report, sizing
from jaxasp._execution.builder import Builder
from jaxasp._execution.devices import is_spread, on_cpu
from jaxasp._execution.switch import why_plain
from jaxasp._execution.unstable import compiler_options, is_differentiated, optimising, tracing


class Limit(NamedTuple):
    """The fastest form that the circumstances allow, and why that is no kernel."""

    form: str
    reason: str | None


def allowed(on_an_accelerator: str, device: Any = None) -> Limit:
    if reason := why_plain():
        return Limit("plain", reason)
    is_cpu = on_cpu() if device is None else sizing.accelerator_memory(device) is None
    return Limit("kernel", None) if is_cpu else Limit(on_an_accelerator, "kernels are for CPUs")


def _under_a_transformation(args: Any) -> Limit:
    if is_differentiated(args):
        return Limit("plain", "it is being differentiated")
    if jax.sharding.get_abstract_mesh().axis_names:
        return Limit("plain", "it is inside a mesh of devices")
    return Limit("nested", None)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Outcome:
    """What the builder did. As a static result, it comes back from ``jit``'s cache too."""

    form: str
    reason: str | None


class Program:
    """``jax.jit`` for a function with a keyword ``build``, which is given a ``Builder``.

    ``work`` and the first argument's class name the program in ``explain``. Pass static arguments
    by keyword. A call may reuse the memory of the arguments whose places are ``spent``.
    """

    def __init__(
        self, work: str, function: Callable[..., Any], *static_argnames: str, spent: Any = ()
    ) -> None:
        def built(*args: Any, limit: str, **statics: Any) -> tuple[Any, _Outcome]:
            build = Builder(limit)
            return function(*args, build=build, **statics), _Outcome(build.form, build.reason)

        built.__name__ = built.__qualname__ = function.__name__  # for logs and profiles
        statics = "limit", *static_argnames
        jit = functools.partial(jax.jit, built, static_argnames=statics, donate_argnums=spent)
        self._work, self._jit = work, jit()
        self._kernels = {
            flag: jit(compiler_options=compiler_options(flag)) for flag in (False, True)
        }
        self._failed: dict[Any, str] = {}

    def __call__(self, *args: Any, **statics: Any) -> Any:
        limit = allowed("plain")
        if limit.form == "kernel" and tracing():
            limit = _under_a_transformation(args)
        elif limit.form == "kernel" and is_spread(args):
            limit = Limit("plain", "its data is spread over several devices")
        return self.within(limit, *args, **statics)

    def within(self, limit: Limit, /, *args: Any, **statics: Any) -> Any:
        """Run in the fastest form up to a limit, which a study finds once for all its calls."""
        if self._failed and (reason := self._failed.get(_signature(limit, args, statics))):
            limit = Limit("plain", reason)
        if limit.form == "plain":
            return self._run(*limit, args, statics)
        try:
            return self._run(*limit, args, statics)
        except Exception as error:  # a fault in the caller's code comes again from the plain form
            if memory.is_exhausted(error):  # which is no fault of the form
                raise
            reason = f"the fast form failed ({type(error).__name__}: {error!s:.200})"
        result = self._run("plain", reason, args, statics)
        self._failed[_signature(limit, args, statics)] = reason
        return result

    def lower(self, limit: Limit, /, *args: Any, **statics: Any) -> Any:
        """What ``within`` would first try to compile. The function's result is ``out_info[0]``."""
        return self._jitted(limit.form).lower(*args, limit=limit.form, **statics)

    def _jitted(self, limit: str) -> Any:
        return self._kernels[optimising()] if limit == "kernel" else self._jit

    def _run(self, limit: str, reason: str | None, args: Any, statics: dict[str, Any]) -> Any:
        result, outcome = self._jitted(limit)(*args, limit=limit, **statics)
        report.record(self._work, args[0], outcome.form, outcome.reason or reason)
        return result


def _signature(limit: Limit, args: Any, statics: dict[str, Any]) -> Any:
    leaves, structure = jax.tree.flatten(args)
    return limit.form, structure, *map(jax.typeof, leaves), *statics.items()
