"""Compile a driver in the fastest form that the call allows."""

import collections
import dataclasses
import functools
import re
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from jaxasp._core.precision import precise
from jaxasp._core.pytree import PyTree
from jaxasp._core.unstable import tracing
from jaxasp._execution import report
from jaxasp._execution.builder import Builder
from jaxasp._execution.scheduling import memory, sizing
from jaxasp._execution.scheduling.devices import is_spread, local_devices, on_cpu
from jaxasp._execution.switch import why_plain

KEPT = 48  # kinds of arguments for which a program keeps what it has compiled


class Limit(NamedTuple):
    """The fastest form that the circumstances allow, and why that is no kernel."""

    form: str
    reason: str | None


def allowed(device: jax.Device | None = None) -> Limit:
    if reason := why_plain():
        return Limit("plain", reason)
    if device is None and on_cpu():
        return Limit("kernel", None)
    if sizing.accelerator_memory(device := device or local_devices()[0]) is None:
        return Limit("kernel", None)
    if not re.search("(?i)cuda|nvidia|cpu", device.client.platform_version):
        return Limit("plain", "kernels are for CPUs and NVIDIA's GPUs")
    return Limit("threads", None)


def _under_a_transformation(limit: Limit) -> Limit:
    if jax.sharding.get_abstract_mesh().axis_names:
        return Limit("plain", "it is inside a mesh of devices")
    return Limit("nested", None) if limit.form == "kernel" else limit


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Built:
    """As a static result, the builder comes back from ``jit``'s cache too."""

    builder: Builder


class Program:
    """``jax.jit`` for a function with a keyword ``build``, which is given a ``Builder``.

    The ``work`` and the class of the first argument name the program in ``explain``, unless the
    work is empty. Pass static arguments by keyword.

    JAX would keep a compiled program for thousands of filters and metrics that are long gone. So
    there is a ``jit`` for each structure of the first ``naming`` arguments, and few are kept.
    """

    def __init__(
        self, work: str, function: Callable[..., Any], *static_argnames: str, naming: int = 1
    ) -> None:
        self._work, self._function, self._naming = work, function, naming
        self._statics = "limit", *static_argnames
        self._jits: weakref.WeakValueDictionary[Hashable, jax.stages.Wrapped] = (
            weakref.WeakValueDictionary()
        )
        self._latest: collections.deque[jax.stages.Wrapped] = collections.deque(maxlen=KEPT)
        self._failed: dict[Hashable, str] = {}

    def __call__(self, *args: Any, **statics: Any) -> Any:
        limit = allowed()
        if limit.form != "plain" and tracing():
            limit = _under_a_transformation(limit)
        elif limit.form == "threads":
            limit = Limit("plain", report.NO_BATCH)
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
            reason = report.failure(error)
        result = self._run("plain", reason, args, statics)
        if limit.form == "threads":
            report.warn_once(reason)
        self._failed[_signature(limit, args, statics)] = reason
        return result

    def lower(self, limit: Limit, /, *args: PyTree, **statics: Hashable) -> jax.stages.Lowered:
        """What ``within`` would first try to compile. The function's result is ``out_info[0]``."""
        return self.jit_for(*args).lower(*args, limit=limit.form, **statics)

    def jit_for(self, *args: PyTree) -> jax.stages.Wrapped:
        """What is compiled for such arguments is kept at least as long as this is."""
        key = jax.tree.structure(args[: self._naming])
        if (found := self._jits.get(key)) is None:
            found = self._jits.setdefault(key, self._new_jit())
            self._latest.append(found)
        return found

    def _new_jit(self) -> jax.stages.Wrapped:
        @precise
        def built(*args: PyTree, limit: str, **statics: Hashable) -> tuple[PyTree, _Built]:
            build = Builder(limit)
            driver = functools.partial(self._function, build=build, **statics)
            return build.program(driver, *args), _Built(build)

        built.__name__ = built.__qualname__ = self._function.__name__  # for logs and profiles
        return jax.jit(built, static_argnames=self._statics)

    def _run(
        self, form: str, reason: str | None, args: tuple[PyTree, ...], statics: dict[str, Hashable]
    ) -> PyTree:
        result, built = self.jit_for(*args)(*args, limit=form, **statics)
        if self._work:
            report.record(built.builder.forms, self._work, type(args[0]), reason)
        return result


def _signature(limit: Limit, args: tuple[PyTree, ...], statics: dict[str, Hashable]) -> Hashable:
    leaves, structure = jax.tree.flatten(args)
    return limit.form, structure, *map(jax.typeof, leaves), *statics.items()
