"""Spread a batch over the devices of this host."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxasp._core.pytree import PyTree
from jaxasp._execution.program import Program
from jaxasp._execution.scheduling.devices import local_devices

_AXIS = "devices"
_SMALL = 2**16  # entries

Tree = TypeVar("Tree")


def on_devices(
    work: str,
    function: Callable[..., PyTree],
    *static_argnames: str,
    shared: int,
) -> Program:
    """A ``Program`` that runs a function of one device's batch on each of a tuple of ``devices``.

    The first ``shared`` arguments go to every device. The others, and all results, have a
    leading axis of devices.
    """

    def spread(*args: PyTree, devices: tuple[jax.Device, ...], **options: Any) -> PyTree:
        def local(*args: PyTree) -> PyTree:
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
def _mesh(devices: tuple[jax.Device, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


def place(tree: Tree, devices: tuple[jax.Device, ...], *, split: bool = False) -> Tree:
    """Copy to every device, or ``split`` the leading axis among them, once for all batches."""
    if len(devices) == 1 and devices[0].platform == "cpu":  # a call copies a small one sooner
        return jax.tree.map(lambda x: jax.device_put(x) if np.size(x) > _SMALL else x, tree)
    if len(devices) == 1:
        return jax.device_put(tree)
    return jax.device_put(tree, _sharding(devices, split))


def described(tree: PyTree, devices: tuple[jax.Device, ...], *, split: bool = False) -> PyTree:
    """The types of what ``place`` would give, to compile for."""
    is_default = len(devices) == 1 and devices[0] in local_devices()
    sharding = None if is_default else _sharding(devices, split)

    def one(leaf: ArrayLike) -> jax.ShapeDtypeStruct:
        like = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            like.shape, like.dtype, sharding=sharding, weak_type=like.weak_type
        )

    return jax.tree.map(one, tree)


def _sharding(devices: tuple[jax.Device, ...], split: bool) -> NamedSharding:
    return NamedSharding(_mesh(devices), PartitionSpec(_AXIS) if split else PartitionSpec())
