"""Check the numbers and the signals that describe a problem."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np
from jax.typing import ArrayLike

from jaxasp._core.arrays import as_array
from jaxasp._core.checks import check_finite, check_one_number

# A field that a user gives as a list, an array or None, and that is then a NumPy array or None.
Numbers: TypeAlias = Any


def derived() -> Any:
    """Declare a field that ``__post_init__`` works out."""
    return dataclasses.field(default=None, init=False, repr=False, compare=False)


def optional_signal(name: str, value: Numbers, *, channels: bool = False) -> Numbers:
    """One signal in double precision, or with ``channels`` perhaps a column for each."""
    if value is None:
        return None
    array = np.asarray(as_array(name, value))
    if not (channels and array.ndim == 2):
        array = np.atleast_1d(np.squeeze(array))
    if name == "ar" and not array.any():
        return None
    if array.ndim > 1 + channels or not array.size:
        raise ValueError(f"{name} must be one non-empty signal, got shape {np.shape(value)}.")
    check_finite(name, array)
    if name == "ma" and not array.any():
        raise ValueError("ma must have a nonzero coefficient.")
    return array.astype(np.result_type(array, float))


def checked_response(name: str, value: ArrayLike) -> np.ndarray:
    array = np.atleast_1d(np.squeeze(np.asarray(as_array(name, value))))
    if array.ndim != 1:
        raise ValueError(f"{name} must be one list of coefficients, got shape {np.shape(value)}.")
    check_finite(name, array)
    if not array.any():
        raise ValueError(f"{name} must have a nonzero coefficient, got {array.tolist()}.")
    return array.astype(np.result_type(array, float))


def check_scalar(name: str, value: ArrayLike, **bounds: float) -> None:
    check_one_number(name, value, "To sweep it, use asp.grid(problem, ...).", **bounds)


def check_snr(snr_db: ArrayLike) -> None:
    """Infinity means no noise."""
    if np.ndim(snr_db) or snr_db != np.inf:
        check_scalar("snr_db", snr_db)
