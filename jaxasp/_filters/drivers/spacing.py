"""Fractional spacing: several input samples for each output, taken as so many channels."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasp._core.arrays import EitherArray
from jaxasp._core.pytree import assemble, static
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.setup import needs_delay_line
from jaxasp._filters.contract.wrapper import Wrapper
from jaxasp._filters.drivers.stream import Fit


class Shortened(Wrapper):
    """For taps that end within a group of samples."""

    columns: int = static()

    def joins_outputs(self) -> bool:
        return self.inner.joins_outputs()

    def expand(self, row: Array) -> Array:
        return row[: self.columns]


def in_groups(signal: EitherArray, size: int) -> EitherArray:
    """A row for each group of samples, newest first, so that a delay line keeps their order."""
    module = np if isinstance(signal, np.ndarray) else jnp
    signal = module.pad(signal, [(-len(signal) % size, 0)] + [(0, 0)] * (signal.ndim - 1))
    groups = signal.reshape(len(signal) // size, size, *signal.shape[1:])[:, ::-1]
    return groups.reshape(len(groups), size * np.prod(signal.shape[1:], dtype=int))


def spaced(
    launch: Callable[[Filter, EitherArray, EitherArray | None, EitherArray | None, int], Fit],
    algorithm: Filter,
    signal: EitherArray,
    weights: EitherArray | None,
    past: EitherArray | None,
    taps: int,
    oversampling: int,
) -> Fit:
    """Call ``launch(algorithm, signal, weights, past, taps)`` on groups, and undo the grouping."""
    window, groups, inner = (taps, *signal.shape[1:]), -(-taps // oversampling), algorithm
    columns = int(np.prod(window))
    if taps % oversampling:
        if needs_delay_line(algorithm):
            raise ValueError(
                f"For {type(algorithm).__name__}, taps must be a multiple of "
                f"oversampling={oversampling}, got {taps}."
            )
        inner = Shortened(algorithm, columns)
    if weights is not None and weights.shape[: len(window)] == window:
        weights = weights.reshape(columns, *weights.shape[len(window) :])
    past = None if past is None else in_groups(past, oversampling)
    fit = launch(inner, in_groups(signal, oversampling), weights, past, groups)

    shape = fit.weights.shape
    if shape[:2] == (groups, oversampling * columns // taps) and not taps % oversampling:
        shape = *window, *shape[2:]
    elif shape[0] == columns:
        shape = *window, *shape[1:]
    history = None if fit.history is None else fit.history.reshape(len(fit.history), *shape)
    used = fit.state.algorithm.inner if inner is not algorithm else fit.state.algorithm
    changes = {"weights": fit.weights.reshape(shape), "history": history}
    return assemble(Fit, vars(fit) | changes | {"state": fit.state.replace(algorithm=used)})
