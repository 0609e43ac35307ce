"""What a block filter learns from: several rows of the equation at once."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxasp._filters.contract import guards
from jaxasp._filters.contract.inputs import windows

if TYPE_CHECKING:
    from jaxasp._filters.contract.base import Filter, FilterState, Memory


class Block(NamedTuple):
    """Consecutive rows ``A`` and desired samples ``b``. Drivers pass one to ``update_block``.

    Attributes:
        samples: The input that the rows are cut from, ``(taps − 1 + length, channels)``, oldest
            first. An FFT or a filter bank for one channel takes ``samples[:, 0]``. For rows with no
            delay line, these are the rows themselves.
        desired: ``(length,)``, or ``(length, outputs)`` for a filter that joins several. NaN marks
            a missing sample.

    >>> asp.Block(jnp.array([[1.0], [2], [3]]), jnp.array([5, jnp.nan])).rows
    Array([[2., 1.],
           [3., 2.]], dtype=float32)
    """

    samples: Array
    desired: Array

    @property
    def taps(self) -> int:
        """The samples of each channel in a row."""
        return len(self.samples) - len(self.desired) + 1

    @property
    def rows(self) -> Array:
        """The matrix ``A``, of shape ``(length, columns)``. It is built only if it is read."""
        return windows(self.samples, self.taps)

    def errors(self, outputs: Array) -> Array:
        """``desired − outputs``, but 0 at a missing sample, so that nothing is learnt from it."""
        return error_or_zero(self.desired, outputs)

    def feed(
        self, algorithm: "Filter", state: "FilterState[Memory]"
    ) -> "tuple[FilterState[Memory], Array]":
        """Run another filter over this block, by its own rows or blocks, which must divide it.

        Returns that filter's new state and its outputs.
        """
        own, length = guards.block_length(algorithm), len(self.desired)
        if own == length:
            return guards.checked_update_block(algorithm, state, self)
        if length % (own or 1):
            raise ValueError(
                f"{type(algorithm).__name__} takes blocks of {own} rows, which do not divide a "
                f"block of {length}. Return a multiple of {own} from rows_per_block."
            )

        def advance(state: "FilterState", start: Array) -> "tuple[FilterState, Array]":
            part = part_of(self, start, own or 1)
            if own:
                return guards.checked_update_block(algorithm, state, part)
            return algorithm.step(state, part.samples[::-1].ravel(), part.desired[0])

        state, outputs = lax.scan(advance, state, jnp.arange(0, length, own or 1))
        return state, outputs.reshape(self.desired.shape)


def part_of(whole: Block, start: Array, length: int) -> Block:
    return Block(
        lax.dynamic_slice_in_dim(whole.samples, start, whole.taps - 1 + length),
        lax.dynamic_slice_in_dim(whole.desired, start, length),
    )


def error_or_zero(desired: Array, output: Array) -> Array:
    return jnp.where(jnp.isnan(desired), 0, desired - output)
