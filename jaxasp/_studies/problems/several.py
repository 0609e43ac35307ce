"""Problems with several desired signals, each of which is a ``SystemIdentification``."""

import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core import gaussian
from jaxasp._core.checks import check_instance, check_size
from jaxasp._core.describe import is_ours
from jaxasp._core.pytree import cast, static
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.structures.diffusion import Diffusion
from jaxasp._studies.problems import random_streams
from jaxasp._studies.problems.arguments import Numbers, check_scalar, optional_signal
from jaxasp._studies.problems.base import DataFacts, Problem, Trial, moves
from jaxasp._studies.problems.drawing import drawn_by
from jaxasp._studies.problems.identification import SystemIdentification
from jaxasp._studies.problems.identification_trial import Disturbance, Plants, State
from jaxasp._studies.problems.options import given, option

Own = TypeVar("Own")
_Outputs = tuple[State, tuple[Plants, Disturbance]]  # the input's state, and each output's, stacked


class _Several(Problem):
    each: SystemIdentification

    def _check(self, name: str) -> None:
        check_instance("each", self.each, SystemIdentification, "asp.SystemIdentification(taps=5)")
        if drawn_by(self.each) is not SystemIdentification:
            raise TypeError("each has a draw of its own. Write the whole as an asp.Problem.")
        check_size(name, getattr(self, name), at_least=2)

    @property
    def taps(self) -> int:
        """The filter's length."""
        return self.each.taps

    def _states(self, key: Array, count: int, steps: Array | int) -> State:
        """Those of all the signals, stacked."""

        def begin(number: Array) -> State:
            own = gaussian.subkey(jax.random.key_data(key), number)
            return self.each.begin_trial(jax.random.wrap_key_data(own, impl="threefry2x32"), steps)

        return lax.map(begin, random_streams.FIRST_NODE + jnp.arange(count, dtype=jnp.uint32))

    def data_facts(self) -> DataFacts:
        return self.each.data_facts()

    def starting_weights(self) -> np.ndarray | None:
        return self.each.starting_weights()

    def prepared_for(self, steps: int) -> Self:
        self.each.prepared_for(steps)
        return cast(self, self.each._dtype)


class SeveralOutputs(_Several):
    """One input through several plants, each with its own noise: a column of ``desired`` for each.

    The misadjustment is measured against the noise that is added to each plant's output.

    Args:
        each: A `SystemIdentification` that says what each output is like, and holds any
            ``initial_weights``. Unless it gives a plant, each output has a random one of its own.
        outputs: The number of desired signals.

    >>> problem = asp.SeveralOutputs(asp.SystemIdentification(taps=4), outputs=3)
    >>> data = asp.replay(problem, trial=0, steps=100)
    >>> data.input.shape, data.desired.shape
    ((100,), (100, 3))
    """

    outputs: int = static(default=2)

    def __post_init__(self) -> None:
        self._check("outputs")

    def begin_trial(self, key: Array, steps: Array | int) -> _Outputs:
        states = self._states(key, self.outputs, steps)
        return _first(states), states.lent()

    def draw_chunk(self, state: _Outputs, start: Array, count: int) -> tuple[_Outputs, Trial]:
        first, own = state

        def advance(own: tuple[Plants, Disturbance]) -> tuple[State, Trial]:
            return self.each.draw_chunk(State(first.key, first.line, *own), start, count)

        states, trials = _for_each(advance, own)
        inputs = jax.tree.map(lambda x: x[..., 0], trials.replace(desired=None, noise=None))
        trial = inputs.replace(desired=trials.desired, noise=trials.noise, plant=_plants(trials))
        return (first._replace(line=_first(states.line)), (states.plants, states.noise)), trial


