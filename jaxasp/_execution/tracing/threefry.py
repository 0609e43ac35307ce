"""Threefry-2x32 with 20 rounds, JAX's default generator, written out."""

from typing import Any

import numpy as np

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def rounds(high: Any, low: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Two random words from a key and a counter of two words each: nodes, or JAX's arrays."""
    schedule = high, low, high ^ low ^ _PARITY
    first, second = first + schedule[0], second + schedule[1]
    for i in range(20):
        first, turn = first + second, _ROTATIONS[i % 8]
        second = ((second << turn) | (second >> (32 - turn))) ^ first
        if i % 4 == 3:
            n = i // 4 + 1
            first, second = first + schedule[n % 3], second + (schedule[(n + 1) % 3] + n)
    return first, second
