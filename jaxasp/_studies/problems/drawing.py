"""Take a problem's data a chunk at a time, whichever way it gives it, and check what it gives."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasp._core.checks import check_instance, check_size, check_traceable
from jaxasp._core.fields import is_key
from jaxasp._core.pytree import PyTree
from jaxasp._studies.problems.base import DataFacts, Problem, Trial, moves, taps_of
from jaxasp._studies.problems.closed_loop import ClosedLoop, Sample

State = TypeVar("State")
Series = TypeVar("Series", Trial, Sample)


class Source(NamedTuple):
    """Where the next chunk of a trial comes from."""

    state: PyTree  # the problem's own; or a trial that was drawn whole
    past: Array | None  # the delay line, unless the problem keeps it


def prepared(problem: Problem, steps: int) -> Problem:
    """The problem ready to pass to ``jit``, once it is known to allow this many steps."""
    name, blank = type(problem).__name__, jax.tree.map(lambda _: None, problem)
    if not hasattr(problem, "taps"):
        raise TypeError(f"{name} needs a field `taps: int = asp.static()`.")
    for size in ("taps", "latency", "outputs") if isinstance(problem, ClosedLoop) else ("taps",):
        check_size(size, getattr(problem, size))
        if getattr(blank, size) is None:
            raise TypeError(f"Declare {name}.{size} with `= asp.static()`.")
    check_traceable(problem)
    ready = problem.prepared_for(steps)
    check_instance(f"The result of {name}.prepared_for", ready, Problem, "self")
    return ready


def _definers(problem: Problem, *methods: str) -> list[type[Problem]]:
    """The classes below ``Problem`` that define any of these methods, the nearest first."""
    kinds = (x for x in type(problem).__mro__ if x is not Problem)
    return [kind for kind in kinds if not vars(kind).keys().isdisjoint(methods)]


def _drawers(problem: Problem) -> list[type[Problem]]:
    is_loop = isinstance(problem, ClosedLoop)
    methods = ("start", "step") if is_loop else ("draw", "begin_trial", "draw_chunk")
    return [kind for kind in _definers(problem, *methods) if kind is not ClosedLoop]


def drawn_by(problem: Problem) -> type[Problem]:
    """The class that says how this problem's data is drawn. What it knows of that data holds."""
    return [*_drawers(problem), Problem][0]


def is_drawn_whole(problem: Problem) -> bool:
    """The nearest definition rules, so a subclass's ``draw`` may extend its base's chunks."""
    nearest = [*_definers(problem, "draw", "draw_chunk"), Problem][0]
    is_chunked = nearest is not Problem and "draw_chunk" in vars(nearest)
    return not (is_chunked or isinstance(problem, ClosedLoop))


def facts_of(problem: Problem) -> DataFacts:
    """The problem's facts, unless they were stated for a way of drawing that it overrides."""
    order, stater = type(problem).__mro__, [*_definers(problem, "data_facts"), Problem][0]
    if any(order.index(x) < order.index(stater) for x in _drawers(problem)[:-1]):
        return DataFacts()
    facts = problem.data_facts()
    check_instance(f"{type(problem).__name__}.data_facts()", facts, DataFacts, "asp.DataFacts()")
    for before, step in itertools.pairwise([0, *facts.switches]):
        check_size("each of DataFacts.switches, which must rise,", step, at_least=before + 1)
    return facts


def begin(problem: Problem, key: Array, steps: Array | int, chunk: int) -> Source:
    """The start of a trial. Only one that is drawn whole needs ``steps`` to be concrete."""
    if is_drawn_whole(problem):
        return _drawn_whole(problem, key, int(steps), chunk)
    state = problem.begin_trial(key, steps)
    state = settled(state, lambda x: _own_chunk(problem, x, jnp.int32(0), chunk)[0], problem)
    first = jax.eval_shape(lambda: _own_chunk(problem, state, jnp.int32(0), chunk)[1])
    keeps_its_line = first.past is not None or first.input is None
    return Source(state, None if keeps_its_line else empty_line(problem, first))


def next_chunk(problem: Problem, source: Source, start: Array, count: int) -> tuple[Source, Trial]:
    """``count`` steps from ``start``, with ``past`` filled in."""
    state, past = source
    if is_drawn_whole(problem):
        chunk = on_series(lambda x: lax.dynamic_slice_in_dim(x, start, count), state)
    else:
        after, chunk = _own_chunk(problem, state, start, count)
        state = in_types_of(state, after)
    if past is None or chunk.input is None:
        return Source(state, None), chunk
    return Source(state, jnp.concatenate([past, chunk.input])[count:]), chunk.replace(past=past)


def whole_trial(problem: Problem, key: Array, steps: int) -> Trial:
    return next_chunk(problem, begin(problem, key, steps, steps), jnp.int32(0), steps)[1]