class SensorNetwork(_Several):
    """Nodes that each see a plant through their own input and noise. It is for ``Diffusion``.

    The input and the desired signal have a column for each node, and the curves are means over
    the nodes. It refuses other built-in filters, since they would hear every node's input. For
    nodes that do not cooperate, give ``Diffusion`` the identity matrix. The misadjustment is
    measured against the noise that is added to the plant's output.

    Args:
        each: A `SystemIdentification` that says what each node sees, and holds any
            ``initial_weights``. A grid reaches its settings by dotted names, such as
            ``"each.snr_db"``.
        nodes: The number of nodes.
        spread_db: The noise rises evenly from the first node to the last by this much, about
            that of ``each``.
        clusters: A whole number for each node. Those with the same one share a random plant, so
            ``[0, 0, 1, 1]`` makes two pairs, and ``range(nodes)`` gives each its own. By default
            all share one.
        plants: In place of ``clusters``, a row of taps for each node. The noise stays that for a
            plant of unit norm.

    >>> problem = asp.SensorNetwork(asp.SystemIdentification(taps=4), nodes=3)
    >>> data = asp.replay(problem, trial=0, steps=100)
    >>> data.input.shape, data.desired.shape
    ((100, 3), (100, 3))
    """

    nodes: int = static(default=10)
    spread_db: float = dataclasses.field(default=0.0, kw_only=True)
    clusters: tuple[int, ...] | None = option("static")
    plants: Numbers = option()

    def __post_init__(self) -> None:
        self._check("nodes")
        check_scalar("spread_db", self.spread_db)
        clusters, plants = given(self, "clusters"), given(self, "plants")
        if clusters is None and plants is None:
            return
        if self.each._response is not None or not (clusters is None or plants is None):
            raise ValueError("Give the plants once: as clusters, as plants, or as that of each.")
        if clusters is not None:
            labels = np.asarray(clusters)
            if labels.shape != (self.nodes,) or labels.dtype.kind not in "iu":
                raise ValueError(f"clusters must be {self.nodes} whole numbers, one for each node.")
            return self._set(clusters=tuple(labels.tolist()))
        plants = np.asarray(plants)
        plants = plants.reshape(len(plants), -1) if plants.ndim > 2 else plants
        shape = self.nodes, self.each._plant_size * self.each._input.channels
        if plants.shape != shape:
            raise ValueError(f"plants must have a row for each node, {shape}, got {plants.shape}.")
        if np.iscomplexobj(plants) and self.each._dtype.kind != "c":
            raise TypeError("plants are complex, but each is real. Give each a complex dtype.")
        self._set(plants=optional_signal("plants", plants, channels=True))

    def check_algorithm(self, algorithm: Filter) -> None:
        if is_ours(algorithm) and not isinstance(algorithm, Diffusion):
            raise ValueError(
                f"In a SensorNetwork, {type(algorithm).__name__} would hear every node's input. "
                f"Put it inside asp.Diffusion, with np.eye({self.nodes}) for no cooperation."
            )

    def _loudness(self) -> np.ndarray:
        return 10 ** (self.spread_db / 20 * np.linspace(-0.5, 0.5, self.nodes, dtype=np.float32))

    def begin_trial(self, key: Array, steps: Array | int) -> State:
        states = self._states(key, self.nodes, steps)
        plants = states.lent()[0]
        if given(self, "plants") is not None:
            present = jnp.asarray(self.plants, plants.present.dtype)
            return states._replace(plants=plants._replace(present=present))
        labels = given(self, "clusters") or (0,) * self.nodes
        leaders = np.array([*map(labels.index, labels)], np.int32)
        return states._replace(plants=jax.tree.map(lambda x: x[leaders], plants))

    def draw_chunk(self, state: State, start: Array, count: int) -> tuple[State, Trial]:
        state, trials = _for_each(lambda own: self.each.draw_chunk(own, start, count), state)
        assert trials.noise is not None
        noise = trials.noise * self._loudness()
        inputs = jax.tree.map(_flat, trials.replace(desired=None, noise=None, plant=None))
        desired = trials.desired + (noise - trials.noise)
        return state, inputs.replace(desired=desired, noise=noise, plant=_plants(trials))

    def data_facts(self) -> DataFacts:
        gain = float(np.mean(self._loudness() ** 2))
        return super().data_facts().replace(noise_power=gain * self.each._noise_power)


def _for_each(advance: Callable[[Own], tuple[State, Trial]], own: Own) -> tuple[State, Trial]:
    """In turn, since the newest JAX makes a gather of a slice under ``vmap``."""
    states, trials = lax.map(advance, own)
    return states, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), trials)


def _first(stacked: Own) -> Own:
    return jax.tree.map(lambda x: x[0], stacked)


def _flat(series: Array) -> Array:
    return series.reshape(len(series), np.prod(series.shape[1:]))


def _plants(trials: Trial) -> Array:
    assert trials.plant is not None
    return _flat(trials.plant) if moves(trials.plant[..., 0]) else trials.plant.ravel()
