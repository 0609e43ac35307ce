"""Turn what users pass into float arrays, and small numerics that keep gradients finite."""

import inspect
import os
import sys
import warnings
from collections import deque
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxasp._core.unstable import Tracer

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_LISTS = (list, tuple, deque)
_SCALARS = (int, float, complex, np.number, np.bool_)

EitherArray = Array | np.ndarray  # concrete data stays in NumPy until a program is called


def warn(message: str) -> None:
    """Warn at the user's own line, so that it is shown once for each place."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def as_array(name: str, value: Any) -> Any:
    """A NumPy or JAX array of numbers from an array, a list or a pandas object, with no gaps."""
    array = _numbers(name, value)
    if isinstance(array, np.ndarray) and _may_have_gaps(value) and np.isnan(array).any():
        index = np.argwhere(np.isnan(array))[0]
        place = f"[{', '.join(map(str, index))}]" if index.size else ""
        raise ValueError(f"{name}{place} is missing, but {name} can have no gaps. Give it a value.")
    return array


def is_gap(value: Any) -> bool:
    """Whether this is one of the marks of a missing value: ``None``, ``masked`` or ``pd.NA``."""
    pandas_mark = getattr(sys.modules.get("pandas"), "NA", None)
    return value is None or value is np.ma.masked or value is pandas_mark


def _numbers(name: str, value: Any) -> Any:
    """An array of numbers, with NaN for whatever is masked or marked as missing."""
    if isinstance(value, jax.Array):
        return value
    if value is not None and is_gap(value):
        return np.asarray(np.nan)
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.nan, _numbers(name, value.filled(0)))
    if isinstance(value, _LISTS):
        value = _fill_gaps(name, value) if _may_have_gaps(value) else value
        if any(issubclass(kind, Tracer) for kind in _item_types(value)):
            return jnp.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: give its rows equal lengths.") from error
    if array.dtype == object and array.ndim:
        array = np.asarray(_numbers(name, array.tolist()), _column_dtype(value))
    if array.dtype.kind not in "biufc":
        found = f"{array.dtype} values" if array.ndim else repr(value)
        raise TypeError(f"{name} must hold numbers, got {found}. Convert it to a float array.")
    return array


def _item_types(value: Any) -> set[type]:
    """The types of the items in a list, and in the lists within it."""
    kinds = set(map(type, value))
    if any(issubclass(kind, _LISTS) for kind in kinds):
        kinds |= _item_types([x for row in value if isinstance(row, _LISTS) for x in row])
    return kinds


def _may_have_gaps(value: Any) -> bool:
    """Whether there may be missing values in a form other than NaN."""
    if isinstance(value, _LISTS):
        plain = (*_LISTS, *_SCALARS, jax.Array, Tracer)
        return not all(k is np.ndarray or issubclass(k, plain) for k in _item_types(value))
    nullable = hasattr(getattr(value, "dtype", None), "na_value")
    return nullable or is_gap(value) or np.ma.isMaskedArray(value) or _is_boxed(value)


def _is_boxed(value: Any) -> bool:
    """Whether this is an array or a pandas column of Python objects."""
    return getattr(getattr(value, "dtype", None), "kind", None) == "O"


def _fill_gaps(name: str, items: Any) -> list[Any]:
    """The items with NaN for each gap. A gap among rows stands for a whole row."""
    present = [x if isinstance(x, _SCALARS) else _numbers(name, x) for x in items if not is_gap(x)]
    gap, values = np.full(np.shape(present[0]) if present else (), np.nan), iter(present)
    return [gap if is_gap(item) else next(values) for item in items]


def _column_dtype(value: Any) -> np.dtype | None:
    """The float dtype that holds a pandas object's columns, which NumPy sees only as objects."""
    declared: Any = getattr(value, "dtypes", getattr(value, "dtype", None))
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in np.ravel(declared)]
    numeric = all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes)
    return np.result_type(*dtypes, 1.0) if numeric else None


