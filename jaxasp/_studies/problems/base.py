"""What a problem is: a way to draw the data of one trial."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.checks import check_instance, check_size, check_traceable
from jaxasp._core.describe import has_own_code
from jaxasp._core.pytree import Pytree
from jaxasp._core.user_code.traces import Watch
from jaxasp._studies.problems.gaussian import threefry

MOST_TRIALS = 2**32 - 2**24  # indices are 32-bit words, with room to pad the last batch


class Trial(Pytree):
    """The data of one trial. Give either ``input`` or ``rows``.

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


class Floor(NamedTuple):
    """The least MSE that a problem allows: the power of ``Trial.noise``. A grid has arrays."""

    power: Any
    independent: Any  # of all that the filter has seen, so that the MSE is it plus the excess


class Problem(Pytree):
    """The base class of problems. A subclass has a static field ``taps`` and defines ``draw``.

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

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A user's `draw` may extend a built-in problem's, whose shortcuts then no longer hold.
        if "draw" in vars(cls) and not cls.__module__.startswith("jaxasp."):
            for name in {"_begin", "_next", "_has_gaps", "_floor"} - vars(cls).keys():
                setattr(cls, name, getattr(Problem, name))

    def draw(self, key: Array, steps: int) -> Trial:
        """One trial's data, as a pure function of a JAX random key."""
        raise NotImplementedError(f"{type(self).__name__} must define draw(key, steps).")

    # Studies take a trial a chunk at a time. By default it is drawn whole and sliced; a problem
    # that overrides these needs no memory that grows with the steps.

    def _begin(self, key: Array, steps: int, padded: int) -> Any:
        """What ``_next`` needs at step 0. Chunks may run on to step ``padded``."""
        trial = _checked(self.draw(key, steps), steps, self.taps)  # type: ignore[attr-defined]
        series = jax.tree.map(  # padded with real data: zeros could make a NaN for `debug_nans`
            lambda x: jnp.concatenate([x, jnp.resize(x, (padded - steps, *x.shape[1:]))]),
            trial.replace(past=None, plant=trial.plant if moves(trial.plant) else None),
        )
        return series, trial.past, None if moves(trial.plant) else trial.plant

    def _next(self, carry: Any, start: Array, count: int) -> tuple[Any, Trial]:
        """The new carry, and ``count`` steps from ``start`` with ``past`` filled in."""
        series, past, fixed_plant = carry
        chunk = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, count), series)
        chunk = chunk.replace(past=past, plant=chunk.plant if fixed_plant is None else fixed_plant)
        if past is not None:
            past = jnp.concatenate([past, chunk.input])[count:]
        return (series, past, fixed_plant), chunk

    def _has_gaps(self) -> bool:
        """Whether a desired sample can be missing."""
        return True

    def _initial_weights(self) -> Any:
        """Those from which a study's filters start, if not their own."""
        return None

    def _floor(self) -> Floor | None:
        """None if a study must measure it."""
        return None

    def _check_filter(self, algorithm: Any) -> None:
        """Raise if this filter would give a result that means nothing here."""

    def _for_steps(self, steps: int) -> "Problem":
        """The problem ready to pass to ``jit``, once it is known to allow this many steps."""
        if not hasattr(self, "taps"):
            raise TypeError(f"{type(self).__name__} needs a field `taps: int = asp.static()`.")
        check_size("taps", self.taps)
        taps = jax.tree.map(lambda _: None, self).taps
        if taps is None:
            raise TypeError(f"Declare {type(self).__name__}.taps with `= asp.static()`.")
        check_traceable(self)
        return self


def drawn_by(problem: Problem) -> type[Problem]:
    """The class that says how this problem's data is drawn. What it knows of that data holds."""
    return next(kind for kind in type(problem).__mro__ if "draw" in vars(kind))


def moves(plant: Array | None) -> bool:
    return plant is not None and plant.ndim == 2


def trial_key(seed: Any, index: Any) -> Array:
    """``fold_in(key(seed), index)`` with JAX's default generator, whatever is configured."""
    key, counter = (lax.pad(lax.reshape(x, [1]), np.uint32(0), [(1, 0, 0)]) for x in (seed, index))
    return jax.random.wrap_key_data(jnp.stack(threefry(key, *counter)), impl="threefry2x32")


def check_seed(seed: int) -> None:
    check_size("seed", seed, at_least=0)
    if seed >= 2**32:
        raise ValueError(f"seed must be below 2**32, got {seed}.")


def replay(problem: Problem, trial: int, *, steps: int, seed: int = 0) -> Trial:
    """The data that ``monte_carlo`` gives to the trial of this index.

    >>> data = asp.replay(asp.SystemIdentification(taps=3), trial=41, steps=200, seed=0)
    >>> fit = asp.adapt(asp.RLS(), data.input, data.desired, taps=3, past=data.past)
    >>> bool(jnp.abs(fit.weights - data.plant).max() < 0.01)
    True
    """
    check_instance("problem", problem, Problem, "asp.SystemIdentification(taps=5)")
    check_size("trial", trial, at_least=0)
    check_size("steps", steps)
    check_seed(seed)
    given = problem._for_steps(steps), np.uint32(seed), np.uint32(trial)
    if has_own_code(problem):
        Watch().trace(whole_trial, *given, steps=steps)
    return _replay(*given, steps)


def whole_trial(problem: Problem, seed: Array, index: Array, steps: int) -> Trial:
    carry = problem._begin(trial_key(seed, index), steps, steps)
    return problem._next(carry, jnp.int32(0), steps)[1]


_replay = jax.jit(whole_trial, static_argnums=3)


def _checked(trial: Trial, steps: int, taps: int) -> Trial:
    """A user's trial in one dtype, with its delay line filled."""
    check_instance("the result of draw", trial, Trial, "asp.Trial(desired=d, input=u)")
    if (trial.input is None) == (trial.rows is None):
        raise ValueError("A Trial needs either input or rows, and not both.")
    trial = jax.tree.map(jnp.asarray, trial, is_leaf=lambda x: isinstance(x, list))
    dtype = jnp.result_type(*jax.tree.leaves(trial), 1.0)
    if trial.input is not None:
        shape = (taps - 1, *trial.input.shape[1:])
        trial = trial.replace(past=jnp.zeros(shape) if trial.past is None else trial.past)
    channels = () if trial.input is None else trial.input.shape[1:2]
    size = () if trial.plant is None else trial.plant.shape[-1:]
    outputs = tuple(count for count in trial.desired.shape[1:2] if count > 1)
    expected = {
        "desired": (steps, *outputs),
        "noise": (steps, *outputs),
        "input": (steps, *channels),
        "past": (taps - 1, *channels),
        "rows": (steps, taps),
        "plant": (steps, *size) if moves(trial.plant) else size,
    }
    for name, value in vars(trial).items():
        if value is not None and value.shape != expected[name]:
            raise ValueError(f"Trial.{name} must have shape {expected[name]}, got {value.shape}.")
    return jax.tree.map(lambda x: x.astype(dtype), trial)
