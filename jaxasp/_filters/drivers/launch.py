"""Hand checked data to the compiled program. A stream comes here often, so microseconds count."""

import functools
import math
from typing import Any, TypeGuard

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxasp._core.arrays import EitherArray
from jaxasp._core.checks import check_finite
from jaxasp._core.pytree import assemble, cast, is_concrete
from jaxasp._core.unstable import tracing
from jaxasp._execution import Program
from jaxasp._execution.scheduling import lengths
from jaxasp._filters.contract.base import Filter
from jaxasp._filters.contract.outputs import Gaps
from jaxasp._filters.drivers.advance import advance
from jaxasp._filters.drivers.stream import Fit, Stream

_SERIES = "output", "error", "history"
_compiled = Program("filtering with", advance, "taps", "gaps", "history")


def launch(
    algorithm: Filter,
    state: Stream | None,
    inputs: EitherArray,
    desired: EitherArray,
    weights: EitherArray | None,
    past: EitherArray | None,
    taps: int | None,
    history: bool,
) -> Fit:
    if weights is not None:
        check_finite("weights", weights)
    algorithm, gaps = cast(algorithm, desired.dtype), _gaps(desired)
    data = inputs, desired, weights, past
    return _launch(algorithm, algorithm, state, *data, taps=taps, gaps=gaps, history=bool(history))


def _gaps(desired: EitherArray) -> Gaps:
    # An empty start of several outputs gives the state that a user's own scan will carry.
    if not is_concrete(desired) or (desired.ndim == 2 and not len(desired)):
        return "any"
    if not (missing := np.isnan(np.asarray(desired))).any():
        return "none"
    return "alike" if missing.ndim == 2 and (missing == missing[:, :1]).all() else "any"


def resume(
    algorithm: Filter,
    state: Stream | None,
    inputs: ArrayLike,
    desired: ArrayLike,
    taps: int | None,
    history: bool,
) -> Fit | None:
    """Go on with a stream, if a glance shows that nothing needs to be converted or refused."""
    if not (type(state) is Stream and isinstance(algorithm, Filter)) or tracing():
        return None
    if not (_is_array(inputs) and _is_array(desired) and desired.size):
        return None
    dtype, shapes = state.weights.dtype, (2,) if taps is None else (1, 2)
    if not (inputs.dtype == desired.dtype == dtype == jax.dtypes.canonicalize_dtype(dtype)):
        return None
    if not (inputs.ndim in shapes and inputs.size and desired.shape == inputs.shape[:1]):
        return None
    for values in map(np.asarray, (inputs, desired)):
        if np.count_nonzero(np.isfinite(values)) < values.size:
            return None
    leaves, structure = jax.tree.flatten(algorithm)
    if not {*map(type, leaves)} <= {float, int}:
        return None
    algorithm, placed, arrays = _prepared(structure, dtype, *leaves)
    placed = algorithm if any(x.is_deleted() for x in arrays) else placed  # as users free memory
    data = algorithm, placed, state, inputs, desired, None, None
    return _launch(*data, taps=taps, gaps="none", history=bool(history))


def _is_array(value: ArrayLike) -> TypeGuard[EitherArray]:
    return type(value) is np.ndarray or (isinstance(value, jax.Array) and not value.weak_type)


@functools.lru_cache(64, typed=True)
def _prepared(
    structure: PyTreeDef, dtype: np.dtype, *leaves: float
) -> tuple[Filter, Filter, list[Array]]:
    """A filter in the data's precision, the same with its numbers on the device, and those."""
    algorithm = cast(jax.tree.unflatten(structure, leaves), dtype)
    placed = jax.tree.map(lambda x: x if type(x) is int else jax.device_put(x), algorithm)
    return algorithm, placed, [x for x in jax.tree.leaves(placed) if type(x) is not int]


def _launch(
    algorithm: Filter,
    placed: Filter,
    state: Stream | None,
    inputs: EitherArray,
    desired: EitherArray,
    weights: EitherArray | None,
    past: EitherArray | None,
    **options: Any,
) -> Fit:
    data, length, count, taps = [inputs, desired], len(desired), None, options["taps"]
    entries = math.prod(inputs.shape[1:]) * ((taps or 1) if options["history"] else 1)
    entries *= math.prod(desired.shape[1:])
    if room := lengths.padded_length((type(algorithm), taps), entries, *data):
        data, count = [lengths.pad(x, room) for x in data], np.int32(length)

    fields = vars(state) | {"algorithm": None} if state else {}  # new settings need no new trace
    results, changes = _compiled(placed, fields, *data, weights, past, count, **options)
    if room:
        results |= lengths.cut({name: results[name] for name in _SERIES}, length)
    stream = assemble(Stream, fields | changes | {"algorithm": algorithm})
    return assemble(Fit, {"weights": stream.weights, "state": stream} | results)
