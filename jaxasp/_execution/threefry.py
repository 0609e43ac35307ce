"""Threefry-2x32 with 20 rounds, JAX's default generator, written out.

JAX's CPU version runs the rounds as a loop over whole arrays. Here they are one vector loop.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._execution.elementwise import elementwise

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Any, first: Any, second: Any) -> tuple[Array, Array]:
    """Two random words from a key of two words and a counter of two words, all uint32."""
    return _rounds(key[0], key[1], first, second)


@elementwise
def _rounds(high: Array, low: Array, first: Array, second: Array) -> tuple[Array, Array]:
    schedule = high, low, high ^ low ^ _PARITY
    first, second = first + schedule[0], second + schedule[1]
    for i in range(20):
        first, turn = first + second, _ROTATIONS[i % 8]
        second = ((second << turn) | (second >> (32 - turn))) ^ first
        if i % 4 == 3:
            n = i // 4 + 1
            first, second = first + schedule[n % 3], second + (schedule[(n + 1) % 3] + n)
    return first, second


def can_draw(key: Any, bit_width: int, shape: tuple[int, ...], **others: Any) -> bool:
    """Whether ``bits`` gives what JAX's operation with these parameters would, as it is set now."""
    config: Any = jax.config
    is_default = key.shape == () and str(key.dtype) == "key<fry>"
    is_small = bit_width in (32, 64) and 0 < math.prod(shape) < 2**32
    is_plain = all(x is None or (name, x) == ("num_streams", 1) for name, x in others.items())
    return is_default and is_small and is_plain and config.jax_threefry_partitionable


def bits(key: Array, bit_width: int, shape: tuple[int, ...]) -> Array:
    """``jax.random.bits``, from the two words of a key."""
    high, low = threefry(key, jnp.uint32(0), lax.iota(jnp.uint32, math.prod(shape)).reshape(shape))
    return high ^ low if bit_width == 32 else high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)
