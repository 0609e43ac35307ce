"""Spread a batch over the devices of this host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxasp._execution.program import Program
from jaxasp._execution.scheduling.devices import local_devices

_AXIS = "devices"
_SMALL = 2**16  # entries


def on_devices(
    work: str,
    function: Callable[..., Any],
    *static_argnames: str,
    shared: int,
) -> Program:
    """A ``Program`` that runs a function of one device's batch on each of a tuple of ``devices``.

    The first ``shared`` arguments go to every device. The others, and all results, have a
    leading axis of devices.
    """

    def spread(*args: Any, devices: tuple[Any, ...], **options: Any) -> Any:
        def local(*args: Any) -> Any:
            own = jax.tree.map(lambda x: x[0], args[shared:])
            return jax.tree.map(lambda x: x[None], function(*args[:shared], *own, **options))

        if len(devices) == 1:
            return local(*args)
        split = PartitionSpec(_AXIS)
        specs = (PartitionSpec(),) * shared + (split,) * (len(args) - shared)
        return jax.shard_map(
            local, mesh=_mesh(devices), in_specs=specs, out_specs=split, check_vma=False
        )(*args)

    spread.__name__ = function.__name__
    return Program(work, spread, "devices", *static_argnames, naming=shared)


@functools.cache
def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


def place(tree: Any, devices: tuple[Any, ...], *, split: bool = False) -> Any:
    """Copy to every device, or ``split`` the leading axis among them, once for all batches."""
    if len(devices) == 1 and devices[0].platform == "cpu":  # a call copies a small one sooner
        return jax.tree.map(lambda x: jax.device_put(x) if np.size(x) > _SMALL else x, tree)
    if len(devices) == 1:
        return jax.device_put(tree)
    return jax.device_put(tree, _sharding(devices, split))


def described(tree: Any, devices: tuple[Any, ...], *, split: bool = False) -> Any:
    """The types of what ``place`` would give, to compile for."""
    is_default = len(devices) == 1 and devices[0] in local_devices()
    sharding = None if is_default else _sharding(devices, split)

    def one(leaf: Any) -> Any:
        like = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            like.shape, like.dtype, sharding=sharding, weak_type=like.weak_type
        )

    return jax.tree.map(one, tree)


def _sharding(devices: tuple[Any, ...], split: bool) -> NamedSharding:
    return NamedSharding(_mesh(devices), PartitionSpec(_AXIS) if split else PartitionSpec())
