"""Which devices the caller's work goes to."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxasp._core.pytree import PyTree

Operand = TypeVar("Operand")
Result = TypeVar("Result")


def local_devices() -> tuple[jax.Device, ...]:
    """The device or the platform chosen with ``jax.default_device``, or else all of this host."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def on_cpu() -> bool:
    if _has_one_cpu_alone():
        return True
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen or jax.default_backend()) == "cpu"


def by_device(
    operand: Operand, on_cpu: Callable[[Operand], Result], elsewhere: Callable[[Operand], Result]
) -> Result:
    """One of two equal functions, chosen when the program is compiled for its device."""
    return jax.lax.platform_dependent(operand, cpu=on_cpu, default=elsewhere)


def is_spread(tree: PyTree) -> bool:
    """Whether work on these arrays would be divided among devices."""
    if _has_one_cpu_alone():
        return False
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshed = jax.sharding.get_abstract_mesh().size > 1
    return meshed or any(len(array.sharding.device_set) > 1 for array in arrays)


@functools.cache
def _has_one_cpu_alone() -> bool:
    return jax.device_count() == 1 and jax.default_backend() == "cpu"
