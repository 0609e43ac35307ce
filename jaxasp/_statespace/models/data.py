"""Bring a model and its data to one dtype, check that they fit, and walk through them in time."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxasp._core.arrays import EitherArray, as_floats, is_gap
from jaxasp._core.checks import check_finite
from jaxasp._core.modules import is_numeric
from jaxasp._core.pytree import PyTree, Pytree, cast, is_static
from jaxasp._statespace.models.additive import NOISES, GaussianModel, LinearGaussian
from jaxasp._statespace.models.fields import float_array
from jaxasp._statespace.models.resolution import check_range

Model = TypeVar("Model", bound=Pytree)
Carry = TypeVar("Carry")
Result = TypeVar("Result")  # of one step; a scan gives them stacked


def convert(array: ArrayLike, dtype: DTypeLike) -> Any:
    """Concrete NumPy arrays stay concrete, even under ``jit``."""
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype and not array.weak_type else jnp.asarray(array, dtype)
    return np.asarray(array, dtype)


def unchecked(model: Model, **changes: Any) -> Model:
    """``model.replace`` without the checks, for the forms that fields take inside a filter."""
    model = copy.copy(model)
    vars(model).update(changes)
    return model


def own_dtype(*trees: PyTree) -> np.dtype:
    """The common dtype of some models and states, for when there are no data to follow."""
    return jnp.result_type(1.0, *jax.tree.leaves(trees))


def stated_dtype(dtype: DTypeLike | None, *trees: PyTree) -> np.dtype:
    """A user's ``dtype``, made complex if the trees are. By default, the trees' own."""
    own = own_dtype(*trees)
    return own if dtype is None else jnp.result_type(dtype, 1j if own.kind == "c" else 1.0)


def cast_floats(leaf: Array, dtype: DTypeLike) -> Array:
    """Give a float the precision of ``dtype``, and leave any other leaf alone."""
    is_float = is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
    return cast(leaf, dtype) if is_float else leaf


def cast_model(model: Any, dtype: np.dtype) -> Any:
    """Arrays take ``dtype``. The floats bound in a function take only its precision."""
    if isinstance(model, GaussianModel):
        check_range(model, dtype)
    changes = {}
    for field in dataclasses.fields(model):
        if not is_static(field):
            value = getattr(model, field.name)
            change = cast_floats if callable(value) else convert
            changes[field.name] = jax.tree.map(functools.partial(change, dtype=dtype), value)
    return unchecked(model, **changes)


def outputs_of(model: Pytree) -> int | None:
    return model.observation_cov.shape[-1] if isinstance(model, GaussianModel) else None


def observations(y: ArrayLike) -> EitherArray:
    """``y`` as floats, with NaN for each missing value."""
    if y is None:
        raise TypeError("y must be an array, got None. To run with no observations, use forecast.")
    if isinstance(y, list | tuple) and len({len(x) for x in y if getattr(x, "ndim", 0)}) > 1:
        raise ValueError(
            "y holds arrays of different lengths. If they are series, pad the shorter ones with "
            "NaN at the end, to make one array of shape (series, steps, outputs)."
        )
    [y] = as_floats(y=y)
    check_finite("y", y, missing=True)
    return y


def prepare(
    model: Model, y: ArrayLike, inputs: ArrayLike | None, state: PyTree, *, batch: bool = False
) -> tuple[Model, EitherArray, EitherArray | None]:
    """The model, ``y`` as (T, m), or as (series, T, m) for a ``batch``, and the inputs."""
    y = observations(y)
    given, outputs = y.shape, outputs_of(model)
    if y.ndim == 1:
        y = y[:, None] if y.size else y.reshape(0, outputs or 1)
    if y.ndim not in (2, 2 + batch) or y.shape[-1] != (outputs or y.shape[-1]):
        raise ValueError(
            f"y must have shape (steps, {outputs or 'outputs'}), got {given}. "
            "Give it a row for each step and a column for each of the model's outputs"
            f"{', and several series a leading axis' * batch}."
        )
    inputs = check_inputs(model, inputs, y.shape[:-1])
    dtype = y.dtype
    if isinstance(model, GaussianModel):
        dtype = stated_dtype(dtype, model, inputs, state)
    return cast_model(model, dtype), convert(y, dtype), cast(inputs, dtype)


def check_inputs(
    model: Pytree, inputs: ArrayLike | None, shape: tuple[int, ...]
) -> EitherArray | None:
    """Check all that has a row for each step, against ``shape`` = ([series,] steps)."""
    steps = shape[-1]
    for name, matrices in varying(model).items():
        if len(matrices) != steps:
            raise ValueError(
                f"{name} has matrices for {len(matrices)} steps, but {steps} steps are to be run. "
                f"Use model.replace({name}=...) to give one for each of these steps."
            )
    width = None
    if isinstance(model, LinearGaussian):
        coupling = model.feedthrough if model.control is None else model.control
        if coupling is None and inputs is not None:
            raise ValueError("inputs were given, but the model has no control or feedthrough.")
        if coupling is not None and inputs is None:
            raise ValueError("The model has a control or feedthrough matrix: pass inputs=.")
        width = None if coupling is None else coupling.shape[-1]
    if inputs is None:
        return None
    inputs = float_array("inputs", inputs)
    given = inputs.shape
    if inputs.ndim == 1 and width is not None:
        inputs = inputs[:, None]
    columns = (width,) if width else inputs.shape[1:][-1:]
    if inputs.shape != (steps, *columns) and (inputs.ndim != 3 or given != (*shape, *columns)):
        raise ValueError(
            f"inputs must have shape {(steps, *columns)}, got {given}. Give a row for each step."
        )
    return inputs


def one_row(
    model: Pytree, y: ArrayLike, inputs: ArrayLike | None, dtype: DTypeLike
) -> tuple[EitherArray, EitherArray | None]:
    """One step's observation and inputs, as series of length 1. A lone gap is a row of them."""
    if is_gap(y):
        y = np.full(outputs_of(model) or 1, np.nan, dtype)
    [y] = as_floats(y=y)
    if y.shape not in [(), (y.size,), (y.size, 1)]:
        raise ValueError(f"y must be one observation, of shape (outputs,), got {y.shape}.")
    return y.reshape(1, -1), None if inputs is None else float_array("inputs", inputs)[None]


def varying(model: Pytree) -> dict[str, Array]:
    return {name: getattr(model, name) for name in getattr(model, "time_varying", ())}


def with_roots(model: Model, factor: Callable[[Array], PyTree]) -> Model:
    """Replace each noise covariance by its factor, once, ahead of the loop."""
    per_step = varying(model)
    factors = {name: jax.vmap(factor) if name in per_step else factor for name in NOISES}
    return unchecked(model, **{name: f(getattr(model, name)) for name, f in factors.items()})


def scan(
    step: Callable[..., tuple[Carry, Result]],
    model: Pytree,
    state: Carry,
    *data: PyTree,
    reverse: bool = False,
) -> tuple[Carry, Result]:
    """Run ``step(model at t, state, *data at t)`` over time."""

    def body(
        state: Carry, now: tuple[dict[str, Array], tuple[PyTree, ...]]
    ) -> tuple[Carry, Result]:
        return step(unchecked(model, **now[0]), state, *now[1])

    return lax.scan(body, state, (varying(model), data), reverse=reverse)
