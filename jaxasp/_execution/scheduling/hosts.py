"""The hosts of a cluster, which each run the same program."""

import io
from typing import TypeVar

import jax
import numpy as np

from jaxasp._core.unstable import gather_from_hosts

Tree = TypeVar("Tree")


def count() -> int:
    return jax.process_count()


def index() -> int:
    """This host's place. Host 0 is the one that prints and writes files."""
    return jax.process_index()


def share(wanted: int) -> tuple[int, int, int]:
    """The trials that each host takes in a round, those of all, and where this host's begin.

    Hosts differ in their cores and memory, and so in what they want. The least fits them all.
    """
    each = int(min(from_all(np.int64(wanted))))
    return each, each * count(), each * index()


def from_all(tree: Tree) -> list[Tree]:
    """Every host's pytree of NumPy arrays, in the order of the hosts. Their shapes may differ."""
    if count() == 1:
        return [tree]

    # Sent as bytes, since JAX would round float64 unless its 64-bit mode is on.
    (leaves, structure), stream = jax.tree.flatten(tree), io.BytesIO()
    for leaf in leaves:
        np.save(stream, leaf)
    packed = np.frombuffer(stream.getvalue(), np.uint8)
    size = 2 ** int(gather_from_hosts(np.int32(packed.size.bit_length())).max())  # few to compile

    def unpack(data: np.ndarray) -> Tree:
        stream = io.BytesIO(data.tobytes())
        return jax.tree.unflatten(structure, [np.load(stream) for _ in leaves])

    return [unpack(data) for data in gather_from_hosts(np.pad(packed, (0, size - packed.size)))]