def on_series(function: Callable[[Array], Array], trial: Trial) -> Trial:
    """Apply a function to each part of a trial that has a value for each step."""
    fixed = {"past": trial.past} | ({} if moves(trial.plant) else {"plant": trial.plant})
    return jax.tree.map(function, trial.replace(**dict.fromkeys(fixed))).replace(**fixed)


def empty_line(problem: Problem, like: Trial) -> Array:
    assert like.input is not None
    return jnp.zeros((taps_of(problem) - 1, *like.input.shape[1:]), like.input.dtype)


def _drawn_whole(problem: Problem, key: Array, steps: int, chunk: int) -> Source:
    trial = _checked("draw", problem.draw(key, steps), steps, taps_of(problem))
    is_empty = trial.past is None and trial.input is not None
    past = empty_line(problem, trial) if is_empty else trial.past

    def padded(series: Array) -> Array:  # with real data: zeros could make a NaN for `debug_nans`
        return jnp.concatenate([series, jnp.resize(series, (-steps % chunk, *series.shape[1:]))])

    return Source(on_series(padded, trial.replace(past=None)), past)


def _own_chunk(problem: Problem, state: State, start: Array, count: int) -> tuple[State, Trial]:
    result = problem.draw_chunk(state, start, count)
    if not isinstance(result, tuple | list) or len(result) != 2:
        name = type(problem).__name__
        raise TypeError(f"{name}.draw_chunk must return a pair: its next state, and an asp.Trial.")
    return result[0], _checked("draw_chunk", result[1], count, taps_of(problem))


def _checked(method: str, trial: Trial, steps: int, taps: int) -> Trial:
    check_instance(f"the result of {method}", trial, Trial, "asp.Trial(desired=d, input=u)")
    if (trial.input is None) == (trial.rows is None):
        raise ValueError("A Trial needs either input or rows, and not both.")
    trial = in_one_dtype(trial)
    columns = {name: getattr(trial, name) for name in ("desired", "noise")}
    trial = trial.replace(**{k: x[:, 0] for k, x in columns.items() if np.shape(x) == (steps, 1)})
    channels = () if trial.input is None else trial.input.shape[1:2]
    size = () if trial.plant is None else trial.plant.shape[-1:]
    outputs = tuple(count for count in trial.desired.shape[1:2] if count > 1)
    of_a_network = steps, taps * math.prod(outputs)  # whose nodes each have their own row
    expected = {
        "desired": (steps, *outputs),
        "noise": (steps, *outputs),
        "input": (steps, *channels),
        "past": (taps - 1, *channels),
        "rows": of_a_network if getattr(trial.rows, "shape", ()) == of_a_network else (steps, taps),
        "plant": (steps, *size) if moves(trial.plant) else size,
    }
    check_shapes(trial, expected)
    return trial


def check_shapes(data: Series, expected: dict[str, tuple[int, ...]]) -> None:
    for name, value in vars(data).items():
        if value is not None and value.shape != expected[name]:
            part = f"{type(data).__name__}.{name}"
            raise ValueError(f"{part} must have shape {expected[name]}, got {value.shape}.")


def in_one_dtype(data: Series) -> Series:
    data = jax.tree.map(jnp.asarray, data, is_leaf=lambda x: isinstance(x, list))
    dtype = jnp.result_type(*jax.tree.leaves(data), 1.0)
    return jax.tree.map(lambda x: x.astype(dtype), data)


def settled(state: State, advance: Callable[[State], State], problem: Problem) -> State:
    """A first state with the types that later steps give it, so that ``0`` may start a sum."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, state))
    while True:
        before = jax.tree.unflatten(structure, leaves)
        after = jax.eval_shape(lambda x: advance(x), before)
        check_kept(before, after, problem)
        widened = [*map(_widened, leaves, jax.tree.leaves(after))]
        if all(x is y for x, y in zip(widened, leaves, strict=True)):
            return jax.tree.map(lambda x: x if is_key(x) else x.astype(x.dtype), before)
        leaves = widened


def check_kept(before: PyTree, after: PyTree, problem: Problem) -> None:
    shapes = [jax.tree.map(lambda x: "×".join(map(str, jnp.shape(x))), y) for y in (before, after)]
    if jax.tree.leaves(shapes[0]) != jax.tree.leaves(shapes[1]):
        first, second = (jax.tree.map(lambda x: f"array[{x}]", y) for y in shapes)
        raise TypeError(
            f"The state of {type(problem).__name__} starts as {first}, but then it is {second}. It "
            "must keep its structure and its shapes."
        )


def _widened(old: Array, new: jax.ShapeDtypeStruct) -> Array:
    if is_key(old) or (dtype := jnp.result_type(old, new)) == old.dtype:
        return old
    return old.astype(dtype)


def in_types_of(old: State, new: PyTree) -> State:
    leaves, structure = jax.tree.flatten(old)
    pairs = zip(leaves, jax.tree.leaves(new), strict=True)
    same = (y if is_key(x) or x is y else jnp.asarray(y).astype(x.dtype) for x, y in pairs)
    return jax.tree.unflatten(structure, same)
