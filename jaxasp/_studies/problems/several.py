"""Problems with several desired signals, each of which is a ``SystemIdentification``."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.checks import check_instance, check_size
from jaxasp._core.describe import is_ours
from jaxasp._core.pytree import cast, static
from jaxasp._filters.structures.diffusion import Diffusion
from jaxasp._studies.problems import identification_trial, samples
from jaxasp._studies.problems.base import Floor, Problem, Trial, moves
from jaxasp._studies.problems.identification import SystemIdentification
from jaxasp._studies.problems.options import check_scalar

_FIRST_SUBKEY = 2**20  # those below are a trial's own, for its noise and its channels


class _Several(Problem):
    each: SystemIdentification

    def _check(self, name: str) -> None:
        check_instance("each", self.each, SystemIdentification, "asp.SystemIdentification(taps=5)")
        if type(self.each).draw is not SystemIdentification.draw:
            raise TypeError("each has a draw of its own. Write the whole as an asp.Problem.")
        check_size(name, getattr(self, name), at_least=2)

    @property
    def taps(self) -> int:
        """The filter's length."""
        return self.each.taps

    def _carries(self, key: Array, count: int, steps: int) -> dict[str, Any]:
        """Those of all the signals, stacked."""

        def begin(number: Array) -> dict[str, Any]:
            own = samples.subkey(jax.random.key_data(key), number)
            return identification_trial.begin(self.each, own, steps)

        return lax.map(begin, _FIRST_SUBKEY + jnp.arange(count, dtype=jnp.uint32))

    def draw(self, key: Array, steps: int) -> Trial:
        ready = self._for_steps(steps)
        return ready._next(ready._begin(key, steps, steps), jnp.int32(0), steps)[1]

    def _has_gaps(self) -> bool:
        return False

    def _initial_weights(self) -> Any:
        return self.each._initial_weights()

    def _for_steps(self, steps: int) -> Problem:
        self.each._for_steps(steps)
        return cast(self, self.each._dtype)


class SeveralOutputs(_Several):
    """One input through several plants, each with its own noise: a column of ``desired`` for each.

    Args:
        each: What each output is like. Unless it gives a plant, each has a random one of its own.
        outputs: How many.

    >>> problem = asp.SeveralOutputs(asp.SystemIdentification(taps=4), outputs=3)
    >>> data = asp.replay(problem, trial=0, steps=100)
    >>> data.input.shape, data.desired.shape
    ((100,), (100, 3))
    """

    outputs: int = static(default=2)

    def __post_init__(self) -> None:
        self._check("outputs")

    def _begin(self, key: Array, steps: int, padded: int) -> Any:
        carries = self._carries(key, self.outputs, steps)
        return _first(carries), identification_trial.output_part(carries)

    def _next(self, carry: Any, start: Array, count: int) -> tuple[Any, Trial]:
        def advance(own: dict[str, Any]) -> Any:
            return identification_trial.advance(self.each, carry[0] | own, start, count)

        carries, trials = _for_each(advance, carry[1])
        first = _first(carries)
        shared = {name: first[name] for name in carry[0]}
        inputs = jax.tree.map(lambda x: x[..., 0], trials.replace(desired=None, noise=None))
        trial = inputs.replace(desired=trials.desired, noise=trials.noise, plant=_plants(trials))
        return (shared, {name: carries[name] for name in carry[1]}), trial

    def _floor(self) -> Floor:
        return self.each._floor()


class SensorNetwork(_Several):
    """Nodes that see one plant, each through its own input and noise. It is for ``Diffusion``.

    The input and the desired signal have a column for each node, and the curves are means over
    the nodes. For nodes that do not cooperate, give ``Diffusion`` the identity matrix.

    Args:
        each: What each node sees.
        nodes: How many.
        spread_db: The noise rises evenly from the first node to the last by this much, about
            that of ``each``.

    >>> problem = asp.SensorNetwork(asp.SystemIdentification(taps=4), nodes=3)
    >>> data = asp.replay(problem, trial=0, steps=100)
    >>> data.input.shape, data.desired.shape
    ((100, 3), (100, 3))
    """

    nodes: int = static(default=10)
    spread_db: float = dataclasses.field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        self._check("nodes")
        check_scalar("spread_db", self.spread_db)

    def _check_filter(self, algorithm: Any) -> None:
        if is_ours(algorithm) and not isinstance(algorithm, Diffusion):
            raise ValueError(
                f"In a SensorNetwork, {type(algorithm).__name__} would hear every node's input. "
                f"Put it inside asp.Diffusion, with np.eye({self.nodes}) for no cooperation."
            )

    def _loudness(self) -> Any:
        return 10 ** (self.spread_db / 20 * np.linspace(-0.5, 0.5, self.nodes, dtype=np.float32))

    def _begin(self, key: Array, steps: int, padded: int) -> Any:
        carries = self._carries(key, self.nodes, steps)
        plant = identification_trial.plant_part(_first(carries))
        return carries | jax.tree.map(lambda x: lax.broadcast(x, [self.nodes]), plant)

    def _next(self, carry: Any, start: Array, count: int) -> tuple[Any, Trial]:
        def advance(own: dict[str, Any]) -> Any:
            return identification_trial.advance(self.each, own, start, count)

        carry, trials = _for_each(advance, carry)
        noise = trials.noise * self._loudness()
        inputs = jax.tree.map(_flat, trials.replace(desired=None, noise=None, plant=None))
        desired = trials.desired + (noise - trials.noise)
        return carry, inputs.replace(desired=desired, noise=noise, plant=_plants(trials))

    def _floor(self) -> Floor:
        floor = self.each._floor()
        return floor._replace(power=floor.power * float(np.mean(self._loudness() ** 2)))


def _for_each(advance: Any, carries: Any) -> Any:
    """In turn, since the newest JAX makes a gather of a slice under ``vmap``."""
    carries, trials = lax.map(advance, carries)
    return carries, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), trials)


def _first(carries: Any) -> Any:
    return jax.tree.map(lambda x: x[0], carries)


def _flat(series: Array) -> Array:
    return series.reshape(len(series), np.prod(series.shape[1:]))


def _plants(trials: Any) -> Array:
    return _flat(trials.plant) if moves(trials.plant[..., 0]) else trials.plant.ravel()
