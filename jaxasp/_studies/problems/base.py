"""What a problem is: a way to draw the data of one trial."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.pytree import Pytree
from jaxasp._filters.contract.base import Filter


class Trial(Pytree):
    """The data of one trial. Give either ``input`` or ``rows``.

    With several outputs, every curve is the mean over them, and a metric gets vectors.

    Attributes:
        desired: ``(steps,)`` or ``(steps, outputs)``. NaN marks a missing sample.
        input: ``(steps,)`` or ``(steps, channels)``, to go through a delay line.
        past: The ``taps − 1`` input samples before step 0, oldest first; zero if None.
        rows: ``(steps, taps)``, for data that is no delay line.
        plant: The true weights, ``(n,)``, or ``(steps, n)`` if they move. The weight deviation
            needs them. With several channels or outputs, flatten ``(taps, channels, outputs)``.
        noise: The part of ``desired`` that no filter can explain. The excess MSE needs it.
    """

    desired: Array
    input: Array | None = None
    past: Array | None = None
    rows: Array | None = None
    plant: Array | None = None
    noise: Array | None = None


class DataFacts(Pytree):
    """What a problem knows of its data, so that a study need not find it out.

    Attributes:
        has_gaps: A desired sample may be missing. If not, filters skip the test for one.
        noise_power: The mean square of ``Trial.noise``. If None, a study measures it.
        noise_is_independent: The noise is white, and independent of the input and the plant.
        switches: The steps at which the problem changes in every trial, for ``steps_to_recover``.
    """

    has_gaps: bool = True
    noise_power: float | None = None
    noise_is_independent: bool = False
    switches: tuple[int, ...] = ()


class Problem(Pytree):
    """The base class of problems. A subclass has a static field ``taps`` and defines ``draw``.

    Or it defines ``begin_trial`` and ``draw_chunk``, and then a study's memory does not grow with
    the steps. The other methods are optional. For data that reacts to the filter, see
    ``ClosedLoop``.

    A study refuses random numbers that do not come from the key, and data that depends on where the
    chunks are cut. A subclass of a built-in problem may override ``draw``, but then each trial is
    drawn whole.

    >>> class Prediction(asp.Problem):
    ...     taps: int = asp.static(default=2)
    ...
    ...     def draw(self, key, steps):
    ...         tone = jnp.sin(jnp.arange(steps + 1) + 6.28 * jax.random.uniform(key))
    ...         return asp.Trial(desired=tone[1:], input=tone[:-1])
    >>> study = asp.monte_carlo({"NLMS": asp.NLMS(1)}, Prediction(), trials=8, steps=50)
    >>> bool(study["NLMS"].mse[-1] < 1e-9)
    True
    """

    # A whole trial.

    def draw(self, key: Array, steps: int) -> Trial:
        """One trial's data, as a pure function of a JAX random key."""
        if type(self).draw_chunk is Problem.draw_chunk:
            raise NotImplementedError(
                f"{type(self).__name__} must define draw(key, steps), or else "
                "begin_trial(key, steps) and draw_chunk(state, start, count)."
            )
        ready = self.prepared_for(steps)
        return ready.draw_chunk(ready.begin_trial(key, steps), jnp.int32(0), steps)[1]

    # Or a chunk at a time.

    def begin_trial(self, key: Array, steps: Array | int) -> Any:
        """The state from which the first chunk is drawn: any pytree, and by default the key.

        ``steps`` is the trial's length. It may be traced, so no shape can depend on it.
        """
        return key

    def draw_chunk(self, state: Any, start: Array, count: int) -> tuple[Any, Trial]:
        """The next state, and the ``count`` steps from ``start``, which is traced.

        A step's data must not depend on where the chunks are cut, and ``parts.normal`` draws so.
        The last chunk may run past the trial's end. If ``past`` is left out, the delay line starts
        empty, and is carried from chunk to chunk for you.
        """
        raise NotImplementedError(
            f"{type(self).__name__} draws its trials whole. To alter them, override draw."
        )

    # What a study may ask besides.

    def prepared_for(self, steps: int) -> Self:
        """The problem as it is handed to ``jit``. Raise if it cannot give so many steps."""
        return self

    def data_facts(self) -> DataFacts:
        """What is known of the data. A subclass that draws otherwise does not inherit it."""
        return DataFacts()

    def starting_weights(self) -> ArrayLike | None:
        """The weights from which a study's filters start, if not their own."""
        return None

    def check_algorithm(self, algorithm: Filter) -> None:
        """Raise if this filter would give a result that means nothing here."""


def moves(plant: Array | None) -> bool:
    return plant is not None and plant.ndim == 2


def taps_of(problem: Problem) -> int:
    """It is no field of the base class, since that would set its place among a subclass's."""
    return problem.taps  # type: ignore[attr-defined]
