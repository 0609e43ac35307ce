"""Check and normalise the fields of a model."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.arrays import EitherArray, as_array
from jaxasp._core.checks import check_finite
from jaxasp._core.pytree import is_concrete

Result = TypeVar("Result")


def float_array(name: str, value: ArrayLike) -> EitherArray:
    """A finite float array. Concrete values are copied to NumPy, so that they can be checked."""
    array = as_array(name, value)
    array = np.array(array) if is_concrete(array) else array
    check_finite(name, array)
    return array if array.dtype.kind in "fc" else array * 1.0


def matrix(
    name: str, value: ArrayLike, rows: int | None, columns: int | None, varies: bool
) -> EitherArray:
    """A matrix, or one for each step. A number is 1 × 1, and a vector is one row or column."""
    array = float_array(name, value)
    given, lead = array.shape, array.shape[: int(varies)]
    if array.ndim == varies:
        array = array.reshape(*lead, 1, 1)
    elif array.ndim == varies + 1:
        as_column = columns is None and rows != 1
        array = array[..., None] if as_column else array[..., None, :]
    wanted = (rows or array.shape[-2], columns or array.shape[-1])
    if array.shape[int(varies) :] == wanted and all(wanted):
        return array
    shape = ", ".join(map(str, ["steps"] * varies + [rows or "outputs", columns or "inputs"]))
    remedy = "The length of initial_mean sets the number of states."
    if len(given) == 3 and not varies and name != "initial_cov":
        remedy = f"For a matrix at each step, pass time_varying=({name!r},)."
    elif name.endswith("_cov") and len(given) < 2:
        remedy = "Use np.diag(variances) or variance * np.eye(size)."
    raise ValueError(f"{name} must have shape ({shape}), got {given}. {remedy}")


def covariance(name: str, value: ArrayLike, size: int, varies: bool = False) -> EitherArray:
    """A `matrix` that is Hermitian and positive semidefinite to within rounding."""
    if (
        name == "initial_cov"
        and is_concrete(value)
        and np.isposinf(abs(as_array(name, value))).any()
    ):
        raise ValueError(
            "initial_cov must be finite. For states of which nothing is known, give a "
            'LinearGaussian their indices, as in diffuse=[0], or initial_cov="diffuse" for all.'
        )
    array = matrix(name, value, size, size, varies)
    if not is_concrete(array):
        return array
    limits = np.finfo(array.dtype)
    stack = array.reshape(-1, size, size).astype(np.result_type(array, np.float64))
    # Judged as correlations, so that a large variance cannot hide a fault among small ones.
    variances = np.abs(np.diagonal(stack, axis1=1, axis2=2))
    scale = np.sqrt(variances + limits.eps * variances.max(1, keepdims=True) + limits.tiny)
    scaled, tolerance = stack / scale[:, :, None] / scale[:, None, :], np.sqrt(limits.eps)

    def place(step: int) -> str:
        return f"{name}[{step}]" if varies else name

    for step, i, j in np.argwhere(np.abs(scaled - scaled.conj().mT) > tolerance)[:1]:
        raise ValueError(
            f"{place(step)} must be symmetric (Hermitian if complex), but entry ({i}, {j}) is "
            f"{stack[step, i, j]:g} and entry ({j}, {i}) is {stack[step, j, i]:g}. "
            "If rounding is the cause, use (C + C.conj().T) / 2."
        )
    for step in np.flatnonzero(np.linalg.eigvalsh(scaled)[:, 0] < -tolerance)[:1]:
        raise ValueError(
            f"{place(step)} must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(stack[step])[0]:g}. Build it as L @ L.conj().T."
        )
    return array


def function(name: str, value: Callable[..., Result], example: str) -> Callable[..., Result]:
    """A callable as a pytree. One that is a pytree already keeps its numbers as leaves."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, as in {example}, got {type(value).__name__}.")
    return jax.tree_util.Partial(value) if jax.tree_util.all_leaves([value]) else value


def state_residual(value: Callable[[Array, Array], Array] | None) -> Callable[..., Array] | None:
    example = "lambda state, other: state - other"
    return None if value is None else function("state_residual", value, example)
