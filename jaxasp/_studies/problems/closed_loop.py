"""A problem whose next sample may depend on what the filter did before."""

import dataclasses
from typing import Any

from jax import Array

from jaxasp._core.pytree import Pytree
from jaxasp._studies.problems.base import Problem, Trial


class Sample(Pytree):
    """One step of a ``ClosedLoop``. Give either ``input`` or ``row``.

    Attributes:
        desired: One number, or ``(outputs,)``. NaN marks a missing sample.
        input: One number, or ``(channels,)``, to go through a delay line that starts empty.
        noise: The part of ``desired`` that no filter can explain. The excess MSE needs it.
        plant: The true weights at this step, ``(n,)``. The weight deviation needs them.
        row: ``(taps,)``, for data that is no delay line.
        error: What a study scores and feeds back, if not ``desired`` less the filter's output. Give
            it where the output drives something and estimates nothing, as in control. The filter
            still learns from ``desired``. To plot it, run a study of one trial with the
            metric ``lambda step: step.error``.
    """

    desired: Array
    input: Array | None = None
    noise: Array | None = None
    plant: Array | None = None
    _: dataclasses.KW_ONLY
    row: Array | None = None
    error: Array | None = None


class ClosedLoop(Problem):
    """The base class of problems that react to the filter. Define ``start`` and ``step``.

    A subclass has a static field ``taps``. It may have a static ``latency``, by default 1: the
    steps from a filter's output to the first sample that it can change. A block filter needs a
    latency of at least its block. With several desired signals, a static ``outputs`` counts them.

    Each filter meets its own data, from the same random numbers. So ``replay`` needs the algorithm.

    A trial has diverged if its signals overflow, or if they have grown by 120 dB and still triple
    in its last tenth. At most 30 dB of one step's rise counts, so a source may start at once or
    fade in. A howl that ends, or that a limiter holds down, is no divergence: look at the MSE.

    >>> class Howler(asp.ClosedLoop):
    ...     taps: int = asp.static(default=1)
    ...
    ...     def start(self, key):
    ...         return ()
    ...
    ...     def step(self, state, key, output, error):
    ...         played = 4 * error
    ...         return state, asp.Sample(0.5 * played + jax.random.normal(key), played)
    >>> study = asp.monte_carlo(asp.NLMS([0, 0.1], 10), Howler(), trials=8, steps=200)
    >>> study["NLMS"].diverged.tolist()
    [8, 0]
    """

    # No fields, since these would come before a subclass's own.
    latency = 1
    outputs = 1

    def __init_subclass__(cls, **options: Any) -> None:
        for name in {"draw", "begin_trial", "draw_chunk"} & vars(cls).keys():
            raise TypeError(
                f"{cls.__name__} is a ClosedLoop, so its {name} would never be called. Override "
                "start(key) or step(state, key, output, error)."
            )
        super().__init_subclass__(**options)

    def start(self, key: Array) -> Any:
        """The state before the first step: any pytree."""
        raise NotImplementedError(f"{type(self).__name__} must define start(key).")

    def step(self, state: Any, key: Array, output: Array, error: Array) -> tuple[Any, Sample]:
        """The next state, and the sample that the filter meets now.

        ``key`` is fresh. ``output`` and ``error`` are the filter's of ``latency`` steps ago, or 0
        at the start. The error of a missing sample is 0 too.
        """
        name = type(self).__name__
        raise NotImplementedError(f"{name} must define step(state, key, output, error).")

    def draw(self, key: Array, steps: int) -> Trial:
        """A closed loop has no data without a filter, so this raises. Use ``replay``."""
        raise TypeError(
            f"The data of {type(self).__name__} depends on the filter. To see a trial, use "
            "asp.replay(problem, trial, steps=steps, algorithm=...)."
        )