def as_floats(**named: Any) -> list[Any]:
    """Convert arrays to their common float dtype, in order. ``None`` passes through.

    Integers and Python lists take the precision of the float arrays beside them, or JAX's
    default. Concrete input stays in NumPy, where checks are cheap and need no device. Masked
    entries, ``pd.NA``, and ``None`` within a list become NaN, for the caller to allow or refuse.
    """
    arrays = {name: _numbers(name, value) for name, value in named.items() if value is not None}
    stated = {
        name: array.dtype
        for name, array in arrays.items()
        if jnp.issubdtype(array.dtype, jnp.inexact)
        and not isinstance(named[name], (*_LISTS, float, complex))
        and not (is_gap(named[name]) or _is_boxed(named[name]))
        and not getattr(array, "weak_type", False)
    }
    widest = max((jnp.finfo(dtype).bits for dtype in stated.values()), default=64)
    dtype = np.dtype(np.float64 if widest > 32 else np.float32)
    if any(array.dtype.kind == "c" for array in arrays.values()):
        dtype = np.result_type(dtype, 1j)
    usable = jax.dtypes.canonicalize_dtype(dtype)
    if stated and usable != dtype:
        name = max(stated, key=lambda name: jnp.finfo(stated[name]).bits)
        warn(
            f"{name} is {stated[name]}, but JAX's 64-bit mode is off, so {usable} is used. Call "
            f"jax.config.update('jax_enable_x64', True) first, or pass {usable} data."
        )
    return [_convert(arrays[name], usable) if name in arrays else None for name in named]


def _convert(array: EitherArray, dtype: np.dtype) -> EitherArray:
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
    with np.errstate(over="ignore"):  # the finiteness check names the index
        return array.astype(dtype, copy=False)


def power(x: Array) -> Array:
    """``|x|²``, real, and differentiable at zero."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def energy(x: Array) -> Array:
    """``‖x‖²``."""
    return jnp.sum(power(x))


def divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or 0 where the denominator is 0, with finite gradients there.

    A subnormal denominator counts as 0 everywhere. A CPU flushes it, but a GPU would overflow.
    """
    dtype = jnp.result_type(denominator)
    is_real = jnp.issubdtype(dtype, jnp.floating)
    zero = jnp.abs(denominator) < jnp.finfo(dtype).tiny if is_real else jnp.equal(denominator, 0)
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def sqrt(x: ArrayLike) -> Array:
    """The square root, with gradient 0 rather than infinity at 0."""
    zero = jnp.equal(x, 0)
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def hypot(first: Array, second: Array) -> Array:
    """``jnp.hypot``, with gradient 0 at the origin, where that of JAX 0.12 is NaN."""
    zero = (first == 0) & (second == 0)
    return jnp.where(zero, 0, jnp.hypot(jnp.where(zero, 1, first), second))


def larger(first: Array, second: ArrayLike) -> Array:
    """``jnp.maximum``, with a gradient that holds if XLA rounds a repeated operand otherwise.

    JAX's own asks which operand equals the result, and is zero if neither does to the last bit.
    """
    return jnp.where(second > first, second, first)


def smaller(first: Array, second: ArrayLike) -> Array:
    """``jnp.minimum``, with the gradient of ``larger``."""
    return jnp.where(second < first, second, first)


def clip(x: Array, least: ArrayLike, most: ArrayLike) -> Array:
    """``jnp.clip``, with the gradient of ``larger``."""
    return smaller(larger(x, least), most)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def pushed(line: Array, newest: ArrayLike) -> Array:
    """A delay line that is newest first, a step later."""
    return (
        jnp.concatenate([jnp.asarray(newest, line.dtype)[None], line[:-1]]) if len(line) else line
    )


def window_sums(values: np.ndarray, window: int, *, from_rest: bool = False) -> np.ndarray:
    """Of each run of ``window`` rows; ``from_rest``, also of those that reach into zeros before."""
    before = [(window if from_rest else 1, 0)] + [(0, 0)] * (values.ndim - 1)
    totals = np.pad(np.cumsum(values, axis=0), before)
    return totals[window:] - totals[:-window]
