"""Partitioned overlap-save: a long convolution and its gradient, by short FFTs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxasp._core.checks import check_size
from jaxasp._core.pytree import PyTree, static
from jaxasp._filters.contract.base import ChannelFilter, FilterState
from jaxasp._filters.contract.block import Block


class Spectra(NamedTuple):
    """One block, transformed with ``2 · block_size`` points. Real data keeps half of the bins."""

    inputs: Array  # X, (channels, partitions, bins), the newest partition first
    weights: Array  # W, likewise
    error: Array  # E, (bins,)


class OverlapSave(ChannelFilter, cost="block"):
    """``Wₚ ← Wₚ + G(step · Xₚ* E)`` for each partition ``p``; a subclass supplies the step.

    ``G`` keeps only the taps that the partition has, so the convolution is linear and the
    weights are an ordinary impulse response.
    """

    block_size: int = static(default=256)

    def check(self) -> None:
        check_size("block_size", self.block_size, at_least=2)

    def _init_bins(self, zeros: Array) -> PyTree:
        """The subclass's memory, from real zeros of shape ``(channels, partitions, bins)``."""
        raise NotImplementedError

    def _correction(self, memory: PyTree, spectra: Spectra, present: Array) -> tuple[Array, PyTree]:
        """``step · X* E`` and the new memory. ``present`` is the share of samples not missing."""
        raise NotImplementedError

    def rows_per_block(self) -> int:
        return self.block_size

    def init_memory(self, weights: Array) -> tuple[Array, PyTree]:
        (taps, channels), block = weights.shape, self.block_size
        bins = 2 * block if jnp.iscomplexobj(weights) else block + 1
        zeros = jnp.zeros((channels, -(-taps // block), bins), weights.real.dtype)
        # The oldest frame reaches further back than the delay line does.
        return jnp.zeros((block, channels), weights.dtype), self._init_bins(zeros)

    def update_block(self, state: FilterState, block: Block) -> tuple[FilterState, Array]:
        (older, memory), size = state.memory, self.block_size
        real = not jnp.iscomplexobj(state.weights)
        X = input_spectra(older, block.samples)
        W = weight_spectra(state.weights.reshape(block.taps, -1), size)
        outputs = to_time(jnp.sum(X * W, axis=(0, 1)), real)[size:]
        E = error_spectrum(block.errors(outputs))

        present = jnp.mean(~jnp.isnan(block.desired), dtype=E.real.dtype)
        correction, memory = self._correction(memory, Spectra(X, W, E), present)
        weights = state.weights + to_taps(correction, block.taps, real).ravel()
        return FilterState(weights, (block.samples[:size].astype(older.dtype), memory)), outputs


def input_spectra(older: Array, segment: Array) -> Array:
    """``X`` for a driver's segment, given the block of input before it."""
    block = len(older)
    span = (len(segment) // block) * block
    blocks = _partition(jnp.concatenate([older, segment])[-span - block :], block)[:, ::-1]
    return _fft(jnp.concatenate([blocks[:, 1:], blocks[:, :-1]], axis=-1), block)


def weight_spectra(weights: Array, block: int) -> Array:
    """``W`` for weights of shape ``(taps, channels)``."""
    return _fft(_partition(jnp.pad(weights, ((0, -len(weights) % block), (0, 0))), block), block)


def error_spectrum(error: Array) -> Array:
    return _fft(jnp.pad(error, (len(error), 0)), len(error))


def to_time(spectra: Array, real: bool) -> Array:
    return jnp.fft.irfft(spectra) if real else jnp.fft.ifft(spectra)


def to_taps(spectra: Array, taps: int, real: bool) -> Array:
    """``G``: the ``(taps, channels)`` weights that are nearest to these spectra."""
    frames = to_time(spectra, real)
    return frames[..., : frames.shape[-1] // 2].reshape(len(frames), -1).T[:taps]


def _partition(signal: Array, block: int) -> Array:
    return signal.T.reshape(signal.shape[1], -1, block)


def _fft(frames: Array, block: int) -> Array:
    return (jnp.fft.fft if jnp.iscomplexobj(frames) else jnp.fft.rfft)(frames, 2 * block)
