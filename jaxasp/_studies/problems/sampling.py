"""Take a ``ClosedLoop``'s samples one by one, and check what it gives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxasp._core.checks import check_instance
from jaxasp._core.pytree import PyTree
from jaxasp._studies.problems import drawing
from jaxasp._studies.problems.base import taps_of
from jaxasp._studies.problems.closed_loop import ClosedLoop, Sample

_TRACED = (
    "In {}, the state, the key, the output, the error and every field that is not asp.static() are "
    "traced: use jax.numpy and jnp.where on them, not NumPy or `if`."
)


class Answer(NamedTuple):
    """What comes back from the filter."""

    output: Array
    error: Array


def begin(problem: ClosedLoop, key: Array) -> tuple[PyTree, Answer]:
    """The first state and an answer of zeros, in the types that later steps give them."""

    def advance(pair: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        state, sample = step(problem, pair[0], key, Answer(pair[1], pair[1]))
        return state, sample.desired

    # A Python number takes the precision of whatever it meets.
    state, zero = problem.start(key), jnp.full((problem.outputs,) * (problem.outputs > 1), 0.0)
    shape = jax.eval_shape(advance, (state, zero))[1].shape
    zero = jnp.broadcast_to(zero, shape)
    drawing.check_kept(state, jax.eval_shape(advance, (state, zero))[0], problem)
    state, zero = drawing.settled((state, zero), advance, problem)
    return state, Answer(zero, zero)


def step(problem: ClosedLoop, state: PyTree, key: Array, answer: Answer) -> tuple[PyTree, Sample]:
    name = f"{type(problem).__name__}.step"
    try:
        result = problem.step(state, key, *answer)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as failure:
        failure.add_note(_TRACED.format(name))
        raise
    except (IndexError, TypeError, ValueError) as failure:
        if problem.outputs == 1:
            failure.add_note(
                f"{name} was given an output and an error of shape {answer.output.shape}. If it "
                "has several desired signals, count them in a field `outputs: int = asp.static()`."
            )
        raise
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"{name} must return a pair: its next state, and an asp.Sample.")
    check_instance(f"the second result of {name}", result[1], Sample, "asp.Sample(desired, input)")
    return result[0], _checked(result[1], taps_of(problem))


def _checked(sample: Sample, taps: int) -> Sample:
    if (sample.input is None) == (sample.row is None):
        raise ValueError("A Sample needs either input or row, and not both.")
    sample = drawing.in_one_dtype(sample)
    outputs = tuple(count for count in sample.desired.shape[:1] if count > 1)
    expected = dict.fromkeys(["desired", "noise", "error"], outputs) | {"row": (taps,)}
    expected["input"] = () if sample.input is None else sample.input.shape[:1]
    expected["plant"] = () if sample.plant is None else (sample.plant.size,)
    drawing.check_shapes(sample, expected)
    return sample
