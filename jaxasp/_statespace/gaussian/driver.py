"""Run a recursion over one series or many, sharing covariances wherever that is exact.

A linear model's covariances depend on which values are missing, but not on the values. Given one
mask for all series, ``vmap`` sees that the covariances are not batched and computes them once.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxasp._core.arrays import EitherArray
from jaxasp._core.checks import check_instance
from jaxasp._core.pytree import PyTree, is_concrete
from jaxasp._core.unstable import tracing
from jaxasp._execution import Builder, Program
from jaxasp._statespace.covariances.exact import may_be_exact
from jaxasp._statespace.covariances.flags import batched_and_all_set
from jaxasp._statespace.covariances.roots import SMALL
from jaxasp._statespace.gaussian.results import DiffuseKalmanState, KalmanState, State
from jaxasp._statespace.gaussian.sigma_points import Unscented
from jaxasp._statespace.models import data
from jaxasp._statespace.models.additive import GaussianModel, LinearGaussian
from jaxasp._statespace.models.resolution import warn_unresolved

Model = TypeVar("Model", bound=GaussianModel)
Result = TypeVar("Result")
Recursion = Callable[..., Result]  # (model, state, y, observed, inputs, **options)


def _one(
    model: GaussianModel,
    state: State | None,
    y: Array,
    observed: Array | None,
    inputs: Array | None,
    *,
    loop: Callable[..., Result],
) -> Result:
    """``observed`` is None where it must be found from a traced ``y``."""

    def run(observed: Array) -> Result:
        return loop(model, state, y, observed, inputs)

    if observed is not None:
        return run(observed)
    observed = ~jnp.isnan(y)
    if not isinstance(model, LinearGaussian):
        return run(observed)
    # Outside vmap the condition is the constant False, and the compiler keeps one branch.
    shared = batched_and_all_set(jnp.all(observed))
    return lax.cond(shared, lambda: run(jnp.ones(y.shape, bool)), lambda: run(observed))


def _estimate(
    *arguments: Any, recursion: Recursion[Result], axes: PyTree, build: Builder, **options: Any
) -> Result:
    """One series, or one for each place along the ``axes``."""
    plain = functools.partial(recursion, **options)
    model, _, y, *_ = arguments
    loop = functools.partial(build.loop, functools.partial(plain, derivatives=False), plain)
    if options["parallel"] or max(len(model.initial_mean), y.shape[-1]) > _LARGEST:
        build.decline(
            "it is parallel in time"
            if options["parallel"]
            else f"it has over {_LARGEST} states or outputs"
        )
        loop = plain
    one = functools.partial(_one, loop=loop)
    return one(*arguments) if axes is None else jax.vmap(one, axes)(*arguments)


_LARGEST = 2 * SMALL  # beyond it, a library's products are faster than a kernel's
_STATICS = "recursion", "order", "exact", "derivatives", "cross", "parallel", "axes"
_run = Program("estimating with", _estimate, *_STATICS)


def _observed(y: EitherArray) -> Any:
    return ~np.isnan(y) if is_concrete(y) else None


def _single(
    model: GaussianModel,
    state: State | None,
    y: EitherArray,
    inputs: EitherArray | None,
    **statics: Any,
) -> Any:
    return _run(model, state, y, _observed(y), inputs, axes=None, **statics)


def _alike(array: EitherArray) -> bool:
    return is_concrete(array) and len(array) > 0 and bool((array == np.asarray(array)[0]).all())


def _batch(
    model: GaussianModel,
    state: State | None,
    y: EitherArray,
    inputs: EitherArray | None,
    **statics: Any,
) -> Any:
    if inputs is not None and inputs.ndim < 3:
        inputs = jnp.broadcast_to(inputs, (len(y), *inputs.shape))
    observed, axes = _observed(y), (None, 0, 0, 0, 0)
    is_plain = isinstance(state, KalmanState) and is_concrete(state)
    same_start = state is None or (is_plain and _alike(np.asarray(state.root)))
    if isinstance(model, LinearGaussian) and is_concrete(y) and _alike(observed) and same_start:
        observed, axes = observed[0], (None, None, 0, None, 0)  # type: ignore[assignment]
        if state is not None:
            state = KalmanState(state.mean, state.root[0], state.slope[0])
            axes = (None, KalmanState(0, None, None), 0, None, 0)  # type: ignore[arg-type, assignment]
    return _run(model, state, y, observed, inputs, axes=axes, **statics)


def check_state(state: State) -> None:
    kinds = KalmanState, DiffuseKalmanState
    check_instance("state", state, kinds, "the .state of an earlier result")


def checked(
    model: Model, y: ArrayLike, inputs: ArrayLike | None, state: State | None
) -> tuple[Model, EitherArray, EitherArray | None, State | None]:
    """A public function's arguments, in one dtype."""
    if state is not None:
        check_state(state)
    if isinstance(state, DiffuseKalmanState) and not isinstance(model, LinearGaussian):
        raise TypeError(
            "state comes from a diffuse prior, which is only for a LinearGaussian. Give the "
            "nonlinear model state.mean and state.cov as its initial_mean and initial_cov."
        )
    model, y, inputs = data.prepare(model, y, inputs, state, batch=True)
    if state is not None:
        wanted = (*y.shape[:-2], len(model.initial_mean))
        if state.mean.shape != wanted:
            raise ValueError(
                f"state has a mean of shape {state.mean.shape}, but this model and y need "
                f"{wanted}. Continue with the model and the series that the state came from."
            )
        state = type(state)(*(data.convert(leaf, y.dtype) for leaf in state))
    return model, y, inputs, state


def drive(
    recursion: Recursion[Result],
    model: GaussianModel,
    y: ArrayLike,
    inputs: ArrayLike | None,
    state: State | None,
    order: int = 1,
    parallel: bool = False,
    **options: Any,
) -> Result:
    """Check the arguments of a public function, and run it."""
    if isinstance(order, bool) or order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, got {order!r}.")
    model, y, inputs, state = checked(model, y, inputs, state)
    run = _single if y.ndim == 2 else _batch
    options |= {
        "order": order,
        "parallel": bool(parallel),
        "exact": may_be_exact(model.observation_cov),
        "derivatives": tracing(),
    }
    result = run(model, state, y, inputs, recursion=recursion, **options)
    estimates = result[-1] if isinstance(result, tuple) else result
    other = "Or use parallel=False." if parallel else ""
    other = "Or raise alpha." if isinstance(model, Unscented) else other
    warn_unresolved(getattr(estimates, "unresolved", False), y.dtype, other)
    return result
