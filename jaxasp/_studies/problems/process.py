"""Colour white samples, a chunk at a time, so that they are stationary from the first."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.arrays import pushed
from jaxasp._core.equation import apply, matmul
from jaxasp._core.pytree import Pytree
from jaxasp._filters.numerics.convolution import convolve
from jaxasp._studies.problems import colour


class ProcessState(NamedTuple):
    recent: Array | None  # the autoregression's last outputs, newest first
    earlier: Array  # the moving average's last inputs, oldest first


class Process(Pytree):
    """An autoregression and then a moving average, either of which may be None. It keeps power."""

    ar: np.ndarray | None
    gain: float | None
    start: np.ndarray | None  # colours the autoregression's first state
    ma: np.ndarray | None

    @classmethod
    def of(cls, ar: np.ndarray | None, ma: np.ndarray | None) -> "Process":
        if ma is not None:
            ma = ma / np.sqrt(colour.output_power(ma, colour.autocorrelation(ar, None, len(ma))))
        if ar is None:
            return cls(None, None, None, ma)
        lags, gain = colour.ar_autocorrelation(ar, len(ar))
        return cls(ar, gain, colour.colouring(lags), ma)

    @property
    def order(self) -> int:
        return 0 if self.ar is None else len(self.ar)

    @property
    def lead(self) -> int:
        """How many samples pass before the moving average is full."""
        return 0 if self.ma is None else len(self.ma) - 1

    def begin(self, normals: Array, white: Array) -> tuple[ProcessState, Array]:
        """The state and the first samples, from ``order`` normals and ``lead`` more samples."""
        recent = None if self.start is None else matmul(normals[: self.order], self.start)
        state, samples = self.next(ProcessState(recent, white[: self.lead]), white)
        return state, samples[self.lead :]

    def next(self, state: ProcessState, samples: Array) -> tuple[ProcessState, Array]:
        recent, earlier = state

        def step(recent: Array, innovation: Array) -> tuple[Array, Array]:
            assert self.ar is not None and self.gain is not None
            sample = apply(self.ar, recent) + self.gain * innovation
            return pushed(recent, sample), sample

        if recent is not None:
            recent, samples = lax.scan(step, recent, samples)
        if self.ma is not None and len(samples):
            segment = jnp.concatenate([earlier, samples])
            earlier, samples = segment[len(samples) :], convolve(self.ma, segment)
        return ProcessState(recent, earlier), samples
