"""The hosts of a cluster, which each run the same program."""

from typing import Any

import jax
import numpy as np

from jaxasp._execution.unstable import gather_from_hosts


def count() -> int:
    return jax.process_count()


def index() -> int:
    """This host's place. Host 0 is the one that prints and writes files."""
    return jax.process_index()


def from_all(tree: Any) -> list[Any]:
    """Every host's copy of a pytree of NumPy arrays, in the order of the hosts."""
    if count() == 1:
        return [tree]

    # Sent as bytes, since JAX would round float64 unless its 64-bit mode is on.
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, tree))
    packed = np.frombuffer(b"".join(leaf.tobytes() for leaf in leaves), np.uint8)
    ends = np.cumsum([leaf.nbytes for leaf in leaves])

    def unpack(data: np.ndarray) -> Any:
        parts = zip(np.split(data, ends[:-1]), leaves, strict=True)
        arrays = [np.frombuffer(p.tobytes(), like.dtype).reshape(like.shape) for p, like in parts]
        return jax.tree.unflatten(structure, arrays)

    return [unpack(data) for data in gather_from_hosts(packed)]
